!> The complex periodic Schur form that belongs to a real one: each 2 x 2 block is made triangular, in O(n K).
module starsylv_complex_form
   use starsylv_base, only: dp, status_success, allocation_status
   use starsylv_tuning, only: tuning
   use starsylv_scaled, only: scaled
   use starsylv_eigenvalues, only: block_order
   use starsylv_standard_form, only: quasi_factor
   use starsylv_driver_complex, only: decompose, schur_eigenvalues
   implicit none (type, external)
   private
   public :: to_complex_form

contains

   !> The eigenvalues keep their order: of a conjugate pair, the first has the positive imaginary part.
   subroutine to_complex_form(t, z, signs, new_t, new_z, info)
      type(scalar), intent(in) :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:)
      complex(dp), allocatable, intent(out) :: new_t(:, :, :), new_z(:, :, :)
      integer, intent(out) :: info
      complex(dp), allocatable :: blocks(:, :, :), u(:, :, :)
      type(scaled) :: pair(2)
      integer :: n, j, k, next

      n = size(t, 1)
      allocate (new_t(n, n, size(signs)), new_z(n, n, size(signs)), blocks(2, 2, size(signs)), u(2, 2, size(signs)), &
                stat=info)
      info = allocation_status(info)
      if (info /= status_success .or. size(signs) == 0) return
      new_t(:, :, :) = t
      new_z(:, :, :) = z
      do j = 1, n - 1
         if (block_order(t(:, :, quasi_factor(signs)), j) == 1) cycle
         blocks(:, :, :) = t(j:j + 1, j:j + 1, :)
         call decompose(blocks, u, signs, tuning(), info)
         if (info /= status_success) return
         call schur_eigenvalues(blocks, signs, 1, pair)
         if (pair(1)%mantissa%im < 0) then
            blocks = conjg(blocks)
            u = conjg(u)
         end if
         do k = 1, size(signs)
            next = mod(k, size(signs)) + 1
            new_t(j:j + 1, j:j + 1, k) = blocks(:, :, k)
            associate (rows => conjg(u(:, :, merge(k, next, signs(k) > 0))))
               call combine(rows, new_t(j, j + 2:, k), new_t(j + 1, j + 2:, k))
            end associate
            call combine(u(:, :, merge(next, k, signs(k) > 0)), new_t(:j - 1, j, k), new_t(:j - 1, j + 1, k))
            call combine(u(:, :, k), new_z(:, j, k), new_z(:, j + 1, k))
         end do
      end do
   end subroutine to_complex_form

   !> (x, y) <- (x, y) u
   pure subroutine combine(u, x, y)
      complex(dp), intent(in) :: u(2, 2)
      complex(dp), intent(inout) :: x(:), y(:)
      complex(dp) :: first
      integer :: i
      do i = 1, size(x)
         first = x(i)*u(1, 1) + y(i)*u(2, 1)
         y(i) = x(i)*u(1, 2) + y(i)*u(2, 2)
         x(i) = first
      end do
   end subroutine combine

end module starsylv_complex_form
