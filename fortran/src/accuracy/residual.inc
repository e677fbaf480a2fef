!> What a system makes of given unknowns: residuals, in working and in extra precision, and the effect of rounding
!> its data. Every factor is scaled by a power of two first, so nothing overflows on the way.
module starsylv_residual
   use starsylv_base, only: dp, int64, eps, power_of_two, transposes, status_success, status_out_of_memory
   use starsylv_context, only: call_context, interrupted
   use starsylv_scalar, only: abs2, scale_by, starred_copy, fill_random, zero, one
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_terms, only: term, linear_system, scaled_vector, member, load, load_vector, log_sizes, log_gain, &
      no_size
   use starsylv_symmetry, only: partner
   implicit none (type, external)
   private
   public :: extended_residual, triple_residual, rounding_effect, relative_residual, multiply_terms, euclidean_norm

   !> A term is factor left x right 2**power. `x` has a tail if it is in extra precision.
   type :: operands
      type(scalar), allocatable :: left(:, :), x(:, :), tail(:, :), right(:, :)
      type(scalar) :: factor
   end type operands

contains

   !> For each equation, the exponent of its largest term; and for each unknown, that of its largest entry.
   subroutine find_powers(system, x, powers, sizes, info, e)
      type(linear_system), intent(in) :: system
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
      type(linear_system), intent(in) :: system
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
      call load(t%left, found%left, info)
      call load(t%right, found%right, info)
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

   pure logical function vanishes(t, sizes)
      type(term), intent(in) :: t
      integer, intent(in) :: sizes(:)
      vanishes = min(log_gain(t), sizes(t%unknown)) < no_size/2
   end function vanishes

   !> r <- e / 2**r%powers, or 0 without e.
   subroutine start_from(system, r, e)
      type(linear_system), intent(in) :: system
      type(scaled_vector), intent(inout), target :: r
      type(scaled_vector), intent(in), optional :: e
      type(scalar), pointer, contiguous :: part(:, :)
      integer :: k

      r%v(:) = zero
      if (.not. present(e)) return
      r%v(:) = e%v
      do k = 1, size(r%powers)
         part => member(system%equations, r%v, k)
         call scale_by(part, e%powers(k) - r%powers(k))
      end do
   end subroutine start_from

   !> r + r_tail = e - M (x + x_tail), with errors near eps**2 times the terms of each entry.
   subroutine extended_residual(system, x, r, r_tail, context, info, e, x_tail)
      type(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      type(scaled_vector), intent(inout) :: r
      type(scalar), intent(out), contiguous :: r_tail(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      type(operands) :: p
      type(kernel_table) :: kernels
      integer, allocatable :: sizes(:)
      integer :: k, t

      kernels = select_kernels(context)
      call find_powers(system, x, r%powers, sizes, info, e)
      if (info /= status_success) return
      call start_from(system, r, e)
      r_tail = zero
      do k = 1, size(r%powers)
         associate (from => system%equations%start(k) + 1, to => system%equations%start(k + 1))
            do t = system%first(k), system%first(k + 1) - 1
               if (vanishes(system%terms(t), sizes) .or. to < from) cycle
               call load_term(system, system%terms(t), x, sizes, r%powers(k), p, info, x_tail)
               if (info == status_success .and. .not. present(x_tail)) then
                  allocate (p%tail(size(p%x, 1), size(p%x, 2)), source=zero, stat=info)
                  if (info /= 0) info = status_out_of_memory
               end if
               if (allocated(p%left) .and. info == status_success) call multiply_extended(on_left=.true.)
               if (allocated(p%right) .and. info == status_success) call multiply_extended(on_left=.false.)
               if (info /= status_success) return
               call kernels%extended_add(to - from + 1, -p%factor, p%x, p%tail, r%v(from:to), r_tail(from:to))
            end do
         end associate
      end do

   contains

      subroutine multiply_extended(on_left)
         logical, intent(in) :: on_left
         type(scalar), allocatable :: head(:, :), tail(:, :)
         integer :: extents(2)

         extents = shape(p%x)
         if (on_left) extents(1) = size(p%left, 1)
         if (.not. on_left) extents(2) = size(p%right, 2)
         allocate (head(extents(1), extents(2)), stat=info)
         if (info == 0) allocate (tail, mold=head, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         if (on_left) then
            call kernels%extended_product(p%left, p%x, head, tail, context, info)
            if (any(p%tail /= 0)) call kernels%multiply("N", "N", p%left, p%tail, tail, context, add=one)
         else
            call kernels%extended_product(p%x, p%right, head, tail, context, info)
            if (any(p%tail /= 0)) call kernels%multiply("N", "N", p%tail, p%right, tail, context, add=one)
         end if
         call move_alloc(head, p%x)
         call move_alloc(tail, p%tail)
      end subroutine multiply_extended

   end subroutine extended_residual

   !> The same with errors near eps**3, for a system that amplifies even those of extended_residual. It is some ten
   !> times slower. A column of a matrix is the sum of three.
   subroutine triple_residual(system, x, x_tail, r, context, info, e)
      type(linear_system), intent(in) :: system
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
            if (.not. allocated(p%left)) half(:, 1, j) = p%x(:, j)
            if (.not. allocated(p%left)) half(:, 2, j) = p%tail(:, j)
            do l = 1, merge(size(p%x, 1), 0, allocated(p%left))
               call kernels%triple_add(m, p%x(l, j), p%left(:, l), half(:, :, j))
               call kernels%triple_add(m, p%tail(l, j), p%left(:, l), half(:, :, j))
            end do
         end do
         do j = 1, size(total, 3)
            if (interrupted(context)) return
            column = zero
            if (.not. allocated(p%right)) column(:, :) = half(:, :, j)
            do l = 1, merge(size(half, 3), 0, allocated(p%right))
               do part = 1, 3
                  call kernels%triple_add(m, p%right(l, j), half(:, part, l), column)
               end do
            end do
            do part = 1, 3
               call kernels%triple_add(m, -p%factor, column(:, part), total(:, :, j))
            end do
         end do
      end subroutine subtract_term

   end subroutine triple_residual

   !> total <- total + factor left x right, where an absent coefficient is the identity.
   subroutine add_term(factor, x, total, context, info, left, right)
      type(scalar), intent(in) :: factor, x(:, :)
      type(scalar), intent(inout) :: total(:, :)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), intent(in), optional :: left(:, :), right(:, :)
      type(scalar), allocatable :: half(:, :)
      type(kernel_table) :: kernels

      if (info /= status_success) return
      kernels = select_kernels(context)
      if (present(left) .and. present(right)) then
         allocate (half(size(left, 1), size(x, 2)), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call kernels%multiply("N", "N", left, x, half, context)
         call kernels%multiply("N", "N", half, right, total, context, add=factor)
      else if (present(left)) then
         call kernels%multiply("N", "N", left, x, total, context, add=factor)
      else if (present(right)) then
         call kernels%multiply("N", "N", x, right, total, context, add=factor)
      else
         total = total + factor*x
      end if
   end subroutine add_term

   !> r = dE - dM x to first order, where each entry of the data moves by a random relative eps. Identities and
   !> powers of two are exact. A term and its adjoint move together, as a and a^H do in a Lyapunov equation.
   subroutine rounding_effect(system, x, sample, r, context, info, e)
      type(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      integer, intent(in) :: sample
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), pointer, contiguous :: total(:, :)
      type(scalar), allocatable :: moved(:, :)
      type(scalar) :: noise(1)
      type(operands) :: p
      integer, allocatable :: sizes(:)
      integer :: k, t, mate

      call find_powers(system, x, r%powers, sizes, info, e)
      if (info /= status_success) return
      call start_from(system, r, e)
      do k = 1, size(r%powers)
         total => member(system%equations, r%v, k)
         if (present(e)) call perturb(total, seed(k, 0), .false.)
         if (present(e) .and. info == status_success) total = moved
         do t = system%first(k), system%first(k + 1) - 1
            if (vanishes(system%terms(t), sizes) .or. info /= status_success) cycle
            call load_term(system, system%terms(t), x, sizes, r%powers(k), p, info)
            mate = partner(system%terms(system%first(k):system%first(k + 1) - 1), t - system%first(k) + 1)
            if (mate > 0) mate = mate + system%first(k) - 1
            if (allocated(p%left)) call perturb(p%left, seed(t, 1), .false.)
            if (allocated(p%left)) call add_term(p%factor, p%x, total, context, info, moved, p%right)
            if (allocated(p%right)) call perturb(p%right, merge(seed(mate, 1), seed(t, 2), mate > 0), .true.)
            if (allocated(p%right)) call add_term(p%factor, p%x, total, context, info, p%left, moved)
            if (fraction(abs(system%terms(t)%factor)) == 0.5_dp .and. p%factor**4 == abs2(p%factor)**2) cycle
            call fill_random(noise, 1_int64, seed(merge(min(t, mate), t, mate > 0), 3))
            call add_term(p%factor*real(noise(1), dp), p%x, total, context, info, p%left, p%right)
         end do
      end do
      r%powers = r%powers + exponent(eps) - 1

   contains

      pure integer function seed(index, kind)
         integer, intent(in) :: index, kind
         seed = 64*mod(index, 2**24) + 4*sample + kind
      end function seed

      !> moved <- a times random numbers, entry by entry. With `mirrored`, they are those that a^H would get.
      subroutine perturb(a, seed, mirrored)
         type(scalar), intent(in) :: a(:, :)
         integer, intent(in) :: seed
         logical, intent(in) :: mirrored
         type(scalar), allocatable :: random(:, :)

         if (allocated(moved)) deallocate (moved)
         if (info /= status_success) return
         allocate (moved(size(a, 1), size(a, 2)), stat=info)
         if (mirrored .and. info == 0) allocate (random(size(a, 2), size(a, 1)), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         if (mirrored) then
            call fill_random(random, size(a, kind=int64), seed)
            moved(:, :) = transpose(random)
         else
            call fill_random(moved, size(a, kind=int64), seed)
         end if
         moved(:, :) = a*real(moved, dp)*sqrt(real(REALS_PER_SCALAR, dp))
      end subroutine perturb

   end subroutine rounding_effect

   !> r = M x in working precision.
   subroutine multiply_terms(system, x, r, context, info)
      type(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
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
            call add_term(p%factor, p%x, total, context, info, p%left, p%right)
         end do
      end do
   end subroutine multiply_terms

   !> The largest over the equations of |R| / (the sum over the terms of |factor| |left| |right| max_j |X_j| + |E|),
   !> in Frobenius norms, with 1 for an identity.
   subroutine relative_residual(system, e, x, residual, context, info)
      type(linear_system), intent(in) :: system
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
            call add_term(-p%factor, p%x, total, context, info, p%left, p%right)
            gain = abs(p%factor)*extent
            if (allocated(p%left)) gain = gain*euclidean_norm(p%left, 0)
            if (allocated(p%right)) gain = gain*euclidean_norm(p%right, 0)
            bound = bound + gain
         end do
         if (info /= status_success) return
         if (bound > 0) residual = max(residual, euclidean_norm(total, 0)/bound)
      end do
   end subroutine relative_residual

   !> The Frobenius norm of a / 2**power.
   pure real(dp) function euclidean_norm(a, power) result(norm)
      type(scalar), intent(in) :: a(:, :)
      integer, intent(in) :: power
      norm = sqrt(sum(abs2(a*power_of_two(-power/2)*power_of_two(power/2 - power))))
   end function euclidean_norm

end module starsylv_residual
