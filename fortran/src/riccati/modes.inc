!> On which side of the boundary of stability the eigenvalues of a product lie, to rounding.
module starsylv_modes
   use starsylv_base, only: dp, int64, eps, status_out_of_memory, status_success
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled, to_scaled, to_complex, log2_modulus, is_zero, operator(/)
   use starsylv_product_eigenvalues, only: product_eigenvalues
   use starsylv_scalar, only: fill_random, abs1, adjoint_copy
   use starsylv_own_driver, only: seed_of
   implicit none (type, external)
   private
   public :: classify, margin_of, onto_boundary

   integer, parameter, public :: stable = -1, on_boundary = 0, unstable = 1

contains

   !> How far inside the boundary a pole lies: in discrete time, relative to its modulus.
   elemental real(dp) function margin_of(pole, discrete) result(margin)
      type(scaled), intent(in) :: pole
      logical, intent(in) :: discrete
      if (pole%denominator == 0) then
         margin = -huge(eps)
      else if (.not. discrete) then
         margin = -real(to_complex(pole), dp)
      else if (abs(pole%exponent) < 3 .and. .not. is_zero(pole)) then
         margin = -log(abs(to_complex(pole)))
      else
         margin = -log(2.0_dp)*log2_modulus(pole)
      end if
   end function margin_of

   elemental type(scaled) function onto_boundary(pole, discrete) result(nearest)
      type(scaled), intent(in) :: pole
      logical, intent(in) :: discrete
      nearest = pole
      if (pole%denominator == 0 .or. is_zero(pole)) return
      if (discrete) then
         nearest = to_scaled(pole%mantissa/abs(pole%mantissa))
      else
         nearest = to_scaled(cmplx(0, pole%mantissa%im, dp), pole%exponent)
      end if
   end function onto_boundary

   !> An eigenvalue is on the boundary if rounding moves it as far as it lies from there. Only an experiment tells that:
   !> a Jordan block of order k scatters by eps**(1/k). The errors of the factors are eps times `sizes`, or else times
   !> their own entries.
   subroutine classify(factors, signs, discrete, lambda, context, sides, info, sizes)
      type(scalar), intent(in) :: factors(:, :, :)
      integer, intent(in) :: signs(:)
      logical, intent(in) :: discrete
      type(scaled), intent(in) :: lambda(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: sides(:), info
      real(dp), intent(in), optional :: sizes(:, :, :)
      integer, parameter :: samples = 3
      !> Errors of `level` eps exceed those of the eigenvalues, and a few times their effect exceeds the scatter.
      real(dp), parameter :: level = 8, reach = 3
      !> No rounding carries an eigenvalue so far, beside the size of the factors.
      real(dp), parameter :: far = 0.05_dp
      type(scalar), allocatable :: moved(:, :, :), noise(:, :)
      type(scaled), allocatable :: other(:)
      real(dp), allocatable :: margins(:), radii(:)
      real(dp) :: extent
      integer :: count, sample, i, k

      info = status_success
      count = size(signs)
      allocate (margins, source=margin_of(lambda, discrete))
      sides = merge(stable, unstable, margins > 0)
      extent = 1
      if (.not. discrete) then
         extent = maxval(abs1(factors(:, :, 1)))
         if (present(sizes)) extent = max(extent, maxval(sizes(:, :, 1)))
         if (count > 1) extent = huge(eps)
      end if
      if (all(abs(margins) > far*extent)) return
      allocate (moved, mold=factors, stat=info)
      if (info == 0) allocate (noise, mold=factors(:, :, 1), stat=info)
      if (info == 0) allocate (other(size(lambda)), radii(size(lambda)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      radii(:) = merge(count*eps, 0.0_dp, discrete)   ! the steps of a period may all err the same way
      do sample = 1, samples
         do k = 1, count   ! transposed, so that the iteration makes other errors too
            call fill_random(noise, size(noise, kind=int64), seed_of(k, 0, sample))
            if (present(sizes)) then
               noise(:, :) = factors(:, :, k) + level*eps*sizes(:, :, k)*noise
            else
               noise(:, :) = factors(:, :, k) + level*eps*factors(:, :, k)*noise
            end if
            call adjoint_copy(noise, moved(:, :, count + 1 - k), .false.)
         end do
         call product_eigenvalues(moved, signs(count:1:-1), other, context, info)
         if (info /= status_success) return
         do i = 1, size(lambda)
            if (abs(margins(i)) <= far*extent) radii(i) = max(radii(i), distance_to_nearest(lambda(i)))
         end do
      end do
      where (abs(margins) <= reach*radii) sides = on_boundary

   contains

      real(dp) function distance_to_nearest(value) result(distance)
         type(scaled), intent(in) :: value
         if (discrete) then
            distance = minval(abs(to_complex(other/value) - 1))
         else
            distance = minval(abs(to_complex(other) - to_complex(value)))
         end if
      end function distance_to_nearest

   end subroutine classify

end module starsylv_modes
