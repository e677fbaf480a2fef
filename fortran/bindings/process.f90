! The bindings that do not depend on the field.

! Called once, at import, with the addresses that scipy_blas.c lists.
subroutine bind_blas(addresses)
   use, intrinsic :: iso_fortran_env, only: int64
   implicit none (type, external)
   integer(int64), intent(in) :: addresses(6)
   interface
      subroutine bind_addresses(list) bind(c, name="starsylv_bind_blas")
         use, intrinsic :: iso_c_binding, only: c_int64_t
         implicit none (type, external)
         integer(c_int64_t), intent(in) :: list(6)
      end subroutine bind_addresses
   end interface
   call bind_addresses(addresses)
end subroutine bind_blas

! The screens of verdict.f90, which spare Python the packing of a system that needs no more.
subroutine screen_system(growth, passes)
   use starsylv_base, only: dp
   use starsylv_verdict, only: is_clear
   implicit none (type, external)
   real(dp), intent(in) :: growth
   integer, intent(out) :: passes
   passes = merge(1, 0, is_clear(growth))
end subroutine screen_system

subroutine screen_solution(bound, flags, passes)
   use starsylv_base, only: dp
   use starsylv_verdict, only: needs_judging, error_bound
   use starsylv_buffers, only: to_demands
   implicit none (type, external)
   real(dp), intent(in) :: bound
   integer, intent(in) :: flags
   integer, intent(out) :: passes
   passes = merge(0, 1, needs_judging(to_demands(flags), error_bound(bound, bound)))
end subroutine screen_solution

! Ends this thread's OpenMP workers. A forked child would wait for them forever.
subroutine release_threads(info)
   !$ use omp_lib, only: omp_pause_resource_all, omp_pause_soft
   implicit none (type, external)
   integer, intent(out) :: info
   info = 0
   !$ info = omp_pause_resource_all(omp_pause_soft)
end subroutine release_threads

! The address of the handler in xla.c.
subroutine xla_handler(address)
   use, intrinsic :: iso_fortran_env, only: int64
   implicit none (type, external)
   integer(int64), intent(out) :: address
   interface
      integer(c_int64_t) function handler() bind(c, name="starsylv_xla_handler")
         use, intrinsic :: iso_c_binding, only: c_int64_t
         implicit none (type, external)
      end function handler
   end interface
   address = handler()
end subroutine xla_handler
