!> The Lyapunov equation of a closed loop, which is the derivative of the Riccati equation. Its Schur form also shows
!> whether the loop is stable.
module starsylv_closed_loop
   use starsylv_base, only: dp, eps, status_out_of_memory, status_success
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled, conjugate
   use starsylv_verdict, only: verdict
   use starsylv_stability, only: pose_lyapunov, check_stability
   use starsylv_product_eigenvalues, only: product_eigenvalues
   use starsylv_plant, only: plant, closed_loop
   use starsylv_plant_units, only: units
   use starsylv_modes, only: margin_of
   use starsylv_scalar, only: adjoint_copy
   use starsylv_own_driver, only: problem, factorization, factorize, solve_roughly, amplification_of, inverse, &
      scaled_vector, multiply, norm_of
   implicit none (type, external)
   private
   public :: linearization, linearize, factor_if_stable, solve_linearized, find_poles, is_harmless, largest_norm
   public :: relative_size, step_solver

   type :: linearization
      type(scalar), allocatable :: loop(:, :, :)   !< A - B K
      !> What `given` refers to: the adjoints of the loop and of E, and theirs. A mild E is divided into the loop.
      type(scalar), allocatable :: a(:, :, :), e(:, :, :), adjoints(:, :, :, :)
      real(dp), allocatable :: scales(:, :)   !< of the states in `given`, if their own span too much of the range
      type(problem) :: given
      type(factorization) :: factors
      type(scaled) :: pole     !< the least stable one
      real(dp) :: margin = 0   !< its distance from the boundary
   end type linearization

   !> A linearization as the verdict takes it, for right-hand sides without powers of two.
   type, extends(inverse) :: step_solver
      type(linearization), pointer :: linear => null()
   contains
      procedure :: apply
   end type step_solver

   !> A change of the closed loop is harmless if it uses up at most this share of the margin.
   real(dp), parameter, public :: harmless_share = 0.01_dp

