!> Products and quotients of dense matrices, into arrays that the caller has allocated.
module starsylv_dense
   use starsylv_base, only: dp, int64, eps, power_of_two, status_out_of_memory, status_success
   use starsylv_context, only: call_context
   use starsylv_scalar, only: conj, abs1, abs2, peak, sum_of_squares, zero, one
   use starsylv_dispatch, only: kernel_table, select_kernels
   implicit none (type, external)
   private
   public :: multiply, multiply_hermitian, take_adjoint, norm_of, divide_right, invert

   !> From this condition number on, a matrix is singular to working precision.
   real(dp), parameter, public :: singular_condition = 0.1_dp/eps

contains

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

   !> b <- a^H
   subroutine take_adjoint(context, a, b)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: a(:, :)
      type(scalar), intent(inout) :: b(:, :)
      type(kernel_table) :: kernels
      kernels = select_kernels(context)
      call kernels%flip(a, b, .true.)
   end subroutine take_adjoint

   !> As `multiply`, where the result is Hermitian. Little more than one triangle is computed.
   subroutine multiply_hermitian(context, a, b, c, ops, add)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: a(:, :), b(:, :)
      type(scalar), intent(inout) :: c(:, :)
      character(2), intent(in) :: ops   !< "NN" or "NC"
      type(scalar), intent(in), optional :: add
      integer, parameter :: tile = 24, strips = 6   ! whole tiles of the product's kernel, and few passes over b
      integer :: height, top, bottom, j

      height = tile*max(1, size(c, 1)/(tile*strips))
      do top = 1, size(c, 1), height
         bottom = min(size(c, 1), top + height - 1)
         if (ops == "NN") then
            call multiply(context, a(top:bottom, :), b(:, :bottom), c(top:bottom, :bottom), ops, add)
         else   ! by columns, so that b is transposed only once
            call multiply(context, a(top:, :), b(top:bottom, :), c(top:, top:bottom), ops, add)
         end if
         call take_adjoint(context, c(top:bottom, :top - 1), c(:top - 1, top:bottom))
         do j = top, bottom
            c(j, j) = real(c(j, j), dp)
            c(j, j + 1:bottom) = conj(c(j + 1:bottom, j))
         end do
      end do
   end subroutine multiply_hermitian

   !> The Frobenius norm.
   real(dp) function norm_of(a) result(norm)
      type(scalar), intent(in) :: a(:, :)

      if (is_contiguous(a)) then
         norm = sqrt(sum_of_squares(size(a, kind=int64), a))
      else
         norm = sqrt(sum(abs2(a)))
      end if
      if (norm > 1.0e-140_dp .and. norm < 1.0e140_dp) return
      norm = peak(a)
      if (norm > tiny(norm) .and. norm <= huge(norm)) norm = norm*sqrt(sum(abs2(a*(1/norm))))
   end function norm_of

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

   !> `condition` is the least that any scaling of the rows and columns can reach, which is the spectral radius of
   !> |a^-1| |a| (Bauer). Its estimate falls with each step of the power method, and ends once it is `enough`.
   subroutine invert(context, a, inverse, enough, condition, info)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: a(:, :)
      type(scalar), intent(out), contiguous :: inverse(:, :)
      real(dp), intent(in) :: enough
      real(dp), intent(out) :: condition
      integer, intent(out) :: info
      type(scalar), allocatable :: lu(:, :)
      real(dp), allocatable :: scales(:), v(:), image(:)
      integer :: n, j, step

      n = size(a, 1)
      condition = huge(eps)
      allocate (lu(n, n), scales(n), v(n), image(n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      scales(:) = 0
      do j = 1, n
         scales(:) = max(scales, abs1(a(:, j)))
      end do
      scales(:) = power_of_two(-exponent(scales))
      do j = 1, n
         lu(:, j) = a(:, j)*scales
         inverse(:, j) = zero
         inverse(j, j) = one
      end do
      call divide_right(context, lu, inverse)
      if (.not. peak(inverse) <= huge(eps)) return
      v(:) = 1
      do step = 1, 8
         image(:) = 0
         do j = 1, n
            image(:) = image + abs1(a(:, j))*scales*v(j)
         end do
         v(:) = 0
         do j = 1, n
            v(:) = v + abs1(inverse(:, j))*image(j)
         end do
         condition = max(maxval(v), 1.0_dp)
         if (condition < enough) exit
         v(:) = v/condition
      end do
      do j = 1, n
         inverse(:, j) = inverse(:, j)*scales(j)
      end do
   end subroutine invert

end module starsylv_dense
