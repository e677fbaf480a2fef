!> What a system makes of given unknowns: residuals, in working and in extra precision, and the effect of rounding
!> its data. Every factor is scaled by a power of two first, so nothing overflows on the way.
module starsylv_residual
   use starsylv_base, only: dp, int64, eps, transposes, is_set, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: abs2, scale_by, starred_copy, fill_random, zero, one
   use starsylv_dense, only: norm_of
   use starsylv_operators, only: layout, scaled_vector, member, load_vector, log_norms, no_size
   use starsylv_terms, only: term, term_list, log_sizes, log_gain
   use starsylv_term_products, only: operand, load_operand, add_term
   use starsylv_symmetry, only: symmetry, narrow_symmetry, impose_symmetry, partner
   use starsylv_rounding, only: seed_of, to_rounding_errors
   implicit none (type, external)
   private
   public :: linear_system, relative_residual

   !> See matrix_operator for what each of these does.
   type, extends(term_list) :: linear_system
   contains
      procedure :: multiply, residual => extended_residual, rounding_effect, symmetrize
   end type linear_system

   !> A term is factor left x right, times the power of two of its equation. x may have a tail as its second part.
   type :: operands
      type(operand) :: left, right
      type(scalar), allocatable :: x(:, :, :)
      type(scalar) :: factor
   end type operands

   !> What add_up makes of the terms: their sum, that of their moduli, or what rounding their data does to them.
   integer, parameter :: as_they_are = 0, moduli = 1, roundings = 2

