!> Swaps of neighbouring blocks in a periodic Schur form whose first factor holds the 2 x 2 blocks (Granat and
!> Kagstrom).
!>
!> To swap the blocks of T_k = [T11, T12; 0, T22], a periodic Sylvester system gives the invariant subspaces
!> [X_k; I] that belong to T22, and their QR factorizations give the new bases. A swap is carried out only if
!> what it must discard is at rounding level in every factor.
module starsylv_swaps
   use, intrinsic :: iso_c_binding, only: c_bool
   use starsylv_base, only: dp, eps, power_of_two, status_success, status_swap_refused, status_out_of_memory, &
      row_basis, column_basis
   use starsylv_scalar, only: is_complex, conj, abs1, largest, zero, one
   use starsylv_cyclic, only: lanes, solve_cycles
   use starsylv_block_cyclic, only: block_workspace, solve_block_cycles
   use starsylv_eigenvalues, only: block_order
   use starsylv_rotations, only: rotation, make_rotation, turn_rows, turn_columns
   implicit none (type, external)
   private
   public :: swap_workspace, allocate_swap_workspace, move_block, swap, swap_blocks

   !> The block of order p at row j changes places with the block of order q below it.
   type :: swap
      integer :: j, p, q
   end type swap

   type :: swap_workspace
      type(scalar), allocatable :: blocks(:, :, :), u(:, :, :), x(:, :, :, :)
      type(scalar), allocatable :: cycles(:, :, :), terms(:, :, :, :, :), store(:, :)
   end type swap_workspace

   real(dp), parameter :: tolerance = 20*eps

