!> Many sweeps at once, as a chain that moves through windows along the diagonal. Bulges lie two rows apart, and
!> zero-shift sweeps one row, so that the rotations of one step form a single sequence.
module starsylv_multishift
   use starsylv_base, only: dp, status_success, status_out_of_memory
   use starsylv_context, only: call_context, interrupted
   use starsylv_scaled, only: scaled
   use starsylv_scalar, only: zero
   use starsylv_shifts, only: shifted_column
   use starsylv_updates, only: has_bases, kept_range
   use starsylv_rotations, only: rotation, no_rotation, make_rotation, turn_rows, turn_columns, &
      rotate_columns, rotate_rows, pass_sequence
   use starsylv_wavefront, only: wavefront, max_sequences, plan_wavefront, sweep_columns, sweep_rows
   use starsylv_sweeps, only: advance_bulge
   implicit none (type, external)
   private
   public :: multishift_sweep

   integer, parameter, public :: max_bulges = max_sequences/2

   !> The passage of a chain through the window first..last. Step j gives Z_k the rotations q(low(j):high(j), j, k),
   !> where the window starts at index 2.
   type :: passage
      integer :: first, last, steps, low(max_sequences), high(max_sequences)
      type(rotation), allocatable :: q(:, :, :)
      type(wavefront), allocatable :: fronts(:)   !< in a team, the plan for each Z_k
   end type passage

