!> The experiments behind a verdict. Those up to `seek_witness` do not assume that an inverse is good. The others are
!> made only with one that has passed `test_reach`. An experiment that overflows has a negative result.
module starsylv_evidence
   use starsylv_base, only: dp, int64, eps, status_success, status_overflow, status_out_of_memory
   use starsylv_context, only: call_context, part_of
   use starsylv_verdict, only: unbounded, harmless
   use starsylv_scalar, only: abs1, fill_random, zero, one
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_operators, only: matrix_operator, scaled_vector, inverse, pivots, load_vector, to_powers, log_norms, &
      largest_ratio, no_size
   use starsylv_refinement, only: refine, convergence
   implicit none (type, external)
   private
   public :: solve_generic, test_reach, compare_pivots, compare_with_opinion, seek_witness
   public :: test_sight, estimate_sensitivity, estimate_radius

   integer, parameter :: samples = 3
   !> The relative error that is allowed in an estimate, and in each of two parts of one if they may cancel.
   real(dp), parameter :: roughly = 0.01_dp, finely = 1.0e-12_dp

contains

   !> y = M^-1 g for a random g. The user's right-hand side would not do: a singular system may be consistent with it.
   subroutine solve_generic(system, solver, g, y, context, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(out), target :: g
      type(scalar), allocatable, intent(out) :: y(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info

      call load_vector(system%equations, g, info)
      if (info == status_success) allocate (y(size(g%v, kind=int64)), source=one, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call system%multiply(y, g, context, info, absolute=.true.)   ! for the sizes
      if (info /= status_success) return
      call solver%draw_generic(g)
      call solver%apply(g, y, system%is_adjoint, context, info)
   end subroutine solve_generic

   !> Whether refinement brings every entry of M y within 1e-6 of that entry of a random g. If M is singular, part of g
   !> lies outside its range, so that this happens only by a chance of that size. And bad factors cannot get there.
   !> The corrections are never summed, since y could need any number of digits. Their images M d are.
   subroutine test_reach(system, solver, context, reaches, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(call_context), intent(in) :: context
      logical, intent(out) :: reaches
      integer, intent(out) :: info
      real(dp), parameter :: goal = 1.0e-6_dp
      integer, parameter :: max_steps = 60, max_setbacks = 2   ! steps in a row that do not halve the residual
      type(scalar), allocatable :: d(:), head(:), tail(:)
      type(scaled_vector), target :: g, r
      type(kernel_table) :: kernels
      real(dp) :: left, best
      integer :: step, setbacks

      reaches = .false.
      kernels = select_kernels(context)
      call solve_generic(system, solver, g, d, context, info)
      if (info == status_success) then
         allocate (head(size(d, kind=int64)), tail(size(d, kind=int64)), source=zero, stat=info)
         if (info /= 0) info = status_out_of_memory
      end if
      if (info == status_success) call load_vector(system%equations, r, info)
      best = huge(best)
      setbacks = 0
      do step = 1, max_steps
         if (info == status_success) call subtract_image()
         if (info /= status_success) exit
         r%v(:) = (g%v + head) + tail   ! g comes last, so that huge terms that cancel cannot swallow it
         r%powers(:) = g%powers
         if (.not. all(abs1(r%v) <= huge(left))) exit
         left = maxval(abs1(r%v)/max(abs1(g%v), tiny(left)))
         reaches = left <= goal
         setbacks = setbacks + 1
         if (left < best/2) setbacks = 0
         if (setbacks == 0) best = left
         if (reaches .or. setbacks > max_setbacks) exit
         call solver%apply(r, d, system%is_adjoint, context, info)
      end do
      if (info == status_overflow) info = status_success

   contains

      !> head + tail <- head + tail - M d
      subroutine subtract_image()
         type(scalar), allocatable :: r_tail(:)

         allocate (r_tail, mold=d, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info == status_success) call system%residual(d, r, r_tail, context, info)
         if (info /= status_success) return
         call to_powers(system%equations, r%v, r%powers - g%powers)
         call to_powers(system%equations, r_tail, r%powers - g%powers)
         call kernels%extended_add(size(d, kind=int64), one, r%v, head, tail, r_tail)
      end subroutine subtract_image

   end subroutine test_reach

   !> The relative distance of two determinants, up to a power of two. The opinion learns its resolution from that.
   subroutine compare_pivots(own, opinion, distance)
      type(pivots), intent(in) :: own
      class(inverse), intent(inout) :: opinion
      real(dp), intent(out) :: distance
      type(pivots) :: other
      real(dp) :: ratio

      other = opinion%determinant()
      opinion%resolution = other%step
      ratio = other%modulus/own%modulus
      distance = unbounded
      if (ratio > 0) distance = max(other%step, min(2*fraction(ratio) - 1, 1 - fraction(ratio)))
   end subroutine compare_pivots

   !> The largest relative distance of an unknown in x from the solution that a second opinion finds for e. It measures
   !> the sensitivity and the errors of both solvers together.
   subroutine compare_with_opinion(system, opinion, e, x, context, distance, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: opinion
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(in), contiguous :: x(:)
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: distance
      integer, intent(out) :: info
      type(scalar), allocatable :: y(:)

      distance = unbounded
      allocate (y, mold=x, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call opinion%apply(e, y, system%is_adjoint, context, info)
      if (info == status_success) then
         call system%symmetrize(e%v, y)
         y(:) = y - x
         distance = max(relative_size(system, e, x, y), opinion%resolution)
      end if
      if (info == status_overflow) info = status_success
   end subroutine compare_with_opinion

   !> Whether M annihilates the solution y for a random right-hand side, to rounding and entry by entry. It is tried
   !> again without the entries of y that are noise, since those of a null vector may vanish.
   subroutine seek_witness(system, solver, context, found, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(call_context), intent(in) :: context
      logical, intent(out) :: found
      integer, intent(out) :: info
      real(dp), parameter :: rounding = 1000*eps
      type(scalar), allocatable :: y(:)
      type(scaled_vector), target :: image, terms
      integer :: attempt

      found = .false.
      call solve_generic(system, solver, image, y, context, info)
      if (info == status_success) call load_vector(system%equations, terms, info)
      do attempt = 1, 2
         if (info == status_success) call system%multiply(y, image, context, info)
         if (info == status_success) call system%multiply(y, terms, context, info, absolute=.true.)
         if (info /= status_success) exit
         found = all(abs1(image%v) <= rounding*abs1(terms%v)) .and. any(y /= 0)
         if (found) exit
         terms%v(:) = y
         call solver%to_own_units(terms%v)
         where (abs1(terms%v) < rounding*maxval(abs1(terms%v))) y = zero
      end do
      if (info == status_overflow) info = status_success
   end subroutine seek_witness

   !> Whether refinement could have seen an error in x. It cannot where rounding errors in the large equations exceed
   !> the residuals of the small ones. So unless each scalar equation holds beside its own terms, x is disturbed, and
   !> refinement must find it again.
   subroutine test_sight(system, solver, e, x, context, sees, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(in), contiguous :: x(:)
      type(call_context), intent(in) :: context
      logical, intent(out) :: sees
      integer, intent(out) :: info
      real(dp), parameter :: holds = 1.0e-13_dp, disturbance = 2.0_dp**(-33), recovered = disturbance/100
      type(scalar), allocatable :: y(:)
      real(dp), allocatable :: norms(:)
      type(scaled_vector), target :: image, terms
      type(convergence) :: found

      sees = .false.
      allocate (y, source=e%v, stat=info)
      if (info == 0) allocate (norms(size(system%unknowns%rows)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call load_vector(system%equations, image, info)
      if (info == status_success) call load_vector(system%equations, terms, info)
      if (info == status_success) call system%multiply(x, image, context, info)
      if (info == status_success) call system%multiply(x, terms, context, info, absolute=.true.)
      if (info /= status_success) return
      call to_powers(system%equations, y, e%powers - image%powers)
      sees = all(abs1(image%v - y) <= holds*abs1(terms%v))
      if (sees) return
      call log_norms(system%unknowns, x, norms)
      call fill_random(y, size(y, kind=int64))
      call to_powers(system%unknowns, y, floor(norms))
      y(:) = disturbance*y
      call system%symmetrize(e%v, y)
      y(:) = x + y
      call refine(system, solver, e, y, recovered/10, 1.0_dp, context, found, info)
      y(:) = y - x
      if (info == status_success) sees = relative_size(system, e, x, y) <= recovered
   end subroutine test_sight

   !> The largest relative change of an unknown over a few random roundings of the data. Unless `closely`, one will do
   !> if it is harmless. A system in doubt can amplify even the rounding errors of this experiment: with the tail of
   !> x, it is made in extra precision.
   subroutine estimate_sensitivity(system, solver, e, x, closely, context, sensitivity, info, x_tail)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(in), contiguous :: x(:)
      logical, intent(in) :: closely
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: sensitivity
      integer, intent(out) :: info
      type(scalar), allocatable :: d(:), largest_change(:), tail(:)
      type(scaled_vector), target :: r
      type(call_context) :: inner
      integer :: sample

      sensitivity = unbounded
      allocate (d(size(x, kind=int64)), largest_change(size(x, kind=int64)), source=zero, stat=info)
      if (present(x_tail) .and. info == 0) allocate (tail, mold=d, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call load_vector(system%equations, r, info)
      do sample = 1, samples
         inner = part_of(context, real(sample - 1, dp)/samples, real(sample, dp)/samples)
         if (info == status_success) call system%rounding_effect(x, sample, r, inner, info, e, x_tail, tail)
         if (info == status_success) call solver%apply(r, d, system%is_adjoint, inner, info)
         if (present(x_tail) .and. info == status_success) then
            call confirm(system, solver, r, d, finely, inner, info)
            r%v(:) = tail
            if (info == status_success) call solver%apply(r, tail, system%is_adjoint, inner, info)
            call confirm(system, solver, r, tail, finely, inner, info)
            d(:) = d + tail
         else if (info == status_success) then
            if (relative_size(system, e, x, d) > harmless) call confirm(system, solver, r, d, roughly, inner, info)
         end if
         if (info /= status_success) exit
         call system%symmetrize(e%v, d)
         where (abs1(d) > abs1(largest_change)) largest_change = d
         sensitivity = relative_size(system, e, x, largest_change)
         if (sensitivity < harmless .and. .not. closely) exit
      end do
      if (info /= status_success) sensitivity = unbounded
      if (info == status_overflow) info = status_success
   end subroutine estimate_sensitivity

   !> Refines the solution d for r. An inverse that can refine may still be far off in one solve, so a large d may be
   !> no more than the error of that solve.
   subroutine confirm(system, solver, r, d, goal, context, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(in) :: r
      type(scalar), intent(inout), contiguous :: d(:)
      real(dp), intent(in) :: goal
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(convergence) :: found
      if (info /= status_success) return
      if (system%is_linear) call refine(system, solver, r, d, goal, 1.0_dp, context, found, info)
   end subroutine confirm

   !> The largest over the unknowns of |d| / |x|.
   real(dp) function relative_size(system, e, x, d)
      class(matrix_operator), intent(in) :: system
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(in), contiguous :: x(:), d(:)
      real(dp), allocatable :: own(:), noise(:), sizes(:)
      integer :: stat

      relative_size = unbounded
      allocate (own(size(system%unknowns%rows)), stat=stat)
      if (stat == 0) allocate (noise, sizes, mold=own, stat=stat)
      if (stat /= 0) return
      call log_norms(system%unknowns, x, own)
      call log_norms(system%unknowns, d, noise)
      call system%reference_sizes(e, own, noise, sizes)
      relative_size = largest_ratio(noise, sizes)
   end function relative_size

   !> The spectral radius of M^-1 dM for random roundings dM of the data, by the power method. At 1, such a rounding
   !> makes M singular. The first step gives the sensitivity of a generic solution, and the radius is the mean growth in
   !> the later steps. A small radius ends the iteration early.
   subroutine estimate_radius(system, solver, context, sensitivity, radius, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: sensitivity, radius
      integer, intent(out) :: info
      real(dp), parameter :: small = 1.0e-6_dp
      type(scalar), allocatable :: y(:), own(:)
      real(dp), allocatable :: norms(:)
      type(scaled_vector), target :: r
      real(dp) :: before, after, total
      integer :: step

      sensitivity = 0
      radius = 0
      total = 0
      before = 0
      call solve_generic(system, solver, r, y, context, info)
      if (info == status_success) then
         allocate (own(size(y, kind=int64)), norms(size(system%unknowns%rows)), stat=info)
         if (info /= 0) info = status_out_of_memory
      end if
      do step = 0, 3*samples
         if (info /= status_success) exit
         after = log_size()
         if (step > 0 .and. largest_ratio([after], [before]) > small) then
            call confirm(system, solver, r, y, roughly, context, info)
            after = log_size()
         end if
         if (step == 1) sensitivity = largest_ratio([after], [before])
         if (step > 1) total = total + (after - before)
         if (step > 1) radius = largest_ratio([total/(step - 1)], [0.0_dp])
         if (after == no_size .or. (step >= samples .and. radius < small)) exit
         if (info == status_success) call system%rounding_effect(y, samples + step + 1, r, context, info)
         r%powers = r%powers - nint(after)
         before = after - nint(after)
         if (info == status_success) call solver%apply(r, y, system%is_adjoint, context, info)
      end do
      if (info /= status_overflow) return
      sensitivity = unbounded
      radius = unbounded
      info = status_success

   contains

      real(dp) function log_size()
         own(:) = y
         call solver%to_own_units(own)
         call log_norms(system%unknowns, own, norms)
         log_size = maxval(norms)
      end function log_size

   end subroutine estimate_radius

end module starsylv_evidence
