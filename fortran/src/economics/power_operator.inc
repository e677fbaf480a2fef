!> M X = a X + b X (c x ... x c) as an operator that the verdict can judge. The power is never formed, and only the
!> nonzero columns of b are kept: in a model, those of the variables that look forward.
module starsylv_power_operator
   use starsylv_base, only: dp, int64, eps, is_set, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: scale_by, zero, one
   use starsylv_own_driver, only: matrix_operator, scaled_vector, layout, member, multiply_parts, add_parts, &
      select_kernels, seed_of, to_rounding_errors
   implicit none (type, external)
   private
   public :: power_operator, shape_operator, nonzero_columns, multiply_by_power, add_product, copy_rounding_errors

   type, extends(matrix_operator) :: power_operator
      type(scalar), allocatable :: a(:, :), b(:, :), c(:, :)
      integer, allocatable :: forward(:)   !< the columns that b has kept
      integer :: order = 1
   contains
      procedure :: multiply, residual, rounding_effect, symmetrize, reference_sizes
   end type power_operator

contains

   pure function nonzero_columns(a) result(columns)
      type(scalar), intent(in) :: a(:, :)
      integer, allocatable :: columns(:)
      integer :: j
      columns = pack([(j, j=1, size(a, 2))], [(any(a(:, j) /= 0), j=1, size(a, 2))])
   end function nonzero_columns

   !> Takes b, and makes room for a and for a c of order m.
   subroutine shape_operator(self, b, m, order, info)
      class(power_operator), intent(inout) :: self
      type(scalar), intent(in) :: b(:, :)
      integer, intent(in) :: m, order
      integer, intent(out) :: info
      integer :: n, j

      n = size(b, 1)
      self%order = order
      self%forward = nonzero_columns(b)
      self%unknowns = layout([n], [m**order], [0_int64, int(n, int64)*m**order])
      self%equations = self%unknowns
      allocate (self%a(n, n), self%b(n, size(self%forward)), self%c(m, m), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, size(self%forward)
         self%b(:, j) = b(:, self%forward(j))
      end do
   end subroutine shape_operator

   !> y <- y (c x ... x c), in the precision of y's parts. `other` takes the place of one factor.
   subroutine multiply_by_power(c, order, y, context, info, other, place)
      type(scalar), intent(in), contiguous :: c(:, :)
      integer, intent(in) :: order
      type(scalar), intent(inout), allocatable :: y(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), intent(in), contiguous, optional :: other(:, :)
      integer, intent(in), optional :: place
      type(scalar), allocatable :: z(:, :, :), held(:, :, :)
      integer :: m, step, odd_one

      if (info /= status_success .or. size(y) == 0) return
      allocate (z, mold=y, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      m = size(c, 1)
      odd_one = 0
      if (present(place)) odd_one = place
      do step = 1, order
         if (step == odd_one) then
            call multiply_index(other, size(y, 1)*m**(step - 1), m**(order - step), size(y, 3), y, z)
         else
            call multiply_index(c, size(y, 1)*m**(step - 1), m**(order - step), size(y, 3), y, z)
         end if
         call move_alloc(y, held)
         call move_alloc(z, y)
         call move_alloc(held, z)
      end do

   contains

      subroutine multiply_index(factor, before, after, parts, from, to)
         type(scalar), intent(in), contiguous :: factor(:, :)
         integer, intent(in) :: before, after, parts
         type(scalar), intent(in) :: from(before, m, after, parts)
         type(scalar), intent(out) :: to(before, m, after, parts)
         type(scalar), allocatable :: slab(:, :, :), product(:, :, :)
         integer :: i, top, bottom, height

         if (parts == 1) then
            do i = 1, after
               call multiply_parts(factor, from(:, :, i:i, 1), .false., to(:, :, i:i, 1), context, info)
            end do
            return
         end if
         height = max(256, 2**16/m)   ! the parts must be side by side, and a few rows at a time keep that copy small
         do top = 1, before, height
            bottom = min(before, top + height - 1)
            if (info == status_success) allocate (slab(top:bottom, m, parts), product(top:bottom, m, parts), stat=info)
            if (info /= status_success) info = status_out_of_memory
            if (info /= status_success) return
            do i = 1, after
               slab(:, :, :) = from(top:bottom, :, i, :)
               call multiply_parts(factor, slab, .false., product, context, info)
               to(top:bottom, :, i, :) = product
            end do
            deallocate (slab, product)
         end do
      end subroutine multiply_index

   end subroutine multiply_by_power

   !> total <- total + sign a y, in the precision of the total's parts.
   subroutine add_product(sign, a, y, total, context, info)
      type(scalar), intent(in) :: sign
      type(scalar), intent(in), contiguous :: a(:, :), y(:, :, :)
      type(scalar), intent(inout), contiguous :: total(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), allocatable :: term(:, :, :)

      if (info /= status_success) return
      allocate (term, mold=total, stat=info)
      if (info /= 0) info = status_out_of_memory
      call multiply_parts(a, y, .true., term, context, info)
      if (info == status_success) call add_parts(sign, term, total, select_kernels(context))
   end subroutine add_product

   !> The rows of x + tail that b multiplies, in so many parts.
   subroutine take_forward(self, x, parts, y, info, tail)
      class(power_operator), intent(in) :: self
      type(scalar), intent(in) :: x(self%unknowns%rows(1), self%unknowns%columns(1))
      integer, intent(in) :: parts
      type(scalar), intent(out), allocatable :: y(:, :, :)
      integer, intent(inout) :: info
      type(scalar), intent(in), optional :: tail(self%unknowns%rows(1), self%unknowns%columns(1))
      integer :: j

      if (info /= status_success) return
      allocate (y(size(self%forward), size(x, 2), parts), source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, size(x, 2)
         y(:, j, 1) = x(self%forward, j)
         if (present(tail)) y(:, j, 2) = tail(self%forward, j)
      end do
   end subroutine take_forward

   !> r + r_tail <- r + sign (a (x + x_tail) + b y), in the precision of y, and a few columns at a time.
   subroutine add_terms(sign, a, b, x, y, r, context, info, x_tail, r_tail)
      type(scalar), intent(in) :: sign
      type(scalar), intent(in), contiguous :: a(:, :), b(:, :)
      type(scalar), intent(in) :: y(:, :, :), x(size(a, 1), size(y, 2))
      type(scalar), intent(inout) :: r(size(a, 1), size(y, 2))
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), intent(in), optional :: x_tail(size(a, 1), size(y, 2))
      type(scalar), intent(out), optional :: r_tail(size(a, 1), size(y, 2))
      integer, parameter :: width = 512
      type(scalar), allocatable :: own(:, :, :), moved(:, :, :), total(:, :, :)
      integer :: first, last

      do first = 1, size(y, 2), width
         if (info /= status_success) return
         last = min(size(y, 2), first + width - 1)
         allocate (own(size(a, 1), first:last, merge(2, 1, present(x_tail))), &
                   moved(size(y, 1), first:last, size(y, 3)), total(size(a, 1), first:last, size(y, 3)), &
                   source=zero, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         own(:, :, 1) = x(:, first:last)
         if (present(x_tail)) own(:, :, 2) = x_tail(:, first:last)
         moved(:, :, :) = y(:, first:last, :)
         total(:, :, 1) = r(:, first:last)
         call add_product(sign, a, own, total, context, info)
         call add_product(sign, b, moved, total, context, info)
         if (size(y, 3) == 3) total(:, :, 1) = (total(:, :, 1) + total(:, :, 2)) + total(:, :, 3)
         r(:, first:last) = total(:, :, 1)
         if (size(y, 3) == 2) r_tail(:, first:last) = total(:, :, 2)
         deallocate (own, moved, total)
      end do
   end subroutine add_terms

   subroutine multiply(system, x, r, context, info, absolute)
      class(power_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      logical, intent(in), optional :: absolute
      type(scalar), allocatable :: a(:, :), b(:, :), c(:, :), own(:), y(:, :, :)

      allocate (a, source=system%a, stat=info)
      if (info == 0) allocate (b, source=system%b, stat=info)
      if (info == 0) allocate (c, source=system%c, stat=info)
      if (info == 0) allocate (own, source=x, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      if (is_set(absolute)) then
         a(:, :) = abs(a)
         b(:, :) = abs(b)
         c(:, :) = abs(c)
         own(:) = abs(own)
      end if
      call load_constant(system, r)
      call take_forward(system, own, 1, y, info)
      call multiply_by_power(c, system%order, y, context, info)
      if (info == status_success) call add_terms(one, a, b, own, y, r%v, context, info)
   end subroutine multiply

   !> r <- e without its power of two, or zero.
   subroutine load_constant(system, r, e)
      class(power_operator), intent(in) :: system
      type(scaled_vector), intent(inout), target :: r
      type(scaled_vector), intent(in), optional :: e
      type(scalar), pointer, contiguous :: matrix(:, :)

      r%powers(:) = 0
      matrix => member(system%equations, r%v, 1)
      if (present(e)) then
         call copy(e%v, matrix)
         call scale_by(matrix, e%powers(1))
      else
         matrix = zero
      end if

   contains

      pure subroutine copy(from, to)
         type(scalar), intent(out) :: to(:, :)
         type(scalar), intent(in) :: from(size(to, 1), size(to, 2))
         to = from
      end subroutine copy

   end subroutine load_constant

   subroutine residual(system, x, r, r_tail, context, info, e, x_tail, triple)
      class(power_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      type(scaled_vector), intent(inout), target :: r
      type(scalar), intent(out), contiguous :: r_tail(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      logical, intent(in), optional :: triple
      type(scalar), allocatable :: y(:, :, :)

      info = status_success
      call load_constant(system, r, e)
      call take_forward(system, x, merge(3, 2, is_set(triple)), y, info, x_tail)
      call multiply_by_power(system%c, system%order, y, context, info)
      if (info == status_success) call add_terms(-one, system%a, system%b, x, y, r%v, context, info, x_tail, r_tail)
   end subroutine residual

   !> eps times the rounding errors of a. `kind` tells the matrices of an equation apart.
   subroutine copy_rounding_errors(a, kind, sample, errors, info)
      type(scalar), intent(in) :: a(:, :)
      integer, intent(in) :: kind, sample
      type(scalar), intent(out), allocatable :: errors(:, :)
      integer, intent(inout) :: info

      if (info /= status_success) return
      allocate (errors, mold=a, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      errors(:, :) = eps*a
      call to_rounding_errors(errors, seed_of(1, kind, sample), .false., info)
   end subroutine copy_rounding_errors

   !> All factors of the power move together. It is found in working precision.
   subroutine rounding_effect(system, x, sample, r, context, info, e, x_tail, r_tail)
      class(power_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      integer, intent(in) :: sample
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      type(scalar), intent(out), optional :: r_tail(*)
      type(scalar), allocatable :: da(:, :), db(:, :), dc(:, :), y(:, :, :)
      type(scalar), pointer, contiguous :: total(:, :, :)
      integer :: place

      info = status_success
      if (present(r_tail)) r_tail(:size(x, kind=int64)) = zero
      call load_constant(system, r, e)
      total(1:system%equations%rows(1), 1:system%equations%columns(1), 1:1) => r%v
      total = eps*total
      if (present(e)) call to_rounding_errors(total(:, :, 1), seed_of(1, 0, sample), .false., info)
      call copy_rounding_errors(system%a, 1, sample, da, info)
      call copy_rounding_errors(system%b, 2, sample, db, info)
      call copy_rounding_errors(system%c, 3, sample, dc, info)
      call take_forward(system, x, 1, y, info)
      call multiply_by_power(system%c, system%order, y, context, info)
      if (info == status_success) call add_terms(one, da, db, x, y, r%v, context, info)
      do place = 1, system%order
         call take_forward(system, x, 1, y, info)
         if (info == status_success) call multiply_by_power(system%c, system%order, y, context, info, dc, place)
         if (info == status_success) call add_product(one, system%b, y, total, context, info)
      end do
   end subroutine rounding_effect

   subroutine symmetrize(system, e, x)
      class(power_operator), intent(in) :: system
      type(scalar), intent(in), contiguous, target :: e(:)
      type(scalar), intent(inout), contiguous, target :: x(:)
   end subroutine symmetrize

   subroutine reference_sizes(system, e, own, noise, sizes)
      class(power_operator), intent(in) :: system
      type(scaled_vector), intent(in), target :: e
      real(dp), intent(in) :: own(:), noise(:)
      real(dp), intent(out) :: sizes(:)
      sizes = own
   end subroutine reference_sizes

end module starsylv_power_operator
