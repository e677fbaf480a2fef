!> Cheap inputs that act alike. In discrete time R alone then decides how they share the work, and in R + B^H X B it is
!> lost in rounding. After a change of basis u = T v, the inputs that only share have no effect in B T, and keep their
!> R.
module starsylv_cheap_inputs
   use starsylv_base, only: dp, eps, status_out_of_memory, status_success
   use starsylv_context, only: call_context
   use starsylv_plant, only: plant
   use starsylv_plant_units, only: units, balance_plant
   use starsylv_scalar, only: abs1, set_identity, adjoint_copy, zero
   use starsylv_own_driver, only: make_hermitian, multiply, add_parts, kernel_table, select_kernels
   implicit none (type, external)
   private
   public :: separate_inputs

   !> An input is cheap if its entry of R is below this, where one step of it costs about 1 through Q.
   real(dp), parameter :: cheap = 1.0e-5_dp
   !> Inputs act alike if elimination shrinks a column of B by this factor.
   real(dp), parameter :: alike = 0.03_dp

contains

   !> `basis` has the T of each step. It stays unallocated, and the plant as it is, if no cheap inputs act alike.
   subroutine separate_inputs(p, context, basis, info)
      type(plant), intent(inout) :: p
      type(call_context), intent(in) :: context
      type(scalar), allocatable, intent(out) :: basis(:, :, :)
      integer, intent(out) :: info
      type(scalar), allocatable :: b(:, :, :), half(:, :)
      type(units) :: u
      logical :: has_shrunk, is_changed
      integer :: n, i, j

      n = p%n
      info = status_success
      if (.not. p%discrete .or. p%m < 2) return
      if (all([((abs1(p%cost(i, i, j)) >= cheap, i=n + 1, n + p%m), j=1, p%r)])) return
      allocate (basis(p%m, p%m, p%r), b(n, 2, p%m), half(n + p%m, p%m), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call balance_plant(p, .true., u, info)
      if (info /= status_success) return
      is_changed = .false.
      do j = 1, p%r
         b(:, 1, :) = p%ab(:, n + 1:, j)
         b(:, 2, :) = zero
         call eliminate(b, 1/u%rows(:, j), [(sqrt(abs1(p%cost(i, i, j))), i=n + 1, n + p%m)], select_kernels(context), &
                        basis(:, :, j), has_shrunk)
         if (.not. has_shrunk) call set_identity(basis(:, :, j))
         if (.not. has_shrunk) cycle
         is_changed = .true.
         p%ab(:, n + 1:, j) = b(:, 1, :) + b(:, 2, :)
         call multiply(context, p%cost(:, n + 1:, j), basis(:, :, j), half)
         p%cost(:n, n + 1:, j) = half(:n, :)
         call multiply(context, basis(:, :, j), half(n + 1:, :), p%cost(n + 1:, n + 1:, j), "CN")
         call adjoint_copy(half(:n, :), p%cost(n + 1:, :n, j), .true.)
         call make_hermitian(p%cost(:, :, j), 1)
      end do
      if (.not. is_changed) deallocate (basis)
   end subroutine separate_inputs

   !> Gaussian elimination on the columns b(:, :, i), which have two parts. The pivot is the largest effect for its
   !> price, so that no dear input is mixed into a cheap one. Each column is eliminated twice, since the multipliers are
   !> rounded. What is left of one that depends on the others is then below eps**2, and is dropped.
   subroutine eliminate(b, row_scales, prices, kernels, t, has_shrunk)
      type(scalar), intent(inout), contiguous :: b(:, :, :)
      real(dp), intent(in) :: row_scales(:), prices(:)
      type(kernel_table), intent(in) :: kernels
      type(scalar), intent(out) :: t(:, :)
      logical, intent(out) :: has_shrunk
      real(dp), allocatable :: before(:), sizes(:)
      integer, allocatable :: pivots(:), rows(:)
      logical, allocatable :: is_free(:)
      integer :: m, step, pass, i, l

      m = size(prices)
      allocate (pivots(m), rows(m), is_free(m))
      before = [(effect(i), i=1, m)]
      sizes = before
      is_free(:) = .true.
      call set_identity(t)
      do step = 1, m
         if (.not. any(is_free .and. sizes > 0)) exit
         pivots(step) = maxloc(sizes/max(prices, sqrt(tiny(eps))), 1, is_free)
         rows(step) = maxloc(abs1(b(:, 1, pivots(step)))*row_scales, 1)
         is_free(pivots(step)) = .false.
         do i = 1, m
            if (.not. is_free(i)) cycle
            call subtract(step, i)
            do pass = 1, 2
               if (effect(i) > alike*before(i)) exit
               do l = 1, step
                  call subtract(l, i)
               end do
            end do
            if (effect(i) <= 64*m*eps**2*before(i)) b(:, :, i) = zero
            sizes(i) = effect(i)
         end do
      end do
      has_shrunk = any(sizes < alike*before)

   contains

      real(dp) function effect(i)
         integer, intent(in) :: i
         effect = maxval(abs1(b(:, 1, i) + b(:, 2, i))*row_scales)
      end function effect

      subroutine subtract(step, i)
         integer, intent(in) :: step, i
         type(scalar), allocatable :: from(:, :, :), to(:, :, :)
         type(scalar) :: multiplier

         multiplier = sum(b(rows(step), :, i))/sum(b(rows(step), :, pivots(step)))
         if (multiplier == 0) return
         from = reshape(b(:, :, pivots(step)), [size(b, 1), 1, 2])
         to = reshape(b(:, :, i), [size(b, 1), 1, 2])
         call add_parts(-multiplier, from, to, kernels)
         b(:, :, i) = to(:, 1, :)
         t(:, i) = t(:, i) - multiplier*t(:, pivots(step))
      end subroutine subtract

   end subroutine eliminate

end module starsylv_cheap_inputs
