!> The BLAS and LAPACK routines in use, behind assumed-shape arguments.
module starsylv_lapack
   use, intrinsic :: iso_c_binding, only: c_loc, c_f_pointer, c_intptr_t
   use starsylv_base, only: dp, int64, status_success, status_no_convergence, status_out_of_memory
   use starsylv_scalar, only: prefer_huge_pages, zero
   implicit none (type, external)
   private
   public :: blas_multiply, column_stride, complex_schur, hermitian_schur

   !> Above this order the workspace of the Hermitian eigensolver, 2 n^2, overflows the integers of LAPACK.
   integer, parameter, public :: max_hermitian_order = 32000

   interface
      subroutine xgemm(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
         import :: dp
         implicit none (type, external)
         character(1), intent(in) :: transa, transb
         integer, intent(in) :: m, n, k, lda, ldb, ldc
         type(scalar), intent(in) :: alpha, beta, a(lda, *), b(ldb, *)
         type(scalar), intent(inout) :: c(ldc, *)
      end subroutine xgemm

      subroutine zgees(jobvs, sort, selector, n, a, lda, sdim, w, vs, ldvs, work, lwork, rwork, bwork, info)
         import :: dp
         implicit none (type, external)
         character(1), intent(in) :: jobvs, sort
         integer, intent(in) :: selector, n, lda, ldvs, lwork   ! without sorting, the selector is never called
         complex(dp), intent(inout) :: a(lda, *)
         complex(dp), intent(out) :: w(*), vs(ldvs, *), work(*)
         real(dp), intent(out) :: rwork(*)
         logical, intent(out) :: bwork(*)
         integer, intent(out) :: sdim, info
      end subroutine zgees

#if REALS_PER_SCALAR == 2
      subroutine zheevd(jobz, uplo, n, a, lda, w, work, lwork, rwork, lrwork, iwork, liwork, info)
         import :: dp
         implicit none (type, external)
         character(1), intent(in) :: jobz, uplo
         integer, intent(in) :: n, lda, lwork, lrwork, liwork
         complex(dp), intent(inout) :: a(lda, *)
         complex(dp), intent(out) :: work(*)
         real(dp), intent(out) :: w(*), rwork(*)
         integer, intent(out) :: iwork(*), info
      end subroutine zheevd
#else
      subroutine dsyevd(jobz, uplo, n, a, lda, w, work, lwork, iwork, liwork, info)
         import :: dp
         implicit none (type, external)
         character(1), intent(in) :: jobz, uplo
         integer, intent(in) :: n, lda, lwork, liwork
         real(dp), intent(inout) :: a(lda, *)
         real(dp), intent(out) :: w(*), work(*)
         integer, intent(out) :: iwork(*), info
      end subroutine dsyevd
#endif
   end interface

contains

   !> c <- alpha op(a) op(b) + beta c, without copies. Within a column, entries must be adjacent in memory.
   subroutine blas_multiply(transa, transb, alpha, a, b, beta, c)
      character(1), intent(in) :: transa, transb
      type(scalar), intent(in) :: alpha, beta
      type(scalar), intent(in), target :: a(:, :), b(:, :)
      type(scalar), intent(inout), target :: c(:, :)
      type(scalar), pointer, contiguous :: first_a(:), first_b(:), first_c(:)

      call c_f_pointer(c_loc(a(1, 1)), first_a, [1])
      call c_f_pointer(c_loc(b(1, 1)), first_b, [1])
      call c_f_pointer(c_loc(c(1, 1)), first_c, [1])
      call xgemm(transa, transb, size(c, 1), size(c, 2), size(a, merge(2, 1, transa == "N")), alpha, &
                 first_a, column_stride(a), first_b, column_stride(b), beta, first_c, column_stride(c))
   end subroutine blas_multiply

   integer function column_stride(a)
      type(scalar), intent(in), target :: a(:, :)
      column_stride = size(a, 1)
      if (size(a, 2) == 1) return
      column_stride = int((transfer(c_loc(a(1, 2)), 0_c_intptr_t) - transfer(c_loc(a(1, 1)), 0_c_intptr_t)) &
                          /(8*REALS_PER_SCALAR))
   end function column_stride

   !> The complex Schur form of one matrix, for either field: a <- z^H a z.
   subroutine complex_schur(n, a, z, info)
      integer, intent(in) :: n
      complex(dp), intent(inout) :: a(n, n)
      complex(dp), intent(out) :: z(n, n)
      integer, intent(out) :: info
      complex(dp), allocatable :: work(:), values(:)
      real(dp), allocatable :: parts(:)
      logical :: unused(1)
      integer :: sorted, j

      allocate (work(3*n), values(n), parts(n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call zgees("V", "N", 0, n, a, n, sorted, values, z, n, work, size(work), parts, unused, info)
      if (info /= 0) info = status_no_convergence
      do j = 1, n
         a(j + 1:, j) = 0
      end do
   end subroutine complex_schur

   !> The Schur form of a Hermitian matrix, which is diagonal, by divide and conquer.
   subroutine hermitian_schur(n, a, z, info)
      integer, intent(in) :: n
      type(scalar), intent(inout) :: a(n, n)
      type(scalar), intent(out) :: z(n, n)
      integer, intent(out) :: info
      type(scalar), allocatable :: work(:)
      real(dp), allocatable :: values(:), parts(:)
      integer, allocatable :: indices(:)
      integer :: length, j

      length = 2*n*n + 72*n + 8192
      allocate (work(length), values(n), parts(length*(REALS_PER_SCALAR - 1)), indices(5*n + 3), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(work, size(work, kind=int64))
      z = a
#if REALS_PER_SCALAR == 2
      call zheevd("V", "L", n, z, n, values, work, length, parts, length, indices, size(indices), info)
#else
      call dsyevd("V", "L", n, z, n, values, work, length, indices, size(indices), info)
#endif
      if (info /= 0) info = status_no_convergence
      do j = 1, n
         a(:, j) = zero
         a(j, j) = values(j)
      end do
   end subroutine hermitian_schur

end module starsylv_lapack
