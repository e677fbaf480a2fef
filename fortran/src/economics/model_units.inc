!> Scales for the matrices of a model. Those are sparse and nearly reducible, and have entries that are only rounding
!> errors, which the usual balancing would take at their word.
module starsylv_model_units
   use starsylv_base, only: dp, power_of_two, status_success, status_out_of_memory
   use starsylv_scalar, only: abs2
   use starsylv_own_driver, only: balance
   implicit none (type, external)
   private
   public :: even_out_sums, balance_gently

contains

   !> Powers of two with which all rows and columns of w have about the same sum (Sinkhorn and Knopp). `columns` comes
   !> in as a start. Least squares on the logarithms would be misled by entries that are only rounding errors.
   pure subroutine even_out_sums(w, tolerance, rows, columns)
      real(dp), intent(in), contiguous :: w(:, :)
      real(dp), intent(in) :: tolerance
      real(dp), intent(out), contiguous :: rows(:)
      real(dp), intent(inout), contiguous :: columns(:)
      integer, parameter :: max_sweeps = 300
      real(dp), parameter :: least = 2.0_dp**(-1000)
      real(dp) :: total, worst
      integer :: sweep, i, j

      do sweep = 1, max_sweeps
         rows = 0
         do j = 1, size(w, 2)
            rows = rows + w(:, j)*columns(j)
         end do
         rows = merge(1/max(rows, least), 1.0_dp, rows > 0)
         worst = 1
         do j = 1, size(w, 2)
            total = 0
            !$omp simd reduction(+:total)
            do i = 1, size(w, 1)
               total = total + rows(i)*w(i, j)
            end do
            if (.not. total > least) cycle
            worst = max(worst, total*columns(j), 1/(total*columns(j)))
            columns(j) = 1/total
         end do
         if (worst <= tolerance) exit
      end do
      rows = power_of_two(exponent(rows))
      columns = power_of_two(exponent(0.7_dp*columns))
   end subroutine even_out_sums

   !> The least scales with which no row or column of diag(scales)^-1 c diag(scales) is much larger than the largest of
   !> the fully balanced matrix. More would gain nothing, and a Kronecker power of the scales magnifies the errors.
   subroutine balance_gently(c, scales, info)
      type(scalar), intent(in) :: c(:, :)
      real(dp), intent(out) :: scales(:)
      integer, intent(out) :: info
      integer, parameter :: max_sweeps = 200
      real(dp), parameter :: tolerated = 8**2
      type(scalar), allocatable :: t(:, :, :)
      real(dp), allocatable :: full_scales(:, :)
      real(dp) :: level, row, column, factor
      logical :: has_changed
      integer :: sweep, i

      scales = 1
      allocate (t(size(c, 1), size(c, 1), 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      t(:, :, 1) = c
      has_changed = .false.
      call balance(t, [1], full_scales, has_changed, info)
      level = tolerated*maxval([(max(sum(abs2(t(i, :, 1))), sum(abs2(t(:, i, 1)))), i=1, size(c, 1))])
      t(:, :, 1) = c
      do sweep = 1, max_sweeps
         if (.not. has_changed) exit
         has_changed = .false.
         do i = 1, size(c, 1)
            t(i, i, 1) = 0
            row = sum(abs2(t(i, :, 1)))
            column = sum(abs2(t(:, i, 1)))
            if (max(row, column) <= max(level, 4*min(row, column))) cycle
            factor = merge(2.0_dp, 0.5_dp, row > column)
            t(i, :, 1) = t(i, :, 1)/factor
            t(:, i, 1) = t(:, i, 1)*factor
            scales(i) = scales(i)*factor
            has_changed = .true.
         end do
      end do
   end subroutine balance_gently

end module starsylv_model_units
