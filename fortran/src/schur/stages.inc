!> The stages from a product in standard form to its periodic Schur form: triangular factors, a Hessenberg factor,
!> and the QZ iteration.
module starsylv_stages
   use starsylv_base, only: dp, eps, status_success, status_out_of_memory
   use starsylv_tuning, only: tuning, chosen, part_of, householder_order, formed_basis_order
   use starsylv_scalar, only: abs1, abs2, zero, one
   use starsylv_eigenvalues, only: block_order
   use starsylv_dispatch, only: engine, select_engine
   implicit none (type, external)
   private
   public :: reduce

   !> How far to go. For the eigenvalues alone, only the diagonal blocks of t are valid at the end, and z is not.
   integer, parameter, public :: to_hessenberg_form = 0, to_schur_form = 1, to_eigenvalues = 2

   !> The rough shares of the triangular factors and of the Hessenberg form in the time, for reports of progress.
   real(dp), parameter :: triangles_done = 0.25_dp, hessenberg_done = 0.55_dp

contains

   subroutine reduce(t, z, signs, goal, options, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in), contiguous :: signs(:)
      integer, intent(in) :: goal
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      type(engine) :: kernels

      kernels = select_engine(options)
      if (goal == to_eigenvalues .and. size(signs) > 1 .and. &
          size(t, 1) > chosen(options%crossover, formed_basis_order)) then
         call reduce_merged(t, z, signs, kernels, options, info)
         return
      end if
      call kernels%triangularize(t, z, signs, part_of(options, 0.0_dp, triangles_done), info)
      if (info == status_success) call reduce_triangular(t, z, signs, goal, kernels, options, info)
   end subroutine reduce

   !> The eigenvalues by way of a shorter product. Its diagonal blocks return to the places of the factors that
   !> were kept, and the others become identities.
   subroutine reduce_merged(t, work, signs, kernels, options, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: work(:, :, :)
      integer, intent(in) :: signs(:)
      type(engine), intent(in) :: kernels
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      logical, allocatable :: kept(:)
      integer :: short, top, j, k

      allocate (kept(size(signs)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call kernels%triangularize_alone(t, signs, work, &
                                                                   part_of(options, 0.0_dp, triangles_done), info)
      if (info == status_success) call kernels%merge_factors(t, signs, kept, work, &
                                                             part_of(options, triangles_done, triangles_done), info)
      if (info /= status_success) return
      short = 0
      do k = 1, size(signs)
         if (kept(k)) short = short + 1
         if (kept(k) .and. short < k) t(:, :, short) = t(:, :, k)
      end do
      call reduce_triangular(t(:, :, :short), work(:, :, :short), pack(signs, kept), to_eigenvalues, kernels, options, &
                             info)
      do k = size(signs), 2, -1
         do j = 1, size(t, 1)
            top = max(1, j - 1)
            t(top:j, j, k) = merge(t(top:j, j, short), zero, kept(k))
            if (.not. kept(k)) t(j, j, k) = one
         end do
         if (kept(k)) short = short - 1
      end do
   end subroutine reduce_merged

   !> Goes on from a product whose factors are triangular but for the first.
   subroutine reduce_triangular(t, z, signs, goal, kernels, options, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in), contiguous :: signs(:)
      integer, intent(in) :: goal
      type(engine), intent(in) :: kernels
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      real(dp), allocatable :: negligible(:)
      type(tuning) :: reduction
      integer :: n, nz, k

      n = size(t, 1)
      allocate (negligible(size(signs)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         negligible(k) = eps*sqrt(sum(abs2(t(:, :, k))))
      end do
      nz = merge(1, n, goal == to_eigenvalues)
      reduction = part_of(options, triangles_done, hessenberg_done)
      if (size(signs) == 1 .and. n >= householder_order) then
         call reduce_by_reflections(t(:, :, 1), z(:, :, 1), nz == n, kernels, reduction, info)
      else
         call kernels%hessenberg(n, nz, size(signs), t, z, signs, n, reduction, info)
      end if
      if (info /= status_success .or. goal == to_hessenberg_form) return
      call kernels%qz(n, nz, size(signs), t, z, signs, 1, negligible, part_of(options, hessenberg_done, 1.0_dp), info)
      if (size(signs) > 1) call clear_negligible(t, negligible)
   end subroutine reduce_triangular

   subroutine reduce_by_reflections(a, z, with_basis, kernels, options, info)
      type(scalar), intent(inout), contiguous :: a(:, :)
      type(scalar), intent(out), contiguous :: z(:, :)
      logical, intent(in) :: with_basis
      type(engine), intent(in) :: kernels
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      type(scalar), allocatable :: tau(:)
      integer :: j

      allocate (tau(size(a, 1) - 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call kernels%factor_hessenberg(size(a, 1), a, tau, options, info)
      if (info /= status_success) return
      z(:, 1) = zero
      if (with_basis) call kernels%expand_reflections(size(a, 1), a, tau, z, options, info)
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
