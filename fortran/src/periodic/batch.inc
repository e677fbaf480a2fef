!> Many systems of one shape in one call. Tiny equations go through their Kronecker matrices, a vector of them at a
!> time, and neighbours with the same coefficients share one factorization. Threads share the members.
module starsylv_batch
   use starsylv_base, only: dp, int64, eps, star_none, status_success, status_cancelled, status_out_of_memory
   use starsylv_observer, only: phase_substitution
   use starsylv_tuning, only: small_entries
   use starsylv_context, only: call_context, in_phase, part_of, member_context, batch_threads, interrupted, &
      is_cancelled
   use starsylv_verdict, only: verdict, demands, screening, error_bound, passes_screen
   use starsylv_scalar, only: abs1, fill_random, zero, one
   use starsylv_cyclic, only: lanes
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_problem, only: problem, dense, restore_symmetry
   use starsylv_factorization, only: factorization, factorize, judge, solve_again
   use starsylv_doubling, only: is_moderate
   use starsylv_solver, only: solve_system
   implicit none (type, external)
   private
   public :: solve_members, batch_member

   integer, parameter :: unsolved = -1
   !> Beside the right-hand side, random ones screen a tiny equation. Two make it unlikely that both miss a direction.
   integer, parameter :: probes = 2

contains

   !> One member of a batch. Each stack of `given` holds the matrices of many members, one after another, and `which`
   !> says whose A, B, C and D to take.
   type(problem) function batch_member(given, which) result(one)
      type(problem), intent(in) :: given
      integer, intent(in) :: which(:)
      one = given
      if (associated(given%a)) one%a => given%a(:, :, (which(1) - 1)*given%r + 1:which(1)*given%r)
      if (associated(given%b)) one%b => given%b(:, :, (which(2) - 1)*given%r + 1:which(2)*given%r)
      if (associated(given%c)) one%c => given%c(:, :, (which(3) - 1)*given%r + 1:which(3)*given%r)
      if (associated(given%d)) one%d => given%d(:, :, (which(4) - 1)*given%r + 1:which(4)*given%r)
   end function batch_member

   !> Member i has the matrices number which(1:5, i) of A, B, C, D and E, and gets the status outcomes(i).
   subroutine solve_members(given, which, e, x, wanted, context, outcomes, info)
      type(problem), intent(in) :: given
      integer, intent(in), contiguous :: which(:, :)
      type(scalar), intent(in), contiguous :: e(:, :, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      integer, intent(out) :: outcomes(:), info
      integer, allocatable :: starts(:)
      integer :: count, groups, threads, group, i

      count = size(outcomes)
      outcomes = unsolved
      info = status_success
      if (given%r == 1 .and. given%star == star_none .and. given%form == dense .and. &
          given%m*given%n <= small_entries .and. .not. wanted%refine) then
         call solve_small(given, which, e, x, context, outcomes, info)
      end if
      if (info /= status_success .or. all(outcomes /= unsolved)) return
      allocate (starts(count + 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      groups = 1
      starts(1) = 1
      do i = 2, count + 1
         if (i <= count) then
            if (all(which(:4, i) == which(:4, i - 1))) cycle
         end if
         groups = groups + 1
         starts(groups) = i
      end do
      groups = groups - 1
      threads = batch_threads(groups, member_cost(given))
      !$omp parallel do schedule(dynamic) num_threads(threads) if (threads > 1)
      do group = 1, groups
         associate (first => starts(group), last => starts(group + 1) - 1)
            if (all(outcomes(first:last) /= unsolved) .or. is_cancelled(context)) cycle
            call solve_group(batch_member(given, which(:, first)), which(5, first:last), e, x(:, :, :, first:last), &
                             wanted, member_context(context, first, last, count), outcomes(first:last))
         end associate
      end do
      if (is_cancelled(context)) info = status_cancelled
   end subroutine solve_members

   !> Roughly, in operations.
   pure real(dp) function member_cost(given)
      type(problem), intent(in) :: given
      member_cost = 100*given%r*real(max(given%m, given%n) + 4, dp)**3
   end function member_cost

   !> Members with the same coefficients, and the right-hand sides number `which`.
   recursive subroutine solve_group(one, which, e, x, wanted, context, outcomes)
      type(problem), intent(in) :: one
      integer, intent(in) :: which(:)
      type(scalar), intent(in), contiguous :: e(:, :, :, :)
      type(scalar), intent(inout), contiguous :: x(:, :, :, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      integer, intent(inout) :: outcomes(:)
      type(factorization), target :: factors
      type(verdict) :: finding
      integer :: count, threads, shared, i

      count = size(which)
      if (count == 1) then
         call solve_system(one, e(:, :, :, which(1)), x(:, :, :, 1), wanted, context, finding, outcomes(1))
      else
         call factorize(factors, one, part_of(context, 0.0_dp, 0.0_dp), shared)
         if (shared == status_success .and. wanted%check) then
            call judge(factors, one, part_of(context, 0.0_dp, 0.0_dp), shared)
         end if
         if (shared /= status_success) outcomes = shared
         threads = batch_threads(count, member_cost(one)/4)
         !$omp parallel do schedule(dynamic) num_threads(threads) if (threads > 1) private(finding)
         do i = 1, count
            if (outcomes(i) /= unsolved .or. is_cancelled(context)) cycle
            call solve_again(factors, one, e(:, :, :, which(i)), x(:, :, :, i), .false., .false., wanted, &
                             member_context(context, i, i, count), finding, outcomes(i))
         end do
      end if
      if (interrupted(context, 1.0_dp)) outcomes = status_cancelled
   end subroutine solve_group

   !> Solves the members that pass the screen and are well within the floating-point range, and leaves the others.
   subroutine solve_small(given, which, e, x, context, outcomes, info)
      type(problem), intent(in) :: given
      integer, intent(in), contiguous :: which(:, :)
      type(scalar), intent(in), contiguous :: e(:, :, :, :)
      type(scalar), intent(inout), contiguous :: x(:, :, :, :)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: outcomes(:)
      integer, intent(out) :: info
      type(scalar), allocatable :: left(:, :, :), right(:, :, :), w(:, :, :), random(:, :)
      type(scalar) :: scalars(2)
      real(dp) :: norm(lanes), growth(lanes), extent(lanes), error
      type(kernel_table) :: kernels
      integer :: members(lanes), entries, first, l

      entries = given%m*given%n
      allocate (left(lanes, given%m**2, 2), right(lanes, given%n**2, 2), w(lanes, entries, entries + 1 + probes), &
                random(entries, probes), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      kernels = select_kernels(context)
      call fill_random(random, size(random, kind=int64))
      scalars = one
      if (associated(given%scalars)) scalars = given%scalars(:, 1)
      do first = 1, size(outcomes), lanes
         if (mod(first, 1024*lanes) == 1) then
            if (interrupted(in_phase(context, phase_substitution), real(first - 1, dp)/size(outcomes))) exit
         end if
         members = min([(l, l=first, first + lanes - 1)], size(outcomes))
         call gather(given%a, given%m, which(1, members), scalars(1), left(:, :, 1))
         call gather(given%b, given%n, which(2, members), one, right(:, :, 1))
         call gather(given%c, given%m, which(3, members), scalars(2), left(:, :, 2))
         call gather(given%d, given%n, which(4, members), one, right(:, :, 2))
         norm = lane_norms(left(:, :, 1))*lane_norms(right(:, :, 1)) + &
                lane_norms(left(:, :, 2))*lane_norms(right(:, :, 2))
         do l = 1, lanes
            call copy(entries, e(:, :, 1, which(5, members(l))), w(l, :, entries + 1))
            w(l, :, entries + 2:) = random
         end do
         call kernels%solve_small_systems(given%m, given%n, 1 + probes, left(:, :, 1), right(:, :, 1), left(:, :, 2), &
                                          right(:, :, 2), w)
         extent = lane_norms(w(:, :, entries + 1))
         growth = norm*max(lane_norms(w(:, :, entries + 2)), lane_norms(w(:, :, entries + 3)))
         do l = 1, min(lanes, size(outcomes) - first + 1)
            if (.not. (is_moderate(norm(l)) .and. is_moderate(extent(l)))) cycle
            error = 2*eps*growth(l)
            if (.not. passes_screen(screening(growth(l), error_bound(error, error)), demands())) cycle
            call copy_back(entries, w(l, :, entries + 1), x(:, :, 1, members(l)))
            outcomes(members(l)) = status_success
            if (given%m /= given%n) cycle
            if (abs1(e(1, given%n, 1, which(5, members(l)))) /= abs1(e(given%n, 1, 1, which(5, members(l))))) cycle
            call restore_symmetry(batch_member(given, which(:, members(l))), e(:, :, :, which(5, members(l))), &
                                  x(:, :, :, members(l)))
         end do
      end do
   end subroutine solve_small

   pure subroutine gather(stack, n, members, factor, gathered)
      type(scalar), intent(in), contiguous, optional :: stack(:, :, :)
      integer, intent(in) :: n, members(lanes)
      type(scalar), intent(in) :: factor
      type(scalar), intent(out) :: gathered(lanes, n*n)
      integer :: l

      if (present(stack)) then
         do l = 1, lanes
            call copy(n*n, stack(:, :, members(l)), gathered(l, :))
         end do
         if (factor /= one) gathered = factor*gathered
      else
         gathered = zero
         gathered(:, ::n + 1) = factor
      end if
   end subroutine gather

   pure subroutine copy(count, from, to)
      integer, intent(in) :: count
      type(scalar), intent(in) :: from(count)
      type(scalar), intent(out) :: to(:)
      to = from
   end subroutine copy

   pure subroutine copy_back(count, from, to)
      integer, intent(in) :: count
      type(scalar), intent(in) :: from(:)
      type(scalar), intent(out) :: to(count)
      to = from
   end subroutine copy_back

   !> The largest entry in each lane, or NaN if one is not finite.
   pure function lane_norms(a) result(top)
      type(scalar), intent(in), contiguous :: a(:, :)
      real(dp) :: top(lanes), total(lanes)
      integer :: j

      top = 0
      total = 0
      do j = 1, size(a, 2)
         top = max(top, abs1(a(:lanes, j)))
         total = total + real(a(:lanes, j), dp) + abs1(a(:lanes, j) - a(:lanes, j))
      end do
      top = top + (total - total)
   end function lane_norms

end module starsylv_batch
