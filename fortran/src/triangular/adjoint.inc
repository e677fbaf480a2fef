!> Solves with the adjoint of a triangular system, in the real inner product.
!>
!> The adjoint equations are  conj(alpha_k) A_k^H Y_k B_k^H - conj(gamma_{k-1}) C_{k-1}^H Y_{k-1} D_{k-1}^H = F_k,
!> with the star on the second term for k = 1. Reversing k, the rows and the columns gives a triangular system
!> of the usual form, so one back substitution serves both.
module starsylv_adjoint
   use starsylv_base, only: dp, int64, star_none, star_adjoint, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: conj, adjoint_copy
   use starsylv_system, only: stack_view, triangular_system, allocate_system
   use starsylv_dispatch, only: kernel_table, select_kernels
   implicit none (type, external)
   private
   public :: substitute

contains

   !> Overwrites x with the solution of the system, or of its adjoint.
   subroutine substitute(system, x, adjoint, context, info, growth)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      real(dp), intent(out), optional :: growth
      type(scalar), allocatable, target :: left(:, :, :, :), right(:, :, :, :)
      type(triangular_system) :: mirror
      type(kernel_table) :: kernels

      kernels = select_kernels(context)
      if (.not. adjoint) then
         call kernels%substitute(system, x, context, info, growth)
         return
      end if
      call allocate_system(mirror, system%m, system%n, system%r, system%star, info)
      if (info == 0) allocate (left(system%m, system%m, system%r, 2), right(system%n, system%n, system%r, 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call build_mirror(system, mirror, left, right)
      call reverse(x, size(x, kind=int64))
      call kernels%substitute(mirror, x, context, info)
      call reverse(x, size(x, kind=int64))
   end subroutine substitute

   subroutine build_mirror(system, mirror, left, right)
      type(triangular_system), intent(in) :: system
      type(triangular_system), intent(inout) :: mirror
      type(scalar), intent(inout), contiguous, target :: left(:, :, :, :), right(:, :, :, :)
      integer :: r, j, k

      r = system%r
      mirror%graded = system%graded
      mirror%diagonal = system%diagonal
      mirror%hermitian = system%hermitian
      mirror%row_pair(:system%m - 1) = system%row_pair(system%m - 1:1:-1)
      mirror%column_pair(:system%n - 1) = system%column_pair(system%n - 1:1:-1)
      do j = 1, r
         k = r + 1 - j
         mirror%alpha(j) = conj(system%alpha(k))
         call flip(system%a, left(:, :, :, 1), mirror%a, .false.)
         call flip(system%b, right(:, :, :, 1), mirror%b, .false.)
         k = modulo(k - 2, r) + 1
         mirror%gamma(j) = conj(system%gamma(k))
         if (j < r .or. system%star == star_none) then
            call flip(system%c, left(:, :, :, 2), mirror%c, .false.)
            call flip(system%d, right(:, :, :, 2), mirror%d, .false.)
         else
            if (system%star == star_adjoint) mirror%gamma(j) = system%gamma(k)
            call flip(system%d, left(:, :, :, 2), mirror%c, .true.)
            call flip(system%c, right(:, :, :, 2), mirror%d, .true.)
         end if
      end do

   contains

      !> Matrix j becomes J a_k^H J, or J (a_k^H)^star J, for the reversal J.
      subroutine flip(a, store, flipped, starred)
         type(stack_view), intent(in) :: a
         type(scalar), intent(inout), contiguous, target :: store(:, :, :)
         type(stack_view), intent(inout) :: flipped
         logical, intent(in) :: starred
         integer :: n

         if (a%slot(k) == 0) return
         n = size(store, 1)
         if (.not. starred) then
            call adjoint_copy(a%v(n:1:-1, n:1:-1, a%slot(k)), store(:, :, j), .true.)
         else
            store(:, :, j) = a%v(n:1:-1, n:1:-1, a%slot(k))
            if (system%star /= star_adjoint) store(:, :, j) = conj(store(:, :, j))
         end if
         flipped%v => store
         flipped%slot(j) = j
         flipped%is_block_diagonal = a%is_block_diagonal
      end subroutine flip

   end subroutine build_mirror

   pure subroutine reverse(v, count)
      integer(int64), intent(in) :: count
      type(scalar), intent(inout) :: v(count)
      type(scalar) :: held
      integer(int64) :: i
      do i = 1, count/2
         held = v(i)
         v(i) = v(count + 1 - i)
         v(count + 1 - i) = held
      end do
   end subroutine reverse

end module starsylv_adjoint
