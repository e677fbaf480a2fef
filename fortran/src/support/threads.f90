!> Teams of OpenMP threads. They run on our own kernels and never call the BLAS, whose threads would compete with
!> them. So no setting of the process is changed.
module starsylv_threads
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   !$ use omp_lib, only: omp_get_max_threads, omp_in_parallel, omp_get_thread_num, omp_get_num_threads
   implicit none (type, external)
   private
   public :: team_size, my_place, announce, await, has_reached

   interface
      !> The BLAS thread count, or 0 if the BLAS does not tell.
      integer(c_int) function blas_threads() bind(c, name="starsylv_blas_threads")
         import :: c_int
         implicit none (type, external)
      end function blas_threads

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

      !> Like await, but it sleeps, and gives up after some milliseconds.
      logical(c_bool) function has_reached(counter, wanted) bind(c, name="starsylv_has_reached")
         import :: c_bool, c_int
         implicit none (type, external)
         integer(c_int), intent(inout) :: counter
         integer(c_int), value, intent(in) :: wanted
      end function has_reached
   end interface

contains

   !> At most `wanted` threads, within the limits set for OpenMP and for the BLAS.
   integer function team_size(wanted)
      integer, intent(in) :: wanted
      integer :: available

      team_size = 1
      if (wanted <= 1) return
      !$ if (.not. omp_in_parallel()) team_size = min(wanted, omp_get_max_threads())
      available = blas_threads()
      if (available > 0) team_size = min(team_size, available)
   end function team_size

   !> The number of this thread, from 0, and the size of its team.
   subroutine my_place(me, members)
      integer, intent(out) :: me, members
      me = 0
      members = 1
      !$ me = omp_get_thread_num()
      !$ members = omp_get_num_threads()
   end subroutine my_place

end module starsylv_threads
