!> The cyclic systems of a real Schur form's 2 x 2 blocks, `lanes` at a time, by Householder elimination.
!> Pivoted elimination can grow exponentially in the period. The equations must be scaled to norms near 1.
module starsylv_block_cyclic
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use starsylv_base, only: dp, int64
   use starsylv_scalar, only: abs1
   use starsylv_cyclic, only: lanes
   implicit none (type, external)
   private
   public :: solve_block_cycles, grade_cycles

   !> Scalars per equation in the workspace of solve_block_cycles: the `equation` of block_cycles.c.
   integer, parameter, public :: block_workspace = 56*VECTOR_LENGTH

   interface
      !> Real systems A_k X_k B_k - C_k X_{k+1} D_k = E_k in 2 x 2 matrices. terms(lane, :, :, :, k) is A, B, C, D and
      !> each E, for one or two `sides`. X_{p+1} is X_1, or its transpose. Smaller matrices are padded with zeros, and
      !> padding(lane, :, :) is 1 where an entry of X is absent, else 0. The solution replaces E, in at least the lanes
      !> low..high, counted from 0.
      pure subroutine solve_block_cycles(period, sides, low, high, terms, padding, transposed, work) &
         bind(c, name="ssv_solve_block_cycles"//UNIT_TEXT)
         import :: c_bool, c_int, dp
         implicit none (type, external)
         integer(c_int), value, intent(in) :: period, sides, low, high
         type(scalar), intent(inout) :: terms(*), work(*)
         real(dp), intent(in) :: padding(*)
         logical(c_bool), value, intent(in) :: transposed
      end subroutine solve_block_cycles
   end interface

contains

   !> Reflections smear the errors of large X_k over small ones. So this divides each X_k by scales(:, k), a bound on
   !> its size from the recurrence in the direction in which the cycle contracts. The solution must be scaled back.
   pure subroutine grade_cycles(period, sides, terms, scales, work)
      integer, intent(in) :: period, sides
      type(scalar), intent(inout) :: terms(lanes, 4, 4 + sides, period)
      real(dp), intent(out) :: scales(lanes, period), work(lanes, period, 4)
      real(dp), parameter :: least = 2.0_dp**(-1000), least_gain = 1.0e-150_dp
      real(dp), dimension(lanes) :: ratio, drift, forth, back, weight
      integer :: turn, k, j, i

      associate (first => work(:, :, 1), second => work(:, :, 2), constant => work(:, :, 3), backward => work(:, :, 4))
         ratio = 1
         drift = 0
         do k = 1, period
            first(:, k) = max(least_gain, gain(terms(:, :, 1, k))*gain(terms(:, :, 2, k)))
            second(:, k) = max(least_gain, gain(terms(:, :, 3, k))*gain(terms(:, :, 4, k)))
            constant(:, k) = max(largest_entry(terms(:, :, 5, k)), largest_entry(terms(:, :, 4 + sides, k)))
            ratio = ratio*(first(:, k)/second(:, k))
            drift = drift + binary_order(ratio)
            ratio = ratio/rounded_down(ratio)
         end do
         forth = least
         back = least
         do turn = 1, 2
            do k = 1, period
               forth = max(least, min(1/least, max(forth*first(:, k), constant(:, k))/second(:, k)))
               scales(:, mod(k, period) + 1) = forth
               j = period + 1 - k
               back = max(least, min(1/least, max(back*second(:, j), constant(:, j))/first(:, j)))
               backward(:, j) = back
            end do
         end do
         ! A merge of the two arrays would be plainer, but GCC 12 loads them under a wrong mask with AVX2.
         weight = merge(1.0_dp, 0.0_dp, drift < 0)
         do k = 1, period
            scales(:, k) = rounded_down(weight*scales(:, k) + (1 - weight)*backward(:, k))
         end do
         do k = 1, period
            j = mod(k, period) + 1
            weight = 1/rounded_down(max(first(:, k)*scales(:, k), second(:, k)*scales(:, j), tiny(least)))
            do i = 1, 4
               terms(:, i, 1, k) = terms(:, i, 1, k)*(scales(:, k)*weight)
               terms(:, i, 3, k) = terms(:, i, 3, k)*(scales(:, j)*weight)
               terms(:, i, 5, k) = terms(:, i, 5, k)*weight
               if (sides == 2) terms(:, i, 6, k) = terms(:, i, 6, k)*weight
            end do
         end do
      end associate
   end subroutine grade_cycles

   !> That of a full block is the root of its determinant, since its eigenvalues are of one modulus.
   pure function gain(a)
      type(scalar), intent(in) :: a(lanes, 4)
      real(dp) :: gain(lanes)
      gain = sqrt(abs1(a(:, 1)*a(:, 4) - a(:, 2)*a(:, 3)))
      gain = merge(gain, largest_entry(a), gain > 0)
   end function gain

   pure function largest_entry(a)
      type(scalar), intent(in) :: a(lanes, 4)
      real(dp) :: largest_entry(lanes)
      largest_entry = max(abs1(a(:, 1)), abs1(a(:, 2)), abs1(a(:, 3)), abs1(a(:, 4)))
   end function largest_entry

   !> floor(log2(x)) of a positive x, from its bits.
   elemental integer function binary_order(x)
      real(dp), intent(in) :: x
      binary_order = int(shiftr(transfer(x, 0_int64), 52)) - 1023
   end function binary_order

   !> The power of two at or below a positive x.
   elemental real(dp) function rounded_down(x)
      real(dp), intent(in) :: x
      rounded_down = transfer(shiftl(shiftr(transfer(x, 0_int64), 52), 52), x)
   end function rounded_down

end module starsylv_block_cyclic
