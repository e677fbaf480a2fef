!> Hammarling's method for any real Schur form. Where it cannot take 2 x 2 blocks, it works on the complex form, and
!> the factors are made real again.
module starsylv_hammarling_real
   use starsylv_base, only: dp, int64, eps, status_success, status_overflow, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_complex_form, only: to_complex_triangles, rotate_pairs
   use starsylv_driver_complex, only: complex_lyapunov_form => lyapunov_form, &
      factor_complex_gramians => factor_gramians, complex_adjoint_copy => adjoint_copy
   use starsylv_scalar, only: is_complex, peak, largest, scale_by, adjoint_copy, prefer_huge_pages
   use starsylv_own_driver, only: kernel_table, select_kernels, lyapunov_form, factor_gramians
   implicit none (type, external)
   private
   public :: factor_any_form, compress

contains

   !> Sets form%u, and destroys the rest.
   subroutine factor_any_form(form, context, info)
      type(lyapunov_form), intent(inout) :: form
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(complex_lyapunov_form) :: wide
      complex(dp), allocatable :: turns(:, :, :, :)
      integer :: k

      if (is_complex .or. .not. (form%discrete .or. allocated(form%p))) then
         call factor_gramians(form, context, info)
         return
      end if
      call widen_form(form, wide, turns, info)
      if (info == status_success) call factor_complex_gramians(wide, context, info)
      call move_alloc(form%t, form%u)
      do k = 1, size(form%u, 3)
         if (info /= status_success) return
         call complex_adjoint_copy(wide%u(:, :, k), wide%t(:, :, k), .true.)
         call rotate_pairs(turns(:, :, k, :), .true., wide%t(:, :, k))
         call narrow_factor(wide%t(:, :, k), form%u(:, :, k), context, info)
      end do
   end subroutine factor_any_form

   !> The product is T_1^-1 ... T_r^-1, or with P, for which r = 1, T^-1 P. Unknown k has the basis k, and its equation
   !> the next one.
   subroutine widen_form(form, wide, turns, info)
      type(lyapunov_form), intent(in) :: form
      type(complex_lyapunov_form), intent(out) :: wide
      complex(dp), allocatable, intent(out) :: turns(:, :, :, :)
      integer, intent(out) :: info
      type(scalar), allocatable :: pencil(:, :, :)
      complex(dp), allocatable :: both(:, :, :)
      integer :: n, k

      n = size(form%t, 1)
      wide%discrete = form%discrete
      if (allocated(form%p)) then
         allocate (pencil(n, n, 2), wide%t(n, n, 1), wide%p(n, n, 1), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         pencil(:, :, 1:1) = form%t
         pencil(:, :, 2:2) = form%p
         call to_complex_triangles(pencil, [-1, 1], both, turns, info)
         if (info /= status_success) return
         wide%t(:, :, :) = both(:, :, 1:1)
         wide%p(:, :, :) = both(:, :, 2:2)
      else
         call to_complex_triangles(form%t, [(-1, k=1, size(form%t, 3))], wide%t, turns, info)
         if (info /= status_success) return
      end if
      allocate (wide%g(size(form%g, 1), n, size(form%g, 3)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(form%g, 3)
         wide%g(:, :, k) = form%g(:, :, k)
         call rotate_pairs(turns(:, :, mod(k, size(turns, 3)) + 1, :), .false., wide%g(:, :, k))
      end do
   end subroutine widen_form

   !> The real u with u u^T = a^H a. The real and imaginary parts of a form a staircase when rows and columns are
   !> reversed, whose QR factorization is cheap.
   subroutine narrow_factor(a, u, context, info)
      complex(dp), intent(in) :: a(:, :)
      type(scalar), intent(out) :: u(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: rows(:, :)
      integer :: n

      n = size(a, 1)
      allocate (rows(2*n, n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(rows, size(rows, kind=int64))
      rows(1::2, :) = real(a(n:1:-1, n:1:-1), dp)
      rows(2::2, :) = aimag(a(n:1:-1, n:1:-1))
      call compress(rows, context, info)
      call adjoint_copy(rows(n:1:-1, n:1:-1), u, .true.)
   end subroutine narrow_factor

   !> a <- the triangular factor of its QR factorization.
   subroutine compress(a, context, info)
      type(scalar), intent(inout) :: a(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(kernel_table) :: kernels
      integer :: power

      kernels = select_kernels(context)
      info = status_overflow
      if (.not. peak(a) <= huge(eps)) return
      power = exponent(largest(a))
      call scale_by(a, -power)
      call kernels%factor_r(a, context, info)
      call scale_by(a, power)
   end subroutine compress

end module starsylv_hammarling_real
