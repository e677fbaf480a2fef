!> A system in Schur form as an inverse: into the Schur bases, back substitution, and out again.
!>
!> With the bases Z_k, Q_k of the left chain and Z'_k, Q'_k of the right one, the triangular system has the
!> unknowns Z_k^H X_k Z'_k and the right-hand sides Q_k^H E_k Q'_k. For T, the right bases enter conjugated.
module starsylv_schur_inverse
   use starsylv_base, only: dp, int64, eps, star_transpose, status_success, status_out_of_memory
   use starsylv_context, only: call_context, with_team, part_of, batch_threads
   use starsylv_threads, only: my_place
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict
   use starsylv_tuning, only: cubic_work
   use starsylv_scalar, only: is_complex, conj, is_hermitian, make_hermitian, adjoint_copy, prefer_huge_pages
   use starsylv_dense, only: multiply, multiply_hermitian
   use starsylv_system, only: triangular_system, has_long_period
   use starsylv_adjoint, only: substitute
   use starsylv_operators, only: pivots
   use starsylv_spectra, only: find_determinant
   use starsylv_coefficients, only: chains
   use starsylv_schur_system, only: schur_system, view, examine, is_self_adjoint
   implicit none (type, external)
   private
   public :: schur_inverse, pivot_product

   type, extends(schur_system) :: schur_inverse
   contains
      procedure :: solve_balanced, determinant
   end type schur_inverse

contains

   subroutine solve_balanced(self, x, r, adjoint, context, info)
      class(schur_inverse), intent(in), target :: self
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      integer, intent(in) :: r
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(triangular_system) :: system
      type(scalar), allocatable :: work(:, :, :)
      logical :: hermitian
      integer :: threads, k

      threads = batch_threads(r, cubic_work(max(size(x, 1), size(x, 2))))
      if (r <= threads) threads = 1   ! the threads then share each product
      allocate (work(size(x, 1), size(x, 2), max(1, threads)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call view(self, system, info)
      if (info /= status_success) return
      call prefer_huge_pages(work, size(work, kind=int64))
      hermitian = is_self_adjoint(self, system)
      do k = 1, r
         if (hermitian) hermitian = is_hermitian(x(:, :, k))
      end do
      do k = r + 1, size(x, 3)   ! such an operator is singular only if it is so on Hermitian matrices
         if (hermitian) call mirror_lower_half(x(:, :, k))
      end do
      system%hermitian = hermitian .and. .not. (system%diagonal .or. has_long_period(system))
      call change_bases(self%chains, x(:, :, :r), .not. adjoint, .true., hermitian, work, context)
      call substitute(system, x, adjoint, part_of(context, 0.25_dp, 0.75_dp), info)
      do k = 1, r
         if (hermitian .and. .not. system%hermitian) call make_hermitian(x(:, :, k), 1)
      end do
      call change_bases(self%chains, x(:, :, :r), adjoint, .false., hermitian, work, context)
   end subroutine solve_balanced

   !> Unlike an average of the two halves, it leaves random entries their variance.
   pure subroutine mirror_lower_half(x)
      type(scalar), intent(inout) :: x(:, :)
      integer, parameter :: width = 8
      integer :: first, last, j

      do first = 1, size(x, 1), width
         last = min(size(x, 1), first + width - 1)
         call adjoint_copy(x(first:last, :first - 1), x(:first - 1, first:last), .true.)
         do j = first, last
            x(j, j) = real(x(j, j), dp)
            x(j, j + 1:last) = conj(x(j + 1:last, j))
         end do
      end do
   end subroutine mirror_lower_half

   !> A pivot near rounding level takes one of few values, on which two opinions could agree by chance.
   type(pivots) function determinant(self)
      class(schur_inverse), intent(in), target :: self
      real(dp), parameter :: clear_of_rounding = 1.0e-12_dp
      type(verdict) :: finding
      integer :: info

      determinant = pivots(modulus=0, step=1)
      call examine(self, .false., finding, info)
      if (info == status_success .and. finding%gap > clear_of_rounding) determinant = pivot_product(self)
   end function determinant

   !> Its modulus is 0 if a pivot is.
   type(pivots) function pivot_product(form)
      type(schur_inverse), intent(in), target :: form
      type(triangular_system) :: system
      type(scaled) :: found
      integer :: cancelled, info

      pivot_product = pivots(modulus=0, step=1)
      call view(form, system, info)
      if (info == status_success) call find_determinant(system, form%chains%scaling, found, cancelled, info)
      if (info == status_success) pivot_product = pivots(abs(found%mantissa), scale(eps, cancelled))
   end function pivot_product

   !> Takes x into the Schur bases of the equations or of the unknowns, or out of them.
   subroutine change_bases(c, x, of_equations, inward, hermitian, work, context)
      type(chains), intent(in) :: c
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      logical, intent(in) :: of_equations, inward, hermitian
      type(scalar), intent(out), contiguous :: work(:, :, :)   !< for each thread that shares the period
      type(call_context), intent(in) :: context
      type(call_context) :: plan
      integer :: threads, me, members, k

      plan = with_team(context, max(size(x, 1), size(x, 2)))
      if (size(work, 3) == 1) then
         do k = 1, size(x, 3)
            call change_basis(c, k, x(:, :, k), of_equations, inward, hermitian, work(:, :, 1), plan)
         end do
         return
      end if
      plan%threads = 1
      threads = size(work, 3)
      !$omp parallel do schedule(guided) num_threads(threads) private(me, members)
      do k = 1, size(x, 3)
         call my_place(me, members)
         call change_basis(c, k, x(:, :, k), of_equations, inward, hermitian, work(:, :, me + 1), plan)
      end do
   end subroutine change_bases

   recursive subroutine change_basis(c, k, x, of_equations, inward, hermitian, work, context)
      type(chains), intent(in) :: c
      integer, intent(in) :: k
      type(scalar), intent(inout), contiguous :: x(:, :)
      logical, intent(in) :: of_equations, inward, hermitian
      type(scalar), intent(out), contiguous :: work(:, :)
      type(call_context), intent(in) :: context
      logical :: conjugated
      integer :: left, right

      conjugated = is_complex .and. c%given%star == star_transpose
      left = c%basis(2*k - merge(0, 1, of_equations), 1)
      right = c%basis(2*k - merge(0, 1, of_equations), 2)
      if (left + right == 0) return
      if (left == 0) then
         work = x
      else
         call multiply(context, c%products(1)%z(:, :, left), x, work, merge("CN", "NN", inward))
      end if
      if (right == 0) then
         x = work
      else if (hermitian) then
         call multiply_hermitian(context, work, c%products(1)%z(:, :, left), x, merge("NN", "NC", inward))
      else
         if (conjugated) work = conj(work)
         call multiply(context, work, c%products(c%holder(2))%z(:, :, right), x, merge("NN", "NC", inward))
         if (conjugated) x = conj(x)
      end if
   end subroutine change_basis

end module starsylv_schur_inverse
