!> What every inverse of a periodic system does around its own method: it scales and balances, and bounds its errors.
module starsylv_periodic_inverse
   use starsylv_base, only: dp, int64, eps, star_none, status_success, status_overflow, status_cancelled, &
      status_invalid_argument, status_out_of_memory
   use starsylv_context, only: call_context, is_cancelled
   use starsylv_verdict, only: error_bound
   use starsylv_scalar, only: conj, largest, scale_by, fill_random, prefer_huge_pages
   use starsylv_cyclic, only: average
   use starsylv_operators, only: scaled_vector, inverse
   use starsylv_equilibration, only: load_scaled, unscale
   use starsylv_conditioning, only: probe, read_probe
   use starsylv_coefficients, only: chains
   implicit none (type, external)
   private
   public :: periodic_inverse, error_spread, solve_factored, normwise_bound

   type, abstract, extends(inverse) :: periodic_inverse
      type(chains) :: chains
      real(dp) :: amplification = 0   !< as in a `probe`
   contains
      procedure :: apply, draw_generic, to_own_units
      procedure(method), deferred :: solve_balanced
   end type periodic_inverse

   !> A solve leaves errors that are small beside the largest unknown, in the balanced units. For some unknown, the
   !> relative error can be larger: by `units` because of balancing, and by `total` because of that and of its size.
   type :: error_spread
      real(dp) :: units = 1, total = 1
      real(dp) :: growth = 0   !< the largest entry of the solution, if that of the right-hand side is 1
   end type error_spread

   abstract interface
      !> Overwrites the right-hand sides with the solution, both scaled and balanced. The first r matrices of x are one
      !> period. Any others are random, and so need no change of basis.
      subroutine method(self, x, r, adjoint, context, info)
         import
         implicit none (type, external)
         class(periodic_inverse), intent(in), target :: self
         type(scalar), intent(inout), contiguous :: x(:, :, :)
         integer, intent(in) :: r
         logical, intent(in) :: adjoint
         type(call_context), intent(in) :: context
         integer, intent(out) :: info
      end subroutine method
   end interface

