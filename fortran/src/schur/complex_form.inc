!> The complex periodic Schur form that belongs to a real one: each 2 x 2 block is made triangular, in O(n K).
module starsylv_complex_form
   use starsylv_base, only: dp, int64, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled
   use starsylv_driver_complex, only: decompose, schur_eigenvalues, prefer_huge_pages
   implicit none (type, external)
   private
   public :: to_complex_form, to_complex_triangles, rotate_pairs

contains

   subroutine to_complex_form(t, z, signs, new_t, new_z, info)
      type(scalar), intent(in) :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:)
      complex(dp), allocatable, intent(out) :: new_t(:, :, :), new_z(:, :, :)
      integer, intent(out) :: info
      complex(dp), allocatable :: u(:, :, :, :)
      integer :: k

      call to_complex_triangles(t, signs, new_t, u, info)
      if (info == status_success) allocate (new_z, mold=new_t, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         new_z(:, :, k) = z(:, :, k)
         call rotate_pairs(u(:, :, k, :), .false., new_z(:, :, k))
      end do
   end subroutine to_complex_form

   !> The basis Z_k changes by u(:, :, k, j) in the columns j and j + 1; where there is no block, that is zero.
   !> The eigenvalues keep their order: of a conjugate pair, the first has the positive imaginary part.
   subroutine to_complex_triangles(t, signs, new_t, u, info)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      complex(dp), allocatable, intent(out) :: new_t(:, :, :), u(:, :, :, :)
      integer, intent(out) :: info
      complex(dp), allocatable :: blocks(:, :, :)
      type(scaled) :: pair(2)
      integer :: n, j, k, next

      n = size(t, 1)
      allocate (new_t(n, n, size(signs)), blocks(2, 2, size(signs)), u(2, 2, size(signs), n - 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success .or. size(signs) == 0) return
      call prefer_huge_pages(new_t, size(new_t, kind=int64))
      new_t(:, :, :) = t
      u = 0
      do j = 1, n - 1
         if (all(t(j + 1, j, :) == 0)) cycle
         blocks(:, :, :) = t(j:j + 1, j:j + 1, :)
         call decompose(blocks, u(:, :, :, j), signs, call_context(), info)
         if (info /= status_success) return
         call schur_eigenvalues(blocks, signs, 1, pair)
         if (pair(1)%mantissa%im < 0) then
            blocks = conjg(blocks)
            u(:, :, :, j) = conjg(u(:, :, :, j))
         end if
         do k = 1, size(signs)
            next = mod(k, size(signs)) + 1
            new_t(j:j + 1, j:j + 1, k) = blocks(:, :, k)
            associate (rows => conjg(u(:, :, merge(k, next, signs(k) > 0), j)))
               call combine(rows, new_t(j, j + 2:, k), new_t(j + 1, j + 2:, k))
            end associate
            call combine(u(:, :, merge(next, k, signs(k) > 0), j), new_t(:j - 1, j, k), new_t(:j - 1, j + 1, k))
         end do
      end do
   end subroutine to_complex_triangles

   !> a <- a U for the change U of one basis, or with `back`, a U^H.
   pure subroutine rotate_pairs(u, back, a)
      complex(dp), intent(in) :: u(:, :, :)
      logical, intent(in) :: back
      complex(dp), intent(inout) :: a(:, :)
      integer :: j
      do j = 1, size(u, 3)
         if (all(u(:, :, j) == 0)) cycle
         if (back) then
            call combine(conjg(transpose(u(:, :, j))), a(:, j), a(:, j + 1))
         else
            call combine(u(:, :, j), a(:, j), a(:, j + 1))
         end if
      end do
   end subroutine rotate_pairs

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
