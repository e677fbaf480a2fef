!> QR factorizations and Hessenberg forms of one matrix, by blocks of reflections on our own matrix products.
!>
!> A reflection is I - tau v v^H with v(1) = 1, and the rest of v is stored below the entry that it makes real.
!> A block of them is I - V T V^H with a triangular T (Schreiber and Van Loan).
module starsylv_householder
   use, intrinsic :: iso_c_binding, only: c_int
   use starsylv_base, only: dp, power_of_two, status_success, status_out_of_memory
   use starsylv_tuning, only: reflector_block, narrow_block_order
   use starsylv_context, only: call_context, interrupted, part_of
   use starsylv_scalar, only: conj, abs1, set_identity, zero, one
   use starsylv_lapack, only: column_stride
   use starsylv_products, only: multiply
   implicit none (type, external)
   private
   public :: factor_qr, factor_r, factor_hessenberg, expand_reflections

   !> Up to this order a QR factorization is fastest without blocks, and so is a panel up to this width.
   integer, parameter :: small_order = 48/REALS_PER_SCALAR, narrow_panel = 12

   type :: reflection_block
      type(scalar), allocatable :: v(:, :), vt(:, :), t(:, :), w(:, :)
   end type reflection_block

   interface   ! to reflections.c
      pure subroutine form_inner(n, v, x, total) bind(c, name="ssv_inner"//FIELD_TEXT//UNIT_TEXT)
         import :: c_int, dp
         implicit none (type, external)
         integer(c_int), value, intent(in) :: n
         type(scalar), intent(in) :: v(n), x(n)
         type(scalar), intent(out) :: total
      end subroutine form_inner

      !> c <- (I - tau v v^H) c, for an m x n matrix that is given by its first entry.
      subroutine reflect(m, n, v, tau, c, ldc) bind(c, name="ssv_reflect"//FIELD_TEXT//UNIT_TEXT)
         import :: c_int, dp
         implicit none (type, external)
         integer(c_int), value, intent(in) :: m, n, ldc
         type(scalar), intent(in) :: v(m), tau
         type(scalar), intent(inout) :: c
      end subroutine reflect
   end interface

contains

   !> a = q r, with r returned in a.
   subroutine factor_qr(n, a, q, context, info)
      integer, intent(in) :: n
      type(scalar), intent(inout) :: a(n, n)
      type(scalar), intent(out) :: q(n, n)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: tau(:)
      type(scalar) :: few(small_order)
      type(reflection_block) :: work
      integer :: j

      info = status_success
      call set_identity(q)
      if (n <= small_order) then
         call factor_panel(a, few)
         do j = n, 1, -1
            call reflect_columns(n - j + 1, a(j:, j), few(j), q(j:, j:))
         end do
      else
         allocate (tau(n), stat=info)
         call allocate_block(work, n, info)
         if (info /= status_success) return
         call factor_blocks(a, tau, block_width(a), work, context)
         call accumulate_blocks(a, tau, q, work, context)
      end if
      do j = 1, n - 1
         a(j + 1:, j) = zero
      end do
   end subroutine factor_qr

   !> The r alone, of a matrix with at least as many rows as columns. The columns of `other` are multiplied by q^H.
   subroutine factor_r(a, context, info, other)
      type(scalar), intent(inout) :: a(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), intent(inout), optional :: other(:, :)   !< no wider than it is high
      type(scalar), allocatable :: tau(:)
      type(reflection_block) :: work
      integer :: j

      allocate (tau(size(a, 2)), stat=info)
      call allocate_block(work, size(a, 1), info)
      if (info /= status_success) return
      call factor_blocks(a, tau, block_width(a), work, context, other)
      do j = 1, size(a, 2)
         a(j + 1:, j) = zero
      end do
   end subroutine factor_r

   pure integer function block_width(a)
      type(scalar), intent(in) :: a(:, :)
      block_width = reflector_block
      if (size(a, 1) <= narrow_block_order) block_width = reflector_block/2
   end function block_width

   subroutine allocate_block(work, n, info)
      type(reflection_block), intent(out) :: work
      integer, intent(in) :: n
      integer, intent(inout) :: info
      if (info == 0) allocate (work%v(n, reflector_block), work%vt(n, reflector_block), &
                               work%t(reflector_block, reflector_block), work%w(reflector_block, n), stat=info)
      if (info /= 0) info = status_out_of_memory
   end subroutine allocate_block

   recursive subroutine factor_blocks(a, tau, width, work, context, other)
      type(scalar), intent(inout) :: a(:, :)
      type(scalar), intent(out) :: tau(:)
      integer, intent(in) :: width
      type(reflection_block), intent(inout) :: work
      type(call_context), intent(in) :: context
      type(scalar), intent(inout), optional :: other(:, :)
      integer :: j, last, bottom

      do j = 1, size(a, 2), width
         last = min(size(a, 2), j + width - 1)
         do bottom = size(a, 1), last + 1, -1   ! rows that vanish in the panel take no part
            if (any(a(bottom, j:last) /= 0)) exit
         end do
         if (width > narrow_panel) then
            if (interrupted(context)) return
            call factor_blocks(a(j:bottom, j:last), tau(j:last), narrow_panel, work, context)
         else
            call factor_panel(a(j:bottom, j:last), tau(j:last))
         end if
         if (last == size(a, 2) .and. .not. present(other)) exit
         call make_block("C", a(j:bottom, j:last), tau(j:last), work, context)
         call apply_block(last - j + 1, a(j:bottom, last + 1:), work, context)
         if (present(other)) call apply_block(last - j + 1, other(j:bottom, :), work, context)
      end do
   end subroutine factor_blocks

   !> q, which starts as the identity, becomes the product of the reflections stored in a.
   subroutine accumulate_blocks(a, tau, q, work, context)
      type(scalar), intent(in) :: a(:, :), tau(:)
      type(scalar), intent(inout) :: q(:, :)
      type(reflection_block), intent(inout) :: work
      type(call_context), intent(in) :: context
      integer :: j, last

      do j = 1 + reflector_block*((size(tau) - 1)/reflector_block), 1, -reflector_block
         if (interrupted(context)) return
         last = min(size(tau), j + reflector_block - 1)
         call make_block("N", a(j:, j:last), tau(j:last), work, context)
         call apply_block(last - j + 1, q(j:, j:), work, context)
      end do
   end subroutine accumulate_blocks

   !> V and V op(T) for the reflections of a panel.
   subroutine make_block(op, panel, tau, work, context)
      character(1), intent(in) :: op
      type(scalar), intent(in) :: panel(:, :), tau(:)
      type(reflection_block), intent(inout) :: work
      type(call_context), intent(in) :: context
      integer :: j

      associate (v => work%v(:size(panel, 1), :size(tau)), vt => work%vt(:size(panel, 1), :size(tau)), &
                 t => work%t(:size(tau), :size(tau)))
         do j = 1, size(tau)
            v(:j - 1, j) = zero
            v(j, j) = one
            v(j + 1:, j) = panel(j + 1:, j)
         end do
         call multiply("C", "N", v, v, t, context)
         do j = 1, size(tau)
            call extend_triangle(t, j, tau(j))
         end do
         call multiply("N", op, v, t, vt, context)
      end associate
   end subroutine make_block

   !> c <- op(I - V T V^H) c, for the block of `width` reflections that was made last.
   subroutine apply_block(width, c, work, context)
      integer, intent(in) :: width
      type(scalar), intent(inout) :: c(:, :)
      type(reflection_block), intent(inout) :: work
      type(call_context), intent(in) :: context

      associate (w => work%w(:width, :size(c, 2)))
         call multiply("C", "N", work%v(:size(c, 1), :width), c, w, context)
         call multiply("N", "N", work%vt(:size(c, 1), :width), w, c, context, add=-one)
      end associate
   end subroutine apply_block

   !> Makes column j of T from the inner products V^H v_j that stand there.
   pure subroutine extend_triangle(t, j, tau)
      type(scalar), intent(inout) :: t(:, :)
      integer, intent(in) :: j
      type(scalar), intent(in) :: tau
      type(scalar) :: weight
      integer :: l

      do l = 1, j - 1
         weight = -tau*t(l, j)
         t(:l - 1, j) = t(:l - 1, j) + weight*t(:l - 1, l)
         t(l, j) = weight*t(l, l)
      end do
      t(j, j) = tau
      t(j + 1:, j) = zero
   end subroutine extend_triangle

   subroutine factor_panel(a, tau)
      type(scalar), intent(inout) :: a(:, :)
      type(scalar), intent(out) :: tau(:)
      integer :: j
      do j = 1, size(a, 2)
         call make_reflection(size(a, 1) - j + 1, a(j:, j), tau(j))
         call reflect_columns(size(a, 1) - j + 1, a(j:, j), conj(tau(j)), a(j:, j + 1:))
      end do
   end subroutine factor_panel

   !> The reflection whose adjoint takes x to a real multiple of e_1; the identity if x is a multiple already.
   subroutine make_reflection(n, x, tau)
      integer, intent(in) :: n
      type(scalar), intent(inout) :: x(n)
      type(scalar), intent(out) :: tau
      real(dp) :: squares, lift, beta

      tau = zero
      if (all(x(2:) == 0)) return
      lift = 1
      squares = real(inner(n, x, x), dp)
      if (squares < 1.0e-100_dp) then
         lift = power_of_two(-exponent(maxval(abs1(x))))
         x = x*lift
         squares = real(inner(n, x, x), dp)
      end if
      beta = -sign(sqrt(squares), real(x(1), dp))
      tau = (beta - x(1))/beta
      x(2:) = x(2:)*(1/(x(1) - beta))
      x(1) = beta/lift
   end subroutine make_reflection

   !> c <- (I - tau v v^H) c, whatever stands in place of the first entry of v.
   subroutine reflect_columns(m, v, tau, c)
      integer, intent(in) :: m
      type(scalar), intent(inout) :: v(m)
      type(scalar), intent(in) :: tau
      type(scalar), intent(inout), target :: c(:, :)
      type(scalar) :: held

      if (tau == 0 .or. size(c) == 0) return
      held = v(1)
      v(1) = one
      call reflect(m, size(c, 2), v, tau, c(1, 1), column_stride(c))
      v(1) = held
   end subroutine reflect_columns

   !> v^H x
   pure function inner(n, v, x)
      integer, intent(in) :: n
      type(scalar), intent(in) :: v(n), x(n)
      type(scalar) :: inner
      call form_inner(n, v, x, inner)
   end function inner

   !> a <- Q^H a Q in Hessenberg form, with the n - 2 reflections of Q below it (Quintana-Orti and van de Geijn).
   subroutine factor_hessenberg(n, a, tau, context, info)
      integer, intent(in) :: n
      type(scalar), intent(inout) :: a(n, n)
      type(scalar), intent(out) :: tau(n - 2)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(reflection_block) :: work
      type(scalar), allocatable :: y(:, :)   ! A V T
      integer :: k, last, width

      allocate (y(n, reflector_block), stat=info)
      call allocate_block(work, n, info)
      if (info /= status_success) return
      do k = 1, n - 2, reflector_block
         last = min(n - 2, k + reflector_block - 1)
         width = last - k + 1
         call reduce_panel(n, a, k, last, tau, work%v, work%t, y, part_of(context, done(k), done(last)))
         if (interrupted(context, done(last))) return
         if (all(tau(k:last) == 0)) cycle
         associate (v => work%v(k + 1:, :width), vt => work%vt(k + 1:, :width))
            call multiply("N", "N", v, work%t(:width, :width), vt, context)
            call multiply("N", "N", a(:k, k + 1:), vt, y(:k, :width), context)
            call multiply("N", "C", y(:k, :width), v, a(:k, k + 1:), context, add=-one)
            call multiply("N", "C", y(k + 1:, :width), v(width:, :), a(k + 1:, last + 1:), context, add=-one)
            call multiply("C", "N", vt, a(k + 1:, last + 1:), work%w(:width, last + 1:), context)
            call multiply("N", "N", v, work%w(:width, last + 1:), a(k + 1:, last + 1:), context, add=-one)
         end associate
      end do

   contains

      pure real(dp) function done(column)
         integer, intent(in) :: column
         done = 1 - (1 - real(column, dp)/n)**3
      end function done

   end subroutine factor_hessenberg

   !> Reduces the columns k..last in the rows below k, and makes those rows of V and Y, and T.
   subroutine reduce_panel(n, a, k, last, tau, v, t, y, context)
      integer, intent(in) :: n, k, last
      type(scalar), intent(inout) :: a(n, n), tau(n - 2), v(n, *), t(reflector_block, reflector_block), y(n, *)
      type(call_context), intent(in) :: context
      type(scalar) :: w(reflector_block)
      integer :: i, j, l

      do j = k, last
         if (interrupted(context)) return
         i = j - k + 1
         w(:i - 1) = -conj(v(j, :i - 1))
         call add_columns(n - k, i - 1, y(k + 1, 1), n, w, a(k + 1, j))
         do l = 1, i - 1
            w(l) = inner(n - k, v(k + 1, l), a(k + 1, j))
         end do
         do l = i - 1, 1, -1
            w(l) = -inner(l, t(1, l), w)
         end do
         call add_columns(n - k, i - 1, v(k + 1, 1), n, w, a(k + 1, j))
         call make_reflection(n - j, a(j + 1, j), tau(j))
         v(k + 1:j, i) = zero
         v(j + 1, i) = one
         v(j + 2:n, i) = a(j + 2:, j)
         do l = 1, i - 1
            t(l, i) = inner(n - j, v(j + 1, l), v(j + 1, i))
         end do
         y(k + 1:n, i) = zero
         if (tau(j) /= 0) call multiply_vector(j)
         w(:i - 1) = -t(:i - 1, i)
         call add_columns(n - k, i - 1, y(k + 1, 1), n, w, y(k + 1, i))
         y(k + 1:n, i) = tau(j)*y(k + 1:n, i)
         call extend_triangle(t, i, tau(j))
      end do

   contains

      !> The one step that reads the whole matrix. Each thread keeps its rows in its own cache.
      subroutine multiply_vector(j)
         integer, intent(in) :: j
         integer, parameter :: shared_order = 256   ! a smaller product is over before the team has met
         integer :: parts, part, top, bottom

         parts = merge(context%threads, 1, n - j > shared_order)
         !$omp parallel do num_threads(parts) if (parts > 1) private(top, bottom)
         do part = 1, parts
            top = k + (part - 1)*(n - k)/parts + 1
            bottom = k + part*(n - k)/parts
            call add_columns(bottom - top + 1, n - j, a(top, j + 1), n, v(j + 1, i), y(top, i))
         end do
      end subroutine multiply_vector

   end subroutine reduce_panel

   !> y <- y + a x
   pure subroutine add_columns(m, n, a, lda, x, y)
      integer, intent(in) :: m, n, lda
      type(scalar), intent(in) :: a(lda, *), x(n)
      type(scalar), intent(inout) :: y(m)
      integer :: i, j

      do j = 1, n - 7, 8
         !$omp simd
         do i = 1, m
            y(i) = y(i) + a(i, j)*x(j) + a(i, j + 1)*x(j + 1) + a(i, j + 2)*x(j + 2) + a(i, j + 3)*x(j + 3) &
                   + a(i, j + 4)*x(j + 4) + a(i, j + 5)*x(j + 5) + a(i, j + 6)*x(j + 6) + a(i, j + 7)*x(j + 7)
         end do
      end do
      do j = n - mod(n, 8) + 1, n
         y = y + a(:m, j)*x(j)
      end do
   end subroutine add_columns

   !> The Q of factor_hessenberg.
   subroutine expand_reflections(n, a, tau, q, context, info)
      integer, intent(in) :: n
      type(scalar), intent(in) :: a(n, n), tau(n - 2)
      type(scalar), intent(out) :: q(n, n)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(reflection_block) :: work

      info = status_success
      call allocate_block(work, n, info)
      if (info /= status_success) return
      call set_identity(q)
      call accumulate_blocks(a(2:, :), tau, q(2:, 2:), work, context)
   end subroutine expand_reflections

end module starsylv_householder
