!> The periodic QZ algorithm in wide numbers, at its plainest: one rotation at a time. Nothing can underflow, so no
!> shift is ever lost. It is hundreds of times slower than qz.inc, and serves what double precision cannot resolve.
module starsylv_wide_qz
   use starsylv_base, only: dp, int64, row_basis, column_basis, status_out_of_memory, status_success, &
      status_no_convergence, status_cancelled
   use starsylv_context, only: call_context, interrupted
   use starsylv_scaled, only: scaled, to_scaled, to_complex, operator(*), operator(/), operator(+), operator(-)
   use starsylv_scalar, only: is_complex, narrow, fill_random, zero, one
   use starsylv_own_driver, only: quasi_factor
   use starsylv_wide_numbers, only: wide, to_wide, rounded, power_of, add_products, dot, conjugated, reciprocal, &
      reciprocal_root, digit_bits, max_length, zero_power, operator(+), operator(-), operator(*)
   implicit none (type, external)
   private
   public :: wide_schur, trusted_bits

   !> The first index of t and z runs over the digits. The factor `lead` is Hessenberg, and the product is read from
   !> there on: backwards if all factors are inverted, which gives its inverse.
   type :: wide_form
      integer :: length, lead
      integer :: first, last               !< the rows and columns that rotations must reach
      integer, allocatable :: signs(:)
      integer, allocatable :: floors(:)    !< for each factor, the power of the entries that are rounding errors
      type(scalar), allocatable :: t(:, :, :, :), z(:, :, :, :)
   end type wide_form

   integer, parameter :: exceptional_period = 10
   real(dp), parameter :: arbitrary = 0.6180339887_dp

