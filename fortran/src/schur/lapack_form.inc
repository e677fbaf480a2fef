!> The conventions of LAPACK for the Schur form of one matrix A, or of a pencil (A, B).
!>
!> A 2 x 2 block of a matrix has equal diagonal entries. In a pencil, B is diagonal there, with the larger entry first,
!> and all of its diagonal is real and not negative.
module starsylv_lapack_form
   use starsylv_base, only: dp
   use starsylv_scaled, only: scaled, to_scaled, to_complex, operator(*)
   use starsylv_scalar, only: conj, widen, zero
   use starsylv_own_driver, only: block_order, pair_eigenvalues
   implicit none (type, external)
   private
   public :: to_lapack_form

contains

   !> t and z are a periodic Schur form with the signs (1) or (1, -1). The eigenvalues are alpha / beta, the diagonals
   !> of the complex form.
   subroutine to_lapack_form(t, z, alpha, beta)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      complex(dp), intent(out) :: alpha(:)
      real(dp), intent(out) :: beta(:)
      integer :: j

      beta = 1
      j = 1
      do while (j <= size(t, 1))
         if (block_order(t(:, :, 1), j) == 2 .and. size(t, 3) == 1) call equalize_diagonal(t, z, j)
         if (block_order(t(:, :, 1), j) == 1) then
            if (size(t, 3) == 2) call make_positive(t, z, j)
            if (size(t, 3) == 2) beta(j) = real(t(j, j, 2), dp)
            alpha(j) = widen(t(j, j, 1))
            j = j + 1
            cycle
         end if
         if (size(t, 3) == 1) then
            alpha(j) = cmplx(real(t(j, j, 1), dp), sqrt(abs(t(j, j + 1, 1)))*sqrt(abs(t(j + 1, j, 1))), dp)
            alpha(j + 1) = conjg(alpha(j))
         else
            call diagonalize_b(t, z, j)
            call read_pair(t(j:j + 1, j:j + 1, :), alpha(j:j + 1), beta(j:j + 1))
         end if
         j = j + 2
      end do
   end subroutine to_lapack_form

   !> If that shows the eigenvalues to be real after all, the block is made triangular.
   subroutine equalize_diagonal(t, z, j)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: j
      real(dp) :: m(2, 2), sum, gap, u(2)

      m = real(t(j:j + 1, j:j + 1, 1), dp)
      sum = m(1, 2)/4 + m(2, 1)/4
      gap = m(2, 2)/4 - m(1, 1)/4
      if (gap /= 0) then
         u = direction(hypot(sum, gap) + abs(sum), sign(1.0_dp, sum)*gap)   ! at half the angle of (sum, gap)
         call rotate_rows(t, z, j, u)
         call rotate_columns(t, z, j, u)
         t(j, j, 1) = m(1, 1)/2 + m(2, 2)/2
         t(j + 1, j + 1, 1) = t(j, j, 1)
         m = real(t(j:j + 1, j:j + 1, 1), dp)
      end if
      if (m(2, 1) == 0 .or. (m(1, 2) /= 0 .and. (m(1, 2) > 0 .neqv. m(2, 1) > 0))) return
      u = direction(sqrt(abs(m(1, 2))), sqrt(abs(m(2, 1))))   ! an eigenvector
      call rotate_rows(t, z, j, u)
      call rotate_columns(t, z, j, u)
      t(j + 1, j, 1) = zero
   end subroutine equalize_diagonal

   !> One rotation makes the block of B symmetric, with a positive trace, and Jacobi's then makes it diagonal. The
   !> smaller entry follows from the determinant, and so keeps its digits.
   subroutine diagonalize_b(t, z, j)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: j
      real(dp) :: b(2, 2), u(2), v(2), gap, coupling

      b = real(t(j:j + 1, j:j + 1, 2), dp)
      u = direction(b(1, 1)/2 + b(2, 2)/2, -b(1, 2)/2)
      gap = u(1)*(b(1, 1)/4 - b(2, 2)/4) + u(2)*b(1, 2)/4
      coupling = -u(2)*b(1, 1)/2
      if (gap >= 0) then
         v = direction(hypot(gap, coupling) + gap, coupling)
      else
         v = direction(coupling, hypot(gap, coupling) - gap)
      end if
      call rotate_rows(t, z, j, [u(1)*v(1) - u(2)*v(2), u(2)*v(1) + u(1)*v(2)])
      call rotate_columns(t, z, j, v)
      t(j, j + 1, 2) = zero
      t(j + 1, j, 2) = zero
      if (t(j, j, 2) /= 0) t(j + 1, j + 1, 2) = b(1, 1)/t(j, j, 2)*b(2, 2)
      call make_positive(t, z, j)
      call make_positive(t, z, j + 1)
   end subroutine diagonalize_b

   !> The first beta is the length of B x, for the first eigenvector x.
   subroutine read_pair(t, alpha, beta)
      type(scalar), intent(in) :: t(:, :, :)
      complex(dp), intent(out) :: alpha(2)
      real(dp), intent(out) :: beta(2)
      type(scaled) :: lambda(2)
      real(dp) :: b(2), x(2)

      lambda = pair_eigenvalues(t, [1, -1])
      b = real([t(1, 1, 2), t(2, 2, 2)], dp)
      x = direction(abs(t(1, 2, 1)), abs(to_complex(lambda(1)*to_scaled(b(1))) - t(1, 1, 1)))
      beta(1) = hypot(b(1)*x(1), b(2)*x(2))
      beta(2) = b(1)/beta(1)*b(2)
      alpha = to_complex(lambda*to_scaled(beta))
   end subroutine read_pair

   !> Turns the phase of column j, so that its diagonal entry in B is real and not negative.
   subroutine make_positive(t, z, j)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: j
      type(scalar) :: phase
      real(dp) :: modulus

      modulus = abs(t(j, j, 2))
      if (t(j, j, 2) /= modulus) then
         phase = conj(t(j, j, 2))/modulus
         associate (last => min(j + 1, size(t, 1)))
            t(:last, j, :) = t(:last, j, :)*phase
         end associate
         z(:, j, 2) = z(:, j, 2)*phase
      end if
      t(j, j, 2) = modulus
   end subroutine make_positive

   pure function direction(x, y) result(u)
      real(dp), intent(in) :: x, y
      real(dp) :: u(2)
      u = [1, 0]
      if (x /= 0 .or. y /= 0) u = [x, y]/hypot(x, y)
   end function direction

   !> The rows j and j + 1, by the rotation whose first column is u.
   subroutine rotate_rows(t, z, j, u)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: j
      real(dp), intent(in) :: u(2)
      integer :: k
      do k = 1, size(t, 3)
         call rotate(u, t(j, j:, k), t(j + 1, j:, k))
      end do
      call rotate(u, z(:, j, 1), z(:, j + 1, 1))
   end subroutine rotate_rows

   !> One matrix has one basis, which has turned with the rows.
   subroutine rotate_columns(t, z, j, u)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: j
      real(dp), intent(in) :: u(2)
      integer :: k
      do k = 1, size(t, 3)
         call rotate(u, t(:j + 1, j, k), t(:j + 1, j + 1, k))
      end do
      if (size(t, 3) == 2) call rotate(u, z(:, j, 2), z(:, j + 1, 2))
   end subroutine rotate_columns

   pure subroutine rotate(u, x, y)
      real(dp), intent(in) :: u(2)
      type(scalar), intent(inout) :: x(:), y(:)
      type(scalar) :: first
      integer :: i
      do i = 1, size(x)
         first = u(1)*x(i) + u(2)*y(i)
         y(i) = u(1)*y(i) - u(2)*x(i)
         x(i) = first
      end do
   end subroutine rotate

end module starsylv_lapack_form
