!> The residual of a Riccati equation in extra precision, and the equation as an operator that the verdict can judge.
!>
!> For any gain K, F = (I; -K)^H W (I; -K) differs from the residual only to second order in the error of K. So the
!> inverse in the equation needs no extra precision.
!>
!> In discrete time the weight W22 may be as small as its own rounding errors in some direction. X is well determined
!> there, but the gain is not. So a gain is found as a correction to the one before, by a weight that is raised above
!> those errors: it stays as it was where the data do not determine it.
module starsylv_riccati_residual
   use starsylv_base, only: dp, int64, eps, allocation_status, status_success, status_overflow, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_plant, only: plant, following, closed_loop
   use starsylv_plant_units, only: units, restore_e
   use starsylv_scalar, only: abs1, peak, fill_random, adjoint_copy, zero, one
   use starsylv_own_driver, only: make_hermitian, kernel_table, select_kernels, scaled_vector, linear_system, &
      multiply, multiply_parts, add_parts, seed_of, to_rounding_errors
   implicit none (type, external)
   private
   public :: iterate, riccati_operator, start_iterate, evaluate, advance, relative_residual, gain_change
   public :: rounding_change, constant_term, to_linear_form

   !> X in extra precision, and what `evaluate` finds for it.
   type :: iterate
      type(scalar), allocatable :: x(:, :, :), tail(:, :, :)
      type(scalar), allocatable :: gain(:, :, :), residual(:, :, :)   !< K and F
      type(scalar), allocatable :: weight(:, :, :)   !< the LU of the raised W22
      integer, allocatable :: pivots(:, :)
      real(dp), allocatable :: terms(:, :, :)   !< the moduli of W11, which cancel in F
   end type iterate

   !> The Lyapunov operator of the closed loop, with the residual and the perturbations of the equation itself.
   type, extends(linear_system) :: riccati_operator
      type(plant), pointer :: p => null()
      type(iterate), pointer :: solution => null()
   contains
      procedure :: residual => riccati_residual, rounding_effect
   end type riccati_operator

   !> The weight is raised by this share of the terms of its diagonal.
   real(dp), parameter :: raised = 64*eps

