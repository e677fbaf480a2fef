!> The stages from a product in standard form to its periodic Schur form: triangular factors, a Hessenberg factor,
!> and the QZ iteration.
module starsylv_stages
   use starsylv_base, only: dp, status_success, status_out_of_memory
   use starsylv_tuning, only: chosen, householder_order, formed_basis_order
   use starsylv_context, only: call_context, with_team, part_of
   use starsylv_scalar, only: abs1, zero
   use starsylv_dense, only: norm_of
   use starsylv_eigenvalues, only: block_order
   use starsylv_dispatch, only: kernel_table, select_kernels
   implicit none (type, external)
   private
   public :: reduce

   !> How far to go. For the eigenvalues alone, only the diagonal blocks of t are valid at the end, and z is not.
   integer, parameter, public :: to_hessenberg_form = 0, to_schur_form = 1, to_eigenvalues = 2

   !> The rough shares of the triangular factors and of the Hessenberg form in the time, for reports of progress.
   real(dp), parameter :: triangles_done = 0.25_dp, hessenberg_done = 0.55_dp

contains

   subroutine reduce(t, z, signs, goal, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in), contiguous :: signs(:)
      integer, intent(in) :: goal
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(kernel_table) :: kernels
      real(dp), allocatable :: negligible(:)
      type(call_context) :: reduction, iteration
      integer :: n, nz, unblocked_order, k

      n = size(t, 1)
      unblocked_order = chosen(context%blocks%crossover, formed_basis_order)
      kernels = select_kernels(context)
      allocate (negligible(size(signs)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         negligible(k) = context%negligible*norm_of(t(:, :, k))
         if (has_zero_line(t(:, :, k))) negligible(k) = 4*n*negligible(k)   ! it is singular, whatever rounding does
      end do
      if (goal == to_eigenvalues .and. size(signs) > 1 .and. n > unblocked_order) then
         call kernels%triangularize_alone(t, signs, z, part_of(context, 0.0_dp, triangles_done), info)
      else
         call kernels%triangularize(t, z, signs, part_of(context, 0.0_dp, triangles_done), info)
      end if
      if (info /= status_success) return
      nz = merge(1, n, goal == to_eigenvalues)   ! the rows of the bases that are kept up
      reduction = part_of(context, triangles_done, hessenberg_done)
      if (size(signs) == 1 .and. n >= householder_order) then
         call reduce_by_reflections(t(:, :, 1), z(:, :, 1), nz == n, kernels, reduction, info)
      else
         call kernels%hessenberg(n, nz, size(signs), t, z, signs, n, reduction, info)
      end if
      if (info /= status_success .or. goal == to_hessenberg_form) return
      iteration = with_team(part_of(context, hessenberg_done, 1.0_dp), n)   ! its threads meet at every window
      call kernels%qz(n, nz, size(signs), t, z, signs, 1, negligible, iteration, info)
      if (size(signs) > 1) call clear_negligible(t, negligible)
   end subroutine reduce

   pure logical function has_zero_line(f)
      type(scalar), intent(in) :: f(:, :)
      integer :: i
      has_zero_line = .true.
      do i = 1, size(f, 1)
         if (all(f(i, :) == 0) .or. all(f(:, i) == 0)) return
      end do
      has_zero_line = .false.
   end function has_zero_line

   subroutine reduce_by_reflections(a, z, with_basis, kernels, context, info)
      type(scalar), intent(inout), contiguous :: a(:, :)
      type(scalar), intent(out), contiguous :: z(:, :)
      logical, intent(in) :: with_basis
      type(kernel_table), intent(in) :: kernels
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: tau(:)
      integer :: j

      allocate (tau(size(a, 1) - 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call kernels%factor_hessenberg(size(a, 1), a, tau, context, info)
      if (info /= status_success) return
      z(:, 1) = zero
      if (with_basis) call kernels%expand_reflections(size(a, 1), a, tau, z, context, info)
      do j = 1, size(a, 1) - 2
         a(j + 2:, j) = zero
      end do
   end subroutine reduce_by_reflections

   !> Sets 1 x 1 diagonal blocks at rounding level to zero, so that singular factors show as such.
   pure subroutine clear_negligible(t, negligible)
      type(scalar), intent(inout) :: t(:, :, :)
      real(dp), intent(in) :: negligible(:)
      integer :: j

      j = 1
      do while (j <= size(t, 1))
         if (block_order(t(:, :, 1), j) == 1) then
            where (abs1(t(j, j, :)) <= negligible) t(j, j, :) = zero
         end if
         j = j + block_order(t(:, :, 1), j)
      end do
   end subroutine clear_negligible

end module starsylv_stages
