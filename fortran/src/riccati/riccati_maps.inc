!> Doubling for a Riccati equation without E, whose R can be inverted (after Chu, Fan, Lin and Wang). Composing the map
!> of one period with itself takes the recursion from X = 0 twice as far, by matrix products and one LU.
module starsylv_riccati_maps
   use starsylv_base, only: dp, eps, status_out_of_memory, status_success
   use starsylv_context, only: call_context, interrupted
   use starsylv_plant, only: plant
   use starsylv_scalar, only: conj, set_identity, one
   use starsylv_own_driver, only: make_hermitian, multiply, multiply_hermitian, take_adjoint, divide_right, norm_of
   implicit none (type, external)
   private
   public :: riccati_map, doubling, map_of_period, begin_doubling, double, read_limit

   !> X -> H + A^H X (I + G X)^-1 A, for Hermitian G and H. In continuous time, A^H X + X A - X G X + H.
   type :: riccati_map
      type(scalar), allocatable :: a(:, :), g(:, :), h(:, :)
   end type riccati_map

   type :: doubling
      type(riccati_map), allocatable :: steps(:)
      type(riccati_map) :: whole
      integer :: count = 0
      logical :: has_converged = .false., has_failed = .false.
      !> Whether the trace of H has both risen and fallen. It does so if eigenvalues lie on the boundary.
      logical :: has_risen = .false., has_fallen = .false.
   end type doubling

