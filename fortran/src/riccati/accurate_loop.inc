!> The closed loop L = A - B K of a solution, as its derivatives need it.
!>
!> With cheap inputs in discrete time, A and B K cancel, and the rounding of K leaves L few digits. Yet the derivatives
!> in A and B are proportional to L. So L is corrected until B^H X L = R K - S^H, in which nothing cancels.
module starsylv_accurate_loop
   use starsylv_base, only: dp, eps, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: peak, one
   use starsylv_own_driver, only: multiply, divide_right
   implicit none (type, external)
   private
   public :: find_loop

contains

   !> For one step. x is the solution of the next one, and is absent in continuous time.
   subroutine find_loop(a, b, r, gain, loop, context, info, x, s)
      type(scalar), intent(in) :: a(:, :), b(:, :), r(:, :), gain(:, :)
      type(scalar), intent(out) :: loop(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), intent(in), optional :: x(:, :), s(:, :)
      !> Only a loop this much smaller than A is corrected, and the weight is raised above its rounding errors.
      real(dp), parameter :: cancelled = 1.0e-2_dp, raised = 64*eps
      integer, parameter :: corrections = 2
      type(scalar), allocatable :: weighted(:, :), weight(:, :), spread(:, :), defect(:, :)
      integer :: i

      info = status_success
      loop = a
      if (size(b) == 0) return
      call multiply(context, b, gain, loop, add=-one)
      if (.not. (present(x) .and. peak(loop) < cancelled*peak(a))) return
      allocate (weighted, spread, defect, source=b, stat=info)
      if (info == 0) allocate (weight, source=r, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call multiply(context, x, b, weighted)
      call multiply(context, b, weighted, weight, "CN", add=one)
      do i = 1, size(weight, 1)
         weight(i, i) = weight(i, i)*(1 + raised)
      end do
      call divide_right(context, weight, spread)   ! B (R + B^H X B)^-1
      if (.not. peak(spread) <= huge(eps)) return
      do i = 1, corrections
         call multiply(context, loop, weighted, defect, "CN")
         call multiply(context, gain, r, defect, "CN", add=-one)
         if (present(s)) defect(:, :) = defect + s
         call multiply(context, spread, defect, loop, "NC", add=-one)
      end do
   end subroutine find_loop

end module starsylv_accurate_loop
