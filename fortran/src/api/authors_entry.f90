!> The entry point of the paper's authors, with their convention and their plus sign:
!>
!>    A_k X_k B_k + C_k X_{k+1} D_k = E_k,   X_{r+1} = X_1^T,
!>
!> for A_k, C_k upper and B_k, D_k lower triangular. The other triangles are not read.
!> It has no status argument, so any failure, a singular system included, fills X with NaN.
subroutine starsylv_solve_tsylvester(a, b, c, d, e, x, n, r)
   use, intrinsic :: ieee_arithmetic, only: ieee_value, ieee_quiet_nan
   use starsylv_base, only: dp, star_transpose, max_order, max_period, status_ill_conditioned, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_verdict, only: verdict, demands
   use starsylv_reports, only: solver_status
   use starsylv_calls, only: call_frame, enter, leave
   use starsylv_driver_real, only: problem, triangles, solve_system
   use starsylv_derived_real, only: held_stack, hold
   implicit none (type, external)
   integer, intent(in) :: n, r
   real(dp), intent(in), target :: a(n, n, r), b(n, n, r), c(n, n, r), d(n, n, r), e(n, n, r)
   real(dp), intent(inout), target :: x(n, n, r)
   real(dp), allocatable, target :: scalars(:, :)
   type(call_frame), target :: frame
   type(call_context) :: context
   type(solver_status) :: status
   type(verdict) :: finding
   type(held_stack), target :: constants
   integer :: info

   if (n < 1 .or. r < 1) return
   call enter(frame, context)
   allocate (scalars(2, r), stat=info)
   call hold(e, constants, status, x)
   if (info == 0 .and. .not. status%failed() .and. n <= max_order .and. r <= max_period) then
      scalars(1, :) = 1
      scalars(2, :) = -1
      call solve_system(problem(n, n, r, star_transpose, triangles, a, b, c, d, scalars), constants%v, x, demands(), &
                        context, finding, info)
   else
      info = status_out_of_memory
   end if
   if (info > status_ill_conditioned) x = ieee_value(1.0_dp, ieee_quiet_nan)
   call leave(frame, status)
end subroutine starsylv_solve_tsylvester
