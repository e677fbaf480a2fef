!> Iterative refinement with residuals in extra precision, after Demmel, Hida, Kahan, Li, Mukherjee and Riedy.
!> The solution keeps a tail meanwhile. With residuals in working precision, each step would add amplified noise.
module starsylv_refinement
   use starsylv_base, only: dp, int64, eps, status_success, status_overflow, status_cancelled, status_out_of_memory
   use starsylv_context, only: call_context, part_of, interrupted
   use starsylv_scalar, only: zero, one
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_terms, only: linear_system, scaled_vector, inverse, load_vector
   use starsylv_residual, only: extended_residual, triple_residual
   use starsylv_sizes, only: log_norms, reference_sizes, largest_ratio
   implicit none (type, external)
   private
   public :: refine, convergence

   !> Relative to each unknown: the first correction, and an estimate of the error that is left.
   type :: convergence
      real(dp) :: first = 0, error = 0
      logical :: stagnant = .false.
   end type convergence

   !> A correction counts as progress if it is below this share of the best so far. So many may fail in a row.
   real(dp), parameter :: progress_ratio = 0.9_dp
   integer, parameter :: max_setbacks = 3, max_steps = 60
   !> The first setback may be the residual's own rounding. It then gets more precision, if there has been progress or
   !> if that is cheap.
   integer, parameter :: small_order = 64
   !> An unknown that vanishes is refined to this many bits below the terms that cancel.
   real(dp), parameter :: cancelled_bits = 26

contains

   !> Refines x until its error is below `goal`, given that a step shrinks it by `contraction` at least, if that is
   !> below 1. If the corrections never get small, x stays as it was. With `own_units` they are measured in those
   !> of the solver.
   subroutine refine(system, solver, e, x, goal, contraction, own_units, context, found, info)
      type(linear_system), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(inout), contiguous :: x(:)
      real(dp), intent(in) :: goal, contraction
      logical, intent(in) :: own_units
      type(call_context), intent(in) :: context
      type(convergence), intent(out) :: found
      integer, intent(out) :: info
      type(scalar), allocatable :: head(:), tail(:), d(:)
      real(dp), allocatable :: logs(:, :)
      type(scaled_vector), target :: r
      type(kernel_table) :: kernels
      type(call_context) :: inner
      real(dp) :: change, ratio
      integer :: step, setbacks
      logical :: triple

      kernels = select_kernels(context)
      allocate (head, tail, d, mold=x, stat=info)   ! one step, which is usual, touches neither head nor tail
      if (info == 0) allocate (logs(size(system%unknowns%rows), 6), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call load_vector(system%equations, r, info)
      if (info /= status_success) return
      triple = .false.
      setbacks = 0
      associate (own => logs(:, 1), sizes => logs(:, 2), now => logs(:, 3), first => logs(:, 4), best => logs(:, 5), &
                 last => logs(:, 6))
         do step = 1, max_steps
            inner = part_of(context, 1 - 0.5_dp**(step - 1), 1 - 0.5_dp**step)
            if (step == 1) then
               call extended_residual(system, x, r, d, inner, info, e)
            else if (triple) then
               call triple_residual(system, head, tail, r, inner, info, e)
            else
               call extended_residual(system, head, r, d, inner, info, e, tail)
            end if
            if (info == status_success) call solver%apply(r, d, inner, info)
            if (interrupted(inner, 1.0_dp)) info = status_cancelled
            if (info == status_overflow .and. step == 1) found = convergence(huge(eps)/1024, huge(eps)/1024, .true.)
            if (info /= status_success) exit
            if (step == 1) call measure(x, own)
            if (step > 1) call measure(head, own)
            call measure(d, now)
            if (step == 1) first = now
            call reference_sizes(system, e, own, first, sizes)
            sizes = max(own, sizes - cancelled_bits)
            if (own_units) sizes = maxval(own)
            change = largest_ratio(now, sizes)
            if (step == 1) found = convergence(change, change, .false.)
            if (change*min(contraction, 1.0_dp) <= goal) then
               if (step == 1) x = x + d
               if (step > 1) x = head + (tail + d)
               found%error = change*min(contraction, 1.0_dp)
               return
            end if
            if (step == 1) then
               best = now
               head(:) = x
               tail(:) = zero
            else if (change < progress_ratio*largest_ratio(best, sizes)) then
               best = now
               setbacks = 0
               ratio = change/largest_ratio(last, sizes)
               if (change < largest_ratio(first, sizes)/10) then
                  x = head
                  found%error = change/(1 - min(ratio, progress_ratio))
               end if
            else
               setbacks = setbacks + 1
               ratio = change/largest_ratio(last, sizes)
               if (found%error == found%first) found%stagnant = abs(ratio - 1) < 1 - progress_ratio
               if (setbacks == max_setbacks .or. found%error < eps) exit
               if (.not. triple .and. (found%error < found%first .or. maxval(system%unknowns%rows) <= small_order)) then
                  triple = .true.
                  setbacks = -1
               end if
            end if
            last = now
            r%v(:) = zero
            call kernels%extended_add(size(x, kind=int64), one, d, r%v, head, tail)
         end do
      end associate
      if (found%error < found%first) found%stagnant = .false.
      if (info == status_overflow) info = status_success

   contains

      !> It overwrites the residual.
      subroutine measure(v, norms)
         type(scalar), intent(in), contiguous :: v(:)
         real(dp), intent(out) :: norms(:)
         if (own_units) then
            r%v(:) = v
            call solver%to_own_units(r%v)
            call log_norms(system%unknowns, r%v, norms)
         else
            call log_norms(system%unknowns, v, norms)
         end if
      end subroutine measure

   end subroutine refine

end module starsylv_refinement
