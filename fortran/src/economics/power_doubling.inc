!> Doubling for a X + b X C = d, with C = c x ... x c. With G = -a^-1 b, and F its rows of the forward unknowns,
!>
!>    X = a^-1 d + G Y C,   where Y is the sum over t of F^t (a^-1 d)(forward, :) C^t.
!>
!> The sum converges for a stable model. The method is not backward stable, so its error is estimated afterwards. That
!> error is the same sum with the residual in place of d, and a few of its terms are sampled by one vector each.
module starsylv_power_doubling
   use starsylv_base, only: dp, int64, eps
   use starsylv_context, only: call_context, interrupted
   use starsylv_verdict, only: screening, error_bound, is_clear, safety, unbounded
   use starsylv_scalar, only: abs2, set_identity, fill_random, one
   use starsylv_own_driver, only: kernel_table, select_kernels, multiply, divide_right, norm_of, squares, &
      square_until_small, max_squarings, is_moderate
   use starsylv_power_operator, only: power_operator
   use starsylv_power_units, only: power_units, rescale
   implicit none (type, external)
   private
   public :: double_power

   type :: series
      type(scalar), allocatable :: inverse(:, :), g(:, :)   !< a^-1 and G
      type(squares) :: powers                               !< of F and c
      !> Term t + 1 of X is G F^t (...) C^(t + 1). These are G F^t and c^(t + 1), for t = 0 and then 1, 2, 4 and so on.
      type(scalar), allocatable :: before(:, :, :), after(:, :, :)
      real(dp), allocatable :: weights(:)   !< the number of terms that each of those stands for
   end type series

