!> The residual of a Riccati equation in extra precision, and the equation as an operator that the verdict can judge.
!>
!> For any gain K, F = (I; -K)^H W (I; -K) differs from the residual only to second order in the error of K. So the
!> inverse in the equation needs no extra precision.
module starsylv_riccati_residual
   use starsylv_base, only: dp, int64, eps, status_success, status_overflow
   use starsylv_context, only: call_context
   use starsylv_plant, only: plant, following
   use starsylv_own_driver, only: abs1, peak, fill_random, zero, one, kernel_table, select_kernels, scaled_vector, &
      linear_system, times, add_times, adjoint_of, hermitian_part, divide
   implicit none (type, external)
   private
   public :: iterate, riccati_operator, start_iterate, evaluate, advance, gain_change, closed_loop, rounding_change
   public :: constant_term, over

   !> X in extra precision, and what `evaluate` finds for it.
   type :: iterate
      type(scalar), allocatable :: x(:, :, :), tail(:, :, :)
      type(scalar), allocatable :: gain(:, :, :), weight(:, :, :), residual(:, :, :)   !< K, W22 and F
      real(dp), allocatable :: terms(:, :, :)   !< the moduli of W11, which cancel in F
   end type iterate

   !> Without a right-hand side it is the Lyapunov operator of the closed loop, which is the derivative of the equation.
   !> With one, its residual and its perturbations are those of the equation itself.
   type, extends(linear_system) :: riccati_operator
      type(plant), pointer :: p => null()
      type(iterate), pointer :: solution => null()
   contains
      procedure :: residual => riccati_residual, rounding_effect
   end type riccati_operator

   !> A matrix in extra precision.
   type :: wide
      type(scalar), allocatable :: head(:, :), tail(:, :)
   end type wide

