!> Dense matrices as values, for code that reads best as formulas. The results are allocated without a status, so a
!> caller first asks `has_room`.
module starsylv_dense
   use starsylv_base, only: dp, int64, eps, power_of_two
   use starsylv_context, only: call_context, interrupted
   use starsylv_scalar, only: conj, abs1, abs2, peak, sum_of_squares, adjoint_copy, set_identity, zero, one
   use starsylv_dispatch, only: kernel_table, select_kernels
   implicit none (type, external)
   private
   public :: multiply, divide_right, has_room, times, add_times, add_hermitian, adjoint_of, &
      hermitian_part, identity, norm_of, divide, is_singular

contains

   !> Whether so many scalars can be allocated.
   logical function has_room(count)
      real(dp), intent(in) :: count
      type(scalar), allocatable, volatile :: room(:)
      integer :: stat
      has_room = count < 1.0e5_dp
      if (has_room .or. count > 1.0e17_dp) return
      allocate (room(int(count, int64)), stat=stat)
      has_room = stat == 0
   end function has_room

   !> op(a) op(b), where `ops` has "N" or "C" for each.
   function times(context, a, b, ops) result(c)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: a(:, :), b(:, :)
      character(2), intent(in), optional :: ops
      type(scalar), allocatable :: c(:, :)
      type(kernel_table) :: kernels
      character(2) :: op

      op = "NN"
      if (present(ops)) op = ops
      allocate (c(size(a, merge(1, 2, op(1:1) == "N")), size(b, merge(2, 1, op(2:2) == "N"))))
      kernels = select_kernels(context)
      call kernels%multiply(op(1:1), op(2:2), a, b, c, context)
   end function times

   !> c <- c + factor a b
   subroutine add_times(context, factor, a, b, c)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: factor, a(:, :), b(:, :)
      type(scalar), intent(inout) :: c(:, :)
      type(kernel_table) :: kernels
      kernels = select_kernels(context)
      call kernels%multiply("N", "N", a, b, c, context, add=factor)
   end subroutine add_times

   !> c <- c + a b, where both c and a b are Hermitian. Little more than one triangle is computed.
   subroutine add_hermitian(context, a, b, c)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: a(:, :), b(:, :)
      type(scalar), intent(inout) :: c(:, :)
      integer, parameter :: height = 24   ! whole tiles of the product's kernel
      integer :: top, bottom, j

      do top = 1, size(c, 1), height
         bottom = min(size(c, 1), top + height - 1)
         call add_times(context, one, a(top:bottom, :), b(:, :bottom), c(top:bottom, :bottom))
         call adjoint_copy(c(top:bottom, :top - 1), c(:top - 1, top:bottom), .true.)
         do j = top, bottom
            c(j, j) = real(c(j, j), dp)
            c(j, j + 1:bottom) = conj(c(j + 1:bottom, j))
         end do
      end do
   end subroutine add_hermitian

   function adjoint_of(a) result(b)
      type(scalar), intent(in) :: a(:, :)
      type(scalar), allocatable :: b(:, :)
      allocate (b(size(a, 2), size(a, 1)))
      call adjoint_copy(a, b, .true.)
   end function adjoint_of

   function hermitian_part(a) result(b)
      type(scalar), intent(in) :: a(:, :)
      type(scalar), allocatable :: b(:, :)
      b = adjoint_of(a)
      b(:, :) = 0.5_dp*a + 0.5_dp*b
   end function hermitian_part

   function identity(n) result(a)
      integer, intent(in) :: n
      type(scalar), allocatable :: a(:, :)
      allocate (a(n, n))
      call set_identity(a)
   end function identity

   !> The Frobenius norm.
   real(dp) function norm_of(a) result(norm)
      type(scalar), intent(in) :: a(:, :)

      norm = sqrt(sum_of_squares(size(a, kind=int64), a))
      if (norm > 1.0e-140_dp .and. norm < 1.0e140_dp) return
      norm = peak(a)
      if (norm > tiny(norm) .and. norm <= huge(norm)) norm = norm*sqrt(sum(abs2(a*(1/norm))))
   end function norm_of

   !> c <- op(a) op(b), or with `add`, c + add op(a) op(b). `ops` has "N" or "C" for each.
   subroutine multiply(context, a, b, c, ops, add)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: a(:, :), b(:, :)
      type(scalar), intent(inout) :: c(:, :)
      character(2), intent(in), optional :: ops
      type(scalar), intent(in), optional :: add
      type(kernel_table) :: kernels
      character(2) :: op

      op = "NN"
      if (present(ops)) op = ops
      kernels = select_kernels(context)
      call kernels%multiply(op(1:1), op(2:2), a, b, c, context, add)
   end subroutine multiply

   !> b <- b a^-1, by an LU that overwrites a. If a is singular, b is not finite.
   subroutine divide_right(context, a, b)
      type(call_context), intent(in) :: context
      type(scalar), intent(inout), contiguous :: a(:, :), b(:, :)
      integer, allocatable :: pivots(:)
      type(kernel_table) :: kernels

      if (size(b) == 0) return
      allocate (pivots(size(a, 1)))
      kernels = select_kernels(context)
      call kernels%factor_lu(a, pivots, context)
      call kernels%divide_by_lu(a, pivots, b, context)
   end subroutine divide_right

   !> For w = (a, b) with a square a: b <- a^-1 b.
   subroutine divide(context, w)
      type(call_context), intent(in) :: context
      type(scalar), intent(inout), contiguous :: w(:, :)
      type(scalar), allocatable :: a(:, :), b(:, :)
      a = adjoint_of(w(:, :size(w, 1)))
      b = adjoint_of(w(:, size(w, 1) + 1:))
      call divide_right(context, a, b)
      call adjoint_copy(b, w(:, size(w, 1) + 1:), .true.)
   end subroutine divide

   !> To working precision, whatever the units of its rows and columns. The measure is the spectral radius of
   !> |a^-1| |a|, which is the least condition number that scaling can reach (Bauer).
   logical function is_singular(context, a)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: a(:, :)
      type(scalar), allocatable :: w(:, :)
      real(dp), allocatable :: moduli(:, :), v(:)
      real(dp) :: radius
      integer :: n, i, step

      n = size(a, 1)
      allocate (w(n, 2*n))
      do i = 1, n
         w(i, :n) = a(i, :)*power_of_two(-exponent(maxval(abs1(a(i, :)))))
      end do
      moduli = abs1(w(:, :n))
      call set_identity(w(:, n + 1:))
      call divide(context, w)
      is_singular = .not. peak(w(:, n + 1:)) <= huge(eps)
      if (is_singular .or. n == 0) return
      v = [(1.0_dp, i=1, n)]
      do step = 1, 8
         v = matmul(abs1(w(:, n + 1:)), matmul(moduli, v))
         radius = maxval(v)
         v = v/radius
         if (radius*eps < 0.1_dp) return
      end do
      is_singular = .true.
   end function is_singular

end module starsylv_dense
