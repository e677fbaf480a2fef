!> Reordering of a periodic Schur form whose first factor holds the 2 x 2 blocks (Granat and Kagstrom).
!>
!> To swap the blocks of T_k = [T11, T12; 0, T22], a periodic Sylvester system gives the invariant subspaces
!> [X_k; I] that belong to T22, and their QR factorizations give the new bases. A swap is carried out only if
!> what it must discard is at rounding level in every factor.
module starsylv_reorder
   use starsylv_base, only: dp, eps, power_of_two, status_success, status_out_of_memory, status_swap_refused
   use starsylv_scalar, only: is_complex, conj, abs1, largest, set_identity, zero, one
   use starsylv_cyclic, only: lanes, block_workspace, solve_cycles, solve_block_cycles
   use starsylv_eigenvalues, only: block_order
   use starsylv_rotations, only: rotation, make_rotation, turn_rows, turn_columns
   use starsylv_updates, only: row_basis, column_basis
   implicit none (type, external)
   private
   public :: swap_workspace, allocate_swap_workspace, move_block, reorder_form

   type :: swap_workspace
      type(scalar), allocatable :: blocks(:, :, :), u(:, :, :), x(:, :, :)
      type(scalar), allocatable :: cycles(:, :, :), terms(:, :, :, :, :), store(:, :)
   end type swap_workspace

   real(dp), parameter :: tolerance = 20*eps

