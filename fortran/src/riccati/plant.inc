!> The data of a Riccati equation, and changes of their units. With W = (Q, S; S^H, R) + the terms in X,
!>
!>    continuous:  A^H X E + E^H X A  beside Q,  and  E^H X B  beside S,
!>    discrete:    (A, B)^H X_j (A, B),  and  -E^H X_{j+1} E  beside Q,
!>
!> the equation is W11 - W12 W22^-1 W21 = 0, and the gain is W22^-1 W21. The steps of a period are stored against the
!> flow of time, so that the closed loop gives a periodic system in the usual order.
module starsylv_plant
   use starsylv_base, only: dp, eps, power_of_two, status_success, status_invalid_argument
   use starsylv_context, only: call_context
   use starsylv_riccati_finding, only: riccati_options, riccati_finding, not_finite, q_not_hermitian, r_not_hermitian, &
      e_singular, r_singular
   use starsylv_own_driver, only: abs1, peak, scale_by, zero, adjoint_of, hermitian_part, norm_of, is_singular
   implicit none (type, external)
   private
   public :: plant, units, read_plant, following, balanced_units, converted

   type :: plant
      integer :: n, m, r
      logical :: discrete
      type(scalar), allocatable :: ab(:, :, :)     !< (A, B)
      type(scalar), allocatable :: cost(:, :, :)   !< (Q, S; S^H, R)
      type(scalar), allocatable :: e(:, :, :)      !< unallocated for the identity
      real(dp), allocatable :: inputs(:, :)        !< the user's inputs are these multiples of ours
      integer :: cost_power = 0                    !< and the user's cost is 2**cost_power times ours
   end type plant

   !> Powers of two. The rows of (A, B) and E in step j are divided by rows(:, j), and the columns of A and E are
   !> multiplied by states(:, j + 1). Then X_j is multiplied by rows(:, j) on both sides.
   type :: units
      real(dp), allocatable :: rows(:, :), states(:, :)
   end type units

