!> The paper's Algorithm 2, entry by entry: the baseline of the figures and an oracle for the tests.
!> It shares no code with the blocked solver, and neither scales nor checks its input.
!>
!>    A_k X_k B_k - C_k X_{k+1} D_k = E_k,   X_{r+1} = star(X_1),   A, C upper and B, D lower triangular.
module starsylv_reference
   use starsylv_base, only: dp, star_transpose, star_adjoint, star_conjugate, status_success, &
      status_out_of_memory
   use starsylv_scalar, only: conj, zero, conj_if
   implicit none (type, external)
   private
   public :: solve_by_entries

contains

   subroutine solve_by_entries(a, b, c, d, e, star, x, info)
      type(scalar), intent(in), contiguous :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :), e(:, :, :)
      integer, intent(in) :: star
      type(scalar), intent(out), contiguous :: x(:, :, :)
      integer, intent(out) :: info
      type(scalar), allocatable :: xb(:, :, :), xd(:, :, :), closing(:, :), small(:, :)
      integer :: m, n, r, i, j
      logical :: transposed, conjugated

      m = size(e, 1)
      n = size(e, 2)
      r = size(e, 3)
      allocate (xb(m, n, r), xd(m, n, r), closing(m, n), small(2*r, 4), source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      transposed = star == star_transpose .or. star == star_adjoint
      conjugated = star == star_adjoint .or. star == star_conjugate
      do i = m, 1, -1
         do j = n, 1, -1
            if (transposed .and. j > i) cycle   ! it was solved with its mirror image
            if (transposed) then
               call solve_entry(i, j, j, i)
            else
               call solve_entry(i, j, i, j)
            end if
         end do
      end do

   contains

      !> Entry (i, j) of every X_k, and the entry (p, q) that the star couples with it.
      subroutine solve_entry(i, j, p, q)
         integer, intent(in) :: i, j, p, q
         logical :: alone

         alone = i == p .and. j == q
         call build_system(i, j, small(:r, :))
         if (alone .and. .not. conjugated) then
            call solve_system(small(:r, :))
         else
            if (alone) small(r + 1:, :) = small(:r, :)
            if (.not. alone) call build_system(p, q, small(r + 1:, :))
            if (conjugated) small(r + 1:, :) = conj(small(r + 1:, :))
            call solve_system(small)
            if (conjugated) small(r + 1:, 3) = conj(small(r + 1:, 3))
            if (alone) small(:r, 3) = (small(:r, 3) + small(r + 1:, 3))/2
            x(p, q, :) = small(r + 1:, 3)
         end if
         x(i, j, :) = small(:r, 3)
         closing(i, j) = conj_if(x(p, q, 1), conjugated)
         closing(p, q) = conj_if(x(i, j, 1), conjugated)
         call complete_panels(i, j)
         if (.not. alone) call complete_panels(p, q)
      end subroutine solve_entry

      !> The rows (diagonal, superdiagonal, right-hand side) of the small system: ComputeW of the paper.
      subroutine build_system(i, j, rows)
         integer, intent(in) :: i, j
         type(scalar), intent(inout) :: rows(:, :)
         integer :: k

         do k = 1, r
            xb(i, j, k) = sum(x(i, j + 1:, k)*b(j + 1:, j, k))
            if (k < r) xd(i, j, k) = sum(x(i, j + 1:, k + 1)*d(j + 1:, j, k))
            if (k == r) xd(i, j, k) = sum(closing(i, j + 1:)*d(j + 1:, j, k))
            rows(k, 1) = a(i, i, k)*b(j, j, k)
            rows(k, 2) = -c(i, i, k)*d(j, j, k)
            rows(k, 3) = e(i, j, k) - (sum(a(i, i:, k)*xb(i:, j, k)) - sum(c(i, i:, k)*xd(i:, j, k)))
         end do
      end subroutine build_system

      subroutine complete_panels(i, j)
         integer, intent(in) :: i, j
         xb(i, j, :) = xb(i, j, :) + x(i, j, :)*b(j, j, :)
         xd(i, j, :r - 1) = xd(i, j, :r - 1) + x(i, j, 2:)*d(j, j, :r - 1)
         xd(i, j, r) = xd(i, j, r) + closing(i, j)*d(j, j, r)
      end subroutine complete_panels

   end subroutine solve_by_entries

   !> Solves a cyclic bidiagonal system by Givens rotations. The columns of `rows` are the diagonal, the
   !> superdiagonal (ending in the corner), the right-hand side, which becomes the solution, and the fill.
   pure subroutine solve_system(rows)
      type(scalar), intent(inout) :: rows(:, :)
      type(scalar) :: corner, cosine, sine, rhs
      real(dp) :: norm
      integer :: k, p

      p = size(rows, 1)
      corner = rows(p, 2)
      do k = 1, p - 1
         norm = hypot(abs(rows(k, 1)), abs(corner))
         cosine = rows(k, 1)/norm
         sine = corner/norm
         rhs = rows(k, 3)
         corner = -sine*rows(k, 2)
         rows(k, :) = [norm + zero, conj(cosine)*rows(k, 2), conj(cosine)*rhs + conj(sine)*rows(p, 3), &
                       conj(sine)*rows(p, 1)]
         rows(p, 1) = cosine*rows(p, 1)
         rows(p, 3) = cosine*rows(p, 3) - sine*rhs
      end do
      rows(p, 3) = rows(p, 3)/(rows(p, 1) + corner)
      do k = p - 1, 1, -1
         rows(k, 3) = (rows(k, 3) - rows(k, 2)*rows(k + 1, 3) - rows(k, 4)*rows(p, 3))/rows(k, 1)
      end do
   end subroutine solve_system

end module starsylv_reference