contains

   subroutine allocate_swap_workspace(work, count, info)
      type(swap_workspace), intent(out) :: work
      integer, intent(in) :: count
      integer, intent(out) :: info
      allocate (work%blocks(4, 4, count), work%u(4, 4, count), work%x(2, 2, count), work%cycles(lanes, count, 3), &
                work%terms(lanes, 2, 2, 5, merge(0, count, is_complex)), &
                work%store(block_workspace, merge(0, count, is_complex)), source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
   end subroutine allocate_swap_workspace

   !> Moves the selected eigenvalues to the front, in their order. Selecting one of a pair selects both.
   !> After a refused swap, t and z are still a periodic Schur form, partly reordered.
   subroutine reorder_form(n, count, t, z, signs, selected, info)
      integer, intent(in) :: n, count, signs(count)
      type(scalar), intent(inout) :: t(n, n, count), z(n, n, count)
      logical, intent(in) :: selected(n)
      integer, intent(out) :: info
      type(swap_workspace) :: work
      integer :: front, j, order

      call allocate_swap_workspace(work, count, info)
      front = 1
      j = 1
      do while (j <= n .and. info == status_success)
         order = block_order(t(:, :, 1), j)
         if (any(selected(j:j + order - 1))) then
            call move_block(n, count, t, z, signs, j, order, front, work, info)
            front = front + order
         end if
         j = j + order
      end do
   end subroutine reorder_form

   !> Moves the diagonal block of the given order from row `from` up to row `to`.
   subroutine move_block(n, count, t, z, signs, from, order, to, work, info)
      integer, intent(in) :: n, count, signs(count), from, order, to
      type(scalar), intent(inout) :: t(n, n, count), z(n, n, count)
      type(swap_workspace), intent(inout) :: work
      integer, intent(out) :: info
      integer :: j, above, k, last

      info = status_success
      j = from
      do while (j > to)
         above = 1
         if (j - 2 >= to) above = block_order(t(:, :, 1), j - 2)
         j = j - above
         last = j + above + order - 1
         if (.not. found_swap(t(j:last, j:last, :), signs, above, work)) then
            info = status_swap_refused
            return
         end if
         do k = 1, count
            t(j:last, j:last, k) = work%blocks(:above + order, :above + order, k)
            call transform_rows(work%u(:, :, row_basis(signs, k)), t(j:last, last + 1:, k))
            call transform_columns(work%u(:, :, column_basis(signs, k)), above + order, j - 1, t(1, j, k), n)
            call transform_columns(work%u(:, :, k), above + order, n, z(1, j, k), n)
         end do
      end do
   end subroutine move_block

   !> Looks for a stable swap of the leading block, of order p, with the rest of t. It leaves the bases in
   !> work%u and the swapped blocks in work%blocks. Each retry refines the invariant subspaces.
   logical function found_swap(t, signs, p, work) result(found)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:), p
      type(swap_workspace), intent(inout) :: work
      integer :: attempt, k, m

      m = size(t, 1)
      work%x = zero
      do attempt = 1, 3
         call correct_subspaces(t, signs, p, work)
         do k = 1, size(signs)
            call span_subspace(work%x(:p, :m - p, k), work%u(:, :, k))
         end do
         work%blocks = zero
         do k = 1, size(signs)
            work%blocks(:m, :m, k) = t(:, :, k)
            call transform_rows(work%u(:, :, row_basis(signs, k)), work%blocks(:m, :m, k))
            call transform_columns(work%u(:, :, column_basis(signs, k)), m, m, work%blocks(:, :, k), 4)
         end do
         if (m - p == 2) call restore_triangles(work, signs, 1)
         if (p == 2) call restore_triangles(work, signs, m - 1)
         do k = 1, size(signs)
            call discard_remainder(t(:, :, k), p, work%blocks(:m, :m, k), found)
            if (.not. found) exit
         end do
         if (found) return
      end do
   end function found_swap

   !> One step of iterative refinement on T11 X_c - X_r T22 = -T12, where c and r are the column and the row
   !> basis of each factor.
   subroutine correct_subspaces(t, signs, p, work)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:), p
      type(swap_workspace), intent(inout) :: work
      type(scalar) :: t11(2, 2), t22(2, 2), eye_p(2, 2), eye_q(2, 2), rhs(2, 2), x_c(2, 2), x_r(2, 2)
      real(dp) :: weight, padding(lanes, 2, 2)
      integer :: q, k, left

      q = size(t, 1) - p
      eye_p = reshape([1, 0, 0, p - 1], [2, 2])
      eye_q = reshape([1, 0, 0, q - 1], [2, 2])
      t11 = zero
      t22 = zero
      rhs = zero
      do k = 1, size(signs)
         t11(:p, :p) = t(:p, :p, k)
         t22(:q, :q) = t(p + 1:, p + 1:, k)
         rhs(:p, :q) = t(:p, p + 1:, k)
         x_c = work%x(:, :, column_basis(signs, k))
         x_r = work%x(:, :, row_basis(signs, k))
         weight = power_of_two(-exponent(max(maxval(abs1(t11)), maxval(abs1(t22)))))
         t11 = t11*weight
         t22 = t22*weight
         rhs = signs(k)*(rhs*weight + matmul(t11, x_c) - matmul(x_r, t22))
         if (p*q == 1) then
            work%cycles(:, k, 1) = merge(t22(1, 1), t11(1, 1), signs(k) > 0)
            work%cycles(:, k, 2) = merge(t11(1, 1), t22(1, 1), signs(k) > 0)
            work%cycles(:, k, 3) = rhs(1, 1)
         else
            left = 2 + signs(k)   ! T11 multiplies X_{k+1} in a plain factor, X_k in an inverted one
            work%terms(1, :, :, left, k) = t11
            work%terms(1, :, :, left + 1, k) = eye_q
            work%terms(1, :, :, 4 - left, k) = eye_p
            work%terms(1, :, :, 5 - left, k) = t22
            work%terms(1, :, :, 5, k) = rhs
         end if
      end do
      if (p*q == 1) then
         call solve_cycles(size(signs), work%cycles(:, :, 1), work%cycles(:, :, 2), work%cycles(:, :, 3))
         work%x(1, 1, :) = work%x(1, 1, :) + work%cycles(1, :, 3)
      else
         padding = 1
         padding(1, :p, :q) = 0
         call solve_block_cycles(size(signs), 1, work%terms, padding, .false., work%store)
         work%x(:p, :q, :) = work%x(:p, :q, :) + work%terms(1, :p, :q, 5, :)
      end if
   end subroutine correct_subspaces

   !> A unitary u whose first columns span [x; I].
   pure subroutine span_subspace(x, u)
      type(scalar), intent(in) :: x(:, :)
      type(scalar), intent(out) :: u(4, 4)
      type(scalar) :: v(4, 2)
      type(rotation) :: q
      integer :: i, j, p

      p = size(x, 1)
      v = zero
      v(:p, :size(x, 2)) = x
      v(p + 1, 1) = one
      v(p + 2, 2) = one
      call set_identity(u)
      do j = 1, size(x, 2)
         do i = p + j - 1, j, -1
            call make_rotation(v(i, j), v(i + 1, j), q, v(i, j))
            if (j == 1) call turn_rows(q, v(i, 2), v(i + 1, 2))
            call turn_columns(q, u(:, i), u(:, i + 1))
         end do
      end do
   end subroutine span_subspace

   !> Makes the 2 x 2 blocks at row j triangular again, in all factors but the first.
   pure subroutine restore_triangles(work, signs, j)
      type(swap_workspace), intent(inout) :: work
      integer, intent(in) :: signs(:), j
      type(rotation) :: q
      type(scalar) :: r
      integer :: k

      associate (b => work%blocks)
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
            call turn_columns(q, work%u(:, j, k), work%u(:, j + 1, k))
         end do
      end associate
   end subroutine restore_triangles

   !> Zeroes the entries of `swapped` that vanish in exact arithmetic, and tells if they were negligible.
   subroutine discard_remainder(original, p, swapped, stable)
      type(scalar), intent(in) :: original(:, :)
      integer, intent(in) :: p
      type(scalar), intent(inout) :: swapped(:, :)
      logical, intent(out) :: stable
      real(dp) :: limit
      integer :: m

      m = size(original, 1)
      limit = tolerance*largest(original)
      stable = all(abs(swapped(m - p + 1:, :m - p)) <= limit)
      swapped(m - p + 1:, :m - p) = zero
      if (p == 1 .and. original(1, 1) == 0) then   ! zero and infinite eigenvalues stay so
         stable = stable .and. abs1(swapped(m, m)) <= limit
         swapped(m, m) = zero
      end if
      if (m - p == 1 .and. original(m, m) == 0) then
         stable = stable .and. abs1(swapped(1, 1)) <= limit
         swapped(1, 1) = zero
      end if
   end subroutine discard_remainder

   !> a <- u^H a, for at most 4 rows.
   pure subroutine transform_rows(u, a)
      type(scalar), intent(in) :: u(4, 4)
      type(scalar), intent(inout) :: a(:, :)
      type(scalar) :: v(4, 4), x(4)
      integer :: j

      v = conj(transpose(u))
      select case (size(a, 1))
      case (2)
         do j = 1, size(a, 2)
            x(:2) = v(:2, 1)*a(1, j) + v(:2, 2)*a(2, j)
            a(1:2, j) = x(:2)
         end do
      case (3)
         do j = 1, size(a, 2)
            x = v(:, 1)*a(1, j) + v(:, 2)*a(2, j) + v(:, 3)*a(3, j)
            a(1:3, j) = x(:3)
         end do
      case default
         do j = 1, size(a, 2)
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

end module starsylv_reorder
