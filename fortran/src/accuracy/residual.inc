!> What a system makes of given unknowns: residuals, in working and in extra precision, and the effect of rounding
!> its data. Every factor is scaled by a power of two first, so nothing overflows on the way.
module starsylv_residual
   use, intrinsic :: iso_c_binding, only: c_associated
   use starsylv_base, only: dp, int64, eps, transposes, is_set, status_success, status_out_of_memory
   use starsylv_context, only: call_context, interrupted
   use starsylv_scalar, only: is_complex, abs2, scale_by, starred_copy, is_hermitian, fill_random, zero
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_operators, only: scaled_vector, member, load_vector, to_powers, euclidean_norm, no_size
   use starsylv_terms, only: term, term_list, log_sizes, log_gain
   use starsylv_term_products, only: operand, load_operand, add_term, add_extended
   use starsylv_symmetry, only: partner, is_self_adjoint, make_hermitian
   implicit none (type, external)
   private
   public :: linear_system, relative_residual

   !> See matrix_operator for what each of these does.
   type, extends(term_list) :: linear_system
   contains
      procedure :: multiply, residual => extended_residual, rounding_effect, symmetrize
   end type linear_system

   !> A term is factor left x right 2**power. `x` has a tail if it is in extra precision.
   type :: operands
      type(operand) :: left, right
      type(scalar), allocatable :: x(:, :), tail(:, :)
      type(scalar) :: factor
   end type operands

