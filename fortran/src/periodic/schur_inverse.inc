!> One solve with a factorization: into the Schur bases, back substitution, and out again.
!>
!> With the bases Z_k, Q_k of the left chain and Z'_k, Q'_k of the right one, the triangular system has the
!> unknowns Z_k^H X_k Z'_k and the right-hand sides Q_k^H E_k Q'_k. For T, the right bases enter conjugated.
module starsylv_schur_inverse
   use starsylv_base, only: dp, int64, star_transpose, status_success, status_overflow, status_cancelled, &
      status_invalid_argument, status_out_of_memory
   use starsylv_context, only: call_context, part_of, is_cancelled, with_team
   use starsylv_scalar, only: is_complex, conj, largest, scale_by, fill_random, prefer_huge_pages
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_cyclic, only: average
   use starsylv_system, only: triangular_system
   use starsylv_adjoint, only: substitute
   use starsylv_terms, only: linear_system, scaled_vector, inverse
   use starsylv_equilibration, only: load_scaled, unscale
   use starsylv_conditioning, only: probe, read_probe
   use starsylv_extended_lu, only: solve_extended
   use starsylv_coefficients, only: chains
   use starsylv_tall, only: solve_tall
   use starsylv_schur_system, only: factorization, view
   implicit none (type, external)
   private
   public :: cycle_inverse, error_spread, solve_factored

   !> A factorization as the solver of its system, of the adjoint, or of the twin.
   type, extends(inverse) :: cycle_inverse
      type(factorization), pointer :: factors => null()
      logical :: adjoint = .false., twin = .false.
   contains
      procedure :: apply, draw_generic, to_own_units
   end type cycle_inverse

   !> A solve leaves errors that are small beside the largest unknown, in the balanced units. For some unknown, the
   !> relative error can be larger: by `units` because of balancing, and by `total` because of that and of its size.
   type :: error_spread
      real(dp) :: units = 1, total = 1
   end type error_spread

