!> Scaling of equations and unknowns by powers of two, so that no threshold is absolute and nothing overflows
!> on the way to a representable solution.
module starsylv_equilibration
   use starsylv_base, only: dp, int64, status_success, status_overflow, status_invalid_argument
   use starsylv_scaled, only: scaled, relative_to, is_zero
   use starsylv_scalar, only: narrow, peak, scale_by
   use starsylv_system, only: triangular_system
   implicit none (type, external)
   private
   public :: equilibration, allocate_equilibration, scale_equations, scale_unknowns, set_weights
   public :: load_scaled, unscale

   !> The given equation k is  weights(1, k) A_k X_k B_k - weights(2, k) C_k X_{k+1} D_k = E_k  in terms of
   !> the stored matrices. It is divided by 2**equations(k), and solved for X_k / 2**unknowns(k).
   type :: equilibration
      type(scaled), allocatable :: weights(:, :)
      real(dp), allocatable :: norms(:, :)   !< estimates for A_k, B_k, C_k, D_k
      integer, allocatable :: equations(:), unknowns(:)
   end type equilibration

contains

   subroutine allocate_equilibration(scaling, r, failure)
      type(equilibration), intent(out) :: scaling
      integer, intent(in) :: r
      integer, intent(out) :: failure
      allocate (scaling%weights(2, r), scaling%norms(4, r), scaling%equations(r), scaling%unknowns(r), stat=failure)
      if (failure /= 0) return
      scaling%norms = 1
      scaling%unknowns = 0
   end subroutine allocate_equilibration

   !> log2 of the norm of a term, rounded up; very small for a term that is zero.
   pure integer function term_power(scaling, term, k)
      type(equilibration), intent(in) :: scaling
      integer, intent(in) :: term, k
      term_power = -100000
      if (is_zero(scaling%weights(term, k))) return
      term_power = int(scaling%weights(term, k)%exponent) + &
                   exponent(abs(scaling%weights(term, k)%mantissa)*product(scaling%norms(2*term - 1:2*term, k)))
   end function term_power

   !> Gives the larger term of each equation a norm near 1.
   pure subroutine scale_equations(scaling)
      type(equilibration), intent(inout) :: scaling
      integer :: k, r

      r = size(scaling%equations)
      do k = 1, r
         scaling%equations(k) = max(term_power(scaling, 1, k) + scaling%unknowns(k), &
                                    term_power(scaling, 2, k) + scaling%unknowns(mod(k, r) + 1))
         if (all(is_zero(scaling%weights(:, k)))) scaling%equations(k) = 0
      end do
   end subroutine scale_equations

   !> Scales the unknowns so that the ratio of the two terms is the same in every equation, or 1 if some term
   !> is zero. `changed` is false, and nothing is done, if the scales are too close to matter or too far apart
   !> for one right-hand side to hold them.
   pure subroutine scale_unknowns(scaling, changed)
      type(equilibration), intent(inout) :: scaling
      logical, intent(out) :: changed
      real(dp) :: drift, level
      integer :: r, start, step, k

      r = size(scaling%equations)
      start = 0
      drift = 0
      do k = 1, r
         if (any(is_zero(scaling%weights(:, k)))) start = k
         drift = drift + real(term_power(scaling, 1, k) - term_power(scaling, 2, k), dp)/r
      end do
      if (start > 0) drift = 0
      level = 0
      do step = 1, r
         k = mod(start + step - 1, r) + 1
         scaling%unknowns(k) = nint(max(-1.0e6_dp, min(1.0e6_dp, level)))
         level = level + (term_power(scaling, 1, k) - term_power(scaling, 2, k)) - drift
         if (any(is_zero(scaling%weights(:, k)))) level = 0
      end do
      step = maxval(scaling%unknowns) - minval(scaling%unknowns)
      changed = step > 4 .and. step < 2200
      if (.not. changed) scaling%unknowns = 0
      call scale_equations(scaling)
   end subroutine scale_unknowns

   pure subroutine set_weights(system, scaling)
      type(triangular_system), intent(inout) :: system
      type(equilibration), intent(in) :: scaling
      integer :: k

      associate (rows => scaling%equations, columns => scaling%unknowns)
         do k = 1, system%r
            system%alpha(k) = narrow(relative_to(scaling%weights(1, k), int(rows(k) - columns(k), int64)))
            system%gamma(k) = narrow(relative_to(scaling%weights(2, k), &
                                                 int(rows(k) - columns(mod(k, system%r) + 1), int64)))
         end do
      end associate
   end subroutine set_weights

   !> x_k <- e_k / 2**(powers(k) + shift), with the shift that brings the largest entry near 1.
   subroutine load_scaled(e, powers, x, shift, info)
      type(scalar), intent(in) :: e(:, :, :)
      integer, intent(in) :: powers(:)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      integer, intent(out) :: shift, info
      real(dp) :: top
      integer :: k

      shift = -huge(0)
      info = status_invalid_argument
      do k = 1, size(e, 3)
         top = peak(e(:, :, k))
         if (.not. top <= huge(top)) return
         if (top > 0) shift = max(shift, exponent(top) - powers(k))
      end do
      if (shift == -huge(0)) shift = 0
      do k = 1, size(e, 3)
         x(:, :, k) = e(:, :, k)
         call scale_by(x(:, :, k), -powers(k) - shift)
      end do
      info = status_success
   end subroutine load_scaled

   !> x_k <- x_k 2**(powers(k) + shift). It fails if an entry overflows, or if all of them underflow to zero.
   !> `growth` is the largest entry before.
   subroutine unscale(x, powers, shift, growth, info)
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      integer, intent(in) :: powers(:), shift
      real(dp), intent(out) :: growth
      integer, intent(out) :: info
      real(dp) :: top
      integer :: k, highest

      growth = 0
      highest = -huge(0)
      do k = 1, size(x, 3)
         top = peak(x(:, :, k))
         if (.not. top <= huge(top)) then
            growth = huge(top)
            highest = huge(0)
         else if (top > 0) then
            growth = max(growth, top)
            highest = max(highest, exponent(top) + powers(k) + shift)
            call scale_by(x(:, :, k), powers(k) + shift)
         end if
      end do
      info = status_success
      if (growth > 0 .and. (highest > maxexponent(top) .or. highest <= minexponent(top) - digits(top))) then
         info = status_overflow
      end if
   end subroutine unscale

end module starsylv_equilibration