contains

   pure integer function following(p, j)
      type(plant), intent(in) :: p
      integer, intent(in) :: j
      following = mod(j, p%r) + 1
   end function following

   !> Checks the user's stacks, and scales the inputs and the cost to sizes near 1.
   subroutine read_plant(a, b, q, r, options, context, p, finding, info, e, s)
      type(scalar), intent(in) :: a(:, :, :), b(:, :, :), q(:, :, :), r(:, :, :)
      type(riccati_options), intent(in) :: options
      type(call_context), intent(in) :: context
      type(plant), intent(out) :: p
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(scalar), intent(in), optional :: e(:, :, :), s(:, :, :)
      integer :: n, j, k

      n = size(a, 1)
      p = plant(n, size(b, 2), size(a, 3), options%discrete)
      allocate (p%ab(n, n + p%m, p%r), p%cost(n + p%m, n + p%m, p%r), source=zero)
      if (present(e)) p%e = e
      info = status_invalid_argument
      do k = 1, p%r
         j = p%r + 1 - k
         p%ab(:, :n, j) = a(:, :, k)
         p%ab(:, n + 1:, j) = b(:, :, k)
         p%cost(:n, :n, j) = hermitian_part(q(:, :, k))
         p%cost(n + 1:, n + 1:, j) = hermitian_part(r(:, :, k))
         if (present(s)) p%cost(:n, n + 1:, j) = s(:, :, k)
         if (present(s)) p%cost(n + 1:, :n, j) = adjoint_of(s(:, :, k))
         finding = riccati_finding(first_fault(), k)
         if (finding%cause > 0) return
      end do
      info = status_success
      call scale_inputs(p)

   contains

      integer function first_fault() result(cause)
         cause = not_finite
         if (.not. peak(p%ab(:, :, j))/2 + peak(p%cost(:, :, j))/2 <= huge(eps)) return
         if (present(e)) then
            if (.not. peak(e(:, :, k)) <= huge(eps)) return
            cause = e_singular
            if (is_singular(context, e(:, :, k))) return
         end if
         cause = q_not_hermitian
         if (.not. is_near(q(:, :, k), p%cost(:n, :n, j))) return
         cause = r_not_hermitian
         if (.not. is_near(r(:, :, k), p%cost(n + 1:, n + 1:, j))) return
         cause = r_singular
         if (.not. p%discrete) then
            if (is_singular(context, p%cost(n + 1:, n + 1:, j))) return
         end if
         cause = 0
      end function first_fault

      logical function is_near(given, symmetrized)
         type(scalar), intent(in) :: given(:, :), symmetrized(:, :)
         is_near = norm_of(given - symmetrized) <= 100*options%rounding*norm_of(given)
      end function is_near

   end subroutine read_plant

   !> The weight of an input is its entry of R, and in discrete time also what one step of it costs through Q.
   subroutine scale_inputs(p)
      type(plant), intent(inout) :: p
      real(dp), allocatable :: masses(:)
      real(dp) :: weight, top
      integer :: n, i, j

      n = p%n
      top = maxval([(peak(p%cost(:n, :n, j)), j=1, p%r)])
      if (top == 0) top = maxval([(peak(p%cost(:, :, j)), j=1, p%r)])
      p%cost_power = exponent(top)
      masses = row_sizes_of_e(p)
      allocate (p%inputs(p%m, p%r))
      do j = 1, p%r
         call scale_by(p%cost(:, :, j), -p%cost_power)
      end do
      do j = 1, p%r
         associate (r => p%cost(n + 1:, n + 1:, j), q => p%cost(:n, :n, modulo(j - 2, p%r) + 1))
            do i = 1, p%m
               weight = sqrt(abs1(r(i, i)))
               if (p%discrete) weight = max(weight, weighted_size(p%ab(:, n + i, j)/masses, q))
               if (weight == 0) weight = sqrt(maxval(abs1(r(:, i))))
               if (weight == 0) weight = maxval(abs1(p%ab(:, n + i, j)))
               p%inputs(i, j) = power_of_two(-exponent(weight))
            end do
         end associate
         do i = 1, p%m
            p%ab(:, n + i, j) = p%ab(:, n + i, j)*p%inputs(i, j)
            p%cost(:, n + i, j) = p%cost(:, n + i, j)*p%inputs(i, j)
            p%cost(n + i, :, j) = p%cost(n + i, :, j)*p%inputs(i, j)
         end do
      end do
   end subroutine scale_inputs

   !> Powers of two. The diagonal is the measure if it can be, since that follows the units of the states too.
   function row_sizes_of_e(p) result(masses)
      type(plant), intent(in) :: p
      real(dp), allocatable :: masses(:)
      integer :: i

      allocate (masses(p%n), source=1.0_dp)
      if (.not. allocated(p%e)) return
      masses = [(abs1(p%e(i, i, 1)), i=1, p%n)]
      if (any(masses == 0)) masses = maxval(abs1(p%e(:, :, 1)), 2)
      masses = power_of_two(exponent(masses) - 1)
   end function row_sizes_of_e

   pure real(dp) function weighted_size(b, q)
      type(scalar), intent(in) :: b(:), q(:, :)
      integer :: i
      weighted_size = 0
      do i = 1, size(b)
         weighted_size = max(weighted_size, abs1(b(i))*sqrt(abs1(q(i, i))))
      end do
   end function weighted_size

   !> Units that balance the Hamiltonian matrix (A, B B^H; Q, -A^H) and keep its structure, after Benner. Unless
   !> `fully`, only the rows of E are scaled.
   type(units) function balanced_units(p, fully) result(u)
      type(plant), intent(in) :: p
      logical, intent(in) :: fully
      integer, parameter :: max_sweeps = 100
      real(dp), parameter :: settled = 0.1_dp, largest_unit = 1.0e120_dp
      real(dp), allocatable :: links(:, :, :), weights(:, :, :), reach(:, :), masses(:)
      real(dp) :: grows, shrinks, squares(2), step
      integer :: n, sweep, before, i, j
      logical :: moved

      n = p%n
      allocate (u%rows(n, p%r), u%states(n, p%r), source=1.0_dp)
      masses = row_sizes_of_e(p)
      links = abs1(p%ab(:, :n, :))
      weights = abs1(p%cost(:n, :n, :))
      reach = sum(abs1(p%ab(:, n + 1:, :)), 2)
      if (allocated(p%e)) then
         links(:, :, 1) = links(:, :, 1)/spread(masses, 2, n)
         reach(:, 1) = reach(:, 1)/masses
         links = links + abs1(p%e)/spread(spread(masses, 2, n), 3, 1)*typical_rate()
      end if
      do i = 1, n
         if (p%r == 1) links(i, i, 1) = 0
      end do
      moved = fully
      do sweep = 1, max_sweeps
         if (.not. moved) exit
         moved = .false.
         do j = 1, p%r
            before = modulo(j - 2, p%r) + 1
            do i = 1, n
               associate (d => u%states(i, j))
                  squares = [weights(i, i, before)*d*d, (reach(i, j)/d)**2]
                  grows = d*(sum(links(:, i, before)/u%states(:, before)) + sum(weights(:, i, before)*u%states(:, j)))
                  shrinks = sum(links(i, :, j)*u%states(:, following(p, j)))/d + squares(2)
                  if (min(grows, shrinks) == 0 .or. max(grows, shrinks) > huge(eps)) cycle
                  ! Newton's step for the logarithms: most terms are linear in d, and two are squares.
                  step = (log(shrinks) - log(grows))/(2 + squares(1)/grows + squares(2)/shrinks)
                  d = max(1/largest_unit, min(largest_unit, d*exp(step)))
               end associate
               moved = moved .or. abs(step) > settled
            end do
         end do
      end do
      u%states = power_of_two(exponent(u%states*sqrt(0.5_dp)))
      u%rows = u%states*spread(masses, 2, p%r)

   contains

      !> What makes E comparable with A.
      real(dp) function typical_rate()
         typical_rate = 1
         if (.not. p%discrete) typical_rate = maxval([(links(i, i, 1), i=1, n)])
      end function typical_rate

   end function balanced_units

   type(plant) function converted(p, u) result(c)
      type(plant), intent(in) :: p
      type(units), intent(in) :: u
      integer :: i, j

      c = p
      do j = 1, p%r
         associate (d => u%states(:, following(p, j)), reciprocals => 1/u%rows(:, j))
            do i = 1, p%n + p%m
               c%ab(:, i, j) = c%ab(:, i, j)*reciprocals
               c%cost(:p%n, i, j) = c%cost(:p%n, i, j)*d
               if (i > p%n) cycle
               c%ab(:, i, j) = c%ab(:, i, j)*d(i)
               c%cost(:, i, j) = c%cost(:, i, j)*d(i)
               if (allocated(c%e)) c%e(:, i, j) = c%e(:, i, j)*reciprocals*d(i)
            end do
         end associate
      end do
   end function converted

end module starsylv_plant
