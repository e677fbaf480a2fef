!> The units in which a X + b X (c x ... x c) is balanced. They are powers of two.
module starsylv_power_units
   use starsylv_base, only: dp, power_of_two, status_success, status_out_of_memory
   use starsylv_scalar, only: abs1
   use starsylv_own_driver, only: norm_of
   use starsylv_power_operator, only: power_operator
   use starsylv_model_units, only: even_out_sums, balance_gently
   implicit none (type, external)
   private
   public :: power_units, find_units, rescale

   type :: power_units
      real(dp), allocatable :: rows(:), units(:)   !< a and b become diag(rows) a diag(units),
      real(dp), allocatable :: states(:)           !< and c becomes diag(states)^-1 c diag(states)
      real(dp) :: gain = 1                         !< about the size of the power then
   end type power_units

contains

   !> `units`, if known, are a good start, and `states` are taken as they are.
   subroutine find_units(self, given, info, units, states)
      type(power_units), intent(out) :: self
      class(power_operator), intent(in) :: given
      integer, intent(out) :: info
      real(dp), intent(in), optional :: units(:), states(:)
      real(dp), parameter :: loosely = 2
      type(scalar), allocatable :: c(:, :)
      real(dp), allocatable :: sizes(:, :)
      integer :: n, m, j

      n = size(given%a, 1)
      m = size(given%c, 1)
      allocate (self%rows(n), self%units(n), self%states(m), sizes(n, n), c(m, m), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      if (present(states)) self%states(:) = states
      if (.not. present(states)) call balance_gently(given%c, self%states, info)
      if (info /= status_success) return
      c(:, :) = given%c
      call rescale(1/self%states, c, self%states)
      self%gain = power_of_two(exponent(max((norm_of(c)/sqrt(real(m, dp)))**given%order, 1.0e-100_dp)))
      sizes(:, :) = abs1(given%a)
      do j = 1, size(given%forward)
         sizes(:, given%forward(j)) = sizes(:, given%forward(j)) + self%gain*abs1(given%b(:, j))
      end do
      self%units(:) = 1
      if (present(units)) self%units(:) = units
      call even_out_sums(sizes, loosely, self%rows, self%units)
   end subroutine find_units

   !> a <- diag(rows) a diag(columns)
   pure subroutine rescale(rows, a, columns)
      real(dp), intent(in), contiguous :: rows(:), columns(:)
      type(scalar), intent(inout), contiguous :: a(:, :)
      integer :: j
      do j = 1, size(a, 2)
         a(:, j) = a(:, j)*(rows*columns(j))
      end do
   end subroutine rescale

end module starsylv_power_units
