!> A system in Schur form as an inverse: into the Schur bases, back substitution, and out again.
!>
!> With the bases Z_k, Q_k of the left chain and Z'_k, Q'_k of the right one, the triangular system has the
!> unknowns Z_k^H X_k Z'_k and the right-hand sides Q_k^H E_k Q'_k. For T, the right bases enter conjugated.
module starsylv_schur_inverse
   use starsylv_base, only: dp, int64, eps, star_transpose, status_success, status_overflow, status_cancelled, &
      status_invalid_argument, status_out_of_memory
   use starsylv_context, only: call_context, with_team, part_of, batch_threads, is_cancelled
   use starsylv_threads, only: my_place
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict
   use starsylv_tuning, only: cubic_work
   use starsylv_scalar, only: is_complex, conj, largest, scale_by, fill_random, prefer_huge_pages
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_cyclic, only: average
   use starsylv_system, only: triangular_system
   use starsylv_adjoint, only: substitute
   use starsylv_operators, only: scaled_vector, inverse
   use starsylv_equilibration, only: load_scaled, unscale
   use starsylv_conditioning, only: probe, read_probe
   use starsylv_spectra, only: find_determinant
   use starsylv_coefficients, only: chains
   use starsylv_tall, only: solve_tall
   use starsylv_schur_system, only: schur_system, view, examine
   implicit none (type, external)
   private
   public :: schur_inverse, error_spread, solve_factored, pivot_product

   type, extends(inverse) :: schur_inverse
      type(schur_system) :: form
      real(dp) :: amplification = 0   !< as in a `probe`
      !> For a second opinion: `form` belongs to the unknowns and equations with entry (i, j) over units(i) units(j).
      real(dp), allocatable :: units(:)
   contains
      procedure :: apply, draw_generic, to_own_units, determinant
   end type schur_inverse

   !> A solve leaves errors that are small beside the largest unknown, in the balanced units. For some unknown, the
   !> relative error can be larger: by `units` because of balancing, and by `total` because of that and of its size.
   type :: error_spread
      real(dp) :: units = 1, total = 1
      real(dp) :: growth = 0   !< the largest entry of the solution, if that of the right-hand side is 1
   end type error_spread