contains

   !> A correction that underflows is no failure.
   subroutine apply(self, e, x, context, info)
      class(cycle_inverse), intent(in) :: self
      type(scaled_vector), intent(in), target :: e
      type(scalar), intent(out), contiguous, target :: x(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), pointer, contiguous :: stack(:, :, :)
      type(error_spread) :: spread

      stack => as_stack(self, x)
      call solve_factored(self, as_stack(self, e%v), stack, context, spread, info, e%powers)
      if (info == status_invalid_argument) info = status_overflow
      if (info == status_overflow .and. all(x == 0)) info = status_success
   end subroutine apply

   function as_stack(self, v) result(stack)
      type(cycle_inverse), intent(in) :: self
      type(scalar), intent(in), contiguous, target :: v(:)
      type(scalar), pointer, contiguous :: stack(:, :, :)
      associate (given => self%factors%chains%given)
         stack(1:given%m, 1:given%n, 1:given%r) => v
      end associate
   end function as_stack

   subroutine draw_generic(self, system, g)
      class(cycle_inverse), intent(in) :: self
      type(linear_system), intent(in) :: system
      type(scaled_vector), intent(inout), target :: g
      type(scalar), pointer, contiguous :: stack(:, :, :)

      call fill_random(g%v, size(g%v, kind=int64))
      stack => as_stack(self, g%v)
      call scale_entries(self%factors%chains, stack, .true., 1)
      g%powers(:) = self%factors%chains%scaling%equations(:size(system%equations%rows))
   end subroutine draw_generic

   subroutine to_own_units(self, x)
      class(cycle_inverse), intent(in) :: self
      type(scalar), intent(inout), contiguous, target :: x(:)
      type(scalar), pointer, contiguous :: stack(:, :, :)
      integer :: k

      stack => as_stack(self, x)
      do k = 1, size(stack, 3)
         call scale_by(stack(:, :, k), -self%factors%chains%scaling%unknowns(k))
      end do
      call scale_entries(self%factors%chains, stack, .false., -1)
   end subroutine to_own_units

   !> Solves for the right-hand sides e_k 2**powers(k). With `probed`, a random one shares the back substitution,
   !> which costs far less than two.
   subroutine solve_factored(solver, e, x, context, spread, info, powers, probed)
      type(cycle_inverse), intent(in) :: solver
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(call_context), intent(in) :: context
      type(error_spread), intent(out) :: spread
      integer, intent(out) :: info
      integer, intent(in), optional :: powers(:)
      type(probe), intent(out), optional :: probed
      type(scalar), allocatable :: doubled(:, :, :, :)
      integer :: r

      r = size(e, 3)
      if (allocated(solver%factors%lu)) then
         call solve_extended(solver%factors%lu(merge(2, 1, solver%twin)), e, x, solver%adjoint, context, info, powers)
      else if (solver%factors%chains%period == r) then
         call solve_cycle(solver, e, x, context, spread, info, powers, probed)
      else
         allocate (doubled(size(e, 1), size(e, 2), 2*r, 2), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         doubled(:, :, :r, 1) = e
         doubled(:, :, r + 1:, 1) = conj(e)
         call solve_cycle(solver, doubled(:, :, :, 1), doubled(:, :, :, 2), context, spread, info, powers, probed)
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

   subroutine solve_cycle(solver, e, x, context, spread, info, given_powers, probed)
      type(cycle_inverse), intent(in) :: solver
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(call_context), intent(in) :: context
      type(error_spread), intent(out) :: spread
      integer, intent(out) :: info
      integer, intent(in), optional :: given_powers(:)
      type(probe), intent(out), optional :: probed
      type(scalar), allocatable :: both(:, :, :)
      integer, allocatable :: powers(:, :)   ! of the equations and of the unknowns
      real(dp), allocatable :: shares(:)
      real(dp) :: growth
      integer :: shift, r, k

      r = size(x, 3)
      allocate (powers(r, 2), shares(r), both(size(x, 1), size(x, 2), merge(2*r, 0, present(probed))), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      associate (c => solver%factors%chains, adjoint => solver%adjoint)
         powers(:, merge(2, 1, adjoint)) = merge(-1, 1, adjoint)*c%scaling%equations
         powers(:, merge(1, 2, adjoint)) = merge(-1, 1, adjoint)*c%scaling%unknowns
         do k = 1, merge(r, 0, present(given_powers))
            powers(k, 1) = powers(k, 1) - given_powers(modulo(k - 1, size(given_powers)) + 1)
         end do
         call load_scaled(e, powers(:, 1), x, shift, info)
         if (info /= status_success) return
         call scale_entries(c, x, .not. adjoint, merge(1, -1, adjoint))
         if (present(probed)) then
            call prefer_huge_pages(both, size(both, kind=int64))
            both(:, :, :r) = x
            call fill_random(both(:, :, r + 1:), size(x, kind=int64))
            call solve_balanced(solver, both, r, context, info)
            x = both(:, :, :r)
            probed = read_probe(both(:, :, r + 1:), shares)
         else
            call solve_balanced(solver, x, r, context, info)
            shares = 1
         end if
         if (info /= status_success) return
         call restore_units(c, x, adjoint, shares, spread)
      end associate
      call unscale(x, powers(:, 2), shift, growth, info)
   end subroutine solve_cycle

   !> Only the first r matrices of x change their bases: any others are random, in any basis.
   subroutine solve_balanced(solver, x, r, context, info)
      type(cycle_inverse), intent(in) :: solver
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      integer, intent(in) :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(triangular_system) :: system
      type(scalar), allocatable :: work(:, :)

      allocate (work(size(x, 1), size(x, 2)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call view(solver%factors, system, info, solver%twin)
      if (info /= status_success) return
      associate (f => solver%factors, c => solver%factors%chains)
         if (allocated(f%tall)) then
            call solve_tall(f%tall, c%products(f%tall%side)%t(:, :, 1), system%alpha(1), system%gamma(1), x, &
               context, info)
            return
         end if
         call prefer_huge_pages(work, size(work, kind=int64))
         call change_bases(c, x(:, :, :r), .not. solver%adjoint, .true., work, context)
         call substitute(system, x, solver%adjoint, part_of(context, 0.25_dp, 0.75_dp), info)
         call change_bases(c, x(:, :, :r), solver%adjoint, .false., work, context)
      end associate
   end subroutine solve_balanced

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

   !> Takes x into the Schur bases of the equations or of the unknowns, or out of them.
   subroutine change_bases(c, x, of_equations, inward, work, context)
      type(chains), intent(in) :: c
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      logical, intent(in) :: of_equations, inward
      type(scalar), intent(out), contiguous :: work(:, :)
      type(call_context), intent(in) :: context
      type(kernel_table) :: kernels
      type(call_context) :: plan
      logical :: conjugated
      integer :: k, left, right

      kernels = select_kernels(context)
      plan = with_team(context, max(size(x, 1), size(x, 2)))
      conjugated = is_complex .and. c%given%star == star_transpose
      do k = 1, size(x, 3)
         left = c%basis(2*k - merge(0, 1, of_equations), 1)
         right = c%basis(2*k - merge(0, 1, of_equations), 2)
         if (left + right == 0) cycle
         if (left == 0) then
            work = x(:, :, k)
         else
            call kernels%multiply(merge("C", "N", inward), "N", c%products(1)%z(:, :, left), x(:, :, k), work, plan)
         end if
         if (right == 0) then
            x(:, :, k) = work
         else
            if (conjugated) work = conj(work)
            call kernels%multiply("N", merge("N", "C", inward), work, c%products(c%holder(2))%z(:, :, right), &
                                  x(:, :, k), plan)
            if (conjugated) x(:, :, k) = conj(x(:, :, k))
         end if
      end do
   end subroutine change_bases

end module starsylv_schur_inverse
