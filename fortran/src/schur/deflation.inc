!> What the periodic QZ iteration reads off the diagonals: splits, singular factors and grading.
module starsylv_deflation
   use starsylv_base, only: dp, int64, eps
   use starsylv_scalar, only: abs1, abs2, zero
   implicit none (type, external)
   private
   public :: block_start, survey, survey_diagonals

   type :: survey
      integer :: factor = 0, row = 0   !< a zero on a diagonal, in an inverted factor if there is one; else 0
      real(dp) :: spread = 0           !< log2 of the largest over the smallest product of diagonal entries
   end type survey

contains

   !> The first row of the unreduced block of h that ends at row ihi, at least ilo. A subdiagonal entry is
   !> set to zero if it is negligible beside its neighbours, or at most `floor`.
   integer function block_start(h, ilo, ihi, floor) result(j)
      type(scalar), intent(inout) :: h(:, :)
      integer, intent(in) :: ilo, ihi
      real(dp), intent(in) :: floor

      do j = ihi, ilo + 1, -1
         if (abs1(h(j, j - 1)) <= max(floor, eps*(abs1(h(j - 1, j - 1)) + abs1(h(j, j))))) then
            h(j, j - 1) = zero
            return
         end if
      end do
      j = ilo
   end function block_start

   !> Scans the diagonals of the triangular factors, and sets entries up to negligible(k) to zero.
   type(survey) function survey_diagonals(t, signs, ilo, ihi, negligible, logs) result(found)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:), ilo, ihi
      real(dp), intent(in) :: negligible(:)
      integer(int64), intent(out) :: logs(:)
      integer(int64) :: low, high
      integer :: j, k

      found = survey()
      logs(ilo:ihi) = 0
      do k = 2, size(signs)
         do j = ilo, ihi
            if (abs1(t(j, j, k)) <= negligible(k)) then
               t(j, j, k) = zero
               found = survey(k, j, 0.0_dp)
               if (signs(k) < 0) return
            end if
            ! The leading bits of a positive number are an affine function of its logarithm, within 0.09.
            logs(j) = logs(j) + signs(k)*shiftr(transfer(abs2(t(j, j, k)), 0_int64), 44)
         end do
      end do
      low = logs(ilo)
      high = low
      ! Vector loads would wait for the scalar stores just above.
      !GCC$ novector
      do j = ilo + 1, ihi
         low = min(low, logs(j))
         high = max(high, logs(j))
      end do
      found%spread = real(high - low, dp)/512
   end function survey_diagonals

end module starsylv_deflation
