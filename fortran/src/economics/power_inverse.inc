!> The inverse of a X + b X (c x ... x c), by Schur forms.
!>
!> A QR factorization of a removes the static unknowns, which are those that b does not multiply. What is left is a
!> pencil (S, T) on the forward ones. Real data change their bases in real arithmetic. If c has complex eigenvalues and
!> its power more than one factor, the back substitution alone is complex.
module starsylv_power_inverse
   use starsylv_base, only: dp, int64, eps, allocation_status, status_success, status_out_of_memory, &
      status_overflow
   use starsylv_context, only: call_context, part_of
   use starsylv_scaled, only: scaled, to_scaled, operator(*)
   use starsylv_scalar, only: abs1, peak, narrow, scale_by, adjoint_copy, set_identity, fill_random, one
   use starsylv_own_driver, only: inverse, scaled_vector, kernel_table, select_kernels, multiply, divide_right, &
      norm_of, decompose, schur_eigenvalues, substitute_power, probe, read_probe
   use starsylv_driver_complex, only: substitute_complex => substitute_power
   use starsylv_complex_form, only: to_complex_triangles, rotate_pairs
   use starsylv_power_operator, only: power_operator, multiply_by_power
   use starsylv_power_units, only: power_units, rescale
   implicit none (type, external)
   private
   public :: power_inverse, invert_power, run_probe, solve_power, read_eigenvalues

   !> A real form in complex arithmetic, with the rotations of its 2 x 2 blocks.
   type :: complex_forms
      complex(dp), allocatable :: pencil(:, :, :), lower(:, :, :), pencil_turns(:, :, :, :), turns(:, :, :, :)
   end type complex_forms

   type, extends(inverse) :: power_inverse
      integer :: order = 1
      integer, allocatable :: static(:), forward(:)
      !> The balanced unknown is X(i, j) columns(j) / units(i), and its right-hand side rows(i) d(i, j) columns(j).
      real(dp), allocatable :: rows(:), units(:), columns(:)
      type(scalar), allocatable :: c(:, :)   !< balanced
      !> The static unknowns are left d - on_now X - on_next X (c x ... x c), for the forward rows X. The last rows of
      !> `left` take d to the basis of the pencil.
      type(scalar), allocatable :: left(:, :), on_now(:, :), on_next(:, :)
      type(scalar), allocatable :: pencil(:, :, :), bases(:, :, :)
      type(scalar), allocatable :: lower(:, :, :), basis(:, :, :)   !< c = Z L Z^H, with Z and then Z^H
      real(dp) :: gain = 1   !< about the size of the power. T is multiplied by it.
      type(complex_forms) :: wide
      real(dp) :: amplification = 0   !< as in a `probe`
   contains
      procedure :: apply, to_own_units
   end type power_inverse