contains

   !> For each equation, the exponent of its largest term; and for each unknown, that of its largest entry.
   subroutine find_powers(system, x, powers, sizes, info, e)
      class(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      integer, intent(out) :: powers(:), info
      integer, allocatable, intent(out) :: sizes(:)
      type(scaled_vector), intent(in), optional :: e
      integer :: k, t

      allocate (sizes(size(system%unknowns%rows)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call log_sizes(system%unknowns, x, sizes)
      powers = no_size
      if (present(e)) call log_sizes(system%equations, e%v, powers)
      if (present(e)) powers = powers + e%powers
      do k = 1, size(powers)
         do t = system%first(k), system%first(k + 1) - 1
            powers(k) = max(powers(k), log_gain(system%terms(t)) + sizes(system%terms(t)%unknown))
         end do
      end do
      where (powers < no_size/2) powers = 0
   end subroutine find_powers

   !> The operands of a term of an equation that is divided by 2**power.
   subroutine load_term(system, t, x, sizes, power, found, info, tail)
      class(linear_system), intent(in) :: system
      type(term), intent(in) :: t
      type(scalar), intent(in), contiguous, target :: x(:)
      integer, intent(in) :: sizes(:), power
      type(operands), intent(out) :: found
      integer, intent(out) :: info
      type(scalar), intent(in), contiguous, target, optional :: tail(:)
      type(scalar) :: factor(1, 1)
      integer :: extents(2)

      extents = [system%unknowns%rows(t%unknown), system%unknowns%columns(t%unknown)]
      if (transposes(t%star)) extents = extents(2:1:-1)
      allocate (found%x(extents(1), extents(2)), stat=info)
      if (present(tail) .and. info == 0) allocate (found%tail, mold=found%x, stat=info)
      call load_operand(t%left, found%left, info)
      call load_operand(t%right, found%right, info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call starred_copy(member(system%unknowns, x, t%unknown), t%star, found%x)
      call scale_by(found%x, -sizes(t%unknown))
      if (present(tail)) call starred_copy(member(system%unknowns, tail, t%unknown), t%star, found%tail)
      if (present(tail)) call scale_by(found%tail, -sizes(t%unknown))
      factor = t%factor
      call scale_by(factor, t%left%power + t%right%power + sizes(t%unknown) - power)
      found%factor = factor(1, 1)
   end subroutine load_term

   elemental logical function has_sparse_side(t)
      type(term), intent(in) :: t
      has_sparse_side = c_associated(t%left%pattern) .or. c_associated(t%right%pattern)
   end function has_sparse_side

   pure logical function vanishes(t, sizes)
      type(term), intent(in) :: t
      integer, intent(in) :: sizes(:)
      vanishes = min(log_gain(t), sizes(t%unknown)) < no_size/2
   end function vanishes

   !> r <- e / 2**r%powers, or 0 without e.
   subroutine start_from(system, r, e)
      class(linear_system), intent(in) :: system
      type(scaled_vector), intent(inout), target :: r
      type(scaled_vector), intent(in), optional :: e

      r%v(:) = zero
      if (.not. present(e)) return
      r%v(:) = e%v
      call to_powers(system%equations, r%v, e%powers - r%powers)
   end subroutine start_from

   subroutine extended_residual(system, x, r, r_tail, context, info, e, x_tail, triple)
      class(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      type(scaled_vector), intent(inout), target :: r
      type(scalar), intent(out), contiguous :: r_tail(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      logical, intent(in), optional :: triple
      type(operands) :: p
      integer, allocatable :: sizes(:)
      integer :: k, t

      if (is_set(triple) .and. .not. any(has_sparse_side(system%terms))) then
         call triple_residual(system, x, x_tail, r, context, info, e)
         return
      end if
      call find_powers(system, x, r%powers, sizes, info, e)
      if (info /= status_success) return
      call start_from(system, r, e)
      r_tail = zero
      do k = 1, size(r%powers)
         associate (from => system%equations%start(k) + 1, to => system%equations%start(k + 1))
            do t = system%first(k), system%first(k + 1) - 1
               if (vanishes(system%terms(t), sizes) .or. to < from) cycle
               call load_term(system, system%terms(t), x, sizes, r%powers(k), p, info, x_tail)
               call add_extended(-p%factor, p%left, p%x, p%right, r%v(from:to), r_tail(from:to), context, info, p%tail)
               if (info /= status_success) return
            end do
         end associate
      end do
   end subroutine extended_residual

   !> For a dense system that amplifies even errors of eps**2. It is some ten times slower. Each column of a matrix is
   !> held as the sum of three.
   subroutine triple_residual(system, x, x_tail, r, context, info, e)
      class(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:), x_tail(:)
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in) :: e
      type(scalar), pointer, contiguous :: head(:, :)
      type(scalar), allocatable :: total(:, :, :), half(:, :, :), column(:, :)
      type(operands) :: p
      type(kernel_table) :: kernels
      integer, allocatable :: sizes(:)
      integer :: k, t, m, j, l, part

      kernels = select_kernels(context)
      call find_powers(system, x, r%powers, sizes, info, e)
      if (info /= status_success) return
      call start_from(system, r, e)
      do k = 1, size(r%powers)
         head => member(system%equations, r%v, k)
         m = size(head, 1)
         if (size(head) == 0) cycle
         allocate (total(m, 3, size(head, 2)), column(m, 3), source=zero, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         total(:, 1, :) = head
         do t = system%first(k), system%first(k + 1) - 1
            if (vanishes(system%terms(t), sizes)) cycle
            call load_term(system, system%terms(t), x, sizes, r%powers(k), p, info, x_tail)
            if (info == status_success) allocate (half(m, 3, size(p%x, 2)), source=zero, stat=info)
            if (info /= 0) info = status_out_of_memory
            if (info /= status_success) return
            call subtract_term()
            deallocate (half)
         end do
         head = (total(:, 1, :) + total(:, 2, :)) + total(:, 3, :)
         deallocate (total, column)
      end do

   contains

      subroutine subtract_term()
         do j = 1, size(p%x, 2)
            if (interrupted(context)) return
            if (allocated(p%left%v)) then
               do l = 1, size(p%x, 1)
                  call kernels%triple_add(m, p%x(l, j), p%left%v(:, l), half(:, :, j))
                  call kernels%triple_add(m, p%tail(l, j), p%left%v(:, l), half(:, :, j))
               end do
            else
               half(:, 1, j) = p%x(:, j)
               half(:, 2, j) = p%tail(:, j)
            end if
         end do
         do j = 1, size(total, 3)
            if (interrupted(context)) return
            column = zero
            if (.not. allocated(p%right%v)) column(:, :) = half(:, :, j)
            if (allocated(p%right%v)) then
               do l = 1, size(half, 3)
                  do part = 1, 3
                     call kernels%triple_add(m, p%right%v(l, j), half(:, part, l), column)
                  end do
               end do
            end if
            do part = 1, 3
               call kernels%triple_add(m, -p%factor, column(:, part), total(:, :, j))
            end do
         end do
      end subroutine subtract_term

   end subroutine triple_residual

   !> Identities and powers of two are exact. A term and its adjoint move together, as a and a^H do in a Lyapunov
   !> equation.
   subroutine rounding_effect(system, x, sample, r, context, info, e, x_tail, r_tail)
      class(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      integer, intent(in) :: sample
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      type(scalar), intent(out), optional :: r_tail(*)
      type(scalar), pointer, contiguous :: total(:, :)
      type(operand) :: constant, moved
      type(scalar) :: noise(1)
      type(operands) :: p
      integer, allocatable :: sizes(:)
      integer :: k, t, mate

      call find_powers(system, x, r%powers, sizes, info, e)
      if (info /= status_success) return
      call start_from(system, r, e)
      if (present(r_tail)) r_tail(:size(r%v, kind=int64)) = zero
      do k = 1, size(r%powers)
         total => member(system%equations, r%v, k)
         if (present(e)) then
            allocate (constant%v, source=total, stat=info)
            if (info /= 0) info = status_out_of_memory
            call perturb(constant, seed(k, 0), .false.)
            if (info /= status_success) return
            total = moved%v
            deallocate (constant%v)
         end if
         do t = system%first(k), system%first(k + 1) - 1
            if (vanishes(system%terms(t), sizes) .or. info /= status_success) cycle
            call load_term(system, system%terms(t), x, sizes, r%powers(k), p, info, x_tail)
            mate = partner(system%terms(system%first(k):system%first(k + 1) - 1), t - system%first(k) + 1)
            if (mate > 0) mate = mate + system%first(k) - 1
            if (allocated(p%left%v)) call perturb(p%left, seed(t, 1), .false.)
            if (allocated(p%left%v)) call add(p%factor, moved, p%right)
            if (allocated(p%right%v) .and. mate > 0) call perturb(p%right, seed(mate, 1), .true.)
            if (allocated(p%right%v) .and. mate == 0) call perturb(p%right, seed(t, 2), .true.)
            if (allocated(p%right%v)) call add(p%factor, p%left, moved)
            if (fraction(abs(system%terms(t)%factor)) == 0.5_dp .and. p%factor**4 == abs2(p%factor)**2) cycle
            if (mate == 0) mate = t
            call fill_random(noise, 1_int64, seed(min(t, mate), 3))
            call add(p%factor*real(noise(1), dp), p%left, p%right)
         end do
      end do
      r%powers = r%powers + exponent(eps) - 1

   contains

      subroutine add(factor, left, right)
         type(scalar), intent(in) :: factor
         type(operand), intent(in) :: left, right
         associate (from => system%equations%start(k) + 1, to => system%equations%start(k + 1))
            if (present(r_tail)) then
               call add_extended(factor, left, p%x, right, r%v(from:to), r_tail(from:to), context, info, p%tail)
            else
               call add_term(factor, left, p%x, right, total, context, info)
            end if
         end associate
      end subroutine add

      pure integer function seed(index, kind)
         integer, intent(in) :: index, kind
         seed = 64*mod(index, 2**24) + 4*sample + kind
      end function seed

      !> moved <- a times random numbers, entry by entry. With `mirrored`, they are those that a^H would get.
      subroutine perturb(a, seed, mirrored)
         type(operand), intent(in) :: a
         integer, intent(in) :: seed
         logical, intent(in) :: mirrored
         type(scalar), allocatable :: random(:, :)

         if (info /= status_success) return
         moved = operand(places=a%places, extents=a%extents)
         allocate (moved%v, mold=a%v, stat=info)
         if (mirrored .and. info == 0) allocate (random(size(a%v, 2), size(a%v, 1)), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         if (mirrored) then
            call fill_random(random, size(a%v, kind=int64), seed)
            moved%v(:, :) = transpose(random)
         else
            call fill_random(moved%v, size(a%v, kind=int64), seed)
         end if
         moved%v(:, :) = a%v*real(moved%v, dp)*sqrt(real(REALS_PER_SCALAR, dp))
      end subroutine perturb

   end subroutine rounding_effect

   subroutine multiply(system, x, r, context, info, absolute)
      class(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      logical, intent(in), optional :: absolute
      type(scalar), pointer, contiguous :: total(:, :)
      type(operands) :: p
      integer, allocatable :: sizes(:)
      integer :: k, t

      call find_powers(system, x, r%powers, sizes, info)
      call start_from(system, r)
      do k = 1, size(r%powers)
         total => member(system%equations, r%v, k)
         do t = system%first(k), system%first(k + 1) - 1
            if (info /= status_success) return
            if (vanishes(system%terms(t), sizes)) cycle
            call load_term(system, system%terms(t), x, sizes, r%powers(k), p, info)
            if (is_set(absolute) .and. info == status_success) then
               p%factor = abs(p%factor)
               p%x(:, :) = abs(p%x)
               if (allocated(p%left%v)) p%left%v(:, :) = abs(p%left%v)
               if (allocated(p%right%v)) p%right%v(:, :) = abs(p%right%v)
            end if
            call add_term(p%factor, p%left, p%x, p%right, total, context, info)
         end do
      end do
   end subroutine multiply

   !> The largest over the equations of |R| / (the sum over the terms of |factor| |left| |right| max_j |X_j| + |E|),
   !> in Frobenius norms, with 1 for an identity.
   subroutine relative_residual(system, e, x, residual, context, info)
      class(linear_system), intent(in) :: system
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(in), contiguous, target :: x(:)
      real(dp), intent(out) :: residual
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), target :: r
      type(scalar), pointer, contiguous :: total(:, :)
      type(operands) :: p
      integer, allocatable :: sizes(:)
      real(dp) :: extent, bound, gain
      integer :: k, t, top

      residual = 0
      call load_vector(system%equations, r, info)
      if (info == status_success) call find_powers(system, x, r%powers, sizes, info, e)
      if (info /= status_success .or. size(x) == 0) return
      top = maxval(sizes)
      extent = 0
      do k = 1, size(sizes)
         extent = max(extent, euclidean_norm(member(system%unknowns, x, k), top))
      end do
      sizes = top
      call start_from(system, r, e)
      do k = 1, size(r%powers)
         total => member(system%equations, r%v, k)
         t = maxval([r%powers(k), log_gain(system%terms(system%first(k):system%first(k + 1) - 1)) + top])
         call scale_by(total, r%powers(k) - t)
         r%powers(k) = t
         bound = euclidean_norm(total, 0)
         do t = system%first(k), system%first(k + 1) - 1
            if (vanishes(system%terms(t), sizes)) cycle
            call load_term(system, system%terms(t), x, sizes, r%powers(k), p, info)
            if (info /= status_success) return
            call add_term(-p%factor, p%left, p%x, p%right, total, context, info)
            gain = abs(p%factor)*extent
            if (allocated(p%left%v)) gain = gain*euclidean_norm(p%left%v, 0)
            if (allocated(p%right%v)) gain = gain*euclidean_norm(p%right%v, 0)
            bound = bound + gain
         end do
         if (info /= status_success) return
         if (bound > 0) residual = max(residual, euclidean_norm(total, 0)/bound)
      end do
   end subroutine relative_residual

   !> If the equations are of Lyapunov's kind and e is Hermitian, so is the solution. A real e may also be skew, as the
   !> imaginary part of a Hermitian matrix is.
   subroutine symmetrize(system, e, x)
      class(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous, target :: e(:)
      type(scalar), intent(inout), contiguous, target :: x(:)
      type(scalar), pointer, contiguous :: unknown(:, :)
      integer :: sign, k

      if (any(system%unknowns%rows /= system%unknowns%columns)) return
      do sign = 1, -1, -2
         if (sign < 0 .and. is_complex) return
         do k = 1, size(system%equations%rows)
            if (.not. is_hermitian(member(system%equations, e, k), sign)) exit
            if (.not. is_self_adjoint(system%terms(system%first(k):system%first(k + 1) - 1))) return
         end do
         if (k <= size(system%equations%rows)) cycle
         do k = 1, size(system%unknowns%rows)
            unknown => member(system%unknowns, x, k)
            call make_hermitian(unknown, sign)
         end do
         return
      end do
   end subroutine symmetrize

end module starsylv_residual
