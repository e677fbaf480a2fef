!> First approximations from the extended pencil, and costs that are easier than the given one. No start is trusted:
!> Newton's method checks and finishes each.
module starsylv_starts
   use starsylv_base, only: dp, eps, power_of_two, status_out_of_memory, status_success, status_no_convergence, &
      status_swap_refused, status_overflow, status_invalid_argument
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled
   use starsylv_stability, only: instability
   use starsylv_plant, only: plant
   use starsylv_plant_units, only: units
   use starsylv_scalar, only: abs1, peak, zero, adjoint_copy, set_identity
   use starsylv_own_driver, only: decompose, reorder, schur_eigenvalues, quasi_factor, multiply, divide_right, &
      make_hermitian, norm_of
   implicit none (type, external)
   private
   public :: start_from_pencil, even_out, temper, tame

contains

   !> Van Dooren's extended pencil H - lambda J, in the state, the costate and the input. It inverts none of A, R and E.
   !> Elimination removes the columns of the input. x is unallocated if it fails, and so is `spectrum` if they are
   !> dependent.
   subroutine start_from_pencil(p, context, x, spectrum, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(scalar), allocatable, intent(out) :: x(:, :, :)
      type(scaled), allocatable, intent(out) :: spectrum(:)
      integer, intent(out) :: info
      type(scalar), allocatable :: factors(:, :, :), w(:, :), mass(:, :), row(:)
      real(dp) :: unit
      integer :: n, m, pivot, i, j, l

      n = p%n
      m = p%m
      allocate (factors(2*n, 2*n, 2*p%r), w(2*n + m, m + 4*n), mass(n, n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call set_identity(mass)
      if (allocated(p%e)) mass(:, :) = p%e(:, :, 1)
      do j = 1, p%r
         w(:, :) = zero
         associate (inputs => w(:, :m), h => w(:, m + 1:m + 2*n), left => w(:, m + 2*n + 1:))
            inputs(:n, :) = p%ab(:, n + 1:, j)
            inputs(n + 1:, :) = p%cost(:, n + 1:, j)
            h(:n, :n) = p%ab(:, :n, j)
            h(n + 1:, :n) = p%cost(:, :n, j)
            left(:n, :n) = mass
            if (p%discrete) then
               call negated_adjoint(mass, h(n + 1:2*n, n + 1:))
               call negated_adjoint(p%ab(:, :, j), left(n + 1:, n + 1:))
            else
               call adjoint_copy(p%ab(:, :, j), h(n + 1:, n + 1:), .true.)
               call negated_adjoint(mass, left(n + 1:2*n, n + 1:))
            end if
         end associate
         do i = 1, m   ! the pivots depend on the units of the inputs
            unit = power_of_two(-exponent(max(maxval(abs1(w(:2*n, i))), sqrt(abs1(w(2*n + i, i))))))
            w(:, i) = unit*w(:, i)
            w(2*n + i, :) = unit*w(2*n + i, :)
         end do
         do i = 1, m
            associate (last => 2*n + m + 1 - i)
               pivot = maxloc(abs1(w(:last, i)), 1, back=.true.)
               if (w(pivot, i) == 0) return
               row = w(pivot, :)/w(pivot, i)
               w(pivot, :) = w(last, :)
               do l = i + 1, size(w, 2)
                  if (row(l) /= 0) w(:last - 1, l) = w(:last - 1, l) - row(l)*w(:last - 1, i)
               end do
            end associate
         end do
         factors(:, :, 2*j - 1) = w(:2*n, m + 2*n + 1:)
         factors(:, :, 2*j) = w(:2*n, m + 1:m + 2*n)
      end do
      call from_stable_subspace(p, factors, [([-1, 1], j=1, p%r)], context, x, spectrum, info)
      if (any(info == [status_no_convergence, status_swap_refused, status_overflow, status_invalid_argument])) then
         info = status_success
      end if
   end subroutine start_from_pencil

   pure subroutine negated_adjoint(a, b)
      type(scalar), intent(in) :: a(:, :)
      type(scalar), intent(out) :: b(:, :)
      call adjoint_copy(a, b, .true.)
      b = -b
   end subroutine negated_adjoint

   !> The stable subspace is spanned by (U1; U2) with X E U1 = U2.
   subroutine from_stable_subspace(p, t, signs, context, x, spectrum, info)
      type(plant), intent(in) :: p
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      type(scalar), allocatable, intent(out) :: x(:, :, :)
      type(scaled), allocatable, intent(out) :: spectrum(:)
      integer, intent(out) :: info
      type(scalar), allocatable :: z(:, :, :), upper(:, :)
      logical, allocatable :: stable(:)
      integer :: n, j

      n = p%n
      allocate (z, mold=t, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call decompose(t, z, signs, context, info)
      if (info /= status_success) return
      allocate (spectrum(2*n))
      call schur_eigenvalues(t, signs, quasi_factor(signs), spectrum)
      stable = instability(spectrum, p%discrete) < 0
      if (count(stable) /= n) return
      call reorder(t, z, signs, stable, context, info)
      if (info /= status_success) return
      allocate (upper(n, n), x(n, n, p%r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, p%r
         upper(:, :) = z(:n, :n, 2*j - 1)
         if (allocated(p%e)) call multiply(context, p%e(:, :, j), z(:n, :n, 2*j - 1), upper)
         x(:, :, j) = z(n + 1:, :n, 2*j - 1)
         call divide_right(context, upper, x(:, :, j))
         call make_hermitian(x(:, :, j), 1)
      end do
   end subroutine from_stable_subspace

   !> Changes the units u, in which x is given, to those in which its diagonal is near 1.
   subroutine even_out(x, u)
      type(scalar), intent(in) :: x(:, :, :)
      type(units), intent(inout) :: u
      real(dp) :: diagonal, factor
      integer :: i, j

      do j = 1, size(x, 3)
         do i = 1, size(x, 1)
            diagonal = abs1(x(i, i, j))
            if (.not. diagonal < 1/eps**2) diagonal = 1/eps**2
            factor = power_of_two(-exponent(max(diagonal, eps))/2)
            u%rows(i, j) = u%rows(i, j)*factor
            u%states(i, j) = u%states(i, j)*factor
         end do
      end do
   end subroutine even_out

   !> Raises the price of each input that is nearly free, just enough for a start to keep half its digits. The gain for
   !> that cost stabilizes the plant, and is near the optimal one. The plant must be balanced.
   subroutine temper(p, is_changed)
      type(plant), intent(inout) :: p
      logical, intent(out) :: is_changed
      real(dp), parameter :: least_share = 1.0e-8_dp
      real(dp) :: weight, least
      integer :: n, i, j

      n = p%n
      weight = maxval([(peak(p%cost(:n, :n, j)), j=1, p%r)])
      if (weight == 0) weight = 1
      if (.not. p%discrete) weight = weight/max(peak(p%ab(:, :n, 1)), sqrt(tiny(eps)))**2
      is_changed = p%r_is_singular
      do j = 1, p%r
         do i = n + 1, n + p%m
            least = least_share*weight*peak(p%ab(:, i:i, j))**2
            if (abs1(p%cost(i, i, j)) >= least .and. .not. p%r_is_singular) cycle
            p%cost(i, i, j) = p%cost(i, i, j) + max(least, least_share*abs1(p%cost(i, i, j)))
            is_changed = .true.
         end do
      end do
   end subroutine temper

   !> Gives the plant a cost for which a stabilizing solution exists if any feedback can stabilize it.
   subroutine tame(p)
      type(plant), intent(inout) :: p
      real(dp) :: rate, reach
      integer :: i, j

      rate = 1
      if (.not. p%discrete) rate = norm_of(p%ab(:, :p%n, 1))/sqrt(real(p%n, dp))
      if (rate == 0) rate = 1
      do j = 1, p%r
         call set_identity(p%cost(:, :, j))
         p%cost(:, :, j) = rate*p%cost(:, :, j)
         do i = p%n + 1, p%n + p%m
            reach = norm_of(p%ab(:, i:i, j))
            if (reach > 0) p%cost(i, i, j) = max(reach*(reach/rate), tiny(rate))
         end do
      end do
   end subroutine tame

end module starsylv_starts