contains

   subroutine linearize(p, balanced, gain, context, self, info)
      type(plant), intent(in) :: p
      type(units), intent(in) :: balanced
      type(scalar), intent(in) :: gain(:, :, :)
      type(call_context), intent(in) :: context
      type(linearization), intent(out), target :: self
      integer, intent(out) :: info
      real(dp), parameter :: widest_span = 2.0_dp**200
      integer :: i, j

      allocate (self%loop(p%n, p%n, p%r), self%a(p%n, p%n, p%r), stat=info)
      if (allocated(p%e) .and. .not. p%e_is_mild .and. info == 0) allocate (self%e, mold=p%e, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call closed_loop(p, gain, context, self%loop)
      do j = 1, p%r
         if (p%e_is_mild) then
            call multiply(context, p%inverse_e, self%loop(:, :, j), self%a(:, :, j), "CC")
         else
            call adjoint_copy(self%loop(:, :, j), self%a(:, :, j), .true.)
         end if
         if (allocated(self%e)) call adjoint_copy(p%e(:, :, j), self%e(:, :, j), .true.)
      end do
      if (maxval(balanced%states) > widest_span*minval(balanced%states) .and. .not. allocated(p%e)) then
         self%scales = balanced%states
         do concurrent(i=1:p%n, j=1:p%r)
            self%a(:, i, j) = self%a(:, i, j)*(self%scales(:, mod(j, p%r) + 1)/self%scales(i, j))
         end do
      end if
      call pose_lyapunov(self%a, p%discrete, self%adjoints, self%given, info, self%e)
   end subroutine linearize

   !> It fails with status_unstable unless the closed loop is stable, and would stay so if its entries were rounded.
   subroutine factor_if_stable(p, context, self, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(linearization), intent(inout), target :: self
      integer, intent(out) :: info
      type(verdict) :: finding
      logical :: looks_stable

      call factorize(self%factors, self%given, context, info)
      if (info == status_success) call check_stability(self%factors, self%given, p%discrete, .true., context, &
                                                       looks_stable, finding, info)
      if (info /= status_success) return
      self%pole = conjugate(finding%lambda)
      if (looks_stable) self%margin = margin_of(self%pole, p%discrete)
      if (p%discrete) self%margin = min(self%margin, 1.0_dp)
   end subroutine factor_if_stable

   !> d has a few digits, and `error` estimates its relative error.
   subroutine solve_linearized(self, e, context, d, error, info)
      type(linearization), intent(in), target :: self
      type(scalar), intent(in) :: e(self%given%n, self%given%n, self%given%r)
      type(call_context), intent(in) :: context
      type(scalar), intent(out) :: d(self%given%n, self%given%n, self%given%r)
      real(dp), intent(out) :: error
      integer, intent(out) :: info
      type(scalar), allocatable :: scaled_e(:, :, :)
      integer :: i, j

      if (.not. allocated(self%scales)) then
         call solve_roughly(self%factors, self%given, e, d, context, error, info)
         return
      end if
      allocate (scaled_e, mold=e, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      associate (s => self%scales, r => self%given%r)
         do concurrent(i=1:self%given%n, j=1:r)
            scaled_e(:, i, j) = e(:, i, j)*(s(:, mod(j, r) + 1)*s(i, mod(j, r) + 1))
         end do
         call solve_roughly(self%factors, self%given, scaled_e, d, context, error, info)
         do concurrent(i=1:self%given%n, j=1:r)
            d(:, i, j) = d(:, i, j)/(s(:, j)*s(i, j))
         end do
      end associate
   end subroutine solve_linearized

   subroutine apply(self, e, x, adjoint, context, info)
      class(step_solver), intent(in), target :: self
      type(scaled_vector), intent(in), target :: e
      type(scalar), intent(out), contiguous, target :: x(:)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      real(dp) :: error
      call solve_linearized(self%linear, e%v, context, x, error, info)
   end subroutine apply

   real(dp) function largest_norm(stack)
      type(scalar), intent(in) :: stack(:, :, :)
      integer :: j
      largest_norm = 0
      do j = 1, size(stack, 3)
         largest_norm = max(largest_norm, norm_of(stack(:, :, j)))
      end do
   end function largest_norm

   !> The largest |d_j| / |X_j|. An X_j that vanishes is measured by the rounding errors of the others, and of Q.
   real(dp) function relative_size(p, x, self, d)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: x(:, :, :), d(:, :, :)
      type(linearization), intent(in) :: self
      real(dp) :: floor, gain
      integer :: j

      gain = largest_norm(self%loop)
      if (p%discrete) gain = max(gain, 1.0_dp)**2
      if (allocated(p%e)) gain = gain*max(largest_norm(p%e), 1.0_dp)**2
      floor = max(eps*max(largest_norm(x), largest_norm(p%cost(:p%n, :p%n, :))/gain), tiny(eps))
      relative_size = maxval([(norm_of(d(:, :, j))/max(norm_of(x(:, :, j)), floor), j=1, p%r)])
   end function relative_size

   !> A screen by norms alone: whether a change of the gain is too small to bring a pole near the boundary.
   logical function is_harmless(p, self, shift)
      type(plant), intent(in) :: p
      type(linearization), intent(in) :: self
      type(scalar), intent(in) :: shift(:, :, :)
      real(dp) :: effect
      integer :: i, j

      is_harmless = .false.
      if (allocated(self%e) .or. allocated(self%scales)) return
      do j = 1, p%r
         effect = sum([(norm_of(p%ab(:, p%n + i:p%n + i, j))*norm_of(shift(i:i, :, j)), i=1, p%m)])
         if (p%e_is_mild) effect = effect*norm_of(p%inverse_e)
         if (.not. amplification_of(self%factors)*effect <= harmless_share*norm_of(self%a(:, :, j))) return
      end do
      is_harmless = .true.
   end function is_harmless

   !> The eigenvalues of the closed loop: of its pencil with E, or of its product over a period.
   subroutine find_poles(p, gain, context, poles, info)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: gain(:, :, :)
      type(call_context), intent(in) :: context
      type(scaled), intent(out) :: poles(:)
      integer, intent(out) :: info
      type(scalar), allocatable :: factors(:, :, :)
      integer, allocatable :: signs(:)

      allocate (signs(merge(2, p%r, allocated(p%e))), source=1, stat=info)
      if (info == 0) allocate (factors(p%n, p%n, size(signs)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call closed_loop(p, gain, context, factors(:, :, :p%r))
      if (allocated(p%e)) then
         factors(:, :, 2) = p%e(:, :, 1)
         signs(2) = -1
      end if
      call product_eigenvalues(factors, signs, poles, context, info)
   end subroutine find_poles

end module starsylv_closed_loop
