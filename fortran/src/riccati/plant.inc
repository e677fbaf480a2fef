!> The data of a Riccati equation. With W = (Q, S; S^H, R) + the terms in X,
!>
!>    continuous:  A^H X E + E^H X A  beside Q,  and  E^H X B  beside S,
!>    discrete:    (A, B)^H X_j (A, B),  and  -E^H X_{j+1} E  beside Q,
!>
!> the equation is W11 - W12 W22^-1 W21 = 0, and the gain is W22^-1 W21. W22 is called the weight. The steps of a period
!> are stored against the flow of time, so that the closed loop gives a periodic system in the usual order: step j
!> takes the states of X_{j+1} to those of X_j.
module starsylv_plant
   use starsylv_base, only: dp, eps, power_of_two, status_out_of_memory, status_success, status_invalid_argument
   use starsylv_context, only: call_context
   use starsylv_riccati_finding, only: riccati_options, riccati_finding, no_fault, not_finite, q_not_hermitian, &
      r_not_hermitian, e_singular, r_singular
   use starsylv_scalar, only: abs1, abs2, conj, peak, scale_by, adjoint_copy, zero, one
   use starsylv_own_driver, only: make_hermitian, multiply, invert, singular_condition, is_scalar_matrix, whole
   implicit none (type, external)
   private
   public :: plant, input_units, allocate_plant, copy_plant, read_plant, remove_e, following, preceding, closed_loop
   public :: row_sizes_of_e

   type :: plant
      integer :: n = 0, m = 0, r = 0
      logical :: discrete = .true.
      logical :: r_is_singular = .false.           !< to working precision, at some step
      type(scalar), allocatable :: ab(:, :, :)     !< (A, B)
      type(scalar), allocatable :: cost(:, :, :)   !< (Q, S; S^H, R)
      type(scalar), allocatable :: e(:, :, :)      !< unallocated for the identity. It is only for r = 1.
      type(scalar), allocatable :: inverse_e(:, :)
      logical :: e_is_mild = .false.               !< whether E is so well-conditioned that Newton's steps may invert it
      real(dp) :: blur = 0                         !< for computed data: their errors, beside their largest entry
   end type plant

   !> How the plant differs from the user's.
   type :: input_units
      real(dp), allocatable :: inputs(:, :)   !< the user's inputs are these multiples of ours
      integer :: cost_power = 0               !< and the user's cost is 2**cost_power times ours
   end type input_units

   real(dp), parameter :: mild_condition = 1.0e4_dp

