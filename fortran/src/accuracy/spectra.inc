!> The spectra of the paper's formal products, and the pair of eigenvalues nearest to its forbidden cases.
!>
!> Without a star these are lambda = eig(C_r^-1 A_r ... C_1^-1 A_1) and mu = eig(D_r B_r^-1 ... D_1 B_1^-1), and
!> lambda_i = mu_j is forbidden. With a star there is one product, and lambda_i conj(lambda_j) = 1 is forbidden
!> for H; for T, lambda_i lambda_j = 1 with i /= j, and lambda_i = 1.
!>
!> Each case reads z = 1 for a ratio z of two products of diagonal entries. A relative change delta in the
!> factors moves each product by delta times the sum of norm / |entry|. The gap of a pair is the delta that
!> makes z = 1, to first order; entries count as at least eps * norm, which makes it work for 0 and infinity.
module starsylv_spectra
   use starsylv_base, only: dp, int64, eps, power_of_two, star_none, star_adjoint, status_success, &
      status_out_of_memory, star_transpose
   use starsylv_scaled, only: scaled, multiply_by, conjugate, is_zero, to_complex, operator(*), operator(/), &
      operator(-)
   use starsylv_verdict, only: verdict
   use starsylv_scalar, only: abs1, widen, zero, one, conj_if
   use starsylv_eigenvalues, only: pair_eigenvalues
   use starsylv_system, only: stack_view, triangular_system
   use starsylv_equilibration, only: equilibration
   implicit none (type, external)
   private
   public :: find_spectra, find_determinant

   !> A product of diagonal entries: its nonzero ones, log2 of what raising the small ones adds, and the sum.
   type :: diagonal_product
      type(scaled) :: nonzero
      logical :: vanishes = .false.
      integer(int64) :: lift = 0
      real(dp) :: sensitivity = 1
   end type diagonal_product

   !> A ratio of two such products: as it is, and with the small entries raised.
   type :: ratio
      type(scaled) :: exact, raised
      real(dp) :: above, below   !< the sensitivities
      type(scaled) :: numerator = scaled(), denominator = scaled()
   end type ratio