contains

   !> The gain starts from zero, unless it is given.
   subroutine start_iterate(p, x, it, info, gain)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: x(p%n, p%n, p%r)
      type(iterate), intent(out) :: it
      integer, intent(out) :: info
      type(scalar), intent(in), optional :: gain(:, :, :)

      allocate (it%x(p%n, p%n, p%r), it%tail(p%n, p%n, p%r), it%gain(p%m, p%n, p%r), it%weight(p%m, p%m, p%r), &
                it%residual(p%n, p%n, p%r), it%pivots(p%m, p%r), it%terms(p%n, p%n, p%r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      it%x(:, :, :) = x
      it%tail(:, :, :) = zero
      it%gain(:, :, :) = zero
      if (present(gain)) it%gain(:, :, :) = gain
   end subroutine start_iterate

   !> W of step j, in two parts.
   subroutine form_blocks(p, it, j, context, w, info)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      integer, intent(in) :: j
      type(call_context), intent(in) :: context
      type(scalar), intent(out), contiguous :: w(:, :, :)
      integer, intent(out) :: info
      type(scalar), allocatable :: x(:, :, :), half(:, :, :), term(:, :, :), adjoint(:, :), rows(:, :, :)
      type(kernel_table) :: kernels
      integer :: n, part

      n = p%n
      kernels = select_kernels(context)
      allocate (x(n, n, 2), half(n, n + p%m, 2), term(n + p%m, n + p%m, 2), stat=info)
      if (p%discrete .and. info == 0) allocate (adjoint(n + p%m, n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call load_x(j)
      call multiply_parts(p%ab(:, :, j), x, .false., half, context, info)
      w(:, :, 1) = p%cost(:, :, j)
      w(:, :, 2) = zero
      if (p%discrete) then
         call adjoint_copy(p%ab(:, :, j), adjoint, .true.)
         call multiply_parts(adjoint, half, .true., term, context, info)
         call add_parts(one, term, w, kernels)
         call load_x(following(p, j))
         if (allocated(p%e)) then
            deallocate (half)
            allocate (half, mold=x, stat=part)
            if (info == status_success) info = allocation_status(part)
            if (info == status_success) call multiply_parts(p%e(:, :, j), x, .false., half, context, info)
         else
            call move_alloc(x, half)
         end if
      end if
      if (allocated(p%e) .and. info == status_success) then
         allocate (rows, mold=half, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call adjoint_copy(p%e(:, :, j), x(:, :, 1), .true.)
         call multiply_parts(x(:, :, 1), half, .true., rows, context, info)
         call move_alloc(rows, half)
      end if
      if (info /= status_success) return
      term(:, :, :) = zero
      term(:n, :size(half, 2), :) = half
      call add_parts(merge(-one, one, p%discrete), term, w, kernels)
      if (p%discrete) return
      do part = 1, 2
         call adjoint_copy(half(:, :, part), term(:, :n, part), .true.)
      end do
      term(:n, n + 1:, :) = zero
      call add_parts(one, term, w, kernels)

   contains

      subroutine load_x(k)
         integer, intent(in) :: k
         x(:, :, 1) = it%x(:, :, k)
         x(:, :, 2) = it%tail(:, :, k)
      end subroutine load_x

   end subroutine form_blocks

   !> Corrects the gain, unless it `is_imposed`, and sets the weight and the residual. If they are not finite, the
   !> status is status_overflow.
   subroutine evaluate(p, it, is_imposed, context, info)
      type(plant), intent(in) :: p
      type(iterate), intent(inout) :: it
      logical, intent(in) :: is_imposed
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: w(:, :, :), left(:, :, :), right(:, :, :), term(:, :, :), step(:, :), work(:, :)
      type(kernel_table) :: kernels
      !> The gain is refined until its corrections are this small, or no longer shrink.
      real(dp), parameter :: settled = 1.0e-11_dp
      integer, parameter :: max_passes = 16
      real(dp) :: length, before
      integer :: n, m, pass, j

      n = p%n
      m = p%m
      kernels = select_kernels(context)
      allocate (w(n + m, n + m, 2), left(n + m, n, 2), right(n + m, m, 2), term(n + m, n, 2), step(m, n), work(n, m), &
                stat=info)
      if (info /= 0) info = status_out_of_memory
      do j = 1, p%r
         if (info == status_success) call form_blocks(p, it, j, context, w, info)
         if (info /= status_success) return
         associate (gain => it%gain(:, :, j), f => it%residual(:, :, j))
            right(:, :, :) = w(:, n + 1:, :)
            it%terms(:, :, j) = abs1(w(:n, :n, 1))
            it%weight(:, :, j) = w(n + 1:, n + 1:, 1)
            if (p%discrete) call raise_weight(p%ab(:, n + 1:, j), it%x(:, :, j), it%weight(:, :, j))
            if (m > 0) call kernels%factor_lu(it%weight(:, :, j), it%pivots(:, j), context)
            if (.not. is_imposed) then
               step(:, :) = w(n + 1:, :n, 1)
               call multiply(context, right(n + 1:, :, 1), gain, step, add=-one)
               call divide_by_weight(it, j, step, work, context)
               gain = gain + step
            end if
            before = huge(eps)
            do pass = 1, max_passes
               left(:, :, :) = w(:, :n, :)
               call multiply_parts(it%gain(:, :, j), right, .false., term, context, info)
               call add_parts(-one, term, left, kernels)
               if (is_imposed) exit
               step(:, :) = left(n + 1:, :, 1)
               call divide_by_weight(it, j, step, work, context)
               gain = gain + step
               length = peak(step)
               if (.not. (length > settled*peak(gain) .and. length < before/2)) exit
               before = length
            end do
            f = left(:n, :, 1)
            call multiply(context, gain, left(n + 1:, :, 1), f, "CN", add=-one)
            call make_hermitian(f, 1)
            if (info == status_success .and. .not. peak(f) <= huge(eps)) info = status_overflow
         end associate
      end do
   end subroutine evaluate

   !> No entry of a semidefinite X exceeds the geometric mean of its two diagonal entries.
   pure subroutine raise_weight(b, x, weight)
      type(scalar), intent(in) :: b(:, :), x(:, :)
      type(scalar), intent(inout) :: weight(:, :)
      real(dp), allocatable :: roots(:)
      integer :: i

      allocate (roots, source=[(sqrt(abs1(x(i, i))), i=1, size(x, 1))])
      do i = 1, size(b, 2)
         weight(i, i) = weight(i, i) + raised*sum(abs1(b(:, i))*roots)**2
      end do
   end subroutine raise_weight

   !> z <- W22^-1 z, with work of the shape of z^H.
   subroutine divide_by_weight(it, j, z, work, context)
      type(iterate), intent(in) :: it
      integer, intent(in) :: j
      type(scalar), intent(inout) :: z(:, :)
      type(scalar), intent(out), contiguous :: work(:, :)
      type(call_context), intent(in) :: context
      type(kernel_table) :: kernels

      if (size(z) == 0) return
      kernels = select_kernels(context)
      call adjoint_copy(z, work, .true.)
      call kernels%divide_by_lu(it%weight(:, :, j), it%pivots(:, j), work, context)
      call adjoint_copy(work, z, .true.)
   end subroutine divide_by_weight

   !> X <- X + d
   subroutine advance(it, d, context)
      type(iterate), intent(inout) :: it
      type(scalar), intent(in), contiguous :: d(:, :, :)
      type(call_context), intent(in) :: context
      type(kernel_table) :: kernels
      kernels = select_kernels(context)
      call kernels%extended_add(size(d, kind=int64), one, d, it%x, it%tail)
   end subroutine advance

   !> The residual beside what rounding X and the data does to it, over eps. Both are largest row sums, in the given
   !> units of the states. `loop` is A - B K.
   real(dp) function relative_residual(p, it, loop, u) result(worst)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      type(scalar), intent(in) :: loop(:, :, :)
      type(units), intent(in) :: u
      real(dp), allocatable :: both(:), moved(:), fed(:), terms(:)
      integer :: n, j

      n = p%n
      worst = 0
      do j = 1, p%r
         associate (s => u%states(:, following(p, j)), x => it%x(:, :, j), gain => it%gain(:, :, j))
            both = [s, times(gain, s)]
            fed = times(p%cost(:, :, j), both)
            terms = fed(:n) + adjoint_times(gain, fed(n + 1:))
            moved = times(x, times(p%ab(:, :, j), both))
            if (p%discrete) then
               terms = terms + adjoint_times(loop(:, :, j), moved)
               moved = s
               if (allocated(p%e)) moved = times(p%e(:, :, j), s)
               moved = times(it%x(:, :, following(p, j)), moved)
            end if
            if (allocated(p%e)) moved = adjoint_times(p%e(:, :, j), moved)
            worst = max(worst, maxval(s*times(it%residual(:, :, j), s))/max(maxval(s*(terms + moved)), tiny(eps)))
         end associate
      end do

   contains

      pure function times(a, v) result(sums)
         type(scalar), intent(in) :: a(:, :)
         real(dp), intent(in) :: v(:)
         real(dp), allocatable :: sums(:)
         integer :: l
         allocate (sums(size(a, 1)), source=0.0_dp)
         do l = 1, size(a, 2)
            sums(:) = sums + abs1(a(:, l))*v(l)
         end do
      end function times

      pure function adjoint_times(a, v) result(sums)
         type(scalar), intent(in) :: a(:, :)
         real(dp), intent(in) :: v(:)
         real(dp), allocatable :: sums(:)
         integer :: l
         allocate (sums(size(a, 2)))
         do l = 1, size(a, 2)
            sums(l) = sum(abs1(a(:, l))*v)
         end do
      end function adjoint_times

   end function relative_residual

   !> What a change d of X does to the gain, to first order. `remainder` is the residual that a Newton step d leaves,
   !> negated.
   subroutine gain_change(p, it, loop, d, context, change, info, remainder)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      type(scalar), intent(in) :: loop(:, :, :), d(:, :, :)
      type(call_context), intent(in) :: context
      type(scalar), intent(out) :: change(:, :, :)
      integer, intent(out) :: info
      type(scalar), intent(out), optional :: remainder(:, :, :)
      type(scalar), allocatable :: rows(:, :), work(:, :)
      integer :: j

      allocate (rows(p%m, p%n), work(p%n, p%m), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, p%r
         call multiply(context, p%ab(:, p%n + 1:, j), d(:, :, j), change(:, :, j), "CN")
         if (p%discrete) then
            call multiply(context, change(:, :, j), loop(:, :, j), rows)
         else if (allocated(p%e)) then
            call multiply(context, change(:, :, j), p%e(:, :, j), rows)
         else
            rows(:, :) = change(:, :, j)
         end if
         change(:, :, j) = rows
         call divide_by_weight(it, j, change(:, :, j), work, context)
         if (.not. present(remainder)) cycle
         call multiply(context, change(:, :, j), rows, remainder(:, :, j), "CN")
         call make_hermitian(remainder(:, :, j), 1)
      end do
   end subroutine gain_change

   !> f <- f + (I; -K)^H w (I; -K). It destroys w.
   subroutine add_reduced(context, w, gain, f)
      type(call_context), intent(in) :: context
      type(scalar), intent(inout) :: w(:, :), f(:, :)
      type(scalar), intent(in) :: gain(:, :)
      associate (n => size(gain, 2))
         call multiply(context, w(:, n + 1:), gain, w(:, :n), add=-one)
         f = f + w(:n, :n)
         call multiply(context, gain, w(n + 1:, :n), f, "CN", add=-one)
      end associate
      call make_hermitian(f, 1)
   end subroutine add_reduced

   !> Makes a residual the right-hand side of the Lyapunov equation for its correction. A mild E is divided out.
   subroutine to_linear_form(p, f, context, info)
      type(plant), intent(in) :: p
      type(scalar), intent(inout) :: f(p%n, p%n, p%r)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      f = -f
      if (p%e_is_mild) call restore_e(p, f, context, info)
   end subroutine to_linear_form

   !> The right-hand side of the Lyapunov equation that X solves for its own gain.
   subroutine constant_term(p, gain, context, e, info)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: gain(:, :, :)
      type(call_context), intent(in) :: context
      type(scalar), intent(out), contiguous :: e(:, :, :)
      integer, intent(out) :: info
      type(scalar), allocatable :: w(:, :)
      integer :: j

      allocate (w, mold=p%cost(:, :, 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      e = zero
      do j = 1, p%r
         w(:, :) = p%cost(:, :, j)
         call add_reduced(context, w, gain(:, :, j), e(:, :, j))
      end do
      call to_linear_form(p, e, context, info)
   end subroutine constant_term

   !> The change of the residual when the data are rounded, in linear form. It includes the errors that are left in
   !> extra precision.
   subroutine rounding_change(p, it, sample, context, f, info)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      integer, intent(in) :: sample
      type(call_context), intent(in) :: context
      type(scalar), intent(out) :: f(p%n, p%n, p%r)
      integer, intent(out) :: info
      type(scalar), allocatable :: loop(:, :, :), ab(:, :), w(:, :), half(:, :), moved(:, :)
      integer :: n, j

      n = p%n
      allocate (loop(n, n, p%r), ab(n, n + p%m), w(n + p%m, n + p%m), half(n, n), moved(n, n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call closed_loop(p, it%gain, context, loop)
      do j = 1, p%r
         associate (x => it%x(:, :, j), total => f(:, :, j))
            total = eps**2*it%terms(:, :, j)
            call to_rounding_errors(total, seed_of(j, 0, sample), .false., info)
            call draw_errors(p%ab(:, :, j), 1, p%blur, ab)
            call multiply(context, ab(:, n + 1:), it%gain(:, :, j), ab(:, :n), add=-one)
            call multiply(context, x, ab(:, :n), half)
            if (p%discrete) then
               call multiply(context, loop(:, :, j), half, total, "CN", add=one)
            else if (allocated(p%e)) then
               call multiply(context, p%e(:, :, j), half, total, "CN", add=one)
            else
               total = total + half
            end if
            if (allocated(p%e)) then
               call draw_errors(p%e(:, :, j), 2, 0.0_dp, moved)
               call multiply(context, x, moved, half)
               if (p%discrete) then
                  call multiply(context, p%e(:, :, j), half, total, "CN", add=-one)
               else
                  call multiply(context, loop(:, :, j), half, total, "CN", add=one)
               end if
            end if
            total = 2*total
            call draw_errors(p%cost(:, :, j), 3, 0.0_dp, w)
            call add_reduced(context, w, it%gain(:, :, j), total)
            if (p%blur > 0) call add_blur(p%blur*peak(p%cost(:n, :n, j)), 2, total, half)
            call make_hermitian(total, 1)
         end associate
      end do
      call to_linear_form(p, f, context, info)

   contains

      subroutine draw_errors(a, kind, blur, errors)
         type(scalar), intent(in) :: a(:, :)
         integer, intent(in) :: kind
         real(dp), intent(in) :: blur
         type(scalar), intent(out) :: errors(:, :)
         integer :: i

         errors = eps*a
         if (blur > 0) then
            errors(:, :n) = blur*peak(a(:, :n))
            do i = n + 1, size(a, 2)
               errors(:, i) = blur*peak(a(:, i:i))
            end do
         end if
         call to_rounding_errors(errors, seed_of(j, kind, sample), .false., info)
      end subroutine draw_errors

      subroutine add_blur(level, kind, total, noise)
         real(dp), intent(in) :: level
         integer, intent(in) :: kind
         type(scalar), intent(inout) :: total(:, :)
         type(scalar), intent(out), contiguous :: noise(:, :)
         call fill_random(noise, size(noise, kind=int64), seed_of(j, kind, sample))
         total = total + level*noise
      end subroutine add_blur

   end subroutine rounding_change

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

      call start_iterate(system%p, x, it, info, system%solution%gain)
      if (info /= status_success) return
      if (present(x_tail)) call copy(x_tail, it%tail)
      call evaluate(system%p, it, .false., context, info)
      call copy(it%residual, r%v)
      call to_linear_form(system%p, r%v, context, info)
      r%powers(:) = 0
      r_tail = zero

   contains

      pure subroutine copy(from, to)
         type(scalar), intent(in) :: from(size(x, kind=int64))
         type(scalar), intent(out) :: to(size(x, kind=int64))
         to = from
      end subroutine copy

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

      call rounding_change(system%p, system%solution, sample, context, r%v, info)
      r%powers(:) = 0
      if (present(r_tail)) r_tail(:size(x, kind=int64)) = zero
   end subroutine rounding_effect

end module starsylv_riccati_residual
