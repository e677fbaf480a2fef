!> The public routines that solve in one call, for one field. They validate, call the solver and word its outcome.
!> Matrices are stacked along the last dimension, and an absent coefficient is the identity.
module starsylv_single_solves
   use starsylv_base, only: dp, int64, status_success, status_ill_conditioned, &
      status_invalid_argument, allocation_status, is_set
   use starsylv_context, only: call_context
   use starsylv_verdict, only: verdict, demands
   use starsylv_reports, only: solver_status, report, check_shape, check_sizes, parse_star, text
   use starsylv_calls, only: progress_callback, call_frame, enter, leave
   use starsylv_arguments, only: held_stack, hold, describe, check_entries, check_finite, not_a_number
   use starsylv_own_driver, only: linear_system, scaled_vector, load_vector, relative_residual, problem, dense, &
      triangles, as_linear_system, solve_system, solve_members, batch_member
   implicit none (type, external)
   private
   public :: solve_periodic, solve_triangular, solve_batch, periodic_residual, to_demands, conclude

   interface solve_periodic
      module procedure solve_dense
   end interface solve_periodic
   interface solve_triangular
      module procedure solve_triangles
   end interface solve_triangular
   interface solve_batch
      module procedure solve_many
   end interface solve_batch
   interface periodic_residual
      module procedure measure_residual
   end interface periodic_residual