contains

   !> Numbers of this length give a backward error so many bits below the norm of each factor.
   pure integer function trusted_bits(length)
      integer, intent(in) :: length
      trusted_bits = digit_bits*(length - length/8 - 3)
   end function trusted_bits

   !> The eigenvalues of a product. With z, also its Schur form, rounded.
   subroutine wide_schur(factors, signs, length, lambda, context, info, t, z)
      type(scalar), intent(in) :: factors(:, :, :)
      integer, intent(in) :: signs(:), length
      type(scaled), intent(out) :: lambda(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), intent(out), optional :: t(:, :, :), z(:, :, :)
      type(wide_form) :: form
      integer :: n, i, j, k

      n = size(factors, 1)
      form = wide_form(length, quasi_factor(signs), 1, n, signs)
      allocate (form%t(0:length, n, n, size(signs)), form%floors(size(signs)), stat=info)
      if (present(z) .and. info == 0) allocate (form%z, mold=form%t, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         do j = 1, n
            do i = 1, n
               call store(factors(i, j, k), form%t(:, i, j, k))
               if (present(z)) call store(merge(one, zero, i == j), form%z(:, i, j, k))
            end do
         end do
         form%floors(k) = maxval(power_of(form%t(0, :, :, k))) - trusted_bits(length)/digit_bits - 1
      end do
      call make_triangles(form, context)
      call restore_hessenberg(form, 1, n, context)
      call iterate(form, lambda, context, info)
      if (info /= status_success .or. .not. present(z)) return
      do k = 1, size(signs)
         do j = 1, n
            do i = 1, n
               t(i, j, k) = narrow(to_complex(rounded(loaded(form%t(:, i, j, k)))))
               z(i, j, k) = narrow(to_complex(rounded(loaded(form%z(:, i, j, k)))))
            end do
         end do
      end do
   end subroutine wide_schur

   pure subroutine store(x, digits)
      type(scalar), intent(in) :: x
      type(scalar), intent(out) :: digits(0:)
      type(wide) :: held
      held = to_wide(to_scaled(x), ubound(digits, 1))
      digits = held%digits(:held%length)
   end subroutine store

   pure type(wide) function loaded(digits)
      type(scalar), intent(in) :: digits(0:)
      loaded%length = ubound(digits, 1)
      loaded%digits(:loaded%length) = digits
   end function loaded

   pure type(wide) function at(form, i, j, k)
      type(wide_form), intent(in) :: form
      integer, intent(in) :: i, j, k
      at = loaded(form%t(:, i, j, k))
   end function at

   pure logical function vanishes(form, i, j, k)
      type(wide_form), intent(in) :: form
      integer, intent(in) :: i, j, k
      vanishes = power_of(form%t(0, i, j, k)) == zero_power
   end function vanishes

   pure subroutine drop_if_negligible(form, i, j, k)
      type(wide_form), intent(inout) :: form
      integer, intent(in) :: i, j, k
      if (power_of(form%t(0, i, j, k)) <= form%floors(k)) call store(zero, form%t(:, i, j, k))
   end subroutine drop_if_negligible

   !> The factor that acts in so many steps, if the lead acts last.
   pure integer function acting(form, step)
      type(wide_form), intent(in) :: form
      integer, intent(in) :: step
      acting = modulo(form%lead - form%signs(form%lead)*step - 1, size(form%signs)) + 1
   end function acting

   pure logical function is_inverted(form, k)
      type(wide_form), intent(in) :: form
      integer, intent(in) :: k
      is_inverted = form%signs(k) /= form%signs(form%lead)
   end function is_inverted

   !> Rotates the vectors j and j + 1 of a basis, so that the first takes the direction (a, b).
   subroutine turn(form, basis, j, a, b)
      type(wide_form), intent(inout) :: form
      integer, intent(in) :: basis, j
      type(wide), intent(in) :: a, b
      type(wide) :: g(2, 2), conjugate(2, 2)
      integer :: side, i, k

      if (power_of(b%digits(0)) == zero_power) return
      g(:, 1) = reciprocal_root(dot(a, conjugated(a), b, conjugated(b)))
      g(1, 1) = g(1, 1)*a
      g(2, 1) = g(2, 1)*b
      g(1, 2) = -conjugated(g(2, 1))
      g(2, 2) = conjugated(g(1, 1))
      conjugate = conjugated(g)
      do side = 1, min(2, size(form%signs))
         k = modulo(basis - side, size(form%signs)) + 1
         do i = form%first, form%last
            if (row_basis(form%signs, k) == basis) call rotate(conjugate, form%t(:, j, i, k), form%t(:, j + 1, i, k))
         end do
         do i = form%first, form%last
            if (column_basis(form%signs, k) == basis) call rotate(g, form%t(:, i, j, k), form%t(:, i, j + 1, k))
         end do
      end do
      if (.not. allocated(form%z)) return
      do i = form%first, form%last
         call rotate(g, form%z(:, i, j, basis), form%z(:, i, j + 1, basis))
      end do
   end subroutine turn

   !> (x, y) <- (x, y) g
   pure subroutine rotate(g, x, y)
      type(wide), intent(in) :: g(2, 2)
      type(scalar), intent(inout), contiguous :: x(0:), y(0:)
      type(scalar) :: new(0:max_length, 2)
      integer :: length

      if (max(power_of(x(0)), power_of(y(0))) == zero_power) return
      length = ubound(x, 1)
      call add_products(length, g(1, 1)%digits, x, g(2, 1)%digits, y, new(:, 1))
      call add_products(length, g(1, 2)%digits, x, g(2, 2)%digits, y, new(:, 2))
      x = new(:length, 1)
      y = new(:length, 2)
   end subroutine rotate

   !> Makes an entry of factor k zero, by turning the basis that it shares with the next factor to act.
   subroutine clear(form, i, j, k)
      type(wide_form), intent(inout) :: form
      integer, intent(in) :: i, j, k

      if (vanishes(form, i, j, k)) return
      if (is_inverted(form, k)) then
         call turn(form, column_basis(form%signs, k), j, at(form, i, j + 1, k), -at(form, i, j, k))
      else
         call turn(form, row_basis(form%signs, k), i - 1, at(form, i - 1, j, k), at(form, i, j, k))
      end if
      call store(zero, form%t(:, i, j, k))
   end subroutine clear

   subroutine make_triangles(form, context)
      type(wide_form), intent(inout) :: form
      type(call_context), intent(in) :: context
      integer :: n, step, outer, inner, k

      n = size(form%t, 2)
      do step = 1, size(form%signs) - 1
         k = acting(form, step)
         do outer = 1, n - 1
            if (interrupted(context)) return
            do inner = n, outer + 1, -1
               if (is_inverted(form, k)) call clear(form, n + 1 - outer, n + 1 - inner, k)
               if (.not. is_inverted(form, k)) call clear(form, inner, outer, k)
            end do
         end do
      end do
   end subroutine make_triangles

   !> After the rows j and j + 1 of the lead were rotated, this makes the other factors triangular again.
   subroutine pass_round(form, j)
      type(wide_form), intent(inout) :: form
      integer, intent(in) :: j
      integer :: step
      do step = 1, size(form%signs) - 1
         call clear(form, j + 1, j, acting(form, step))
      end do
   end subroutine pass_round

   !> Reduces a full lead, or chases a bulge down.
   subroutine restore_hessenberg(form, low, high, context)
      type(wide_form), intent(inout) :: form
      integer, intent(in) :: low, high
      type(call_context), intent(in) :: context
      integer :: i, j

      do j = low, high - 2
         if (interrupted(context)) return
         do i = high, j + 2, -1
            if (vanishes(form, i, j, form%lead)) cycle
            call clear(form, i, j, form%lead)
            call pass_round(form, i - 1)
         end do
      end do
   end subroutine restore_hessenberg

   !> Gives the first vector of a block the direction (a, b), or with c, (a, b, c). That leaves a bulge.
   subroutine start_bulge(form, low, a, b, c)
      type(wide_form), intent(inout) :: form
      integer, intent(in) :: low
      type(wide), intent(in) :: a, b
      type(wide), intent(in), optional :: c
      type(wide) :: rest

      rest = b
      if (present(c)) then
         if (power_of(c%digits(0)) /= zero_power) then
            call turn(form, row_basis(form%signs, form%lead), low + 1, b, c)
            call pass_round(form, low + 1)
            rest = dot(b, conjugated(b), c, conjugated(c))
            rest = rest*reciprocal_root(rest)
         end if
      end if
      call turn(form, row_basis(form%signs, form%lead), low, a, rest)
      call pass_round(form, low)
   end subroutine start_bulge

   subroutine iterate(form, lambda, context, info)
      type(wide_form), intent(inout) :: form
      type(scaled), intent(out) :: lambda(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer :: low, high, sweeps, j, k
      logical :: is_singular, is_done

      high = size(lambda)
      sweeps = 0
      do while (high >= 1)
         info = status_cancelled
         if (interrupted(context, 1 - (real(high, dp)/size(lambda))**2)) return
         info = status_no_convergence
         if (sweeps > digit_bits*form%length + size(lambda)) return
         do low = high, 2, -1
            call drop_if_negligible(form, low, low - 1, form%lead)
            if (vanishes(form, low, low - 1, form%lead)) exit
         end do
         if (.not. allocated(form%z)) form%first = low
         if (.not. allocated(form%z)) form%last = high
         is_singular = .false.
         do k = 1, size(form%signs)
            if (k == form%lead .and. low < high) cycle
            do j = low, high
               call drop_if_negligible(form, j, j, k)
               is_singular = is_singular .or. vanishes(form, j, j, k)
            end do
         end do
         sweeps = sweeps + 1
         is_done = low == high
         if (is_done) then
            lambda(low) = diagonal_product(form, low)
         else if (is_singular .or. sweeps == 1) then   ! the shift zero splits off zero and infinite eigenvalues
            call start_bulge(form, low, at(form, low, low, form%lead), at(form, low + 1, low, form%lead))
         else if (low + 1 == high) then
            call treat_pair(form, low, lambda(low:high), is_done)
         else if (mod(sweeps, exceptional_period) == 0) then
            call start_double_shift(form, low, random_shifts(form, low, high, sweeps))
         else
            call start_double_shift(form, low, corner(form, high - 1, 2))
         end if
         call restore_hessenberg(form, low, high, context)
         if (is_done) high = low - 1
         if (is_done) sweeps = 0
      end do
      info = status_success
   end subroutine iterate

   type(scaled) function diagonal_product(form, j) result(lambda)
      type(wide_form), intent(in) :: form
      integer, intent(in) :: j
      type(scaled) :: products(-1:1)
      integer :: k

      do k = 1, size(form%signs)
         products(form%signs(k)) = products(form%signs(k))*rounded(at(form, j, j, k))
      end do
      lambda = products(1)/products(-1)
   end function diagonal_product

   !> The columns j and j + 1 of the product of the diagonal blocks from j on, in so many rows.
   function corner(form, j, rows) result(m)
      type(wide_form), intent(in) :: form
      integer, intent(in) :: j, rows
      type(wide) :: m(rows, 2), top, right, bottom, denominator, b(3)
      integer :: step, i, k

      top = to_wide(to_scaled(one), form%length)
      right = to_wide(to_scaled(zero), form%length)
      bottom = top
      denominator = top
      do step = 1, size(form%signs) - 1
         k = acting(form, step)
         b = [at(form, j, j, k), at(form, j, j + 1, k), at(form, j + 1, j + 1, k)]
         if (is_inverted(form, k)) then   ! the inverse is the adjugate over the determinant
            denominator = denominator*b(1)*b(3)
            b = [b(3), -b(2), b(1)]
         end if
         right = dot(b(1), right, b(2), bottom)
         top = b(1)*top
         bottom = b(3)*bottom
      end do
      do i = 1, rows
         m(i, 1) = at(form, j + i - 1, j, form%lead)*top
         m(i, 2) = dot(at(form, j + i - 1, j, form%lead), right, at(form, j + i - 1, j + 1, form%lead), bottom)
      end do
      denominator = reciprocal(denominator)
      m = m*denominator
   end function corner

   !> A random matrix, as large as the geometric mean of the eigenvalues of a block. Only shifts of that size can tell
   !> apart those of a cycle, which all have one modulus.
   function random_shifts(form, low, high, seed) result(s)
      type(wide_form), intent(in) :: form
      integer, intent(in) :: low, high, seed
      type(wide) :: s(2, 2)
      type(wide), allocatable :: minors(:)
      type(scaled) :: determinant
      type(scalar) :: random(2, 2)
      integer :: step, i, j, k

      allocate (minors(low:high), source=[(at(form, low, j, form%lead), j=low, high)])
      do i = low + 1, high
         do j = i, high
            minors(j) = dot(minors(i - 1), at(form, i, j, form%lead), -minors(j), at(form, i, i - 1, form%lead))
         end do
      end do
      determinant = rounded(minors(high))
      do step = 1, size(form%signs) - 1
         k = acting(form, step)
         do j = low, high
            if (is_inverted(form, k)) determinant = determinant/rounded(at(form, j, j, k))
            if (.not. is_inverted(form, k)) determinant = determinant*rounded(at(form, j, j, k))
         end do
      end do
      call fill_random(random, 4_int64, seed)
      do j = 1, 2
         do i = 1, 2
            s(i, j) = to_wide(to_scaled(random(i, j), determinant%exponent/(high - low + 1)), form%length)
         end do
      end do
   end function random_shifts

   !> The shifts are the eigenvalues of s.
   subroutine start_double_shift(form, low, s)
      type(wide_form), intent(inout) :: form
      integer, intent(in) :: low
      type(wide), intent(in) :: s(2, 2)
      type(wide) :: m(3, 2)

      m = corner(form, low, 3)
      call start_bulge(form, low, dot(m(1, 1) - s(1, 1), m(1, 1) - s(2, 2), m(1, 2), m(2, 1)) - s(1, 2)*s(2, 1), &
                       m(2, 1)*((m(1, 1) - s(1, 1)) + (m(2, 2) - s(2, 2))), m(2, 1)*m(3, 2))
   end subroutine start_double_shift

   !> A 2 x 2 block has the eigenvalues mean +- root, and the eigenvectors (gap +- root, m21). The root is found in
   !> double precision, so each step gains that many digits. A conjugate pair of a real product stays, in a basis from
   !> an arbitrary mix of its eigenvectors. There each block is a well-conditioned one with graded rows and columns,
   !> which can be rounded without harm.
   subroutine treat_pair(form, j, lambda, is_conjugate)
      type(wide_form), intent(inout) :: form
      integer, intent(in) :: j
      type(scaled), intent(out) :: lambda(2)
      logical, intent(out) :: is_conjugate
      type(wide) :: m(2, 2), gap
      type(scaled) :: root, rough_gap
      integer :: odd

      m = corner(form, j, 2)
      gap = (m(1, 1) - m(2, 2))*to_wide(to_scaled(one/2), form%length)
      root = rounded(dot(gap, gap, m(1, 2), m(2, 1)))
      is_conjugate = .not. is_complex .and. root%mantissa%re < 0
      odd = int(modulo(root%exponent, 2_int64))
      root = to_scaled(sqrt(root%mantissa*(1 + odd)), (root%exponent - odd)/2)
      rough_gap = rounded(gap)
      if (is_conjugate) then
         root%mantissa = cmplx(0, sign(root%mantissa%im, real(form%signs(form%lead), dp)), dp)
         lambda = [rounded(m(2, 2) + gap) + root, rounded(m(2, 2) + gap) - root]
         if (form%signs(form%lead) < 0) lambda = scaled()/lambda
         root = to_scaled(arbitrary*root%mantissa%im, root%exponent)
      else if (real(conjg(root%mantissa)*rough_gap%mantissa, dp) < 0) then
         root%mantissa = -root%mantissa
      end if
      call start_bulge(form, j, gap + to_wide(root, form%length), m(2, 1))
   end subroutine treat_pair

end module starsylv_wide_qz