contains

   subroutine allocate_swap_workspace(work, count, info)
      type(swap_workspace), intent(out) :: work
      integer, intent(in) :: count
      integer, intent(out) :: info
      integer :: pairs

      pairs = count
      if (is_complex) pairs = 0   ! only a real form has 2 x 2 blocks
      allocate (work%blocks(4, 4, count), work%u(4, 4, count), work%x(2, 2, count, lanes), &
                work%cycles(lanes, count, 6), work%terms(lanes, 2, 2, 5, pairs), work%store(block_workspace, pairs), &
                source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
   end subroutine allocate_swap_workspace

   !> Moves the diagonal block of the given order from row `from` up to row `to`.
   subroutine move_block(n, count, t, z, signs, from, order, to, work, info)
      integer, intent(in) :: n, count, signs(count), from, order, to
      type(scalar), intent(inout) :: t(n, n, count), z(n, n, count)
      type(swap_workspace), intent(inout) :: work
      integer, intent(out) :: info
      integer :: j, above

      info = status_success
      j = from
      do while (j > to .and. info == status_success)
         above = 1
         if (j - 2 >= to) above = block_order(t(:, :, 1), j - 2)
         j = j - above
         call swap_blocks(n, count, t, z, signs, [swap(j, above, order)], work, info)
      end do
   end subroutine move_block

   !> Up to `lanes` swaps of distinct blocks, whose Sylvester systems are solved together. A swap that would be
   !> unstable gets steps of Newton's method, and in the end is left out.
   subroutine swap_blocks(n, count, t, z, signs, swaps, work, info)
      integer, intent(in) :: n, count, signs(count)
      type(scalar), intent(inout) :: t(n, n, count), z(n, n, count)
      type(swap), intent(in) :: swaps(:)
      type(swap_workspace), intent(inout) :: work
      integer, intent(out) :: info
      integer, parameter :: newton_steps = 2
      logical :: is_stable
      integer :: step, l, k, j, m, last

      info = status_success
      call find_subspaces(t, signs, swaps, work)
      do l = 1, size(swaps)
         j = swaps(l)%j
         m = swaps(l)%p + swaps(l)%q
         last = j + m - 1
         do step = 0, newton_steps
            if (step == 0) call try_subspaces(t(j:last, j:last, :), signs, swaps(l)%p, work%x(:, :, :, l), work)
            if (step > 0) call improve_bases(signs, swaps(l)%p, swaps(l)%q, work)
            is_stable = leaves_only_rounding(t(j:last, j:last, :), swaps(l)%p, work%blocks)
            if (is_stable) exit
         end do
         if (.not. is_stable) info = status_swap_refused
         if (.not. is_stable) cycle
         do k = 1, count
            call discard_remainder(t(j:last, j:last, k), swaps(l)%p, work%blocks(:m, :m, k))
            t(j:last, j:last, k) = work%blocks(:m, :m, k)
            if (last < n) call transform_rows(work%u(:, :, row_basis(signs, k)), m, n - last, t(j, last + 1, k), n)
            call transform_columns(work%u(:, :, column_basis(signs, k)), m, j - 1, t(1, j, k), n)
            call transform_columns(work%u(:, :, k), m, n, z(1, j, k), n)
         end do
      end do
   end subroutine swap_blocks

   !> Tries the subspaces x for a swap of the leading block of t, of order p, with the rest. It leaves the bases in
   !> work%u and the swapped blocks in work%blocks.
   subroutine try_subspaces(t, signs, p, x, work)
      type(scalar), intent(in) :: t(:, :, :)
      type(scalar), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: signs(:), p
      type(swap_workspace), intent(inout) :: work
      type(scalar) :: b(4, 4)
      integer :: k, m

      m = size(t, 1)
      do k = 1, size(signs)
         call span_subspace(x(:, :, k), p, m - p, work%u(:, :, k))
      end do
      b = zero
      do k = 1, size(signs)
         b(:m, :m) = t(:, :, k)
         call change_basis(work%u(:, :, row_basis(signs, k)), b, work%u(:, :, column_basis(signs, k)), &
                           work%blocks(:, :, k))
      end do
      if (m - p == 2) call restore_triangles(work%blocks, work%u, signs, 1)
      if (p == 2) call restore_triangles(work%blocks, work%u, signs, m - 1)
   end subroutine try_subspaces

   !> With the swapped blocks permuted back, their remainder takes the place of T12, and a further swap removes it.
   !> Refining X would not do: if it is ill-conditioned, even its rounding errors leave too much.
   subroutine improve_bases(signs, p, q, work)
      integer, intent(in) :: signs(:), p, q
      type(swap_workspace), intent(inout) :: work
      type(scalar), allocatable :: t(:, :, :), u(:, :, :)
      integer :: order(p + q), k

      order = cshift([(k, k=1, p + q)], q)
      t = work%blocks(order, order, :)
      u = work%u(:, order, :)
      call find_subspaces(t, signs, [swap(1, p, q)], work)
      call try_subspaces(t, signs, p, work%x(:, :, :, 1), work)
      do k = 1, size(signs)
         work%u(:, :p + q, k) = matmul(u(:, :, k), work%u(:p + q, :p + q, k))
      end do
   end subroutine improve_bases

   !> c = u^H b w
   pure subroutine change_basis(u, b, w, c)
      type(scalar), intent(in) :: u(4, 4), b(4, 4), w(4, 4)
      type(scalar), intent(out) :: c(4, 4)
      integer :: j
      do j = 1, 4
         c(:, j) = b(:, 1)*w(1, j) + b(:, 2)*w(2, j) + b(:, 3)*w(3, j) + b(:, 4)*w(4, j)
      end do
      call transform_rows(u, 4, 4, c, 4)
   end subroutine change_basis

   !> Solves T11 X_c - X_r T22 = -T12, where c and r are the column and the row basis of each factor.
   subroutine find_subspaces(t, signs, swaps, work)
      type(scalar), intent(in), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(swap), intent(in) :: swaps(:)
      type(swap_workspace), intent(inout) :: work
      type(scalar) :: t11(2, 2), t22(2, 2), rhs(2, 2)
      real(dp) :: weight, padding(lanes, 2, 2)
      integer :: l, k, left, i, j, p, q
      logical :: has_pairs

      has_pairs = any(swaps%p + swaps%q > 2)
      padding = 1
      if (has_pairs .and. size(swaps) < lanes) work%terms = zero
      if (.not. has_pairs) work%cycles(:, :, :3) = zero
      do l = 1, size(swaps)
         p = swaps(l)%p
         q = swaps(l)%q
         i = swaps(l)%j
         j = i + p
         padding(l, :p, :q) = 0
         do k = 1, size(signs)
            t11 = padded_block(t(:, :, k), i, i, p, p)
            t22 = padded_block(t(:, :, k), j, j, q, q)
            weight = power_of_two(-exponent(max(maxval(abs1(t11)), maxval(abs1(t22)))))
            t11 = t11*weight
            t22 = t22*weight
            rhs = padded_block(t(:, :, k), i, j, p, q)*weight
            left = 2 + signs(k)   ! T11 multiplies X_{k+1} in a plain factor, X_k in an inverted one
            if (has_pairs) then
               work%terms(l, :, :, left, k) = t11
               work%terms(l, :, :, left + 1, k) = reshape([1, 0, 0, q - 1], [2, 2])
               work%terms(l, :, :, 4 - left, k) = reshape([1, 0, 0, p - 1], [2, 2])
               work%terms(l, :, :, 5 - left, k) = t22
               work%terms(l, :, :, 5, k) = signs(k)*rhs
            else
               work%cycles(l, k, (left + 1)/2) = t11(1, 1)
               work%cycles(l, k, (5 - left)/2) = t22(1, 1)
               work%cycles(l, k, 3) = signs(k)*rhs(1, 1)
            end if
         end do
      end do
      if (has_pairs) then
         call solve_block_cycles(size(signs), 1, 0, size(swaps) - 1, work%terms, padding, .false._c_bool, work%store)
      else
         call solve_cycles(size(signs), 1, size(swaps), work%cycles(:, :, 1), work%cycles(:, :, 2), &
                           work%cycles(:, :, 3), work%cycles(:, :, 4:))
      end if
      do l = 1, size(swaps)
         work%x(:, :, :, l) = zero
         if (has_pairs) work%x(:, :, :, l) = work%terms(l, :, :, 5, :)
         if (.not. has_pairs) work%x(1, 1, :, l) = work%cycles(l, :, 3)
      end do
   end subroutine find_subspaces

   !> The p x q block of a at (i, j), padded with zeros.
   pure function padded_block(a, i, j, p, q) result(b)
      type(scalar), intent(in), contiguous :: a(:, :)
      integer, intent(in) :: i, j, p, q
      type(scalar) :: b(2, 2)
      b(:, 1) = [a(i, j), a(i + p - 1, j)*(p - 1)]
      b(:, 2) = [a(i, j + q - 1), a(i + p - 1, j + q - 1)*(p - 1)]*(q - 1)
   end function padded_block

   !> A unitary u whose first columns span [x; I].
   pure subroutine span_subspace(x, p, columns, u)
      type(scalar), intent(in) :: x(2, 2)
      integer, intent(in) :: p, columns
      type(scalar), intent(out) :: u(4, 4)
      type(scalar) :: v(4, 2)
      type(rotation) :: q
      integer :: i, j

      v = zero
      v(:2, :) = x
      v(p + 1, 1) = one
      v(p + 2, 2) = one
      u = reshape([1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1], [4, 4])
      do j = 1, columns
         do i = p + j - 1, j, -1
            call make_rotation(v(i, j), v(i + 1, j), q, v(i, j))
            if (j == 1) call turn_rows(q, v(i, 2), v(i + 1, 2))
            call turn_columns(q, u(:, i), u(:, i + 1))
         end do
      end do
   end subroutine span_subspace

   !> Makes the 2 x 2 blocks at row j triangular again, in all factors but the first.
   pure subroutine restore_triangles(b, u, signs, j)
      integer, intent(in) :: signs(:), j
      type(scalar), intent(inout) :: b(4, 4, size(signs)), u(4, 4, size(signs))
      type(rotation) :: q
      type(scalar) :: r
      integer :: k

      do k = size(signs), 2, -1
         if (signs(k) > 0) then
            call make_rotation(b(j, j, k), b(j + 1, j, k), q, r)
            call turn_rows(q, b(j, :, k), b(j + 1, :, k))
         else
            call make_rotation(b(j + 1, j + 1, k), -b(j + 1, j, k), q, r)
            call turn_columns(q, b(:, j, k), b(:, j + 1, k))
         end if
         b(j + 1, j, k) = zero
         if (signs(k - 1) > 0) then
            call turn_columns(q, b(:, j, k - 1), b(:, j + 1, k - 1))
         else
            call turn_rows(q, b(j, :, k - 1), b(j + 1, :, k - 1))
         end if
         call turn_columns(q, u(:, j, k), u(:, j + 1, k))
      end do
   end subroutine restore_triangles

   !> Whether all that discard_remainder would zero is negligible.
   logical function leaves_only_rounding(original, p, swapped) result(holds)
      type(scalar), intent(in) :: original(:, :, :), swapped(:, :, :)
      integer, intent(in) :: p
      real(dp) :: limit
      integer :: m, k

      m = size(original, 1)
      do k = 1, size(original, 3)
         limit = tolerance*largest(original(:, :, k))
         holds = all(abs(swapped(m - p + 1:m, :m - p, k)) <= limit)
         if (p == 1 .and. original(1, 1, k) == 0) holds = holds .and. abs1(swapped(m, m, k)) <= limit
         if (m - p == 1 .and. original(m, m, k) == 0) holds = holds .and. abs1(swapped(1, 1, k)) <= limit
         if (.not. holds) return
      end do
   end function leaves_only_rounding

   !> Zeroes the entries of `swapped` that vanish in exact arithmetic. Zero and infinite eigenvalues stay so.
   pure subroutine discard_remainder(original, p, swapped)
      type(scalar), intent(in) :: original(:, :)
      integer, intent(in) :: p
      type(scalar), intent(inout) :: swapped(:, :)
      integer :: m

      m = size(original, 1)
      swapped(m - p + 1:, :m - p) = zero
      if (p == 1 .and. original(1, 1) == 0) swapped(m, m) = zero
      if (m - p == 1 .and. original(m, m) == 0) swapped(1, 1) = zero
   end subroutine discard_remainder

   !> a(:m, :columns) <- u^H a(:m, :columns), for m at most 4.
   pure subroutine transform_rows(u, m, columns, a, lda)
      type(scalar), intent(in) :: u(4, 4)
      integer, value, intent(in) :: m, columns, lda
      type(scalar), intent(inout) :: a(lda, *)
      type(scalar) :: v(4, 4), x(4)
      integer :: j

      v = conj(transpose(u))
      select case (m)
      case (2)
         do j = 1, columns
            x(:2) = v(:2, 1)*a(1, j) + v(:2, 2)*a(2, j)
            a(1:2, j) = x(:2)
         end do
      case (3)
         do j = 1, columns
            x = v(:, 1)*a(1, j) + v(:, 2)*a(2, j) + v(:, 3)*a(3, j)
            a(1:3, j) = x(:3)
         end do
      case default
         do j = 1, columns
            x = v(:, 1)*a(1, j) + v(:, 2)*a(2, j) + v(:, 3)*a(3, j) + v(:, 4)*a(4, j)
            a(1:4, j) = x
         end do
      end select
   end subroutine transform_rows

   !> a(:rows, :m) <- a(:rows, :m) u, for m at most 4.
   pure subroutine transform_columns(u, m, rows, a, lda)
      type(scalar), intent(in) :: u(4, 4)
      integer, value, intent(in) :: m, rows, lda
      type(scalar), intent(inout) :: a(lda, *)
      type(scalar) :: x1, x2, x3, x4
      integer :: i, third, fourth

      ! Missing columns repeat the last one: u has zeros for them, and the true values are stored last.
      third = min(3, m)
      fourth = min(4, m)
      !$omp simd private(x1, x2, x3, x4)
      do i = 1, rows
         x1 = a(i, 1); x2 = a(i, 2); x3 = a(i, third); x4 = a(i, fourth)
         a(i, fourth) = x1*u(1, 4) + x2*u(2, 4) + x3*u(3, 4) + x4*u(4, 4)
         a(i, third) = x1*u(1, 3) + x2*u(2, 3) + x3*u(3, 3) + x4*u(4, 3)
         a(i, 2) = x1*u(1, 2) + x2*u(2, 2) + x3*u(3, 2) + x4*u(4, 2)
         a(i, 1) = x1*u(1, 1) + x2*u(2, 1) + x3*u(3, 1) + x4*u(4, 1)
      end do
   end subroutine transform_columns

end module starsylv_swaps
