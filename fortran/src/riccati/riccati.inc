!> The stabilizing solution of a continuous, discrete or periodic Riccati equation: see plant.inc. If modes that the
!> cost does not see must stay on the boundary, it is the maximal solution.
module starsylv_riccati
   use starsylv_base, only: dp, eps, status_success, status_ill_conditioned, status_unstable, status_overflow, &
      status_cancelled, cause_none, cause_boundary
   use starsylv_context, only: call_context, with_team, is_cancelled, expect_workspace
   use starsylv_scaled, only: scaled, conjugate
   use starsylv_verdict, only: demands
   use starsylv_riccati_finding, only: riccati_options, riccati_finding, named_states
   use starsylv_plant, only: plant, input_units, read_plant, following
   use starsylv_certificate, only: solution
   use starsylv_splitting, only: splitting, split_by_zeros, restrict, lift
   use starsylv_witnesses, only: seek_unreachable_mode
   use starsylv_search, only: request, standard_plant, standardize_plant, solve_plant
   use starsylv_scalar, only: peak, scale_by, conj
   implicit none (type, external)
   private
   public :: solve_riccati

   integer, parameter :: work_arrays = 40   !< about so many for each step

contains

   !> The stacks run forward in time. n must be positive. u = -gain x, and for a filter, the closed loop is A - gain C.
   subroutine solve_riccati(a, b, q, r, x, options, wanted, given_context, finding, info, e, s, gain, poles)
      type(scalar), intent(in) :: a(:, :, :), b(:, :, :), q(:, :, :), r(:, :, :)
      type(scalar), intent(inout) :: x(:, :, :)
      type(riccati_options), intent(in) :: options
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: given_context
      type(riccati_finding), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), intent(in), optional :: e(:, :, :), s(:, :, :)
      type(scalar), intent(inout), optional :: gain(:, :, :)
      type(scaled), intent(out), optional :: poles(:)
      type(call_context) :: context
      type(plant), target :: p
      type(input_units) :: scales
      type(solution) :: found
      integer :: i, j, k

      call expect_workspace(work_arrays*storage_size(x)/8*size(a, 3)*real(size(a, 1) + size(r, 1), dp)**2)
      context = with_team(given_context, size(a, 1))
      call read_plant(a, b, q, r, options, context, p, scales, finding, info, e, s)
      if (info /= status_success) return
      call solve_seen_part(p, request(wanted, options%balanced, present(poles)), context, found, finding, info)
      if (info == status_success .and. finding%cause /= cause_none) info = status_unstable
      if (is_cancelled(context)) info = status_cancelled
      if (info == status_success .and. found%is_on_boundary) then
         finding%cause = cause_boundary
         finding%value = found%pole
      end if
      if (options%dual) finding%value = conjugate(finding%value)
      if (info /= status_success) return

      if (wanted%check .and. found%is_in_doubt) info = status_ill_conditioned
      finding%error = found%error
      if (present(poles)) poles = found%poles
      if (present(poles) .and. options%dual) poles = conjugate(poles)
      do j = 1, p%r
         k = merge(j, p%r + 1 - j, options%dual)
         x(:, :, k) = found%x(:, :, merge(j, following(p, j), options%dual))
         call scale_by(x(:, :, k), scales%cost_power)
         if (.not. peak(x(:, :, k)) <= huge(eps)) info = status_overflow
         if (.not. present(gain)) cycle
         do i = 1, p%m
            if (options%dual) then
               gain(:, i, k) = conj(found%gain(i, :, j))*scales%inputs(i, j)
            else
               gain(i, :, k) = found%gain(i, :, j)*scales%inputs(i, j)
            end if
         end do
      end do
   end subroutine solve_riccati

   !> Without the states that the zeros show to be unseen. A mode among them that is on the boundary must be in reach.
   subroutine solve_seen_part(p, asked, context, found, finding, info)
      type(plant), intent(inout), target :: p
      type(request), intent(in) :: asked
      type(call_context), intent(in) :: context
      type(solution), intent(out) :: found
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(splitting) :: split
      type(plant), target :: part
      type(standard_plant) :: standard
      real(dp) :: reach
      integer :: i

      call split_by_zeros(p, context, split, info)
      if (info /= status_success) return
      if (.not. allocated(split%kept)) then
         call solve_plant(p, asked, context, found, finding, info)
         return
      end if
      if (any(split%is_on_boundary)) then
         call standardize_plant(p, .true., context, standard, info)
         if (info == status_success) call seek_unreachable_mode(standard%p, context, finding, info, reach)
         if (info /= status_success .or. finding%cause /= cause_none) return
      end if
      call restrict(p, split, context, part, info)
      if (info == status_success) call solve_plant(part, asked, context, found, finding, info)
      if (info == status_success .and. allocated(found%x)) call lift(p, split, context, found, info)
      do i = 1, min(finding%state_count, named_states)
         finding%states(i) = split%kept(finding%states(i), 1)
      end do
   end subroutine solve_seen_part

end module starsylv_riccati
