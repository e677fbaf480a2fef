!> The BLAS and LAPACK routines in use, behind assumed-shape arguments.
module starsylv_lapack
   use, intrinsic :: iso_c_binding, only: c_loc, c_f_pointer, c_intptr_t
   use starsylv_base, only: dp, power_of_two, status_success, status_no_convergence, status_out_of_memory
   use starsylv_scalar, only: conj, abs1, abs2, set_identity, one
   implicit none (type, external)
   private
   public :: multiply, column_stride, factor_qr, lapack_schur

   !> Up to this order, LAPACK's QR spends more time on calls than on arithmetic.
   integer, parameter :: small_order = 48/REALS_PER_SCALAR

   interface
      subroutine xgemm(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
         import :: dp
         implicit none (type, external)
         character(1), intent(in) :: transa, transb
         integer, intent(in) :: m, n, k, lda, ldb, ldc
         type(scalar), intent(in) :: alpha, beta, a(lda, *), b(ldb, *)
         type(scalar), intent(inout) :: c(ldc, *)
      end subroutine xgemm

      subroutine xgeqrt(m, n, nb, a, lda, t, ldt, work, info)
         import :: dp
         implicit none (type, external)
         integer, intent(in) :: m, n, nb, lda, ldt
         type(scalar), intent(inout) :: a(lda, *)
         type(scalar), intent(out) :: t(ldt, *), work(*)
         integer, intent(out) :: info
      end subroutine xgeqrt

      subroutine xlarfb(side, trans, direct, storev, m, n, k, v, ldv, t, ldt, c, ldc, work, ldwork)
         import :: dp
         implicit none (type, external)
         character(1), intent(in) :: side, trans, direct, storev
         integer, intent(in) :: m, n, k, ldv, ldt, ldc, ldwork
         type(scalar), intent(in) :: v(ldv, *), t(ldt, *)
         type(scalar), intent(inout) :: c(ldc, *)
         type(scalar), intent(out) :: work(ldwork, *)
      end subroutine xlarfb

#if REALS_PER_SCALAR == 2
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
#else
      subroutine dgees(jobvs, sort, selector, n, a, lda, sdim, wr, wi, vs, ldvs, work, lwork, bwork, info)
         import :: dp
         implicit none (type, external)
         character(1), intent(in) :: jobvs, sort
         integer, intent(in) :: selector, n, lda, ldvs, lwork   ! without sorting, the selector is never called
         real(dp), intent(inout) :: a(lda, *)
         real(dp), intent(out) :: wr(*), wi(*), vs(ldvs, *), work(*)
         logical, intent(out) :: bwork(*)
         integer, intent(out) :: sdim, info
      end subroutine dgees
#endif
   end interface

contains

   !> c <- alpha op(a) op(b) + beta c, without copies. Within a column, entries must be adjacent in memory.
   subroutine multiply(transa, transb, alpha, a, b, beta, c)
      character(1), intent(in) :: transa, transb
      type(scalar), intent(in) :: alpha, beta
      type(scalar), intent(in), target :: a(:, :), b(:, :)
      type(scalar), intent(inout), target :: c(:, :)
      type(scalar), pointer, contiguous :: first_a(:), first_b(:), first_c(:)

      if (size(c, 1) == 0 .or. size(c, 2) == 0) return
      if (size(a, 1) == 0 .or. size(a, 2) == 0) then
         if (beta == 0) c = 0
         c = beta*c
         return
      end if
      call c_f_pointer(c_loc(a(1, 1)), first_a, [1])
      call c_f_pointer(c_loc(b(1, 1)), first_b, [1])
      call c_f_pointer(c_loc(c(1, 1)), first_c, [1])
      call xgemm(transa, transb, size(c, 1), size(c, 2), size(a, merge(2, 1, transa == "N")), alpha, &
                 first_a, column_stride(a), first_b, column_stride(b), beta, first_c, column_stride(c))
   end subroutine multiply

   integer function column_stride(a)
      type(scalar), intent(in), target :: a(:, :)
      column_stride = size(a, 1)
      if (size(a, 2) == 1) return
      column_stride = int((transfer(c_loc(a(1, 2)), 0_c_intptr_t) - transfer(c_loc(a(1, 1)), 0_c_intptr_t)) &
                          /(8*REALS_PER_SCALAR))
   end function column_stride

   !> a = q r, with r returned in a.
   subroutine factor_qr(n, a, q, info)
      integer, intent(in) :: n
      type(scalar), intent(inout) :: a(n, n)
      type(scalar), intent(out) :: q(n, n)
      integer, intent(out) :: info
      type(scalar), allocatable :: t(:, :), work(:)
      integer :: width, j

      if (n <= small_order) then
         call factor_small_qr(n, a, q)
         info = status_success
         return
      end if
      width = min(n, merge(64, 32, n > 300))
      allocate (t(width, n), work(width*n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call xgeqrt(n, n, width, a, n, t, width, work, info)
      call set_identity(q)
      do j = 1 + width*((n - 1)/width), 1, -width
         call xlarfb("L", "N", "F", "C", n - j + 1, n - j + 1, min(width, n - j + 1), a(j, j), n, &
                     t(1, j), width, q(j, j), n, work, n)
      end do
      do j = 1, n - 1
         a(j + 1:, j) = 0
      end do
   end subroutine factor_qr

   !> By the Hermitian reflections I - weights(j) v_j v_j^H.
   pure subroutine factor_small_qr(n, a, q)
      integer, intent(in) :: n
      type(scalar), intent(inout) :: a(n, n)
      type(scalar), intent(out) :: q(n, n)
      type(scalar) :: v(small_order, small_order), phase
      real(dp) :: weights(small_order), lift, norm, head
      integer :: j, k

      weights = 0
      do j = 1, n - 1
         if (all(a(j + 1:, j) == 0)) cycle
         lift = 1
         if (sum(abs2(a(j:, j))) < 1.0e-100_dp) lift = power_of_two(-exponent(maxval(abs1(a(j:, j)))))
         v(j:n, j) = a(j:, j)*lift
         norm = sqrt(sum(abs2(v(j:n, j))))
         head = abs(v(j, j))
         phase = one
         if (head > 1.0e-100_dp*norm) phase = v(j, j)/head
         v(j, j) = phase*(head + norm)
         weights(j) = 1/(norm*(head + norm))
         a(j, j) = -phase*(norm/lift)
         a(j + 1:, j) = 0
         do k = j + 1, n
            call reflect(n - j + 1, v(j, j), weights(j), a(j, k))
         end do
      end do
      call set_identity(q)
      do j = n - 1, 1, -1
         do k = j, merge(n, 0, weights(j) > 0)
            call reflect(n - j + 1, v(j, j), weights(j), q(j, k))
         end do
      end do
   end subroutine factor_small_qr

   !> x <- (I - weight v v^H) x. Four partial sums let the dot product vectorize.
   pure subroutine reflect(n, v, weight, x)
      integer, intent(in) :: n
      type(scalar), intent(in) :: v(n)
      real(dp), intent(in) :: weight
      type(scalar), intent(inout) :: x(n)
      type(scalar) :: sums(4), total
      integer :: i

      sums = 0
      do i = 1, n - 3, 4
         sums = sums + conj(v(i:i + 3))*x(i:i + 3)
      end do
      total = weight*(sum(sums) + dot_product(v(i:), x(i:)))
      x = x - total*v
   end subroutine reflect

   !> The Schur form of one matrix: a <- z^H a z.
   subroutine lapack_schur(n, a, z, info)
      integer, intent(in) :: n
      type(scalar), intent(inout) :: a(n, n)
      type(scalar), intent(out) :: z(n, n)
      integer, intent(out) :: info
      type(scalar), allocatable :: work(:), values(:)
      real(dp), allocatable :: parts(:)
      logical :: unused(1)
      integer :: sorted, j

      allocate (work(merge(128*n + 8192, 3*n, n > 32)), values(n), parts(n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
#if REALS_PER_SCALAR == 2
      call zgees("V", "N", 0, n, a, n, sorted, values, z, n, work, size(work), parts, unused, info)
#else
      call dgees("V", "N", 0, n, a, n, sorted, values, parts, z, n, work, size(work), unused, info)
#endif
      if (info /= 0) info = status_no_convergence
      do j = 1, n
         a(j + 2:, j) = 0
      end do
   end subroutine lapack_schur

end module starsylv_lapack