contains

   !> Solves A_k X_k B_k - C_k X_{k+1} D_k = E_k with X_{r+1} = star(X_1). On failure X is NaN. X may be the
   !> same array as any input.
   subroutine solve_dense(a, b, c, d, e, x, status, star, refine, forward_error, check, progress)
      type(scalar), intent(in), target, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), intent(in), target :: e(:, :, :)
      type(scalar), intent(inout), contiguous, target :: x(:, :, :)
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: refine, check
      real(dp), intent(out), optional :: forward_error
      procedure(progress_callback), optional :: progress
      call solve(dense, a, b, c, d, e, x, status, star, refine, forward_error, check, progress)
   end subroutine solve_dense

   !> The same for A_k, C_k upper and B_k, D_k lower triangular. The other triangles are not read.
   subroutine solve_triangles(a, b, c, d, e, x, status, star, refine, forward_error, check, progress)
      type(scalar), intent(in), target, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), intent(in), target :: e(:, :, :)
      type(scalar), intent(inout), contiguous, target :: x(:, :, :)
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: refine, check
      real(dp), intent(out), optional :: forward_error
      procedure(progress_callback), optional :: progress
      call solve(triangles, a, b, c, d, e, x, status, star, refine, forward_error, check, progress)
   end subroutine solve_triangles

   subroutine solve(form, a, b, c, d, e, x, status, star, refine, forward_error, check, progress)
      integer, intent(in) :: form
      type(scalar), intent(in), target, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), intent(in), target :: e(:, :, :)
      type(scalar), intent(inout), contiguous, target :: x(:, :, :)
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: refine, check
      real(dp), intent(out), optional :: forward_error
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      type(problem) :: given
      type(held_stack), target :: held(4), constants
      type(verdict) :: finding
      integer :: info

      call enter(frame, context, progress)
      call describe(shape(e), form, given, held, status, star, a, b, c, d, x)
      call hold(e, constants, status, x)
      call check_shape(status, "X", shape(x), shape(e))
      info = status_success
      if (.not. status%failed() .and. size(e) > 0) then
         call solve_system(given, constants%v, x, to_demands(check, refine, present(forward_error)), context, &
                           finding, info)
      end if
      call conclude(given, constants%v, x, finding, info, status, forward_error)
      call leave(frame, status)
   end subroutine solve

   pure type(demands) function to_demands(check, refine, estimate) result(wanted)
      logical, intent(in), optional :: check, refine, estimate
      wanted = demands(refine=is_set(refine), estimate=is_set(estimate))
      if (present(check)) wanted%check = check
   end function to_demands

   !> Words the outcome of a solve, unless the arguments were refused before it.
   subroutine conclude(given, e, x, finding, info, status, forward_error)
      type(problem), intent(in) :: given
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(inout) :: x(:, :, :)
      type(verdict), intent(in) :: finding
      integer, intent(in) :: info
      type(solver_status), intent(inout) :: status
      real(dp), intent(out), optional :: forward_error

      if (info == status_invalid_argument) then
         call check_entries(status, given)
         call check_finite(status, "E", e, dense)
      else if (.not. status%failed()) then
         status = report(info, finding, given%star)
      end if
      if (status%failed()) x = not_a_number()
      if (present(forward_error)) forward_error = finding%error
      if (present(forward_error) .and. status%failed()) forward_error = not_a_number()
   end subroutine conclude

   !> Many systems, along a fourth dimension. An argument of extent 1 there is shared by all. A member that fails
   !> is NaN. `status` is that of the worst, and `codes` has each one's.
   subroutine solve_many(a, b, c, d, e, x, status, star, codes, refine, check, progress)
      type(scalar), intent(in), target, optional :: a(:, :, :, :), b(:, :, :, :), c(:, :, :, :), &
         d(:, :, :, :)
      type(scalar), intent(in), target :: e(:, :, :, :)
      type(scalar), intent(inout), contiguous, target :: x(:, :, :, :)
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      integer, intent(out), optional :: codes(:)
      logical, intent(in), optional :: refine, check
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      integer, allocatable :: which(:, :), outcomes(:)
      type(scalar), pointer, contiguous :: constants(:, :, :, :)
      type(held_stack), target :: held(5)
      type(problem) :: given
      integer :: info, i

      call enter(frame, context, progress)
      given = problem(m=size(x, 1), n=size(x, 2), r=size(x, 3))
      allocate (which(5, size(x, 4)), outcomes(size(x, 4)), source=status_success, stat=info)
      status = report(allocation_status(info))
      call parse_star(status, given%star, star)
      call check_sizes(status, given%m, given%n, given%r, given%star)
      if (present(codes)) call check_shape(status, "codes", shape(codes), [size(x, 4)])
      if (present(a)) call attach(1, a, given%m, given%m, given%a)
      if (present(b)) call attach(2, b, given%n, given%n, given%b)
      if (present(c)) call attach(3, c, given%m, given%m, given%c)
      if (present(d)) call attach(4, d, given%n, given%n, given%d)
      call attach(5, e, given%m, given%n)
      if (.not. status%failed() .and. size(x) > 0) then
         constants(1:given%m, 1:given%n, 1:given%r, 1:size(e, 4)) => held(5)%v
         call solve_members(given, which, constants, x, to_demands(check, refine), context, outcomes, info)
         status = report(info)
      end if
      if (status%failed()) then
         x = not_a_number()
         if (present(codes)) codes = status%code
      else
         if (present(codes)) codes = outcomes
         if (any(outcomes /= status_success)) call explain(maxloc(outcomes, 1))
         do i = 1, size(outcomes)
            if (outcomes(i) > status_ill_conditioned) x(:, :, :, i) = not_a_number()
         end do
      end if
      call leave(frame, status)

   contains

      subroutine attach(place, stacks, rows, columns, view)
         integer, intent(in) :: place, rows, columns
         type(scalar), intent(in), target :: stacks(:, :, :, :)
         type(scalar), pointer, contiguous, intent(out), optional :: view(:, :, :)
         character(5), parameter :: names = "ABCDE"
         integer :: members

         members = size(x, 4)
         if (size(stacks, 4) == 1) members = 1
         call check_shape(status, names(place:place), shape(stacks), [rows, columns, given%r, members])
         if (status%failed()) return
         which(place, :) = [(min(i, size(stacks, 4)), i=1, size(x, 4))]
         call hold(stacks, held(place), status, x)
         if (present(view)) view => held(place)%v
      end subroutine attach

      !> A batch records only status codes, so member i is solved again, alone, to get its message.
      subroutine explain(i)
         integer, intent(in) :: i
         type(verdict) :: finding
         associate (one => batch_member(given, which(:, i)), rhs => constants(:, :, :, which(5, i)))
            call solve_system(one, rhs, x(:, :, :, i), to_demands(check, refine), call_context(), finding, info)
            call conclude(one, rhs, x(:, :, :, i), finding, outcomes(i), status)
         end associate
         status%message = "member "//trim(text(i))//": "//status%message
      end subroutine explain

   end subroutine solve_many

   !> The largest over k of |R_k| / ((|A_k| |B_k| + |C_k| |D_k|) max_j |X_j| + |E_k|), in Frobenius norms.
   subroutine measure_residual(a, b, c, d, e, x, residual, status, star)
      type(scalar), intent(in), target, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), intent(in), contiguous, target :: e(:, :, :), x(:, :, :)
      real(dp), intent(out) :: residual
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      type(call_frame), target :: frame
      type(call_context) :: context
      type(scalar), pointer, contiguous :: vector(:), constants(:)
      type(problem) :: given
      type(held_stack), target :: held(4)
      type(linear_system) :: system
      type(scaled_vector), target :: right_hand_sides
      integer :: info

      call enter(frame, context)
      call describe(shape(e), dense, given, held, status, star, a, b, c, d)
      call check_shape(status, "X", shape(x), shape(e))
      if (.not. status%failed()) call check_entries(status, given)
      if (.not. status%failed()) call check_finite(status, "E", e, dense)
      if (.not. status%failed()) call check_finite(status, "X", x, dense)
      if (.not. status%failed()) then
         vector(1:size(x, kind=int64)) => x
         constants(1:size(e, kind=int64)) => e
         call as_linear_system(given, .false., system, info)
         if (info == status_success) call load_vector(system%equations, right_hand_sides, info, constants)
         if (info == status_success) call relative_residual(system, right_hand_sides, vector, residual, context, info)
         status = report(info)
      end if
      if (status%failed()) residual = not_a_number()
      call leave(frame, status)
   end subroutine measure_residual

end module starsylv_single_solves