contains

   subroutine allocate_map(n, map, info)
      integer, intent(in) :: n
      type(riccati_map), intent(out) :: map
      integer, intent(out) :: info
      allocate (map%a(n, n), map%g(n, n), map%h(n, n), stat=info)
      if (info /= 0) info = status_out_of_memory
   end subroutine allocate_map

   !> The inputs are eliminated by R^-1.
   subroutine map_of_step(p, j, context, map, info)
      type(plant), intent(in) :: p
      integer, intent(in) :: j
      type(call_context), intent(in) :: context
      type(riccati_map), intent(out) :: map
      integer, intent(out) :: info
      type(scalar), allocatable :: r(:, :), quotients(:, :)
      integer :: n

      n = p%n
      call allocate_map(n, map, info)
      if (info == status_success) allocate (r(p%m, p%m), quotients(2*n, p%m), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      associate (b => p%ab(:, n + 1:, j), s => p%cost(:n, n + 1:, j))
         r(:, :) = p%cost(n + 1:, n + 1:, j)
         quotients(:n, :) = b
         quotients(n + 1:, :) = s
         call divide_right(context, r, quotients)
         call multiply(context, quotients(:n, :), b, map%g, "NC")
         call make_hermitian(map%g, 1)
         map%a(:, :) = p%ab(:, :n, j)
         map%h(:, :) = p%cost(:n, :n, j)
         if (all(s == 0)) return
         call multiply(context, quotients(:n, :), s, map%a, "NC", add=-one)
         call multiply(context, quotients(n + 1:, :), s, map%h, "NC", add=-one)
         call make_hermitian(map%h, 1)
      end associate
   end subroutine map_of_step

   !> `steps` is left empty if there is only one.
   subroutine map_of_period(p, context, steps, whole, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(riccati_map), allocatable, intent(out) :: steps(:)
      type(riccati_map), intent(out) :: whole
      integer, intent(out) :: info
      integer :: j

      allocate (steps(merge(p%r, 0, p%r > 1)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call map_of_step(p, 1, context, whole, info)
      do j = 1, size(steps)
         if (interrupted(context)) return
         if (info == status_success) call map_of_step(p, j, context, steps(j), info)
         if (info == status_success .and. j > 1) call compose(context, whole, .false., info, steps(j))
      end do
   end subroutine map_of_period

   subroutine begin_doubling(p, context, self, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(doubling), intent(out) :: self
      integer, intent(out) :: info
      call map_of_period(p, context, self%steps, self%whole, info)
      if (info == status_success .and. .not. p%discrete) call cayley_transform(context, self%whole, info)
   end subroutine begin_doubling

   !> One more doubling. The last leaves only H, which is then a fixed point to some digits less than the working
   !> precision.
   subroutine double(self, context, info)
      type(doubling), intent(inout) :: self
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer, parameter :: max_doublings = 50
      real(dp), parameter :: small_power = 3.0e-4_dp   ! a step changes H by its square, the next by its fourth power
      real(dp) :: before, power

      info = status_success
      power = norm_of(self%whole%a)
      before = trace()
      self%has_failed = .not. power + abs(before) <= huge(eps) .or. self%count == max_doublings .or. &
         interrupted(context)
      if (self%has_failed) return
      self%count = self%count + 1
      self%has_converged = power <= small_power
      call compose(context, self%whole, self%has_converged, info)
      self%has_risen = self%has_risen .or. trace() > before + sqrt(eps)*abs(before)
      self%has_fallen = self%has_fallen .or. trace() < before - sqrt(eps)*abs(before)

   contains

      real(dp) function trace()
         integer :: i
         trace = 0
         do i = 1, size(self%whole%h, 1)
            trace = trace + real(self%whole%h(i, i), dp)
         end do
      end function trace

   end subroutine double

   !> The X_j of a doubling that has converged.
   subroutine read_limit(self, context, x, info)
      type(doubling), intent(inout) :: self
      type(call_context), intent(in) :: context
      type(scalar), intent(out) :: x(:, :, :)
      integer, intent(out) :: info
      integer :: j

      info = status_success
      do j = 1, size(x, 3)
         x(:, :, j) = self%whole%h
         if (j < size(x, 3) .and. info == status_success) call compose(context, self%whole, .true., info, self%steps(j))
      end do
   end subroutine read_limit

   !> map <- X -> outer(map(X)), or the map composed with itself. With `at_zero`, only its H is updated.
   subroutine compose(context, map, at_zero, info, outer)
      type(call_context), intent(in) :: context
      type(riccati_map), intent(inout), target :: map
      logical, intent(in) :: at_zero
      integer, intent(out) :: info
      type(riccati_map), intent(in), target, optional :: outer
      type(riccati_map), pointer :: first
      type(scalar), allocatable :: w(:, :), quotients(:, :), products(:, :), adjoint(:, :)
      integer :: n, rows, j

      first => map
      if (present(outer)) first => outer
      n = size(map%a, 1)
      rows = merge(n, 2*n, at_zero)
      allocate (w(n, n), adjoint(n, n), quotients(rows, n), products(rows, n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call multiply(context, first%g, map%h, w)
      do j = 1, n
         w(j, j) = w(j, j) + 1
      end do
      quotients(:n, :) = map%h
      if (.not. at_zero) quotients(n + 1:, :) = map%a
      call divide_right(context, w, quotients)
      call multiply(context, quotients, first%a, products)
      if (.not. at_zero) then
         call multiply(context, quotients(n + 1:, :), first%g, w)
         call take_adjoint(context, map%a, adjoint)
         call multiply_hermitian(context, w, adjoint, map%g, "NN", one)
      end if
      if (present(outer)) map%h(:, :) = outer%h
      if (present(outer) .or. at_zero) call take_adjoint(context, first%a, adjoint)
      call multiply_hermitian(context, adjoint, products(:n, :), map%h, "NN", one)
      if (.not. at_zero) map%a(:, :) = products(n + 1:, :)
   end subroutine compose

   !> From a continuous map to the discrete one that has its solution as a fixed point. It takes a pole p to
   !> (p + shift) / (p - shift), so the shift should be of the size of the poles.
   subroutine cayley_transform(context, map, info)
      type(call_context), intent(in) :: context
      type(riccati_map), intent(inout) :: map
      integer, intent(out) :: info
      real(dp), parameter :: share = 0.3_dp   ! of the root mean square of the poles, in which the fast ones dominate
      type(scalar), allocatable :: w(:, :), inverse(:, :)
      real(dp) :: shift
      integer :: n, j

      n = size(map%a, 1)
      allocate (w(2*n, 2*n), inverse(2*n, 2*n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      shift = share*hypot(norm_of(map%a), sqrt(abs(sum(map%g*conj(map%h)))))/sqrt(real(n, dp))
      do j = 1, n
         map%a(j, j) = map%a(j, j) - shift
      end do
      w(:n, :n) = map%a
      w(:n, n + 1:) = map%g
      w(n + 1:, :n) = map%h
      call take_adjoint(context, map%a, w(n + 1:, n + 1:))
      w(n + 1:, n + 1:) = -w(n + 1:, n + 1:)
      call set_identity(inverse)
      call divide_right(context, w, inverse)
      map%a(:, :) = 2*shift*inverse(:n, :n)
      map%g(:, :) = 2*shift*inverse(:n, n + 1:)
      map%h(:, :) = 2*shift*inverse(n + 1:, :n)
      do j = 1, n
         map%a(j, j) = map%a(j, j) + 1
      end do
      call make_hermitian(map%g, 1)
      call make_hermitian(map%h, 1)
   end subroutine cayley_transform

end module starsylv_riccati_maps
