!> Shares the cores between OpenMP and the BLAS.
!>
!> OpenBLAS on pthreads does not know when it is called from a parallel region, and its threads would
!> compete with ours. So a parallel phase borrows them: the BLAS runs on one thread until the phase ends.
module starsylv_threads
   use, intrinsic :: iso_c_binding, only: c_int
   !$ use omp_lib, only: omp_get_max_threads, omp_in_parallel, omp_get_thread_num, omp_get_num_threads
   implicit none (type, external)
   private
   public :: team, borrow_threads, return_threads, my_place, announce, await

   type :: team
      integer :: size = 1
      integer :: borrowed = 0   !< the BLAS thread count to restore, or 0
   end type team

   interface
      !> The BLAS thread count, or 0 if the BLAS does not tell.
      integer(c_int) function blas_threads() bind(c, name="starsylv_blas_threads")
         import :: c_int
         implicit none (type, external)
      end function blas_threads

      subroutine set_blas_threads(count) bind(c, name="starsylv_set_blas_threads")
         import :: c_int
         implicit none (type, external)
         integer(c_int), value, intent(in) :: count
      end subroutine set_blas_threads

      !> Sets a counter, after making this thread's writes visible to those that await it.
      subroutine announce(counter, reached) bind(c, name="starsylv_announce")
         import :: c_int
         implicit none (type, external)
         integer(c_int), intent(inout) :: counter
         integer(c_int), value, intent(in) :: reached
      end subroutine announce

      subroutine await(counter, wanted) bind(c, name="starsylv_await")
         import :: c_int
         implicit none (type, external)
         integer(c_int), intent(inout) :: counter
         integer(c_int), value, intent(in) :: wanted
      end subroutine await
   end interface

contains

   !> A team of at most `wanted` threads, within the limits set for OpenMP and for the BLAS.
   !> A concurrent caller finds the BLAS at one thread, so it runs alone and has nothing to restore.
   type(team) function borrow_threads(wanted) result(crew)
      integer, intent(in) :: wanted
      integer :: available

      crew = team()
      !$ if (.not. omp_in_parallel()) crew%size = max(1, min(wanted, omp_get_max_threads()))
      if (crew%size == 1) return
      available = blas_threads()
      if (available > 0) crew%size = min(crew%size, available)
      if (available > 1) then
         crew%borrowed = available
         call set_blas_threads(1)
      end if
   end function borrow_threads

   subroutine return_threads(crew)
      type(team), intent(in) :: crew
      if (crew%borrowed > 0) call set_blas_threads(crew%borrowed)
   end subroutine return_threads

   !> The number of this thread, from 0, and the size of its team.
   subroutine my_place(me, members)
      integer, intent(out) :: me, members
      me = 0
      members = 1
      !$ me = omp_get_thread_num()
      !$ members = omp_get_num_threads()
   end subroutine my_place

end module starsylv_threads