contains

   !> Fills in the nearest pair of `finding`, and the spectra if asked. The products of the weights' left and
   !> right parts are `scales`. With `squared`, each product goes twice round the cycle, as conj makes it.
   !> If the system has `failed` its verdict, the pair is the one that is most to blame.
   subroutine find_spectra(system, scaling, scales, star, squared, failed, finding, info, lambda, mu)
      type(triangular_system), intent(in) :: system
      type(equilibration), intent(in) :: scaling
      type(scaled), intent(in) :: scales(2)
      integer, intent(in) :: star
      logical, intent(in) :: squared, failed
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(scaled), intent(out), optional :: lambda(:), mu(:)
      type(ratio), allocatable :: left(:), right(:)

      call find_ratios(system, scaling, scales, star, left, right, info)
      if (info /= status_success) return
      if (squared) then
         left = times(left, left)
         right = times(right, right)
      end if
      call find_nearest(left, right, star, failed, finding)
      if (star == star_none) right%exact = scaled()/right%exact
      finding%lambda = left(finding%i)%exact
      finding%mu = right(finding%j)%exact
      if (present(lambda)) lambda = left%exact
      if (present(mu)) mu = right%exact
   end subroutine find_spectra

   subroutine find_ratios(system, scaling, scales, star, left, right, info)
      type(triangular_system), intent(in) :: system
      type(equilibration), intent(in) :: scaling
      type(scaled), intent(in) :: scales(2)
      integer, intent(in) :: star
      type(ratio), allocatable, intent(out) :: left(:), right(:)
      integer, intent(out) :: info
      type(scaled) :: other

      allocate (left(system%m), right(system%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      if (star == star_none) then
         call side_ratios(system, scaling, [.true., .false.], .false., scales(1), left, info)
         if (info == status_success) then
            call side_ratios(system, scaling, [.false., .true.], .false., scales(2), right, info)
         end if
      else
         other = scales(2)
         if (star == star_adjoint) other = conjugate(other)
         call side_ratios(system, scaling, [.true., .true.], star == star_adjoint, scales(1)*other, left, info)
         right = left
      end if
   end subroutine find_ratios

   !> The product of the pivots p - q of all cyclic systems, where z = p / q. In one of them, so many bits have
   !> `cancelled`; if they nearly all have, the product is 0.
   subroutine find_determinant(system, scaling, determinant, cancelled, info)
      type(triangular_system), intent(in) :: system
      type(equilibration), intent(in) :: scaling
      type(scaled), intent(out) :: determinant
      integer, intent(out) :: cancelled, info
      integer, parameter :: nearly_all = 40
      type(ratio), allocatable :: left(:), right(:)
      type(scaled) :: p, q, pivot
      integer :: i, j, k

      cancelled = 0
      call find_ratios(system, scaling, [p, q], system%star, left, right, info)
      if (info /= status_success) return
      do k = 1, system%r
         call multiply_by(p, widen(system%alpha(k)))
         call multiply_by(q, widen(system%gamma(k)))
      end do
      left%numerator = left%numerator*p
      left%denominator = left%denominator*q
      if (system%star /= star_none) right = left
      if (system%star == star_adjoint) right%numerator = conjugate(right%numerator)
      if (system%star == star_adjoint) right%denominator = conjugate(right%denominator)
      do j = 1, size(right)
         do i = 1, size(left)
            if (system%star == star_transpose .and. i > j) exit
            p = left(i)%numerator
            q = left(i)%denominator
            if (system%star /= star_transpose .or. i /= j) then
               p = p*right(j)%numerator
               q = q*right(j)%denominator
            end if
            pivot = p - q
            if (.not. (is_zero(pivot) .or. is_zero(p))) then
               cancelled = max(cancelled, int(max(0_int64, p%exponent - pivot%exponent)))
            end if
            if (cancelled > nearly_all) pivot%mantissa = 0
            determinant = determinant*pivot
         end do
      end do
   end subroutine find_determinant

   elemental type(ratio) function times(x, y)
      type(ratio), intent(in) :: x, y
      times = ratio(x%exact*y%exact, x%raised*y%raised, x%above + y%above, x%below + y%below)
   end function times

   !> The eigenvalues of factor times the product of C_k^-1 A_k (side 1), of D_k^-star B_k^star (side 2), or both.
   subroutine side_ratios(system, scaling, sides, conjugated, factor, ratios, info)
      type(triangular_system), intent(in) :: system
      type(equilibration), intent(in) :: scaling
      logical, intent(in) :: sides(2), conjugated
      type(scaled), intent(in) :: factor
      type(ratio), intent(out) :: ratios(:)
      integer, intent(out) :: info
      type(diagonal_product), allocatable :: products(:, :)
      type(scalar), allocatable :: blocks(:, :, :, :)
      integer, allocatable :: signs(:), pairs(:)
      type(scaled) :: raised_factor
      integer :: i, k, p

      allocate (products(size(ratios), 2), pairs(size(ratios)), signs(4*system%r), stat=info)
      if (info == 0) then
         pairs = 0
         do i = 1, size(ratios)
            if (sides(1)) pairs(i) = merge(1, 0, system%row_pair(i))
            if (sides(2)) pairs(i) = merge(1, 0, system%column_pair(i))
         end do
         allocate (blocks(2, 2, 4*system%r, sum(pairs)), stat=info)
      end if
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      p = 0
      if (sides(2)) then
         do k = system%r, 1, -1
            call include_factor(system%d, scaling%norms(4, k), 2, .true.)
            call include_factor(system%b, scaling%norms(2, k), 1, .true.)
         end do
      end if
      if (sides(1)) then
         do k = system%r, 1, -1
            call include_factor(system%c, scaling%norms(3, k), 2, .false.)
            call include_factor(system%a, scaling%norms(1, k), 1, .false.)
         end do
      end if
      do i = 1, size(ratios)
         ratios(i) = quotient(products(i, 1), products(i, 2))
      end do
      k = 0
      do i = 1, size(ratios)
         if (pairs(i) == 0) cycle
         k = k + 1
         ratios(i:i + 1)%exact = pair_eigenvalues(blocks(:, :, :p, k), signs(:p))
         ratios(i:i + 1)%raised = finite_stand_in(ratios(i:i + 1)%exact)
         ratios(i:i + 1)%numerator = ratios(i:i + 1)%raised*ratios(i:i + 1)%denominator
      end do
      raised_factor = finite_stand_in(factor)
      ratios%exact = ratios%exact*factor
      ratios%raised = ratios%raised*raised_factor

   contains

      subroutine include_factor(a, norm, level, transposed)
         type(stack_view), intent(in) :: a
         real(dp), intent(in) :: norm
         integer, intent(in) :: level   ! 1 for the numerator, 2 for the denominator
         logical, intent(in) :: transposed
         type(scalar) :: b(2, 2)
         integer :: i, found

         if (a%slot(k) == 0) return
         p = p + 1
         signs(p) = 3 - 2*level
         found = 0
         i = 1
         do while (i <= size(ratios))
            if (pairs(i) == 0) then
               associate (item => a%v(i, i, a%slot(k)))
                  call include_entry(products(i, level), conj_if(item, transposed .and. conjugated), norm)
               end associate
            else
               b = a%v(i:i + 1, i:i + 1, a%slot(k))
               found = found + 1
               if (transposed) b = transpose(b)
               blocks(:, :, p, found) = b
               call include_entry(products(i:i + 1, level), one*sqrt(abs(b(1, 1)*b(2, 2) - b(1, 2)*b(2, 1))), norm)
            end if
            i = i + 1 + pairs(i)
         end do
      end subroutine include_factor

   end subroutine side_ratios

   elemental subroutine include_entry(p, t, norm)
      type(diagonal_product), intent(inout) :: p
      type(scalar), intent(in) :: t
      real(dp), intent(in) :: norm

      p%sensitivity = p%sensitivity + norm/max(abs1(t), eps*norm)
      if (t /= zero) call multiply_by(p%nonzero, widen(t))
      if (abs1(t) >= eps*norm) return
      p%vanishes = p%vanishes .or. t == zero
      p%lift = p%lift + (exponent(eps*norm) - exponent(abs1(t)))
   end subroutine include_entry

   pure type(ratio) function quotient(p, q)
      type(diagonal_product), intent(in) :: p, q
      type(scaled) :: value

      value = p%nonzero/q%nonzero
      quotient = ratio(value, value, p%sensitivity, q%sensitivity, p%nonzero, q%nonzero)
      if (p%vanishes) quotient%numerator%mantissa = 0
      if (q%vanishes) quotient%denominator%mantissa = 0
      quotient%raised%exponent = value%exponent + p%lift - q%lift
      quotient%exact = value*scaled(merge(0, 1, p%vanishes), merge(0, 1, q%vanishes), 0)
   end function quotient

   !> x, with zero and infinity replaced by numbers beyond any other.
   elemental type(scaled) function finite_stand_in(x) result(y)
      type(scaled), intent(in) :: x
      y = x
      if (is_zero(x)) y = scaled(0.5_dp, 1.0_dp, -2_int64**50)
      if (x%denominator == 0) y = scaled(0.5_dp, 1.0_dp, 2_int64**50)
   end function finite_stand_in

   !> The gap takes no account of ill-conditioned eigenvalues. But rounding splits a double one, and so hides that it
   !> offends. So in a system that has `failed`, a pair gains by the distance from one of its eigenvalues to the next,
   !> if that is small, and yet enough to account for its gap.
   pure subroutine find_nearest(left, right, star, failed, finding)
      type(ratio), intent(in) :: left(:), right(:)
      integer, intent(in) :: star
      logical, intent(in) :: failed
      type(verdict), intent(inout) :: finding
      real(dp), parameter :: nearly_multiple = 1.0e-4_dp
      type(ratio) :: other
      real(dp), allocatable :: splits(:)
      real(dp) :: best, gap, weight, split
      integer :: i, j

      best = huge(best)
      finding%i = 1
      finding%j = 1
      splits = spread(1.0_dp, 1, size(left))
      split = 1
      if (failed) splits = [(distance_to_next(left, i), i=1, size(left))]
      do j = 1, size(right)
         other = right(j)
         if (star == star_adjoint) other%raised = conjugate(other%raised)
         if (failed) split = distance_to_next(right, j)
         do i = 1, size(left)
            if (star /= star_none .and. i > j) exit
            if (i == j .and. star == star_transpose) other = ratio(scaled(), scaled(), 0, 0)
            gap = squared_gap(left(i), other)
            weight = min(splits(i), split)**2
            if (weight > nearly_multiple**2 .or. gap > 100*weight .or. gap <= eps**2) weight = 1
            if (gap*weight >= best) cycle
            best = gap*weight
            finding%i = i
            finding%j = j
            finding%gap = sqrt(gap)
            finding%is_multiple = weight < 1
         end do
      end do
   end subroutine find_nearest

   !> The relative distance from eigenvalue i to the nearest other one, or 1 if that is less.
   pure real(dp) function distance_to_next(values, i) result(distance)
      type(ratio), intent(in) :: values(:)
      integer, intent(in) :: i
      integer :: j
      distance = 1
      do j = 1, size(values)
         if (j == i .or. abs(values(j)%raised%exponent - values(i)%raised%exponent) > 1) cycle
         distance = min(distance, abs(to_complex(values(j)%raised/values(i)%raised) - 1))
      end do
   end function distance_to_next

   !> For z = x y. It is 0 if z is 0/0, and slightly more if it is 0 times infinity.
   pure real(dp) function squared_gap(x, y) result(gap)
      type(ratio), intent(in) :: x, y
      complex(dp) :: z

      if (x%exact%denominator*y%exact%denominator == 0 .and. (is_zero(x%exact) .or. is_zero(y%exact))) then
         gap = tiny(gap)
         if (x%exact%denominator == 0 .and. is_zero(x%exact)) gap = 0
         if (y%exact%denominator == 0 .and. is_zero(y%exact)) gap = 0
         return
      end if
      z = x%raised%mantissa*y%raised%mantissa* &
          power_of_two(int(max(-200_int64, min(200_int64, x%raised%exponent + y%raised%exponent))))
      gap = ((z%re - 1)**2 + z%im**2)/((z%re**2 + z%im**2)*(x%above + y%above)**2 + (x%below + y%below)**2)
   end function squared_gap

end module starsylv_spectra