contains

   subroutine invert_power(self, given, scaling, context, info)
      type(power_inverse), intent(out) :: self
      class(power_operator), intent(in) :: given
      type(power_units), intent(in) :: scaling
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer :: n, i

      n = size(given%a, 1)
      self%order = given%order
      self%forward = given%forward
      self%static = pack([(i, i=1, n)], [(all(given%forward /= i), i=1, n)])
      self%rows = scaling%rows
      self%units = scaling%units
      self%gain = scaling%gain
      call reduce_c(self, given%c, scaling%states, part_of(context, 0.0_dp, 0.3_dp), info)
      if (info == status_success) call reduce_pencil(self, given, part_of(context, 0.3_dp, 1.0_dp), info)
      if (info /= status_success .or. self%order == 1 .or. size(self%forward) == 0) return
      if (any([(self%lower(i, i + 1, 1) /= 0, i=1, size(self%c, 1) - 1)])) call widen_forms(self, info)
   end subroutine invert_power

   subroutine reduce_c(self, c, scales, context, info)
      type(power_inverse), intent(inout) :: self
      type(scalar), intent(in) :: c(:, :)
      real(dp), intent(in), contiguous :: scales(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: t(:, :, :)
      integer :: m, length, j, step

      m = size(c, 1)
      allocate (t(m, m, 1), self%c(m, m), self%lower(m, m, 1), self%basis(m, m, 2), self%columns(m**self%order), &
                stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      self%c(:, :) = c
      call rescale(1/scales, self%c, scales)
      self%columns(1) = 1
      length = 1
      do step = 1, self%order
         do j = m, 1, -1
            self%columns((j - 1)*length + 1:j*length) = self%columns(:length)*scales(j)
         end do
         length = length*m
      end do
      call adjoint_copy(self%c, t(:, :, 1), .true.)
      call decompose(t, self%basis(:, :, 1:1), [1], context, info)
      call adjoint_copy(t(:, :, 1), self%lower(:, :, 1), .true.)
      call adjoint_copy(self%basis(:, :, 1), self%basis(:, :, 2), .true.)
   end subroutine reduce_c

   subroutine reduce_pencil(self, given, context, info)
      type(power_inverse), intent(inout) :: self
      class(power_operator), intent(in) :: given
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      real(dp), parameter :: zero_pivot = 1.0e-150_dp
      type(scalar), allocatable :: r(:, :), q(:, :), b(:, :), turned(:, :), pivots(:, :), inverse(:, :)
      integer, allocatable :: order(:)
      type(kernel_table) :: kernels
      integer :: n, f, s, j

      n = size(given%a, 1)
      f = size(self%forward)
      s = n - f
      allocate (r(n, n), q(n, n), b(n, f), turned(n, f), pivots(s, s), inverse(s, s), self%left(n, n), &
                self%on_now(s, f), self%on_next(s, f), self%pencil(f, f, 2), self%bases(f, f, 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      order = [self%static, self%forward]
      do j = 1, n
         r(:, j) = (self%rows*self%units(order(j)))*given%a(:, order(j))
         if (j > s) b(:, j - s) = (self%rows*self%units(order(j)))*given%b(:, j - s)
      end do
      kernels = select_kernels(context)
      call kernels%factor_qr(n, r, q, context, info)
      if (info /= status_success) return
      if (f > 0) then
         call multiply(context, q, b, turned, "CN")
         self%pencil(:, :, 1) = r(s + 1:, s + 1:)
         self%pencil(:, :, 2) = self%gain*turned(s + 1:, :)
         call decompose(self%pencil, self%bases, [1, -1], context, info)
         call multiply(context, self%bases(:, :, 1), q(:, s + 1:), self%left(s + 1:, :), "CC")
      end if
      if (s == 0) return
      pivots(:, :) = r(:s, :s)
      do j = 1, s
         if (abs1(pivots(j, j)) < zero_pivot) pivots(j, j) = zero_pivot
      end do
      call set_identity(inverse)
      call divide_right(context, pivots, inverse)
      call multiply(context, inverse, q(:, :s), self%left(:s, :), "NC")
      if (f > 0) call multiply(context, inverse, r(:s, s + 1:), self%on_now)
      if (f > 0) call multiply(context, inverse, turned(:s, :), self%on_next)
   end subroutine reduce_pencil

   subroutine widen_forms(self, info)
      type(power_inverse), intent(inout) :: self
      integer, intent(out) :: info
      type(scalar), allocatable :: t(:, :, :)
      complex(dp), allocatable :: upper(:, :, :)

      allocate (t, mold=self%lower, stat=info)
      if (info == 0) allocate (self%wide%lower(size(t, 1), size(t, 1), 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call adjoint_copy(self%lower(:, :, 1), t(:, :, 1), .true.)
      call to_complex_triangles(t, [1], upper, self%wide%turns, info)
      if (info /= status_success) return
      self%wide%lower(:, :, 1) = conjg(transpose(upper(:, :, 1)))
      call to_complex_triangles(self%pencil, [1, -1], self%wide%pencil, self%wide%pencil_turns, info)
   end subroutine widen_forms

   !> The triangular equation, in the bases of the field.
   subroutine solve_triangular(self, y, context, info)
      type(power_inverse), intent(in) :: self
      type(scalar), intent(inout), allocatable :: y(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      complex(dp), allocatable :: wide(:, :)
      integer :: m, failure

      if (.not. allocated(self%wide%pencil)) then
         call substitute_power(self%pencil, self%lower, self%order, 1/self%gain, y, context, info)
         return
      end if
      allocate (wide(size(y, 1), size(y, 2)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      m = size(self%c, 1)
      wide(:, :) = y(:, :, 1)
      deallocate (y)
      call turn(.false.)
      call substitute_complex(self%wide%pencil, self%wide%lower, self%order, 1/self%gain, wide, context, info)
      call turn(.true.)
      if (info == status_success) allocate (y(size(wide, 1), size(wide, 2), 1), stat=failure)
      if (info == status_success) info = allocation_status(failure)
      if (info == status_success) y(:, :, 1) = narrow(wide)

   contains

      subroutine turn(back)
         logical, intent(in) :: back
         complex(dp) :: u(2, 2), first
         integer :: i, j

         do i = 1, size(wide, 1) - 1
            u = self%wide%pencil_turns(:, :, merge(2, 1, back), i)
            if (all(u == 0)) cycle
            if (.not. back) u = conjg(transpose(u))
            do j = 1, size(wide, 2)
               first = u(1, 1)*wide(i, j) + u(1, 2)*wide(i + 1, j)
               wide(i + 1, j) = u(2, 1)*wide(i, j) + u(2, 2)*wide(i + 1, j)
               wide(i, j) = first
            end do
         end do
         do i = 1, self%order
            call turn_index(back, size(wide, 1)*m**(i - 1), m**(self%order - i), wide)
         end do
      end subroutine turn

      subroutine turn_index(back, before, after, slabs)
         logical, intent(in) :: back
         integer, intent(in) :: before, after
         complex(dp), intent(inout) :: slabs(before, m, after)
         integer :: i
         do i = 1, after
            call rotate_pairs(self%wide%turns(:, :, 1, :), back, slabs(:, :, i))
         end do
      end subroutine turn_index

   end subroutine solve_triangular

   !> Sets the growth and the amplification from a random right-hand side. Those of the static unknowns follow from
   !> norms.
   subroutine run_probe(self, context, info)
      type(power_inverse), intent(inout) :: self
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: y(:, :, :)
      type(probe) :: found
      real(dp) :: passed_on
      integer :: f

      f = size(self%forward)
      allocate (y(f, size(self%columns), 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      passed_on = 1
      if (f > 0) then
         call fill_random(y, size(y, kind=int64))
         call solve_triangular(self, y, context, info)
         if (info /= status_success) return
         found = read_probe(y)
      end if
      if (f > 0 .and. f < size(self%rows)) then
         passed_on = 1 + (norm_of(self%on_now) + self%gain*norm_of(self%on_next))/sqrt(real(f, dp))
      end if
      self%growth = passed_on*found%growth + norm_of(self%left)*sqrt(real(size(self%columns), dp))
      self%amplification = passed_on*found%amplification + peak(self%left)
      if (.not. self%growth <= huge(eps)) self%growth = huge(eps)
   end subroutine run_probe

   !> Overwrites d with X. Its errors are of one size in the balanced units, and `spread` times as large beside X.
   subroutine solve_power(self, x, context, spread, info)
      type(power_inverse), intent(in) :: self
      type(scalar), intent(inout) :: x(size(self%rows), size(self%columns))
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: spread
      integer, intent(out) :: info
      type(scalar), allocatable :: static(:, :), y(:, :, :), now(:, :, :)
      integer :: s, j

      s = size(self%static)
      spread = 1
      allocate (static(s, size(x, 2)), y(size(self%forward), size(x, 2), 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, size(x, 2)
         x(:, j) = x(:, j)*(self%rows*self%columns(j))
      end do
      if (s > 0) call multiply(context, self%left(:s, :), x, static)
      if (size(y) > 0) call solve_forward()
      if (info /= status_success) return
      do j = 1, size(x, 2)
         x(self%static, j) = static(:, j)
      end do
      spread = peak(x)
      do j = 1, size(x, 2)
         x(:, j) = x(:, j)*(self%units/self%columns(j))
      end do
      associate (top => peak(x))
         if (.not. top <= huge(eps)) info = status_overflow
         spread = max(spread/max(top, tiny(eps))*(maxval(self%units)/minval(self%columns)), 1.0_dp)
      end associate

   contains

      subroutine solve_forward()
         call multiply(context, self%left(s + 1:, :), x, y(:, :, 1))
         call multiply_by_power(self%basis(:, :, 1), self%order, y, context, info)
         if (info == status_success) call solve_triangular(self, y, context, info)
         call multiply_by_power(self%basis(:, :, 2), self%order, y, context, info)
         if (info /= status_success) return
         allocate (now, mold=y, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call multiply(context, self%bases(:, :, 2), y(:, :, 1), now(:, :, 1))
         deallocate (y)
         do j = 1, size(x, 2)
            x(self%forward, j) = now(:, j, 1)
         end do
         if (s == 0) return
         call multiply(context, self%on_now, now(:, :, 1), static, add=-one)
         call multiply_by_power(self%c, self%order, now, context, info)
         call multiply(context, self%on_next, now(:, :, 1), static, add=-one)
      end subroutine solve_forward

   end subroutine solve_power

   !> The adjoint is never asked for.
   subroutine apply(self, e, x, adjoint, context, info)
      class(power_inverse), intent(in), target :: self
      type(scaled_vector), intent(in), target :: e
      type(scalar), intent(out), contiguous, target :: x(:)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), pointer, contiguous :: matrix(:, :)
      real(dp) :: spread

      call copy(e%v, x)
      matrix(1:size(self%rows), 1:size(self%columns)) => x
      call scale_by(matrix, e%powers(1))
      call solve_power(self, x, context, spread, info)

   contains

      pure subroutine copy(from, to)
         type(scalar), intent(in) :: from(:)
         type(scalar), intent(out) :: to(:)
         to = from
      end subroutine copy

   end subroutine apply

   subroutine to_own_units(self, x)
      class(power_inverse), intent(in) :: self
      type(scalar), intent(inout), contiguous, target :: x(:)
      type(scalar), pointer, contiguous :: matrix(:, :)
      integer :: j

      matrix(1:size(self%rows), 1:size(self%columns)) => x
      do j = 1, size(matrix, 2)
         matrix(:, j) = matrix(:, j)*(self%columns(j)/self%units)
      end do
   end subroutine to_own_units

   !> The eigenvalues of c, and those of the pencil (a, b) but for the infinite ones of the static unknowns.
   subroutine read_eigenvalues(self, of_pencil, of_c)
      type(power_inverse), intent(in) :: self
      type(scaled), intent(out), allocatable :: of_pencil(:), of_c(:)
      integer :: j

      allocate (of_pencil(size(self%forward)), of_c(size(self%c, 1)))
      call schur_eigenvalues(self%pencil, [1, -1], 1, of_pencil)
      of_pencil(:) = of_pencil*to_scaled(self%gain)
      j = 1
      do while (j <= size(of_c))
         associate (last => merge(j + 1, j, self%lower(j, min(j + 1, size(of_c)), 1) /= 0 .and. j < size(of_c)))
            call schur_eigenvalues(self%lower(j:last, j:last, :), [1], 1, of_c(j:last))
            j = last + 1
         end associate
      end do
   end subroutine read_eigenvalues

end module starsylv_power_inverse