contains

   subroutine multiply(system, x, r, context, info, absolute)
      class(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      logical, intent(in), optional :: absolute
      call add_up(system, merge(moduli, as_they_are, is_set(absolute)), one, 1, x, r, context, info)
   end subroutine multiply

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
      call add_up(system, as_they_are, -one, merge(3, 2, is_set(triple)), x, r, context, info, e, x_tail, r_tail)
   end subroutine extended_residual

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
      call add_up(system, roundings, one, merge(2, 1, present(r_tail)), x, r, context, info, e, x_tail, r_tail, sample)
      r%powers = r%powers + exponent(eps) - 1
   end subroutine rounding_effect

   !> r + r_tail = e + sign M (x + x_tail), in `parts` times the working precision. Each equation is divided by the
   !> power of two of its largest term.
   subroutine add_up(system, what, sign, parts, x, r, context, info, e, x_tail, r_tail, sample)
      class(linear_system), intent(in) :: system
      integer, intent(in) :: what, parts
      type(scalar), intent(in) :: sign
      type(scalar), intent(in), contiguous, target :: x(:)
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, target, optional :: x_tail(:)
      type(scalar), intent(out), optional :: r_tail(*)
      integer, intent(in), optional :: sample
      type(scalar), allocatable, target :: total(:, :)
      type(scalar), pointer, contiguous :: matrix(:, :, :)
      type(operands) :: p
      integer, allocatable :: sizes(:)
      integer :: k, t

      allocate (sizes(size(system%unknowns%rows)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call log_sizes(system%unknowns, x, sizes)
      r%powers = no_size
      if (present(e)) call log_sizes(system%equations, e%v, r%powers)
      if (present(e)) r%powers = r%powers + e%powers
      do k = 1, size(r%powers)
         associate (terms => system%terms(system%first(k):system%first(k + 1) - 1), power => r%powers(k), &
                    from => system%equations%start(k) + 1, to => system%equations%start(k + 1))
            power = max(power, maxval(log_gain(terms) + sizes(terms%unknown)))
            if (power < no_size/2) power = 0
            if (to < from) cycle
            allocate (total(from:to, parts), source=zero, stat=info)
            if (info /= 0) info = status_out_of_memory
            if (info /= status_success) return
            matrix(1:system%equations%rows(k), 1:system%equations%columns(k), 1:parts) => total
            if (present(e)) total(:, 1) = e%v(from:to)
            if (present(e)) call scale_by(matrix(:, :, 1), e%powers(k) - power)
            if (present(e) .and. what == roundings) then
               call to_rounding_errors(matrix(:, :, 1), seed_of(k, 0, sample), .false., info)
            end if
            do t = 1, size(terms)
               if (min(log_gain(terms(t)), sizes(terms(t)%unknown)) < no_size/2) cycle
               call load_term(system%unknowns, terms(t), x, sizes(terms(t)%unknown), power, p, info, x_tail)
               if (info /= status_success) return
               if (what == moduli) call take_moduli(p)
               if (what == roundings) then
                  call add_roundings(terms, t, system%first(k) - 1, sample, p, matrix, context, info)
               else
                  call add_term(sign*p%factor, p%left, p%x, p%right, matrix, context, info)
               end if
            end do
            if (parts == 3) total(:, 1) = (total(:, 1) + total(:, 2)) + total(:, 3)
            r%v(from:to) = total(:, 1)
            if (parts == 2) r_tail(from:to) = total(:, 2)
            deallocate (total)
         end associate
      end do
   end subroutine add_up

   !> The operands of a term, for an unknown near 2**level and an equation that is divided by 2**power.
   subroutine load_term(unknowns, t, x, level, power, found, info, tail)
      type(layout), intent(in) :: unknowns
      type(term), intent(in) :: t
      type(scalar), intent(in), contiguous, target :: x(:)
      integer, intent(in) :: level, power
      type(operands), intent(out) :: found
      integer, intent(inout) :: info
      type(scalar), intent(in), contiguous, target, optional :: tail(:)
      type(scalar) :: factor(1, 1)
      integer :: extents(2)

      extents = [unknowns%rows(t%unknown), unknowns%columns(t%unknown)]
      if (transposes(t%star)) extents = extents(2:1:-1)
      call load_operand(t%left, found%left, info)
      call load_operand(t%right, found%right, info)
      if (info /= status_success) return
      allocate (found%x(extents(1), extents(2), merge(2, 1, present(tail))), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call starred_copy(member(unknowns, x, t%unknown), t%star, found%x(:, :, 1))
      call scale_by(found%x(:, :, 1), -level)
      if (present(tail)) call starred_copy(member(unknowns, tail, t%unknown), t%star, found%x(:, :, 2))
      if (present(tail)) call scale_by(found%x(:, :, 2), -level)
      factor = t%factor
      call scale_by(factor, t%left%power + t%right%power + level - power)
      found%factor = factor(1, 1)
   end subroutine load_term

   pure subroutine take_moduli(p)
      type(operands), intent(inout) :: p
      p%factor = abs(p%factor)
      p%x(:, :, :) = abs(p%x)
      if (allocated(p%left%v)) p%left%v(:, :) = abs(p%left%v)
      if (allocated(p%right%v)) p%right%v(:, :) = abs(p%right%v)
   end subroutine take_moduli

   !> For term t of an equation, which follows `earlier` terms of other equations. Identities and powers of two are
   !> exact. A term and its adjoint move together, as a and a^H do in a Lyapunov equation.
   subroutine add_roundings(terms, t, earlier, sample, p, total, context, info)
      type(term), intent(in) :: terms(:)
      integer, intent(in) :: t, earlier, sample
      type(operands), intent(in) :: p
      type(scalar), intent(inout), contiguous :: total(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(operand) :: moved
      type(scalar) :: noise(1)
      integer :: mate

      mate = partner(terms, t)
      if (allocated(p%left%v)) then
         call move(p%left, seed_of(earlier + t, 1, sample), .false.)
         call add_term(p%factor, moved, p%x, p%right, total, context, info)
      end if
      if (allocated(p%right%v)) then
         if (mate > 0) then
            call move(p%right, seed_of(earlier + mate, 1, sample), .true.)
         else
            call move(p%right, seed_of(earlier + t, 2, sample), .true.)
         end if
         call add_term(p%factor, p%left, p%x, moved, total, context, info)
      end if
      if (fraction(abs(terms(t)%factor)) == 0.5_dp .and. p%factor**4 == abs2(p%factor)**2) return
      if (mate == 0) mate = t
      call fill_random(noise, 1_int64, seed_of(earlier + min(t, mate), 3, sample))
      call add_term(p%factor*real(noise(1), dp), p%left, p%x, p%right, total, context, info)

   contains

      subroutine move(a, seed, mirrored)
         type(operand), intent(in) :: a
         integer, intent(in) :: seed
         logical, intent(in) :: mirrored
         moved = operand(places=a%places, extents=a%extents)
         if (info == status_success) allocate (moved%v, source=a%v, stat=info)
         if (info /= status_success) info = status_out_of_memory
         if (info == status_success) call to_rounding_errors(moved%v, seed, mirrored, info)
      end subroutine move

   end subroutine add_roundings

   !> The largest over the equations of |R| / (the sum over the terms of |factor| |left| |right| max_j |X_j| + |E|),
   !> in Frobenius norms, with 1 for an identity.
   subroutine relative_residual(system, e, x, residual, context, info)
      class(linear_system), intent(in) :: system
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(in), contiguous :: x(:)
      real(dp), intent(out) :: residual
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), target :: r
      real(dp), allocatable :: unknowns(:), constants(:), left(:), bounds(:)   ! all are logarithms
      integer :: k, t

      residual = 0
      allocate (unknowns(size(system%unknowns%rows)), constants(size(e%powers)), left(size(e%powers)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call load_vector(system%equations, r, info)
      if (info == status_success) call add_up(system, as_they_are, -one, 1, x, r, context, info, e)
      if (info /= status_success .or. size(x) == 0) return
      call log_norms(system%unknowns, x, unknowns)
      call log_norms(system%equations, e%v, constants)
      call log_norms(system%equations, r%v, left)
      associate (extent => maxval(unknowns))
         do k = 1, size(left)
            bounds = [(log_norm(system%terms(t)) + extent, t=system%first(k), system%first(k + 1) - 1), &
                      constants(k) + e%powers(k)] - r%powers(k) - left(k)
            if (left(k) > no_size) residual = max(residual, 1/sum(2**max(-1000.0_dp, min(1000.0_dp, bounds))))
         end do
      end associate

   contains

      real(dp) function log_norm(t)
         type(term), intent(in) :: t
         type(operand) :: left, right
         real(dp) :: gain

         call load_operand(t%left, left, info)
         call load_operand(t%right, right, info)
         gain = 1
         if (allocated(left%v)) gain = norm_of(left%v)
         if (allocated(right%v)) gain = gain*norm_of(right%v)
         log_norm = no_size
         if (log_gain(t) <= no_size/2) return
         log_norm = t%left%power + t%right%power + (log(gain) + log(abs(t%factor)))/log(2.0_dp)
      end function log_norm

   end subroutine relative_residual

   subroutine symmetrize(system, e, x)
      class(linear_system), intent(in) :: system
      type(scalar), intent(in), contiguous, target :: e(:)
      type(scalar), intent(inout), contiguous, target :: x(:)
      type(scalar), pointer, contiguous :: unknown(:, :)
      type(symmetry) :: found
      integer :: k

      if (any(system%unknowns%rows /= system%unknowns%columns)) return
      do k = 1, size(system%equations%rows)
         call narrow_symmetry(found, system%terms(system%first(k):system%first(k + 1) - 1), &
                              member(system%equations, e, k))
         if (.not. found%exists()) return
      end do
      do k = 1, size(system%unknowns%rows)
         unknown => member(system%unknowns, x, k)
         call impose_symmetry(found, unknown)
      end do
   end subroutine symmetrize

end module starsylv_residual