contains

   subroutine apply(self, e, x, adjoint, context, info)
      class(schur_inverse), intent(in), target :: self
      type(scaled_vector), intent(in), target :: e
      type(scalar), intent(out), contiguous, target :: x(:)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), pointer, contiguous :: stack(:, :, :)
      type(scalar), allocatable :: copy(:, :, :)
      type(error_spread) :: spread

      stack => as_stack(self, x)
      if (allocated(self%units)) then
         allocate (copy, source=as_stack(self, e%v), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call change_units(copy, self%units, adjoint)
         call solve_factored(self%form, copy, stack, adjoint, context, spread, info, e%powers)
         call change_units(stack, self%units, .not. adjoint)
      else
         call solve_factored(self%form, as_stack(self, e%v), stack, adjoint, context, spread, info, e%powers)
      end if
      if (info == status_invalid_argument) info = status_overflow
      if (info == status_overflow .and. all(x == 0)) info = status_success
   end subroutine apply

   pure subroutine change_units(x, units, multiplies)
      type(scalar), intent(inout) :: x(:, :, :)
      real(dp), intent(in) :: units(:)
      logical, intent(in) :: multiplies
      integer :: j, k
      do k = 1, size(x, 3)
         do j = 1, size(x, 2)
            if (multiplies) x(:, j, k) = x(:, j, k)*(units(:size(x, 1))*units(j))
            if (.not. multiplies) x(:, j, k) = x(:, j, k)/(units(:size(x, 1))*units(j))
         end do
      end do
   end subroutine change_units

   function as_stack(self, v) result(stack)
      type(schur_inverse), intent(in) :: self
      type(scalar), intent(in), contiguous, target :: v(:)
      type(scalar), pointer, contiguous :: stack(:, :, :)
      associate (given => self%form%chains%given)
         stack(1:given%m, 1:given%n, 1:given%r) => v
      end associate
   end function as_stack

   subroutine draw_generic(self, g)
      class(schur_inverse), intent(in) :: self
      type(scaled_vector), intent(inout), target :: g
      type(scalar), pointer, contiguous :: stack(:, :, :)

      call fill_random(g%v, size(g%v, kind=int64))
      stack => as_stack(self, g%v)
      call scale_entries(self%form%chains, stack, .true., 1)
      g%powers(:) = self%form%chains%scaling%equations(:size(g%powers))
   end subroutine draw_generic

   subroutine to_own_units(self, x)
      class(schur_inverse), intent(in) :: self
      type(scalar), intent(inout), contiguous, target :: x(:)
      type(scalar), pointer, contiguous :: stack(:, :, :)
      integer :: k

      stack => as_stack(self, x)
      do k = 1, size(stack, 3)
         call scale_by(stack(:, :, k), -self%form%chains%scaling%unknowns(k))
      end do
      call scale_entries(self%form%chains, stack, .false., -1)
   end subroutine to_own_units

   !> A pivot near rounding level takes one of few values, on which two opinions could agree by chance.
   real(dp) function determinant(self, step)
      class(schur_inverse), intent(in), target :: self
      real(dp), intent(out) :: step
      real(dp), parameter :: clear_of_rounding = 1.0e-12_dp
      type(verdict) :: finding
      integer :: info

      determinant = 0
      step = 1
      call examine(self%form, .false., finding, info)
      if (info == status_success .and. finding%gap > clear_of_rounding) determinant = pivot_product(self%form, step)
   end function determinant

   !> Its modulus, up to a power of two. It is 0 if a pivot is.
   real(dp) function pivot_product(form, step)
      type(schur_system), intent(in), target :: form
      real(dp), intent(inout), optional :: step
      type(triangular_system) :: system
      type(scaled) :: found
      integer :: cancelled, info

      pivot_product = 0
      call view(form, system, info)
      if (info == status_success) call find_determinant(system, form%chains%scaling, found, cancelled, info)
      if (info /= status_success) return
      pivot_product = abs(found%mantissa)
      if (present(step)) step = scale(eps, cancelled)
   end function pivot_product

   !> Solves for the right-hand sides e_k 2**powers(k). With `probed`, a random one shares the back substitution,
   !> which costs far less than two.
   subroutine solve_factored(form, e, x, adjoint, context, spread, info, powers, probed)
      type(schur_system), intent(in), target :: form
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
      type(schur_system), intent(in), target :: form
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
            call solve_balanced(form, both, r, adjoint, context, info)
            x = both(:, :, :r)
            probed = read_probe(both(:, :, r + 1:), shares)
         else
            call solve_balanced(form, x, r, adjoint, context, info)
            shares = 1
         end if
         if (info /= status_success) return
         call restore_units(c, x, adjoint, shares, spread)
      end associate
      call unscale(x, after, shift, spread%growth, info)
   end subroutine solve_cycle

   !> Only the first r matrices of x change their bases: any others are random, in any basis.
   subroutine solve_balanced(form, x, r, adjoint, context, info)
      type(schur_system), intent(in), target :: form
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      integer, intent(in) :: r
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(triangular_system) :: system
      type(scalar), allocatable :: work(:, :, :)
      integer :: threads

      threads = batch_threads(r, cubic_work(max(size(x, 1), size(x, 2))))
      if (r <= threads) threads = 1   ! the threads then share each product
      allocate (work(size(x, 1), size(x, 2), max(1, threads)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call view(form, system, info)
      if (info /= status_success) return
      if (allocated(form%tall)) then
         call solve_tall(form%tall, form%chains%products(form%tall%side)%t(:, :, 1), system%alpha(1), &
                         system%gamma(1), x, context, info)
         return
      end if
      call prefer_huge_pages(work, size(work, kind=int64))
      call change_bases(form%chains, x(:, :, :r), .not. adjoint, .true., work, context)
      call substitute(system, x, adjoint, part_of(context, 0.25_dp, 0.75_dp), info)
      call change_bases(form%chains, x(:, :, :r), adjoint, .false., work, context)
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
      type(scalar), intent(out), contiguous :: work(:, :, :)   !< for each thread that shares the period
      type(call_context), intent(in) :: context
      type(call_context) :: plan
      integer :: threads, me, members, k

      plan = with_team(context, max(size(x, 1), size(x, 2)))
      if (size(work, 3) == 1) then
         do k = 1, size(x, 3)
            call change_basis(c, k, x(:, :, k), of_equations, inward, work(:, :, 1), plan)
         end do
         return
      end if
      plan%threads = 1
      threads = size(work, 3)
      !$omp parallel do schedule(guided) num_threads(threads) private(me, members)
      do k = 1, size(x, 3)
         call my_place(me, members)
         call change_basis(c, k, x(:, :, k), of_equations, inward, work(:, :, me + 1), plan)
      end do
   end subroutine change_bases

   recursive subroutine change_basis(c, k, x, of_equations, inward, work, context)
      type(chains), intent(in) :: c
      integer, intent(in) :: k
      type(scalar), intent(inout), contiguous :: x(:, :)
      logical, intent(in) :: of_equations, inward
      type(scalar), intent(out), contiguous :: work(:, :)
      type(call_context), intent(in) :: context
      type(kernel_table) :: kernels
      logical :: conjugated
      integer :: left, right

      kernels = select_kernels(context)
      conjugated = is_complex .and. c%given%star == star_transpose
      left = c%basis(2*k - merge(0, 1, of_equations), 1)
      right = c%basis(2*k - merge(0, 1, of_equations), 2)
      if (left + right == 0) return
      if (left == 0) then
         work = x
      else
         call kernels%multiply(merge("C", "N", inward), "N", c%products(1)%z(:, :, left), x, work, context)
      end if
      if (right == 0) then
         x = work
      else
         if (conjugated) work = conj(work)
         call kernels%multiply("N", merge("N", "C", inward), work, c%products(c%holder(2))%z(:, :, right), x, context)
         if (conjugated) x = conj(x)
      end if
   end subroutine change_basis

end module starsylv_schur_inverse
