!> Shares the cores between OpenMP and the BLAS.
!>
!> OpenBLAS on pthreads does not know when it is called from a parallel region, and its threads would
!> compete with ours. So a parallel phase borrows them: the BLAS runs on one thread until the phase ends.
module starsylv_threads
   use, intrinsic :: iso_c_binding, only: c_int
   !$ use omp_lib, only: omp_get_max_threads, omp_in_parallel
   implicit none (type, external)
   private
   public :: team, borrow_threads, return_threads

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

end module starsylv_threads
