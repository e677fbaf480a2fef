!> Changes of the units of the states of a plant, by powers of two.
module starsylv_plant_units
   use starsylv_base, only: dp, eps, power_of_two, status_out_of_memory, status_success
   use starsylv_context, only: call_context
   use starsylv_plant, only: plant, following, preceding, row_sizes_of_e
   use starsylv_scalar, only: abs1
   use starsylv_own_driver, only: multiply, make_hermitian
   implicit none (type, external)
   private
   public :: units, balance_plant, convert, restore_units, restore_e

   !> The rows of (A, B) and E in step j are divided by rows(:, j), and the columns of A and E are multiplied by
   !> states(:, j + 1). Then X_j is multiplied by rows(:, j) on both sides.
   type :: units
      real(dp), allocatable :: rows(:, :), states(:, :)
   end type units

contains

   !> Units that balance the Hamiltonian matrix (A, B B^H; Q, -A^H) and keep its structure, after Benner. Unless
   !> `fully`, only the rows of E are scaled.
   subroutine balance_plant(p, fully, u, info)
      type(plant), intent(in) :: p
      logical, intent(in) :: fully
      type(units), intent(out) :: u
      integer, intent(out) :: info
      !> Along a chain of states the sweeps spread a change only slowly, and small steps add up. So those that follow
      !> the first few overshoot, and end only when their steps are far smaller.
      integer, parameter :: few_sweeps = 10, max_sweeps = 200
      real(dp), parameter :: overshoot = 1.7_dp
      real(dp), parameter :: settled = 0.1_dp, largest_unit = 1.0e120_dp
      real(dp), allocatable :: links(:, :, :), weights(:, :, :), reach(:, :), masses(:)
      real(dp) :: grows, shrinks, squares(2), step
      integer :: n, sweep, before, i, j
      logical :: moved

      n = p%n
      allocate (u%rows(n, p%r), u%states(n, p%r), source=1.0_dp, stat=info)
      if (info == 0) allocate (links(n, n, p%r), weights(n, n, p%r), reach(n, p%r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      masses = row_sizes_of_e(p)
      links(:, :, :) = abs1(p%ab(:, :n, :))
      weights(:, :, :) = abs1(p%cost(:n, :n, :))
      reach(:, :) = 0
      do i = 1, p%m
         reach(:, :) = reach + abs1(p%ab(:, n + i, :))
      end do
      if (allocated(p%e)) call add_masses()
      do i = 1, n
         if (p%r == 1) links(i, i, 1) = 0
      end do
      moved = fully
      do sweep = 1, max_sweeps
         if (.not. moved) exit
         moved = .false.
         do j = 1, p%r
            before = preceding(p, j)
            do i = 1, n
               associate (d => u%states(i, j))
                  squares = [weights(i, i, before)*d*d, (reach(i, j)/d)**2]
                  grows = d*(sum(links(:, i, before)/u%states(:, before)) + sum(weights(:, i, before)*u%states(:, j)))
                  shrinks = sum(links(i, :, j)*u%states(:, following(p, j)))/d + squares(2)
                  if (min(grows, shrinks) == 0 .or. max(grows, shrinks) > huge(eps)) cycle
                  ! Newton's step for the logarithms: most terms are linear in d, and two are squares.
                  step = (log(shrinks) - log(grows))/(2 + squares(1)/grows + squares(2)/shrinks)
                  if (sweep > few_sweeps) step = overshoot*step
                  d = max(1/largest_unit, min(largest_unit, d*exp(step)))
               end associate
               moved = moved .or. abs(step) > merge(settled/n, settled, sweep > few_sweeps)
            end do
         end do
      end do
      u%states(:, :) = power_of_two(exponent(u%states*sqrt(0.5_dp)))
      do j = 1, p%r
         u%rows(:, j) = u%states(:, j)*masses
      end do

   contains

      !> A typical rate makes E comparable with A.
      subroutine add_masses()
         real(dp) :: rate
         rate = 1
         if (.not. p%discrete) rate = maxval([(links(i, i, 1)/masses(i), i=1, n)])
         reach(:, 1) = reach(:, 1)/masses
         do i = 1, n
            links(:, i, 1) = (links(:, i, 1) + rate*abs1(p%e(:, i, 1)))/masses
         end do
      end subroutine add_masses

   end subroutine balance_plant

   subroutine convert(p, u)
      type(plant), intent(inout) :: p
      type(units), intent(in) :: u
      integer :: i, j

      do j = 1, p%r
         associate (d => u%states(:, following(p, j)), reciprocals => 1/u%rows(:, j))
            do i = 1, p%n + p%m
               p%ab(:, i, j) = p%ab(:, i, j)*reciprocals
               p%cost(:p%n, i, j) = p%cost(:p%n, i, j)*d
               if (i > p%n) cycle
               p%ab(:, i, j) = p%ab(:, i, j)*d(i)
               p%cost(:, i, j) = p%cost(:, i, j)*d(i)
               if (allocated(p%e)) p%e(:, i, j) = p%e(:, i, j)*reciprocals*d(i)
            end do
         end associate
      end do
   end subroutine convert

   !> Takes the solution and the gain of the converted plant to those of the plant.
   pure subroutine restore_units(u, x, gain)
      type(units), intent(in) :: u
      type(scalar), intent(inout) :: x(:, :, :), gain(:, :, :)
      integer :: i, j

      do j = 1, size(x, 3)
         do i = 1, size(x, 1)
            x(:, i, j) = x(:, i, j)/u%rows(:, j)/u%rows(i, j)
            gain(:, i, j) = gain(:, i, j)/u%states(i, mod(j, size(x, 3)) + 1)
         end do
      end do
   end subroutine restore_units

   !> x <- E^-H x E^-1, if there is an E.
   subroutine restore_e(p, x, context, info)
      type(plant), intent(in) :: p
      type(scalar), intent(inout) :: x(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), allocatable :: half(:, :)

      if (info /= status_success .or. .not. allocated(p%e)) return
      allocate (half(p%n, p%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call multiply(context, x(:, :, 1), p%inverse_e, half)
      call multiply(context, p%inverse_e, half, x(:, :, 1), "CN")
      call make_hermitian(x(:, :, 1), 1)
   end subroutine restore_e

end module starsylv_plant_units
