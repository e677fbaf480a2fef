!> One equation whose unknown is much longer than wide, by the Hessenberg-Schur method (Golub, Nash and Van Loan).
!> The large coefficient only goes to Hessenberg form. The small one takes a complex Schur form, and each of its
!> eigenvalues a shifted solve. If the long side is the right one, the adjoint of the equation is solved.
module starsylv_tall
   use starsylv_base, only: dp, star_none, status_success, status_out_of_memory
   use starsylv_tuning, only: tall_order, tall_ratio
   use starsylv_context, only: call_context, interrupted, with_team
   use starsylv_scalar, only: conj, narrow, widen, conj_if
   use starsylv_lapack, only: complex_schur
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_problem, only: dense
   use starsylv_coefficients, only: chains
   implicit none (type, external)
   private
   public :: tall_form, is_tall, reduce_tall, solve_tall

   !> The Hessenberg matrix and its reflections take the place of the large factor in the chains.
   type :: tall_form
      integer :: side, large_term, small_term
      type(scalar), allocatable :: tau(:)
      complex(dp), allocatable :: t(:, :), u(:, :)
   end type tall_form

contains

   !> The long side has one coefficient that is no multiple of the identity, and the short side at most one.
   pure logical function is_tall(c)
      type(chains), intent(in) :: c
      integer :: long
      is_tall = .false.
      associate (given => c%given)
         if (given%r > 1 .or. given%star /= star_none .or. given%form /= dense) return
         if (max(given%m, given%n) < max(tall_order, tall_ratio*min(given%m, given%n))) return
         long = merge(1, 2, given%m > given%n)
         is_tall = size(c%products(long)%signs) == 1 .and. size(c%products(3 - long)%signs) <= 1
      end associate
   end function is_tall

   subroutine reduce_tall(c, form, context, info)
      type(chains), intent(inout) :: c
      type(tall_form), intent(out) :: form
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(kernel_table) :: kernels
      integer :: m, n, j

      m = max(c%given%m, c%given%n)
      n = min(c%given%m, c%given%n)
      form%side = merge(1, 2, c%given%m > c%given%n)
      form%large_term = maxloc(c%factor(:, form%side), 1)
      form%small_term = maxloc(c%factor(:, 3 - form%side), 1)
      allocate (form%tau(m - 2), form%t(n, n), form%u(n, n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      form%t = 0
      do j = 1, n
         form%t(j, j) = 1
      end do
      if (size(c%products(3 - form%side)%signs) > 0) then
         form%t(:, :) = conj(transpose(c%products(3 - form%side)%t(:, :, 1)))
      end if
      call complex_schur(n, form%t, form%u, info)
      kernels = select_kernels(context)
      if (info == status_success) call kernels%factor_hessenberg(m, c%products(form%side)%t, form%tau, &
                                                                 with_team(context, m), info)
   end subroutine reduce_tall

   !> Overwrites each x(:, :, side) with its solution. The two terms have the given weights.
   subroutine solve_tall(form, h, alpha, gamma, x, context, info)
      type(tall_form), intent(in) :: form
      type(scalar), intent(in), contiguous :: h(:, :)
      type(scalar), intent(in) :: alpha, gamma
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      complex(dp), allocatable :: y(:, :, :), known(:, :)
      complex(dp) :: weights(2), scalars(2)
      type(kernel_table) :: kernels
      integer :: j, side

      allocate (y(size(h, 1), size(form%t, 1), size(x, 3)), known(size(h, 1), 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      kernels = select_kernels(context)
      weights = widen([alpha, -gamma])
      if (form%side == 2) weights = conjg(weights)
      do side = 1, size(x, 3)
         if (form%side == 1) y(:, :, side) = matmul(x(:, :, side), form%u)
         if (form%side == 2) y(:, :, side) = matmul(conj(transpose(x(:, :, side))), form%u)
      end do
      call reflect(size(h, 1), size(y)/size(h, 1), h, form%tau, .true., y)
      do j = 1, size(form%t, 1)
         if (interrupted(context, real(j - 1, dp)/size(form%t, 1))) return
         if (j > 1) then
            do side = 1, size(x, 3)
               known(:, 1) = matmul(y(:, :j - 1, side), form%t(:j - 1, j))
               if (form%small_term == form%large_term) call multiply_hessenberg(h, known)
               y(:, j, side) = y(:, j, side) - weights(form%small_term)*known(:, 1)
            end do
         end if
         scalars = weights
         scalars(form%small_term) = scalars(form%small_term)*form%t(j, j)
         call kernels%solve_shifted(h, scalars(form%large_term), scalars(3 - form%large_term), y(:, j, :), info)
         if (info /= status_success) return
      end do
      call reflect(size(h, 1), size(y)/size(h, 1), h, form%tau, .false., y)
      do side = 1, size(x, 3)
         if (form%side == 1) x(:, :, side) = narrow(matmul(y(:, :, side), conjg(transpose(form%u))))
         if (form%side == 2) x(:, :, side) = narrow(matmul(form%u, conjg(transpose(y(:, :, side)))))
      end do
   end subroutine solve_tall

   !> v(:, 1) <- H v(:, 1), with workspace in v(:, 2).
   pure subroutine multiply_hessenberg(h, v)
      type(scalar), intent(in), contiguous :: h(:, :)
      complex(dp), intent(inout), contiguous :: v(:, :)
      integer :: j, last

      v(:, 2) = 0
      do j = 1, size(h, 1)
         last = min(j + 1, size(h, 1))
         v(:last, 2) = v(:last, 2) + h(:last, j)*v(j, 1)
      end do
      v(:, 1) = v(:, 2)
   end subroutine multiply_hessenberg

   !> y <- Q^H y if `inward`, else Q y. A real reflection acts on the real and imaginary parts alike.
   subroutine reflect(m, columns, h, tau, inward, y)
      integer, intent(in) :: m, columns
      type(scalar), intent(in) :: h(m, m), tau(m - 2)
      logical, intent(in) :: inward
      complex(dp), intent(inout) :: y(m, columns)
      complex(dp) :: total
      real(dp) :: re, im
      integer :: step, i, j, k

      do step = 1, m - 2
         j = step
         if (.not. inward) j = m - 1 - step
         if (tau(j) == 0) cycle
         do k = 1, columns
            re = y(j + 1, k)%re
            im = y(j + 1, k)%im
            !$omp simd reduction(+:re, im) private(total)
            do i = j + 2, m
               total = times(conj(h(i, j)), y(i, k))
               re = re + total%re
               im = im + total%im
            end do
            total = conj_if(tau(j), inward)*cmplx(re, im, dp)
            y(j + 1, k) = y(j + 1, k) - total
            y(j + 2:, k) = y(j + 2:, k) - times(h(j + 2:, j), total)
         end do
      end do
   end subroutine reflect

   !> Without the complex product that a real a would be promoted to.
   elemental complex(dp) function times(a, z)
      type(scalar), intent(in) :: a
      complex(dp), intent(in) :: z
#if REALS_PER_SCALAR == 2
      times = a*z
#else
      times = cmplx(a*z%re, a*z%im, dp)
#endif
   end function times

end module starsylv_tall