contains

   !> Chases a chain of bulges, one for each pair of shifts, through windows along the diagonal. In a team, one thread
   !> goes on to the next window while the others apply the rotations of the last.
   !> Without shifts, it is a chain of length - 1 zero-shift sweeps.
   subroutine multishift_sweep(n, nz, count, t, z, signs, ilo, ihi, length, context, info, shifts)
      integer, intent(in) :: n, nz, count, signs(count), ilo, ihi, length
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled), intent(in), optional :: shifts(length)
      type(scalar), allocatable :: window(:, :, :)
      type(passage) :: passages(0:1)
      type(rotation) :: pending(2*max_bulges)
      integer :: order, lead, now, reach, task, k, kept(2)

      order = 2*length + 2
      kept = kept_range(z, ilo, ihi)
      allocate (window(order, order, count), stat=info)
      do now = 0, min(1, context%threads - 1)
         if (info == 0) allocate (passages(now)%q(order, length, count), &
                                  passages(now)%fronts(merge(count, 1, context%threads > 1)), stat=info)
      end do
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      pending = no_rotation
      now = 0
      if (context%threads > 1) call chase(ilo, passages(now))
      do lead = ilo, ihi + length - 3, length
         if (interrupted(context)) return
         if (context%threads == 1) then
            call chase(lead, passages(now))
            associate (made => passages(now), front => passages(now)%fronts(1))
               do k = 1, count
                  call plan(made, k, front)
                  call rotate_beside(front, t, signs, k, made%first, made%last + 1, kept(2))
                  call rotate_above(front, t, signs, k, made%first, kept(1))
                  if (has_bases(z)) call sweep_columns(front, z(:, :, k), made%first, 1, nz)
               end do
            end associate
            cycle
         end if
         reach = min(ihi, lead + 2*length + 1)   ! the last column of the next window
         !$omp parallel do schedule(dynamic) num_threads(context%threads)
         do task = 0, 3*count
            call run_task(task, passages(now), passages(1 - now))
         end do
         now = 1 - now
      end do

   contains

      !> Moves the chain through one window, from where its leading bulge is at row `lead`.
      !> The copy of the window has one more column on the left, for the last bulge.
      subroutine chase(lead, made)
         integer, intent(in) :: lead
         type(passage), intent(inout) :: made
         integer :: right, j

         made%steps = min(length, ihi + length - 2 - lead)
         made%first = max(ilo, lead - length + 2)
         made%last = min(ihi, lead + made%steps + 1)
         associate (first => made%first, last => made%last)
            right = last - first + 2
            window(2:right, 2:right, :) = t(first:last, first:last, :)
            if (first > ilo) window(2:right, 1, 1) = t(first:last, first - 1, 1)
            do j = 1, made%steps
               if (present(shifts)) then
                  call move_chain(window, right, signs, ilo - first + 2, ihi - first + 2, lead + j + 1 - first, &
                                  shifts, pending, made%q, j, made%low(j), made%high(j))
               else
                  call move_zero_chain(window, right, signs, ilo - first + 2, ihi - first + 2, lead + j + 1 - first, &
                                       pending(:length - 1), made%q, j, made%low(j), made%high(j))
               end if
            end do
            t(first:last, first:last, :) = window(2:right, 2:right, :)
            if (first > ilo) t(first:last, first - 1, 1) = window(2:right, 1, 1)
         end associate
         if (context%threads > 1) then
            do j = 1, count
               call plan(made, j, made%fronts(j))
            end do
         end if
      end subroutine chase

      subroutine plan(made, k, front)
         type(passage), intent(in) :: made
         integer, intent(in) :: k
         type(wavefront), intent(out) :: front
         call plan_wavefront(made%q(:, :, k), made%low(:made%steps), made%high(:made%steps), 2, &
                             made%last - made%first + 2, front)
      end subroutine plan

      !> Task 0 updates what the next window needs, and goes on to it. The others share the rest.
      recursive subroutine run_task(task, made, next)
         integer, intent(in) :: task
         type(passage), intent(in) :: made
         type(passage), intent(inout) :: next
         integer :: k

         k = modulo(task - 1, count) + 1
         select case ((task + count - 1)/count)
         case (0)
            do k = 1, count
               call rotate_beside(made%fronts(k), t, signs, k, made%first, made%last + 1, reach)
            end do
            if (lead + length <= ihi + length - 3) call chase(lead + length, next)
         case (1)
            if (has_bases(z)) call sweep_columns(made%fronts(k), z(:, :, k), made%first, 1, nz)
         case (2)
            call rotate_beside(made%fronts(k), t, signs, k, made%first, reach + 1, kept(2))
         case default
            call rotate_above(made%fronts(k), t, signs, k, made%first, kept(1))
         end select
      end subroutine run_task

   end subroutine multishift_sweep

   !> Applies the rotations of Z_k to rows of the two factors beside Z_k, in the columns left..right.
   subroutine rotate_beside(front, t, signs, k, first, left, right)
      type(wavefront), intent(in) :: front
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:), k, first, left, right
      integer :: previous

      previous = modulo(k - 2, size(signs)) + 1
      if (signs(k) > 0) call sweep_rows(front, t(:, :, k), first, left, right)
      if (signs(previous) < 0) call sweep_rows(front, t(:, :, previous), first, left, right)
   end subroutine rotate_beside

   !> The same for their columns, from row `top` down to the window.
   subroutine rotate_above(front, t, signs, k, first, top)
      type(wavefront), intent(in) :: front
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:), k, first, top
      integer :: previous

      previous = modulo(k - 2, size(signs)) + 1
      if (signs(k) < 0) call sweep_columns(front, t(:, :, k), first, top, first - 1)
      if (signs(previous) > 0) call sweep_columns(front, t(:, :, previous), first, top, first - 1)
   end subroutine rotate_above

   !> Moves each bulge of a chain one row down, within t(2:right, :right, :). The rotations of Z_k are
   !> recorded in q(low:high, step, k).
   subroutine move_chain(t, right, signs, ilo, ihi, lead, shifts, pending, q, step, low, high)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: right, signs(:), ilo, ihi, lead, step
      type(scaled), intent(in) :: shifts(:)
      type(rotation), intent(inout) :: pending(2, *)
      type(rotation), intent(inout), contiguous :: q(:, :, :)
      integer, intent(out) :: low, high
      type(rotation) :: made(2)
      integer :: count, ld, first_bulge, last_bulge, b, p

      count = size(signs)
      ld = size(t, 1)
      first_bulge = max(1, (lead - ihi + 4)/2)
      last_bulge = min(size(shifts)/2, (lead - ilo)/2 + 1)
      low = lead - 2*(last_bulge - 1)
      high = min(ihi - 1, lead - 2*(first_bulge - 1) + 1)
      do b = first_bulge, last_bulge
         p = lead - 2*(b - 1)
         if (p == ilo) then
            call advance_bulge(t(:, :, 1), p, ihi, pending(:, b), made, &
                               shifted_column(t(p:, p:, :), signs, shifts(2*b - 1:2*b)))
         else
            call advance_bulge(t(:, :, 1), p, ihi, pending(:, b), made)
         end if
         q(p:p + 1, step, 1) = made
      end do
      call pass_around(ld, t, right, signs, low, high, q, step)
      do b = first_bulge, last_bulge
         p = lead - 2*(b - 1)
         pending(:min(2, ihi - p), b) = q(p:min(p + 1, ihi - 1), step, min(2, count))
         call rotate_hessenberg_columns(t, pending(:, b))
      end do

   contains

      subroutine rotate_hessenberg_columns(h, pair)
         type(scalar), intent(inout) :: h(ld, *)
         type(rotation), intent(in) :: pair(2)
         call rotate_columns(min(p + 2, ihi) - 1, min(2, ihi - p), pair, h(2, p), ld)
      end subroutine rotate_hessenberg_columns

   end subroutine move_chain

   !> The same for a chain of explicit zero-shift sweeps, of which each is one row behind the last. The rotation that
   !> returns on the columns i and i + 1 of H must not reach row i + 1 before that has defined the next one.
   subroutine move_zero_chain(t, right, signs, ilo, ihi, lead, pending, q, step, low, high)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: right, signs(:), ilo, ihi, lead, step
      type(rotation), intent(inout) :: pending(0:)
      type(rotation), intent(inout), contiguous :: q(:, :, :)
      integer, intent(out) :: low, high
      integer :: i

      low = max(ilo, lead - size(pending) + 1)
      high = min(ihi - 1, lead)
      do i = high, low, -1
         call make_rotation(t(i, i, 1), t(i + 1, i, 1), q(i, step, 1), t(i, i, 1))
         t(i + 1, i, 1) = zero
         call turn_rows(q(i, step, 1), t(i, i + 1, 1), t(i + 1, i + 1, 1))
         if (i > ilo) call turn_columns(pending(lead - i), t(i, i - 1, 1), t(i, i, 1))
      end do
      call pass_around(size(t, 1), t, right, signs, low, high, q, step)
      do i = high, low, -1
         pending(lead - i) = q(i, step, min(2, size(signs)))
         associate (bottom => merge(ihi, i, i == ihi - 1))
            call turn_columns(pending(lead - i), t(2:bottom, i, 1), t(2:bottom, i + 1, 1))
         end associate
      end do
   end subroutine move_zero_chain

   !> Takes the rotations low..high of Z_1 along the rows of H, and through the triangular factors.
   subroutine pass_around(ld, t, right, signs, low, high, q, step)
      integer, intent(in) :: ld, right, signs(:), low, high, step
      type(scalar), intent(inout) :: t(ld, ld, size(signs))
      type(rotation), intent(inout), contiguous :: q(:, :, :)
      integer :: k

      call rotate_rows(high - low + 1, q(low:, step, 1), t(low, low, 1), ld, 1, right - low + 1)
      do k = size(signs), 2, -1
         call pass_sequence(signs(k), low, high, q(low:, step, mod(k, size(signs)) + 1), q(low:, step, k), &
                            t(1, 1, k), ld, 2, right)
      end do
   end subroutine pass_around

end module starsylv_multishift
