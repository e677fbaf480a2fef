!> Iterative refinement with residuals in extra precision, after Demmel, Hida, Kahan, Li, Mukherjee and Riedy.
!> The solution keeps a tail meanwhile. With residuals in working precision, each step would add amplified noise.
module starsylv_refinement
   use starsylv_base, only: dp, int64, eps, status_success, status_overflow, status_cancelled, status_out_of_memory
   use starsylv_context, only: call_context, part_of, interrupted
   use starsylv_scalar, only: zero, one
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_operators, only: matrix_operator, scaled_vector, inverse, load_vector, log_norms, largest_ratio
   implicit none (type, external)
   private
   public :: refine, convergence

   !> Relative to each unknown: the first correction, and an estimate of the error that is left.
   type :: convergence
      real(dp) :: first = huge(eps)/1024, error = huge(eps)/1024
   end type convergence

   !> A correction counts as progress if it is below this share of the smallest so far. Refinement ends after
   !> `max_setbacks` corrections in a row that are not.
   real(dp), parameter :: progress_ratio = 0.9_dp
   integer, parameter :: max_setbacks = 3, max_steps = 160
   !> A correction this many times the smallest starts the count afresh. A solver that ignores weak couplings finds
   !> their effect only step by step, and it may dwarf all earlier corrections.
   real(dp), parameter :: surge = 10
   !> The error of an unknown that vanishes is measured against a size this many bits below the terms that cancel.
   real(dp), parameter :: cancelled_bits = 26

contains

   !> Refines x until its error is below `goal`, given that a step leaves at most the share `contraction` of it. If the
   !> corrections never get small, x stays as it was. Small corrections prove nothing unless the solver is known to be
   !> good.
   subroutine refine(system, solver, e, x, goal, contraction, context, found, info, x_tail, most_steps)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(inout), contiguous :: x(:)
      real(dp), intent(in) :: goal, contraction
      type(call_context), intent(in) :: context
      type(convergence), intent(out) :: found
      integer, intent(out) :: info
      type(scalar), intent(inout), optional :: x_tail(:)   !< what rounding x has dropped, if the goal is reached
      integer, intent(in), optional :: most_steps
      type(scalar), allocatable :: head(:), tail(:)   ! x in extra precision, once a second step needs it
      type(scalar), allocatable :: d(:)
      real(dp), allocatable :: logs(:, :)
      type(scaled_vector), target :: r
      type(kernel_table) :: kernels
      type(call_context) :: inner
      real(dp) :: change
      integer :: step, setbacks, allowed
      logical :: is_triple, is_reached, has_shrunk

      kernels = select_kernels(context)
      allocate (d, mold=x, stat=info)
      if (info == 0) allocate (logs(size(system%unknowns%rows), 6), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call load_vector(system%equations, r, info)
      if (info /= status_success) return
      is_triple = goal <= eps .and. eps*solver%growth > 1   ! rounding in the residual could hide the last digit
      setbacks = 0
      allowed = max_setbacks
      ! For each unknown, log2 of its norm, of the size that its error is measured against, and of four corrections.
      associate (own => logs(:, 1), sizes => logs(:, 2), latest => logs(:, 3), first => logs(:, 4), &
                 smallest => logs(:, 5), previous => logs(:, 6))
         do step = 1, max_steps
            inner = part_of(context, 1 - 0.5_dp**(step - 1), 1 - 0.5_dp**step)
            if (step == 1) then
               call log_norms(system%unknowns, x, own)
               call system%residual(x, r, d, inner, info, e)
            else
               call log_norms(system%unknowns, head, own)
               call system%residual(head, r, d, inner, info, e, tail, is_triple)
            end if
            if (info == status_success) call solver%apply(r, d, system%is_adjoint, inner, info)
            if (interrupted(inner, 1.0_dp)) info = status_cancelled
            if (info /= status_success) exit
            call system%symmetrize(e%v, d)
            call log_norms(system%unknowns, d, latest)
            if (step == 1) first = latest
            call system%reference_sizes(e, own, first, sizes)
            sizes = max(own, sizes - cancelled_bits)
            change = largest_ratio(latest, sizes)
            if (step == 1) found = convergence(change, change)
            is_reached = change*contraction <= goal .and. (step > 1 .or. goal > eps)
            if (step == 1) then
               if (is_reached .and. largest_ratio(latest, own)*contraction <= goal .and. .not. present(x_tail)) then
                  x = x + d
                  found%error = change*contraction
                  return
               end if
               allocate (head, source=x, stat=info)
               if (info == 0) allocate (tail(size(x, kind=int64)), source=zero, stat=info)
               if (info /= 0) info = status_out_of_memory
               if (info /= status_success) return
            end if
            if (is_reached) then
               x = head + (tail + d)
               if (present(x_tail)) x_tail = (head - x) + (tail + d)
               found%error = change*contraction
               ! An unknown that seems to vanish may only be buried in errors. So it is followed while they shrink.
               if (largest_ratio(latest, own)*contraction <= goal) return
               has_shrunk = step == 1
               if (step > 1) has_shrunk = largest_ratio(latest, own) < progress_ratio*largest_ratio(smallest, own)
               if (has_shrunk) smallest = latest
               setbacks = merge(0, setbacks + 1, has_shrunk)
               allowed = max_setbacks
               if (setbacks >= max_setbacks) return
            else if (step == 1) then
               smallest = latest
            else if (change > surge*largest_ratio(smallest, sizes)) then
               found = convergence(max(found%first, change), max(found%error, change))
               first = latest
               smallest = latest
            else if (change < progress_ratio*largest_ratio(smallest, sizes)) then
               smallest = latest
               setbacks = 0
               allowed = max_setbacks
               if (change < largest_ratio(first, sizes)/10) then
                  x = head
                  found%error = change/(1 - min(change/largest_ratio(previous, sizes), progress_ratio))
               end if
            else
               setbacks = setbacks + 1
               if (setbacks == allowed .or. found%error < eps) exit
               if (.not. is_triple) then   ! the residual's own rounding may be the cause, so count afresh
                  is_triple = .true.
                  setbacks = 0
                  allowed = max_setbacks + 1
               end if
            end if
            if (present(most_steps)) then
               if (step == most_steps) exit
            end if
            previous = latest
            call kernels%extended_add(size(x, kind=int64), one, d, head, tail)
         end do
      end associate
      if (info == status_overflow) info = status_success
   end subroutine refine

end module starsylv_refinement
