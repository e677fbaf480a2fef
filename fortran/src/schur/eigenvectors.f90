!> The eigenvectors of a complex periodic Schur form, at every point of the period.
!>
!> Those of eigenvalue j have y_k(j) = 1, and T_k y_{k+1} = T_k(j, j) y_k, or for the sign -1 the same with y_k and
!> y_{k+1} exchanged. Row i of that is a cyclic bidiagonal system. It is solved by the cyclic reduction of
!> cyclic.inc, here in scaled numbers: along a long period the ratio of two entries can leave any range.
module starsylv_eigenvectors
   use starsylv_base, only: dp, int64, eps, status_success, status_cancelled, status_out_of_memory
   use starsylv_context, only: call_context, interrupted, with_team
   use starsylv_scaled, only: scaled, to_scaled, relative_to, log2_modulus, is_zero, operator(*), operator(/), &
      operator(+), operator(-)
   use starsylv_driver_complex, only: kernel_table, select_kernels, largest, scale_by
   implicit none (type, external)
   private
   public :: find_eigenvectors

   !> A vector is scaled down when an entry passes 2 to this power.
   integer, parameter :: headroom = 100

contains

   !> v(:, l, k) is the unit vector of the l-th selected eigenvalue, in the basis of the factors. t is destroyed.
   subroutine find_eigenvectors(t, z, signs, selected, v, context, info)
      complex(dp), intent(inout), contiguous :: t(:, :, :)
      complex(dp), intent(in), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:)
      logical, intent(in) :: selected(:)
      complex(dp), intent(out), contiguous :: v(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      complex(dp), allocatable :: copy(:, :), sums(:, :)
      type(scaled), allocatable :: cycles(:, :)
      integer(int64), allocatable :: powers(:)
      type(kernel_table) :: kernels
      integer :: j, k, l

      allocate (copy(size(v, 1), size(v, 2)), sums(size(t, 1), size(signs)), cycles(2*size(signs) + 32, 3), &
                powers(size(signs)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         call scale_by(t(:, :, k), -exponent(largest(t(:, :, k))))
         do j = 1, size(t, 1)
            if (t(j, j, k) == 0) t(j, j, k) = eps**2   ! far below the backward error, and then no pivot is 0/0
         end do
      end do
      v = 0
      l = 0
      do j = 1, size(t, 1)
         if (.not. selected(j)) cycle
         if (interrupted(context, real(l, dp)/size(v, 2))) info = status_cancelled
         if (info /= status_success) return
         l = l + 1
         call substitute(t, signs, j, v(:, l, :), sums, powers, cycles)
      end do
      kernels = select_kernels(context)
      do k = 1, size(signs)
         copy(:, :) = v(:, :, k)
         call kernels%multiply("N", "N", z(:, :, k), copy, v(:, :, k), with_team(context, size(t, 1)))
         do l = 1, size(v, 2)
            v(:, l, k) = v(:, l, k)*(1/sqrt(sum(real(v(:, l, k), dp)**2 + aimag(v(:, l, k))**2)))
         end do
      end do
   end subroutine find_eigenvectors

   !> The vector y_k is y(:, k) 2**powers(k). sums(:, k) is what T_k makes of the known entries, in the same scale.
   subroutine substitute(t, signs, j, y, sums, powers, cycles)
      complex(dp), intent(in), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:), j
      complex(dp), intent(inout) :: y(:, :)
      complex(dp), intent(out), contiguous :: sums(:, :)
      integer(int64), intent(out) :: powers(:)
      type(scaled), intent(inout), contiguous :: cycles(:, :)
      real(dp) :: shrink
      integer :: count, i, k, before

      count = size(signs)
      powers = 0
      y(j, :) = 1
      sums(:j - 1, :) = t(:j - 1, j, :)
      do i = j - 1, 1, -1
         do k = 1, count
            cycles(k, merge(2, 1, signs(k) > 0)) = to_scaled(t(i, i, k))
            cycles(k, merge(1, 2, signs(k) > 0)) = to_scaled(t(j, j, k))
            cycles(k, 3) = to_scaled(signs(k)*sums(i, k), powers(operand(k)))
         end do
         call reduce_cycle(count, cycles(:, 1), cycles(:, 2), cycles(:, 3))
         do k = 1, count
            if (.not. is_zero(cycles(k, 3)) .and. cycles(k, 3)%exponent > powers(k) + headroom) then
               shrink = real(relative_to(scaled(), cycles(k, 3)%exponent - powers(k)), dp)
               powers(k) = cycles(k, 3)%exponent
               before = modulo(k - 2, count) + 1
               y(i + 1:j, k) = y(i + 1:j, k)*shrink
               if (signs(k) < 0) sums(:i - 1, k) = sums(:i - 1, k)*shrink
               if (signs(before) > 0) sums(:i - 1, before) = sums(:i - 1, before)*shrink
            end if
            y(i, k) = relative_to(cycles(k, 3), powers(k))
         end do
         do k = 1, count
            sums(:i - 1, k) = sums(:i - 1, k) + t(:i - 1, i, k)*y(i, operand(k))
         end do
      end do

   contains

      !> The vector that T_k multiplies.
      pure integer function operand(k)
         integer, intent(in) :: k
         operand = k
         if (signs(k) > 0) operand = mod(k, count) + 1
      end function operand

   end subroutine substitute

   !> a_k x_k - c_k x_{k+1} = e_k. The solution replaces e. Equal eigenvalues are moved apart by eps.
   pure recursive subroutine reduce_cycle(period, a, c, e)
      integer, intent(in) :: period
      type(scaled), intent(inout) :: a(:), c(:), e(:)
      type(scaled) :: pivot, first, second
      integer :: half, k, next

      if (period == 1) then
         pivot = a(1) - c(1)
         if (log2_modulus(pivot) < log2_modulus(a(1)) - digits(eps)) pivot = a(1)*to_scaled(eps)
         e(1) = e(1)/pivot
         return
      end if
      half = (period + 1)/2
      do k = 1, period, 2
         next = period + (k + 1)/2
         a(next) = a(k)
         c(next) = c(k)
         e(next) = e(k)
         if (k == period) exit
         a(next) = a(k)*a(k + 1)
         c(next) = c(k)*c(k + 1)
         e(next) = a(k + 1)*e(k) + c(k)*e(k + 1)
      end do
      call reduce_cycle(half, a(period + 1:), c(period + 1:), e(period + 1:))
      do k = 1, period, 2
         next = period + (k + 1)/2
         if (k < period) then
            first = a(k)*e(next)
            second = c(k + 1)*e(period + mod((k + 1)/2, half) + 1)
            if (max(log2_modulus(first), log2_modulus(e(k))) - log2_modulus(c(k)) < &
                max(log2_modulus(second), log2_modulus(e(k + 1))) - log2_modulus(a(k + 1))) then
               e(k + 1) = (first - e(k))/c(k)
            else
               e(k + 1) = (second + e(k + 1))/a(k + 1)
            end if
         end if
         e(k) = e(next)
      end do
   end subroutine reduce_cycle

end module starsylv_eigenvectors
