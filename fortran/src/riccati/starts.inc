!> First approximations to the stabilizing solution. None is trusted: Newton's method checks and finishes each. They
!> leave x unallocated if they fail.
module starsylv_starts
   use starsylv_base, only: dp, eps, power_of_two, status_success, status_no_convergence, status_swap_refused, &
      status_overflow, status_invalid_argument
   use starsylv_context, only: call_context, interrupted
   use starsylv_scaled, only: scaled
   use starsylv_stability, only: instability
   use starsylv_plant, only: plant
   use starsylv_riccati_residual, only: over
   use starsylv_own_driver, only: conj, abs1, peak, zero, decompose, reorder, schur_eigenvalues, quasi_factor, &
      times, divide, adjoint_of, hermitian_part, identity, norm_of, riccati_map, composed, double_to_limit
   implicit none (type, external)
   private
   public :: start_without_inputs, start_from_pencil, tame_plant

contains

   !> With the inputs eliminated by R^-1, and no E: doubling.
   subroutine start_without_inputs(p, context, x)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(scalar), allocatable, intent(out) :: x(:, :, :)
      type(riccati_map), allocatable :: maps(:)
      type(riccati_map) :: whole
      type(scalar), allocatable :: solved(:, :)
      integer :: n, j

      if (allocated(p%e)) return
      n = p%n
      allocate (maps(p%r))
      do j = 1, p%r
         associate (b => p%ab(:, n + 1:, j), s => p%cost(:n, n + 1:, j), r => p%cost(n + 1:, n + 1:, j))
            maps(j)%g = hermitian_part(times(context, b, over(context, r, adjoint_of(b))))
            maps(j)%a = p%ab(:, :n, j)
            maps(j)%h = p%cost(:n, :n, j)
            if (.not. peak(maps(j)%g) <= huge(eps)) return
            if (all(s == 0)) cycle
            solved = over(context, r, adjoint_of(s))
            maps(j)%a = maps(j)%a - times(context, b, solved)
            maps(j)%h = hermitian_part(maps(j)%h - times(context, s, solved))
         end associate
      end do
      if (.not. p%discrete) maps(1) = cayley_transform(context, maps(1))
      whole = maps(1)
      do j = 2, p%r
         whole = composed(context, maps(j), whole, at_zero=.false.)
         if (interrupted(context)) return
      end do
      if (.not. double_to_limit(context, whole)) return
      allocate (x(n, n, p%r))
      do j = 1, p%r
         x(:, :, j) = whole%h
         if (j < p%r) whole = composed(context, maps(j), whole, at_zero=.true.)
      end do
   end subroutine start_without_inputs

   !> The discrete map that has the solution of A^H X + X A - X G X + H = 0 as its fixed point (Chu, Fan, Lin). It takes
   !> a pole p to (p + shift) / (p - shift), so the shift should be of the size of the poles.
   type(riccati_map) function cayley_transform(context, given) result(map)
      type(call_context), intent(in) :: context
      type(riccati_map), intent(in) :: given
      real(dp), parameter :: share = 0.3_dp   ! of the root mean square of the poles, in which the fast ones dominate
      type(scalar), allocatable :: w(:, :)
      real(dp) :: shift
      integer :: n

      n = size(given%a, 1)
      shift = share*hypot(norm_of(given%a), sqrt(abs(sum(given%g*conj(given%h)))))/sqrt(real(n, dp))
      allocate (w(2*n, 4*n))
      w(:n, :n) = given%a - shift*identity(n)
      w(:n, n + 1:2*n) = given%g
      w(n + 1:, :n) = given%h
      w(n + 1:, n + 1:2*n) = -adjoint_of(w(:n, :n))
      w(:, 2*n + 1:) = 2*shift*identity(2*n)
      call divide(context, w)
      map%a = identity(n) + w(:n, 2*n + 1:3*n)
      map%g = hermitian_part(w(:n, 3*n + 1:))
      map%h = hermitian_part(w(n + 1:, 2*n + 1:3*n))
   end function cayley_transform

   !> Van Dooren's extended pencil H - lambda J, in the state, the costate and the input. It inverts none of A, R and E.
   !> Elimination removes the columns of the input. `spectrum` is unallocated if they are dependent.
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
      info = status_success
      allocate (factors(2*n, 2*n, 2*p%r), w(2*n + m, m + 4*n))
      mass = identity(n)
      if (allocated(p%e)) mass = p%e(:, :, 1)
      do j = 1, p%r
         w = zero
         associate (inputs => w(:, :m), h => w(:, m + 1:m + 2*n), left => w(:, m + 2*n + 1:))
            inputs(:n, :) = p%ab(:, n + 1:, j)
            inputs(n + 1:, :) = p%cost(:, n + 1:, j)
            h(:n, :n) = p%ab(:, :n, j)
            h(n + 1:, :n) = p%cost(:, :n, j)
            left(:n, :n) = mass
            if (p%discrete) then
               h(n + 1:2*n, n + 1:) = -adjoint_of(mass)
               left(n + 1:, n + 1:) = -adjoint_of(p%ab(:, :, j))
            else
               h(n + 1:, n + 1:) = adjoint_of(p%ab(:, :, j))
               left(n + 1:2*n, n + 1:) = -adjoint_of(mass)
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
   end subroutine start_from_pencil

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
      integer :: j

      allocate (z, mold=t)
      call decompose(t, z, signs, context, info)
      if (info == status_success) then
         allocate (spectrum(2*p%n))
         call schur_eigenvalues(t, signs, quasi_factor(signs), spectrum)
         stable = instability(spectrum, p%discrete) < 0
         if (count(stable) /= p%n) return
         call reorder(t, z, signs, stable, context, info)
      end if
      if (info == status_success) then
         allocate (x(p%n, p%n, p%r))
         do j = 1, p%r
            upper = z(:p%n, :p%n, 2*j - 1)
            if (allocated(p%e)) upper = times(context, p%e(:, :, j), upper)
            x(:, :, j) = hermitian_part(over(context, adjoint_of(upper), adjoint_of(z(p%n + 1:, :p%n, 2*j - 1))))
         end do
      end if
      if (any(info == [status_no_convergence, status_swap_refused, status_overflow, status_invalid_argument])) then
         info = status_success
      end if
   end subroutine from_stable_subspace

   !> The same plant with weights for which a stabilizing solution exists if any feedback can stabilize it.
   type(plant) function tame_plant(p) result(tame)
      type(plant), intent(in) :: p
      real(dp) :: rate, reach
      integer :: i, j

      tame = p
      rate = 1
      if (.not. p%discrete) rate = norm_of(p%ab(:, :p%n, 1))/sqrt(real(p%n, dp))
      if (rate == 0) rate = 1
      do j = 1, p%r
         tame%cost(:, :, j) = rate*identity(p%n + p%m)
         do i = p%n + 1, p%n + p%m
            reach = norm_of(p%ab(:, i:i, j))
            if (reach > 0) tame%cost(i, i, j) = max(reach*(reach/rate), tiny(rate))
         end do
      end do
   end function tame_plant

end module starsylv_starts
