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

! The thresholds of verdict.f90 that the blocks of a general system share.
subroutine read_thresholds(values)
   use starsylv_base, only: dp
   use starsylv_verdict, only: warning_error, always_reported, doubtful_error, clear_growth
   implicit none (type, external)
   real(dp), intent(out) :: values(4)
   values = [warning_error, always_reported, doubtful_error, clear_growth]
end subroutine read_thresholds

! Ends this thread's OpenMP workers. A forked child would wait for them forever.
subroutine release_threads(info)
   !$ use omp_lib, only: omp_pause_resource_all, omp_pause_soft
   implicit none (type, external)
   integer, intent(out) :: info
   info = 0
   !$ info = omp_pause_resource_all(omp_pause_soft)
end subroutine release_threads