contains

   !> The growth is unbounded if this way gives up.
   subroutine double_power(system, scaling, d, x, context, found)
      type(power_operator), intent(in) :: system
      type(power_units), intent(in) :: scaling
      type(scalar), intent(in), contiguous :: d(:, :)
      type(scalar), intent(out), contiguous :: x(:, :)
      type(call_context), intent(in) :: context
      type(screening), intent(out) :: found
      type(series) :: terms
      real(dp) :: growth, error, norm
      integer :: stat

      call find_terms(terms, system, scaling, context, growth)
      if (.not. is_clear(growth)) return
      call to_given_units(terms, scaling, system%forward)
      call add_up(terms, system, d, x, context, stat)
      if (stat /= 0) return
      norm = norm_of(x)
      if (.not. is_moderate(norm)) return
      error = safety*max(sampled_error(terms, system, d, x, context)/norm, eps)
      if (error < 1) found = screening(growth, error_bound(error, error))
   end subroutine double_power

   !> In the balanced units. `growth` is about the Frobenius norm of the inverse, from above.
   subroutine find_terms(self, system, scaling, context, growth)
      type(series), intent(out) :: self
      type(power_operator), intent(in) :: system
      type(power_units), intent(in) :: scaling
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: growth
      type(scalar), allocatable :: a(:, :), b(:, :), c(:, :)
      integer :: n, f, m, j, stat

      growth = unbounded
      n = size(system%a, 1)
      f = size(system%forward)
      m = size(system%c, 1)
      allocate (a(n, n), b(n, f), c(m, m), self%inverse(n, n), self%g(n, f), self%powers%left(0)%v(f, f), &
                self%powers%right(0)%v(m, m), stat=stat)
      if (stat /= 0) return
      a(:, :) = system%a
      b(:, :) = -system%b
      c(:, :) = system%c
      call rescale(scaling%rows, a, scaling%units)
      call rescale(scaling%rows, b, scaling%units(system%forward))
      call rescale(1/scaling%states, c, scaling%states)
      call set_identity(self%inverse)
      call divide_right(context, a, self%inverse)
      call multiply(context, self%inverse, b, self%g)
      self%powers%left(0)%v(:, :) = self%g(system%forward, :)
      self%powers%right(0)%v(:, :) = c
      call square_until_small(self%powers, system%order, .false., max_squarings, 1/eps, context)
      if (self%powers%growth == unbounded) return

      associate (last => self%powers%last)
         allocate (self%before(n, f, -1:last), self%after(m, m, -1:last), self%weights(-1:last), stat=stat)
         if (stat /= 0) return
         self%before(:, :, -1) = self%g
         self%after(:, :, -1) = c
         self%weights(-1) = 1
         do j = 0, last
            call multiply(context, self%g, self%powers%left(j)%v, self%before(:, :, j))
            call multiply(context, self%powers%right(j)%v, c, self%after(:, :, j))
            self%weights(j) = 2.0_dp**j
         end do
      end associate
      growth = growth_of(self, system)
   end subroutine find_terms

   !> Rounding c, and the errors in its powers, do not depend on the units of the states. So their norms may be taken in
   !> the units that make them least, which a few sweeps of Osborne's iteration come near.
   real(dp) function growth_of(self, system) result(growth)
      type(series), intent(in) :: self
      type(power_operator), intent(in) :: system
      integer, parameter :: sweeps = 4
      real(dp), allocatable :: sizes(:, :), scales(:)   ! all are squares
      real(dp) :: total
      integer :: m, sweep, i, j, stat

      growth = unbounded
      m = size(system%c, 1)
      allocate (sizes(m, m), source=0.0_dp, stat=stat)
      if (stat /= 0) return
      allocate (scales(m), source=1.0_dp)
      do j = -1, self%powers%last
         sizes(:, :) = sizes + abs2(self%after(:, :, j))*(1/max(norm_of(self%after(:, :, j))**2, tiny(eps)))
      end do
      do i = 1, m
         sizes(i, i) = sizes(i, i) + eps
      end do
      do sweep = 1, sweeps
         do i = 1, m
            scales(i) = sqrt(sum(sizes(i, :)*scales)/sum(sizes(:, i)/scales))
         end do
      end do
      scales(:) = 1/scales
      growth = 0
      do j = -1, self%powers%last
         total = 0
         do i = 1, m
            total = total + sum(abs2(self%after(:, i, j))*scales)/scales(i)
         end do
         growth = growth + self%weights(j)*norm_of(self%before(:, :, j))*sqrt(total)**system%order
      end do
      total = sqrt(sum([(sum(abs2(self%inverse(system%forward(i), :))), i=1, size(system%forward))]))
      growth = growth*total + sqrt(real(m, dp))**system%order*norm_of(self%inverse)
   end function growth_of

   !> Products commute with scaling by powers of two, so d and X need none.
   subroutine to_given_units(self, scaling, forward)
      type(series), intent(inout) :: self
      type(power_units), intent(in) :: scaling
      integer, intent(in) :: forward(:)
      real(dp), allocatable :: units(:), per_unit(:), per_state(:)
      integer :: j

      allocate (units, source=scaling%units(forward))
      allocate (per_unit, source=1/units)
      allocate (per_state, source=1/scaling%states)
      call rescale(scaling%units, self%inverse, scaling%rows)
      call rescale(scaling%units, self%g, per_unit)
      do j = -1, self%powers%last
         call rescale(scaling%units, self%before(:, :, j), per_unit)
         call rescale(scaling%states, self%after(:, :, j), per_state)
      end do
      do j = 0, self%powers%last
         call rescale(units, self%powers%left(j)%v, per_unit)
         call rescale(scaling%states, self%powers%right(j)%v, per_state)
      end do
   end subroutine to_given_units

   !> `stat` is not 0 if there was no room, or the call was cancelled.
   subroutine add_up(self, system, d, x, context, stat)
      type(series), intent(in) :: self
      type(power_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: d(:, :)
      type(scalar), intent(out), contiguous :: x(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: stat
      type(scalar), allocatable :: y(:, :), work(:, :), identity(:, :)
      integer :: f, j

      f = size(system%forward)
      allocate (y(f, size(x, 2)), work(f*size(x, 2), 2), identity(f, f), stat=stat)
      if (stat /= 0) return
      call multiply(context, self%inverse, d, x)
      if (f == 0) return
      do j = 1, size(x, 2)
         y(:, j) = x(system%forward, j)
      end do
      do j = self%powers%last, 0, -1
         call step(self%powers%left(j)%v, self%powers%right(j)%v, one)
         if (interrupted(context, 1 - real(j, dp)/(self%powers%last + 1))) stat = 1
         if (stat /= 0) return
      end do
      call set_identity(identity)
      call step(identity, system%c)
      call multiply(context, self%g, y, x, add=one)

   contains

      !> y <- left y (right x ... x right), or with `add`, the sum of that and y.
      subroutine step(left, right, add)
         type(scalar), intent(in) :: left(:, :), right(:, :)
         type(scalar), intent(in), optional :: add
         integer :: i, rest

         rest = size(y)/size(right, 1)
         call rotate_index(y, left, "T", size(y, 2), work(:, 1), context)
         do i = 1, system%order - 1
            call rotate_index(work(:, 2 - mod(i, 2)), right, "N", rest, work(:, 1 + mod(i, 2)), context)
         end do
         call rotate_index(work(:, 2 - mod(system%order, 2)), right, "N", rest, y, context, add)
      end subroutine step

   end subroutine add_up

   !> Multiplies the first index of `from` by op(factor), and makes it the last. That is one tall product, and after
   !> one for each index, all are back in their places.
   subroutine rotate_index(from, factor, op, rest, to, context, add)
      type(scalar), intent(in) :: factor(:, :)
      character(1), intent(in) :: op
      integer, intent(in) :: rest
      type(scalar), intent(in) :: from(size(factor, 1), rest)
      type(scalar), intent(inout) :: to(rest, size(factor, 1))
      type(call_context), intent(in) :: context
      type(scalar), intent(in), optional :: add
      type(kernel_table) :: kernels

      kernels = select_kernels(context)
      call kernels%multiply("T", op, from, factor, to, context, add)
   end subroutine rotate_index

   !> An estimate of the Frobenius norm of the error. Each sample is a Kronecker product v of vectors, so the residual
   !> times v is d v - a X v - b X (C v), and costs little. Its rounding errors stand for those of the data.
   real(dp) function sampled_error(self, system, d, x, context) result(error)
      type(series), intent(in) :: self
      type(power_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: d(:, :), x(:, :)
      type(call_context), intent(in) :: context
      type(scalar), allocatable :: random(:, :, :), v(:, :, :), images(:, :), residuals(:, :), moved(:, :), term(:, :)
      integer :: n, m, samples, i, j, stat

      error = unbounded
      n = size(x, 1)
      m = size(system%c, 1)
      samples = size(self%weights) + 1   ! the last is for the term 0
      allocate (random(m, system%order, samples), v(m, system%order, 2*samples), images(n, 2*samples), &
                residuals(n, samples), moved(size(system%forward), samples), term(n, 1), stat=stat)
      if (stat /= 0) return
      call fill_random(random, size(random, kind=int64))
      v(:, :, samples) = random(:, :, samples)
      do j = 1, samples - 1
         call multiply(context, self%after(:, :, j - 2), random(:, :, j), v(:, :, j))
         associate (expected => norm_of(self%after(:, :, j - 2)))   ! a product of many lengths is too often small
            do i = 1, system%order
               v(:, i, j) = v(:, i, j)*(expected/max(norm_of(v(:, i:i, j)), tiny(eps)))
            end do
         end associate
      end do
      do j = 1, samples
         call multiply(context, system%c, v(:, :, j), v(:, :, samples + j))
      end do
      call multiply_by_vectors(d, v(:, :, :samples), residuals, context, stat)
      if (stat == 0) call multiply_by_vectors(x, v, images, context, stat)
      if (stat /= 0) return
      moved(:, :) = images(system%forward, samples + 1:)
      call multiply(context, system%a, images(:, :samples), residuals, add=-one)
      call multiply(context, system%b, moved, residuals, add=-one)
      call multiply(context, self%inverse, residuals, images(:, :samples))
      moved(:, :) = images(system%forward, :samples)
      error = norm_of(images(:, samples:samples))
      do j = 1, samples - 1
         call multiply(context, self%before(:, :, j - 2), moved(:, j:j), term)
         error = error + self%weights(j - 2)*norm_of(term)
      end do
   end function sampled_error

   !> Column j of `images` is x times the Kronecker product of the columns of v(:, :, j). One index is summed at a time.
   subroutine multiply_by_vectors(x, v, images, context, stat)
      type(scalar), intent(in), contiguous, target :: x(:, :)
      type(scalar), intent(in) :: v(:, :, :)
      type(scalar), intent(out) :: images(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: stat
      type(scalar), pointer, contiguous :: slabs(:, :)
      type(scalar), allocatable :: sums(:, :)
      integer :: m, first, last, j, factor, length, l

      m = size(v, 1)
      slabs(1:size(x)/m, 1:m) => x
      allocate (sums(size(slabs, 1), min(m, size(v, 3))), stat=stat)   ! no larger than x
      if (stat /= 0) return
      do first = 1, size(v, 3), m
         last = min(size(v, 3), first + m - 1)
         call multiply(context, slabs, v(:, 1, first:last), sums(:, :last - first + 1))
         do j = first, last
            length = size(sums, 1)
            do factor = 2, size(v, 2)
               length = length/m
               call fold(sums(:, j - first + 1), v(:, factor, j))
            end do
            images(:, j) = sums(:length, j - first + 1)
         end do
      end do

   contains

      !> The first column becomes the product with the vector.
      subroutine fold(matrix, vector)
         type(scalar), intent(inout) :: matrix(length, m)
         type(scalar), intent(in) :: vector(:)
         matrix(:, 1) = matrix(:, 1)*vector(1)
         do l = 2, m
            matrix(:, 1) = matrix(:, 1) + matrix(:, l)*vector(l)
         end do
      end subroutine fold

   end subroutine multiply_by_vectors

end module starsylv_power_doubling