contains

   subroutine apply(self, e, x, adjoint, context, info)
      class(periodic_inverse), intent(in), target :: self
      type(scaled_vector), intent(in), target :: e
      type(scalar), intent(out), contiguous, target :: x(:)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), pointer, contiguous :: stack(:, :, :)
      type(error_spread) :: spread

      stack => as_stack(self, x)
      call solve_factored(self, as_stack(self, e%v), stack, adjoint, context, spread, info, e%powers)
      if (info == status_invalid_argument) info = status_overflow
      if (info == status_overflow .and. all(x == 0)) info = status_success
   end subroutine apply

   function as_stack(self, v) result(stack)
      class(periodic_inverse), intent(in) :: self
      type(scalar), intent(in), contiguous, target :: v(:)
      type(scalar), pointer, contiguous :: stack(:, :, :)
      associate (given => self%chains%given)
         stack(1:given%m, 1:given%n, 1:given%r) => v
      end associate
   end function as_stack

   subroutine draw_generic(self, g)
      class(periodic_inverse), intent(in) :: self
      type(scaled_vector), intent(inout), target :: g
      type(scalar), pointer, contiguous :: stack(:, :, :)

      call fill_random(g%v, size(g%v, kind=int64))
      stack => as_stack(self, g%v)
      call scale_entries(self%chains, stack, .true., 1)
      g%powers(:) = self%chains%scaling%equations(:size(g%powers))
   end subroutine draw_generic

   subroutine to_own_units(self, x)
      class(periodic_inverse), intent(in) :: self
      type(scalar), intent(inout), contiguous, target :: x(:)
      type(scalar), pointer, contiguous :: stack(:, :, :)
      integer :: k

      stack => as_stack(self, x)
      do k = 1, size(stack, 3)
         call scale_by(stack(:, :, k), -self%chains%scaling%unknowns(k))
      end do
      call scale_entries(self%chains, stack, .false., -1)
   end subroutine to_own_units

   !> Solves for the right-hand sides e_k 2**powers(k). With `probed`, a random one shares the back substitution,
   !> which costs far less than two.
   subroutine solve_factored(form, e, x, adjoint, context, spread, info, powers, probed)
      class(periodic_inverse), intent(in), target :: form
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      type(error_spread), intent(out) :: spread
      integer, intent(out) :: info
      integer, intent(in), optional :: powers(:)
      type(probe), intent(out), optional :: probed
      type(scalar), allocatable :: doubled(:, :, :, :)
      integer :: r

      r = size(e, 3)
      if (form%chains%period == r) then
         call solve_cycle(form, e, x, adjoint, context, spread, info, powers, probed)
      else
         allocate (doubled(size(e, 1), size(e, 2), 2*r, 2), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         doubled(:, :, :r, 1) = e
         doubled(:, :, r + 1:, 1) = conj(e)
         call solve_cycle(form, doubled(:, :, :, 1), doubled(:, :, :, 2), adjoint, context, spread, info, powers, &
                          probed)
         x = doubled(:, :, :r, 2)
         doubled(:, :, r + 1:, 2) = conj(doubled(:, :, r + 1:, 2))
         call merge_halves(size(x, kind=int64), x, doubled(:, :, r + 1:, 2))
      end if
      if (is_cancelled(context)) info = status_cancelled
   end subroutine solve_factored

   pure subroutine merge_halves(count, x, y)
      integer(int64), intent(in) :: count
      type(scalar), intent(inout) :: x(count), y(count)
      call average(x, y)
   end subroutine merge_halves

   subroutine solve_cycle(form, e, x, adjoint, context, spread, info, given_powers, probed)
      class(periodic_inverse), intent(in), target :: form
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      type(error_spread), intent(out) :: spread
      integer, intent(out) :: info
      integer, intent(in), optional :: given_powers(:)
      type(probe), intent(out), optional :: probed
      type(scalar), allocatable :: both(:, :, :)
      integer, allocatable :: before(:), after(:)   ! the powers of two of e and of x
      real(dp), allocatable :: shares(:)
      integer :: shift, r, k

      r = size(x, 3)
      allocate (before(r), after(r), shares(r), stat=info)
      if (info == 0 .and. present(probed)) allocate (both(size(x, 1), size(x, 2), 2*r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      associate (c => form%chains)
         if (adjoint) then
            before(:) = -c%scaling%unknowns
            after(:) = -c%scaling%equations
         else
            before(:) = c%scaling%equations
            after(:) = c%scaling%unknowns
         end if
         if (present(given_powers)) then
            do k = 1, r
               before(k) = before(k) - given_powers(modulo(k - 1, size(given_powers)) + 1)
            end do
         end if
         call load_scaled(e, before, x, shift, info)
         if (info /= status_success) return
         call scale_entries(c, x, .not. adjoint, merge(1, -1, adjoint))
         if (present(probed)) then
            call prefer_huge_pages(both, size(both, kind=int64))
            both(:, :, :r) = x
            call fill_random(both(:, :, r + 1:), size(x, kind=int64))
            call form%solve_balanced(both, r, adjoint, context, info)
            x = both(:, :, :r)
            probed = read_probe(both(:, :, r + 1:), shares)
         else
            call form%solve_balanced(x, r, adjoint, context, info)
            shares = 1
         end if
         if (info /= status_success) return
         call restore_units(c, x, adjoint, shares, spread)
      end associate
      call unscale(x, after, shift, spread%growth, info)
   end subroutine solve_cycle

   !> Takes a solution out of the balanced units, and finds what that and its sizes do to its errors.
   subroutine restore_units(c, x, adjoint, shares, spread)
      type(chains), intent(in) :: c
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint
      real(dp), intent(in) :: shares(:)   ! of each unknown in the largest error
      type(error_spread), intent(out) :: spread
      real(dp) :: top, gain, before, after, worst
      integer :: k

      if (size(x, 3) == 1 .and. .not. (allocated(c%products(1)%d) .or. allocated(c%products(2)%d))) return
      top = 0
      worst = 0
      do k = 1, size(x, 3)
         before = largest(x(:, :, k))
         call scale_matrix(c, x(:, :, k), k, adjoint, merge(-1, 1, adjoint), gain)
         after = max(largest(x(:, :, k))/gain, 1.0e-150_dp*before, tiny(top))
         top = max(top, before)
         worst = max(worst, shares(k)/after)
         spread%units = max(spread%units, before/after)
      end do
      spread%total = min(top, 1.0e100_dp)*min(worst, 1.0e200_dp)
   end subroutine restore_units

   !> Multiplies equations or unknowns by the diagonal parts of their bases, to the power +1 or -1.
   pure subroutine scale_entries(c, x, of_equations, power)
      type(chains), intent(in) :: c
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      logical, intent(in) :: of_equations
      integer, intent(in) :: power
      real(dp) :: gain
      integer :: k
      do k = 1, size(x, 3)
         call scale_matrix(c, x(:, :, k), k, of_equations, power, gain)
      end do
   end subroutine scale_entries

   !> `gain` is the largest factor.
   pure subroutine scale_matrix(c, x, k, of_equations, power, gain)
      type(chains), intent(in) :: c
      type(scalar), intent(inout), contiguous :: x(:, :)
      integer, intent(in) :: k, power
      logical, intent(in) :: of_equations
      real(dp), intent(out) :: gain
      integer :: j, side, basis

      gain = 1
      do side = 1, 2
         basis = c%basis(2*k - merge(0, 1, of_equations), side)
         if (basis == 0 .or. .not. allocated(c%products(c%holder(side))%d)) cycle
         associate (d => c%products(c%holder(side))%d(:, basis)**power)
            gain = gain*maxval(d)
            do j = 1, size(x, 2)
               if (side == 1) x(:, j) = x(:, j)*d
               if (side == 2) x(:, j) = x(:, j)*d(j)
            end do
         end associate
      end do
   end subroutine scale_matrix

   !> Dense coefficients spread the rounding errors over many entries. That keeps them well below the worst case, if the
   !> solution has grown like the probe's, and so lies in few modes. For one equation without a star there is more room
   !> in any case: the errors are those of any solver on Schur forms.
   type(error_bound) function normwise_bound(solver, spread) result(bound)
      class(periodic_inverse), intent(in) :: solver
      type(error_spread), intent(in) :: spread
      real(dp), parameter :: small_order = 8, dense_margin = 8, like_the_probe = 0.01_dp
      !> The eigenvalues of a tiny matrix are off by some ulps, which an LU of its Kronecker matrix would avoid. And the
      !> probe can miss the one mode that matters, so the solution serves as a second sample.
      real(dp), parameter :: tiny_order = 10, some_ulps = 16
      !> If balancing magnifies the errors more than this, refinement must restore the backward stability.
      real(dp), parameter :: tolerated_units = 8
      real(dp) :: excess

      bound%worst = min(min(eps*solver%amplification, 1.0_dp)*max(spread%total, 1.0_dp), 0.5_dp)
      bound%likely = bound%worst
      associate (c => solver%chains)
         excess = max(1.0_dp, max(c%given%m, c%given%n)/small_order)
         if (c%balanced .and. spread%units > tolerated_units) then
            bound%likely = 1
         else if (max(c%given%m, c%given%n) < tiny_order) then
            bound%likely = min(some_ulps*max(bound%worst, eps*spread%growth), 1.0_dp)
         else if (c%balanced .or. .not. c%is_full) then
            return
         else if (c%given%r == 1 .and. c%given%star == star_none) then
            bound%likely = bound%worst/excess**1.5_dp
         else if (spread%growth > like_the_probe*solver%amplification) then
            bound%likely = bound%worst/min(excess, dense_margin)
         end if
      end associate
   end function normwise_bound

end module starsylv_periodic_inverse