contains

   pure integer function following(p, j)
      type(plant), intent(in) :: p
      integer, intent(in) :: j
      following = mod(j, p%r) + 1
   end function following

   pure integer function preceding(p, j)
      type(plant), intent(in) :: p
      integer, intent(in) :: j
      preceding = modulo(j - 2, p%r) + 1
   end function preceding

   !> A plant of zeros with n states and without E, and otherwise like `model`.
   subroutine allocate_plant(model, n, p, info)
      type(plant), intent(in) :: model
      integer, intent(in) :: n
      type(plant), intent(out) :: p
      integer, intent(out) :: info
      p = plant(n, model%m, model%r, model%discrete, model%r_is_singular, blur=model%blur)
      allocate (p%ab(n, n + p%m, p%r), p%cost(n + p%m, n + p%m, p%r), source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
   end subroutine allocate_plant

   !> The copy has no inverse of E.
   subroutine copy_plant(p, copy, info)
      type(plant), intent(in) :: p
      type(plant), intent(out) :: copy
      integer, intent(out) :: info

      call allocate_plant(p, p%n, copy, info)
      if (allocated(p%e) .and. info == status_success) allocate (copy%e, source=p%e, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      copy%ab(:, :, :) = p%ab
      copy%cost(:, :, :) = p%cost
   end subroutine copy_plant

   !> The plant with E^-1 A and E^-1 B. It has the same gain, and the solution E^H X E.
   subroutine remove_e(p, context, standard, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(plant), intent(out) :: standard
      integer, intent(out) :: info
      call copy_plant(p, standard, info)
      if (info /= status_success .or. .not. allocated(p%e)) return
      call multiply(context, p%inverse_e, p%ab(:, :, 1), standard%ab(:, :, 1))
      deallocate (standard%e)
   end subroutine remove_e

   !> A - B K
   subroutine closed_loop(p, gain, context, loop)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: gain(:, :, :)
      type(call_context), intent(in) :: context
      type(scalar), intent(out) :: loop(:, :, :)
      integer :: j
      do j = 1, p%r
         loop(:, :, j) = p%ab(:, :p%n, j)
         call multiply(context, p%ab(:, p%n + 1:, j), gain(:, :, j), loop(:, :, j), add=-one)
      end do
   end subroutine closed_loop

   !> Checks the user's stacks, and scales the inputs and the cost to sizes near 1. A filter becomes the regulator of
   !> the adjoint plant, whose time runs the other way.
   subroutine read_plant(a, b, q, r, options, context, p, scales, finding, info, e, s)
      type(scalar), intent(in) :: a(:, :, :), b(:, :, :), q(:, :, :), r(:, :, :)
      type(riccati_options), intent(in) :: options
      type(call_context), intent(in) :: context
      type(plant), intent(out) :: p
      type(input_units), intent(out) :: scales
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(scalar), intent(in), optional :: e(:, :, :), s(:, :, :)
      type(scalar), allocatable :: inverse_r(:, :)
      integer :: n, j, k

      n = size(a, 1)
      call allocate_plant(plant(m=size(r, 1), r=size(a, 3), discrete=options%discrete), n, p, info)
      if (info == status_success) allocate (inverse_r(p%m, p%m), scales%inputs(p%m, p%r), stat=info)
      if (present(e) .and. info == status_success) then
         if (e(1, 1, 1) /= 1 .or. .not. is_scalar_matrix(e(:, :, 1), whole)) then
            allocate (p%e(n, n, 1), p%inverse_e(n, n), stat=info)
         end if
      end if
      if (info /= 0) info = status_out_of_memory
      do k = 1, p%r
         if (info /= status_success) return
         j = merge(k, p%r + 1 - k, options%dual)
         call take(a(:, :, k), p%ab(:, :n, j))
         call take(b(:, :, k), p%ab(:, n + 1:, j))
         if (allocated(p%e)) call take(e(:, :, k), p%e(:, :, j))
         p%cost(:n, :n, j) = q(:, :, k)
         p%cost(n + 1:, n + 1:, j) = r(:, :, k)
         if (present(s)) p%cost(:n, n + 1:, j) = s(:, :, k)
         if (present(s)) call adjoint_copy(s(:, :, k), p%cost(n + 1:, :n, j), .true.)
         call check_step()
         if (finding%fault == no_fault) cycle
         finding%step = k
         if (info == status_success) info = status_invalid_argument
      end do
      if (info == status_success) call scale_inputs(p, scales)

   contains

      subroutine take(given, stored)
         type(scalar), intent(in) :: given(:, :)
         type(scalar), intent(out) :: stored(:, :)
         if (options%dual) then
            call adjoint_copy(given, stored, .true.)
         else
            stored = given
         end if
      end subroutine take

      subroutine check_step()
         real(dp) :: condition

         finding%fault = not_finite
         if (.not. peak(p%ab(:, :, j))/2 + peak(p%cost(:, :, j))/2 <= huge(eps)) return
         if (allocated(p%e)) then
            if (.not. peak(p%e(:, :, j)) <= huge(eps)) return
            finding%fault = e_singular
            call invert(context, p%e(:, :, j), p%inverse_e, mild_condition, condition, info)
            if (condition >= singular_condition) return
            p%e_is_mild = condition <= mild_condition
         end if
         finding%fault = q_not_hermitian
         if (.not. is_nearly_hermitian(q(:, :, k), 100*options%rounding)) return
         finding%fault = r_not_hermitian
         if (.not. is_nearly_hermitian(r(:, :, k), 100*options%rounding)) return
         call make_hermitian(p%cost(:, :, j), 1)
         finding%fault = r_singular
         if (.not. p%r_is_singular) then
            call invert(context, p%cost(n + 1:, n + 1:, j), inverse_r, singular_condition, condition, info)
            p%r_is_singular = condition >= singular_condition
         end if
         if (info /= status_success .or. (p%r_is_singular .and. .not. p%discrete)) return
         finding%fault = no_fault
      end subroutine check_step

   end subroutine read_plant

   !> Whether the skew part of a is at most `tolerance` times a, in the Frobenius norm.
   logical function is_nearly_hermitian(a, tolerance)
      type(scalar), intent(in) :: a(:, :)
      real(dp), intent(in) :: tolerance
      real(dp) :: unit, skew, total
      integer :: j

      unit = power_of_two(-exponent(peak(a)))
      skew = 0
      total = 0
      do j = 1, size(a, 1)
         skew = skew + sum(abs2(unit*a(:j, j) - unit*conj(a(j, :j))))/2
         total = total + sum(abs2(unit*a(:, j)))
      end do
      is_nearly_hermitian = skew <= tolerance**2*total
   end function is_nearly_hermitian

   !> The weight of an input is its entry of R, and in discrete time also what one step of it costs through Q.
   subroutine scale_inputs(p, scales)
      type(plant), intent(inout) :: p
      type(input_units), intent(inout) :: scales
      real(dp), allocatable :: masses(:)
      real(dp) :: weight, top
      integer :: n, i, j

      n = p%n
      top = maxval([(peak(p%cost(:n, :n, j)), j=1, p%r)])
      if (top == 0) top = maxval([(peak(p%cost(:, :, j)), j=1, p%r)])
      scales%cost_power = exponent(top)
      allocate (masses, source=row_sizes_of_e(p))
      do j = 1, p%r
         call scale_by(p%cost(:, :, j), -scales%cost_power)
      end do
      do j = 1, p%r
         associate (r => p%cost(n + 1:, n + 1:, j), q => p%cost(:n, :n, preceding(p, j)), inputs => scales%inputs(:, j))
            do i = 1, p%m
               weight = sqrt(abs1(r(i, i)))
               if (p%discrete) weight = max(weight, weighted_size(p%ab(:, n + i, j), masses, q))
               if (weight == 0) weight = sqrt(maxval(abs1(r(:, i))))
               if (weight == 0) weight = maxval(abs1(p%ab(:, n + i, j)))
               inputs(i) = power_of_two(-exponent(weight))
            end do
            do i = 1, p%m
               p%ab(:, n + i, j) = p%ab(:, n + i, j)*inputs(i)
               p%cost(:, n + i, j) = p%cost(:, n + i, j)*inputs(i)
               p%cost(n + i, :, j) = p%cost(n + i, :, j)*inputs(i)
            end do
         end associate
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
      if (any(masses == 0)) masses = [(maxval(abs1(p%e(i, :, 1))), i=1, p%n)]
      masses = power_of_two(exponent(masses) - 1)
   end function row_sizes_of_e

   pure real(dp) function weighted_size(b, masses, q)
      type(scalar), intent(in) :: b(:), q(:, :)
      real(dp), intent(in) :: masses(:)
      integer :: i
      weighted_size = 0
      do i = 1, size(b)
         weighted_size = max(weighted_size, abs1(b(i))/masses(i)*sqrt(abs1(q(i, i))))
      end do
   end function weighted_size

end module starsylv_plant