contains

   type(iterate) function start_iterate(p, x) result(it)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: x(p%n, p%n, p%r)
      allocate (it%x, source=x)
      allocate (it%tail(p%n, p%n, p%r), it%gain(p%m, p%n, p%r), it%weight(p%m, p%m, p%r), it%residual(p%n, p%n, p%r), &
                source=zero)
      allocate (it%terms(p%n, p%n, p%r), source=0.0_dp)
   end function start_iterate

   type(wide) function widened(head, tail) result(w)
      type(scalar), intent(in) :: head(:, :)
      type(scalar), intent(in), optional :: tail(:, :)
      allocate (w%head, source=head)
      allocate (w%tail(size(head, 1), size(head, 2)), source=zero)
      if (present(tail)) w%tail(:, :) = tail
   end function widened

   !> total <- total + factor term
   subroutine add(context, factor, term, total)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: factor
      type(wide), intent(in) :: term
      type(wide), intent(inout) :: total
      type(kernel_table) :: kernels
      kernels = select_kernels(context)
      call kernels%extended_add(size(total%head, kind=int64), factor, term%head, total%head, total%tail, term%tail)
   end subroutine add

   !> c = (a + a_tail) (b + b_tail)
   subroutine multiply(context, a, b, c, info, a_tail, b_tail)
      type(call_context), intent(in) :: context
      type(scalar), intent(in), contiguous :: a(:, :), b(:, :)
      type(wide), intent(out) :: c
      integer, intent(inout) :: info
      type(scalar), intent(in), contiguous, optional :: a_tail(:, :), b_tail(:, :)
      type(kernel_table) :: kernels

      allocate (c%head(size(a, 1), size(b, 2)), c%tail(size(a, 1), size(b, 2)), source=zero)
      if (min(size(a), size(b)) == 0 .or. info /= status_success) return
      kernels = select_kernels(context)
      call kernels%extended_product(a, b, c%head, c%tail, context, info, a_tail, b_tail)
   end subroutine multiply

   !> W of step j.
   subroutine form_blocks(p, it, j, context, w, info)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      integer, intent(in) :: j
      type(call_context), intent(in) :: context
      type(wide), intent(out) :: w
      integer, intent(inout) :: info
      type(wide) :: half, term, rows

      call multiply(context, it%x(:, :, j), p%ab(:, :, j), half, info, a_tail=it%tail(:, :, j))
      w = widened(p%cost(:, :, j))
      if (p%discrete) then
         call multiply(context, adjoint_of(p%ab(:, :, j)), half%head, term, info, b_tail=half%tail)
         call add(context, one, term, w)
         associate (x => it%x(:, :, following(p, j)), tail => it%tail(:, :, following(p, j)))
            if (allocated(p%e)) call multiply(context, x, p%e(:, :, j), half, info, a_tail=tail)
            if (.not. allocated(p%e)) half = widened(x, tail)
         end associate
      end if
      if (allocated(p%e)) then
         call multiply(context, adjoint_of(p%e(:, :, j)), half%head, rows, info, b_tail=half%tail)
         half = rows
      end if
      if (.not. p%discrete) allocate (term%head, term%tail, mold=w%head)
      term%head(:, :) = zero
      term%tail(:, :) = zero
      term%head(:p%n, :size(half%head, 2)) = half%head
      term%tail(:p%n, :size(half%head, 2)) = half%tail
      call add(context, merge(-one, one, p%discrete), term, w)
      if (p%discrete) return
      term%head = adjoint_of(term%head)
      term%tail = adjoint_of(term%tail)
      call add(context, one, term, w)
   end subroutine form_blocks

   !> Sets the gain, unless it `is_imposed`, and the weight and the residual. If they are not finite, as for a singular
   !> weight, the status is status_overflow.
   subroutine evaluate(p, it, is_imposed, context, info)
      type(plant), intent(in) :: p
      type(iterate), intent(inout) :: it
      logical, intent(in) :: is_imposed
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(wide) :: w, left, term
      integer :: n, j

      n = p%n
      info = status_success
      do j = 1, p%r
         call form_blocks(p, it, j, context, w, info)
         associate (gain => it%gain(:, :, j), weight => it%weight(:, :, j), f => it%residual(:, :, j))
            weight = w%head(n + 1:, n + 1:)
            it%terms(:, :, j) = abs1(w%head(:n, :n))
            if (.not. is_imposed) gain = over(context, weight, w%head(n + 1:, :n))
            left = widened(w%head(:, :n), w%tail(:, :n))
            call multiply(context, w%head(:, n + 1:), gain, term, info, a_tail=w%tail(:, n + 1:))
            call add(context, -one, term, left)
            if (.not. is_imposed) gain = gain + over(context, weight, left%head(n + 1:, :))
            f = hermitian_part(left%head(:n, :) - times(context, gain, left%head(n + 1:, :), "CN"))
            if (info == status_success .and. .not. peak(f) <= huge(eps)) info = status_overflow
         end associate
         if (info /= status_success) return
      end do
   end subroutine evaluate

   !> a^-1 b
   function over(context, a, b) result(c)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: a(:, :), b(:, :)
      type(scalar), allocatable :: c(:, :), w(:, :)
      allocate (w(size(a, 1), size(a, 1) + size(b, 2)))
      w(:, :size(a, 1)) = a
      w(:, size(a, 1) + 1:) = b
      call divide(context, w)
      c = w(:, size(a, 1) + 1:)
   end function over

   !> X <- X + d
   subroutine advance(it, d, context)
      type(iterate), intent(inout) :: it
      type(scalar), intent(in), contiguous :: d(:, :, :)
      type(call_context), intent(in) :: context
      type(kernel_table) :: kernels
      kernels = select_kernels(context)
      call kernels%extended_add(size(d, kind=int64), one, d, it%x, it%tail)
   end subroutine advance

   !> A - B K
   function closed_loop(p, gain, context) result(loop)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: gain(:, :, :)
      type(call_context), intent(in) :: context
      type(scalar), allocatable :: loop(:, :, :)
      integer :: j
      loop = p%ab(:, :p%n, :)
      do j = 1, p%r
         call add_times(context, -one, p%ab(:, p%n + 1:, j), gain(:, :, j), loop(:, :, j))
      end do
   end function closed_loop

   !> What a change d of X does to the gain, to first order.
   function gain_change(p, it, loop, d, context) result(change)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      type(scalar), intent(in) :: loop(:, :, :), d(:, :, :)
      type(call_context), intent(in) :: context
      type(scalar), allocatable :: change(:, :, :), rows(:, :)
      integer :: j

      allocate (change, mold=it%gain)
      do j = 1, p%r
         rows = times(context, p%ab(:, p%n + 1:, j), d(:, :, j), "CN")
         if (p%discrete) rows = times(context, rows, loop(:, :, j))
         if (allocated(p%e) .and. .not. p%discrete) rows = times(context, rows, p%e(:, :, j))
         change(:, :, j) = over(context, it%weight(:, :, j), rows)
      end do
   end function gain_change

   !> (I; -K)^H w (I; -K)
   function reduced(context, w, gain) result(f)
      type(call_context), intent(in) :: context
      type(scalar), intent(in) :: w(:, :), gain(:, :)
      type(scalar), allocatable :: f(:, :), left(:, :)
      associate (n => size(gain, 2))
         left = w(:, :n) - times(context, w(:, n + 1:), gain)
         f = hermitian_part(left(:n, :) - times(context, gain, left(n + 1:, :), "CN"))
      end associate
   end function reduced

   !> The right-hand side of the Lyapunov equation that X solves for its own gain.
   function constant_term(p, gain, context) result(e)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: gain(:, :, :)
      type(call_context), intent(in) :: context
      type(scalar), allocatable :: e(:, :, :)
      integer :: j
      allocate (e(p%n, p%n, p%r))
      do j = 1, p%r
         e(:, :, j) = -reduced(context, p%cost(:, :, j), gain(:, :, j))
      end do
   end function constant_term

   !> The change of the residual when each entry of the data moves by a random relative eps. It includes the errors
   !> that are left in extra precision.
   function rounding_change(p, it, sample, context) result(f)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      integer, intent(in) :: sample
      type(call_context), intent(in) :: context
      type(scalar), allocatable :: f(:, :, :), loop(:, :, :), moved(:, :), half(:, :)
      integer :: n, j

      n = p%n
      allocate (f(n, n, p%r))
      loop = closed_loop(p, it%gain, context)
      do j = 1, p%r
         moved = perturbed(p%ab(:, :, j), 1)
         half = times(context, it%x(:, :, j), moved(:, :n) - times(context, moved(:, n + 1:), it%gain(:, :, j)))
         if (p%discrete) half = times(context, loop(:, :, j), half, "CN")
         if (allocated(p%e)) then
            moved = times(context, it%x(:, :, j), perturbed(p%e(:, :, j), 2))
            if (p%discrete) half = half - times(context, p%e(:, :, j), moved, "CN")
            if (.not. p%discrete) then
               half = times(context, p%e(:, :, j), half, "CN") + times(context, loop(:, :, j), moved, "CN")
            end if
         end if
         half = half + perturbed(eps*one*it%terms(:, :, j), 0)
         f(:, :, j) = 2*hermitian_part(half) + &
                      reduced(context, hermitian_part(perturbed(p%cost(:, :, j), 3)), it%gain(:, :, j))
      end do

   contains

      function perturbed(a, kind) result(change)
         type(scalar), intent(in) :: a(:, :)
         integer, intent(in) :: kind
         type(scalar), allocatable :: change(:, :)
         allocate (change(size(a, 1), size(a, 2)))
         call fill_random(change, size(a, kind=int64), 64*mod(j, 2**24) + 4*sample + kind)
         change(:, :) = eps*sqrt(real(REALS_PER_SCALAR, dp))*real(change, dp)*a
      end function perturbed

   end function rounding_change

   subroutine riccati_residual(system, x, r, r_tail, context, info, e, x_tail, triple)
      class(riccati_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      type(scaled_vector), intent(inout), target :: r
      type(scalar), intent(out), contiguous :: r_tail(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      logical, intent(in), optional :: triple
      type(iterate) :: it

      if (.not. present(e)) then
         call system%linear_system%residual(x, r, r_tail, context, info, e, x_tail, triple)
         return
      end if
      it = start_iterate(system%p, x)
      if (present(x_tail)) it%tail(:, :, :) = reshape(x_tail, shape(it%tail))
      call evaluate(system%p, it, .false., context, info)
      r%v(:) = -reshape(it%residual, shape(x))
      r%powers(:) = 0
      r_tail = zero
   end subroutine riccati_residual

   subroutine rounding_effect(system, x, sample, r, context, info, e, x_tail, r_tail)
      class(riccati_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      integer, intent(in) :: sample
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      type(scalar), intent(out), optional :: r_tail(*)

      if (.not. present(e)) then
         call system%linear_system%rounding_effect(x, sample, r, context, info, e, x_tail, r_tail)
         return
      end if
      r%v(:) = -reshape(rounding_change(system%p, system%solution, sample, context), shape(x))
      r%powers(:) = 0
      if (present(r_tail)) r_tail(:size(x, kind=int64)) = zero
      info = status_success
   end subroutine rounding_effect

end module starsylv_riccati_residual
