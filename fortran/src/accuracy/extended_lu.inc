!> The last resort for a small system whose factors are too coarse for refinement: LU on its Kronecker matrix, in
!> twice the working precision. The matrix is real, with the two parts of a complex entry side by side.
module starsylv_extended_lu
   use starsylv_base, only: dp, status_success, status_overflow, status_out_of_memory, int64, power_of_two
   use starsylv_context, only: call_context, interrupted
   use starsylv_scalar, only: abs1, narrow, fill_random, zero
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_operators, only: matrix_operator, scaled_vector, inverse, load_vector, no_size
   use starsylv_evidence, only: solve_generic
   implicit none (type, external)
   private
   public :: prepare_extended_lu

   !> Its unknowns are scaled in one of two ways.
   integer, parameter, public :: extended_lu_ways = 2
   integer, parameter :: parts = REALS_PER_SCALAR
   !> At this order the factorization of a full matrix takes about half a second.
   integer, parameter :: max_size = 1024

   !> Row i is divided by 2**row_powers(i), and column j by 2**column_powers(j). The last index of `lu` is the head
   !> and the tail, and its diagonal holds the reciprocals of the pivots.
   type, extends(inverse) :: extended_lu
      real(dp), allocatable :: lu(:, :, :)
      integer, allocatable :: pivots(:), row_powers(:), column_powers(:), equation(:), unknown(:)
   contains
      procedure :: apply, draw_generic, to_own_units
   end type extended_lu

contains

   pure function to_reals(v) result(reals)
      type(scalar), intent(in) :: v(:)
      real(dp) :: reals(parts*size(v))
      reals = transfer(v, reals)
   end function to_reals

   !> `solver` stays unallocated if the system is too large, or if a pivot vanishes. The unknowns are scaled to the
   !> units of `first`, or `by_solution` to the entries of a generic solution from such an LU. Then the pivots are
   !> chosen by the terms that each equation really has (Skeel).
   subroutine prepare_extended_lu(system, first, by_solution, solver, context, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: first
      logical, intent(in) :: by_solution
      class(inverse), allocatable, intent(inout) :: solver   !< for `by_solution`, that LU comes in
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(extended_lu), allocatable :: self
      type(scalar), allocatable :: x(:), tail(:)
      integer, allocatable :: powers(:, :)
      type(scaled_vector), target :: r
      integer :: n, i, j
      logical :: is_complete

      info = status_success
      if (allocated(solver) .and. .not. by_solution) deallocate (solver)
      if (parts*system%unknowns%start(size(system%unknowns%start)) > max_size) return
      if (by_solution .and. .not. allocated(solver)) return
      n = parts*int(system%unknowns%start(size(system%unknowns%start)))
      allocate (self, x(n/parts), tail(n/parts), powers(n, n), stat=info)
      if (info == 0) allocate (self%lu(n, n, 2), self%pivots(n), self%row_powers(n), self%column_powers(n), &
                               self%equation(n), self%unknown(n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call load_vector(system%equations, r, info)
      if (info /= status_success) return
      x = 1
      call first%to_own_units(x)
      if (by_solution) then
         call solve_generic(system, solver, r, tail, context, info)
         deallocate (solver)
         if (info /= status_success) return
         where (abs1(tail) > 1.0e-300_dp) x = 1/abs1(tail)
      end if
      do j = 1, n
         self%column_powers(j) = exponent(real(x((j - 1)/parts + 1), dp))
         self%equation(j) = count(parts*system%equations%start < j)
         self%unknown(j) = count(parts*system%unknowns%start < j)
      end do
      do j = 1, n
         x = zero
         x((j - 1)/parts + 1) = narrow(merge((-1.0_dp, 0.0_dp), (0.0_dp, -1.0_dp), mod(j - 1, parts) == 0))
         call system%residual(x, r, tail, context, info)
         if (info /= status_success) return
         self%lu(:, j, 1) = to_reals(r%v)
         self%lu(:, j, 2) = to_reals(tail)
         powers(:, j) = r%powers(self%equation) - self%column_powers(j)
      end do
      do i = 1, n
         self%row_powers(i) = max(no_size, maxval(exponent(self%lu(i, :, 1)) + powers(i, :), self%lu(i, :, 1) /= 0))
         self%lu(i, :, 1) = scale(self%lu(i, :, 1), powers(i, :) - self%row_powers(i))
         self%lu(i, :, 2) = scale(self%lu(i, :, 2), powers(i, :) - self%row_powers(i))
      end do
      call eliminate(self, select_kernels(context), context, is_complete)
      if (is_complete) call move_alloc(self, solver)
   end subroutine prepare_extended_lu

   !> It stops short if a pivot vanishes.
   subroutine eliminate(self, kernels, context, is_complete)
      type(extended_lu), intent(inout) :: self
      type(kernel_table), intent(in) :: kernels
      type(call_context), intent(in) :: context
      logical, intent(out) :: is_complete
      real(dp) :: column(max_size, 2), defect(1, 2), held(2)
      integer :: n, j, k

      is_complete = .false.
      n = size(self%pivots)
      associate (lu => self%lu)
         do k = 1, n
            self%pivots(k) = k - 1 + maxloc(abs(lu(k:, k, 1)), 1)
            if (abs(lu(self%pivots(k), k, 1)) < 1.0e-250_dp) return
            if (interrupted(context)) return
            do j = 1, n
               held = lu(k, j, :)
               lu(k, j, :) = lu(self%pivots(k), j, :)
               lu(self%pivots(k), j, :) = held
            end do
            held = [1/lu(k, k, 1), 0.0_dp]   ! and one step of Newton's method
            defect(1, :) = [1, 0]
            call kernels%extended_add_real(-held, lu(k:k, k, 1), lu(k:k, k, 2), defect(:, 1), defect(:, 2))
            lu(k, k, :) = held(1)*[1.0_dp, defect(1, 1)]
            column(k + 1:n, :) = lu(k + 1:, k, :)
            lu(k + 1:, k, :) = 0
            call add_multiple(kernels, lu(k, k, :), column(k + 1:n, :), lu(k + 1:, k, :))
            do j = k + 1, n
               call add_multiple(kernels, -lu(k, j, :), lu(k + 1:, k, :), lu(k + 1:, j, :))
            end do
         end do
      end associate
      is_complete = .true.
   end subroutine eliminate

   !> y <- y + alpha x, where the second column is the tail.
   subroutine add_multiple(kernels, alpha, x, y)
      type(kernel_table), intent(in) :: kernels
      real(dp), intent(in) :: alpha(:), x(:, :)
      real(dp), intent(inout) :: y(:, :)
      if (alpha(1) /= 0) call kernels%extended_add_real([alpha(1), alpha(2)], x(:, 1), x(:, 2), y(:, 1), y(:, 2))
   end subroutine add_multiple

   subroutine draw_generic(self, g)
      class(extended_lu), intent(in) :: self
      type(scaled_vector), intent(inout), target :: g
      call fill_random(g%v, size(g%v, kind=int64))
      g%v(:) = g%v*power_of_two(self%row_powers(::parts) - g%powers(self%equation(::parts)))
   end subroutine draw_generic

   subroutine to_own_units(self, x)
      class(extended_lu), intent(in) :: self
      type(scalar), intent(inout), contiguous, target :: x(:)
      x = x*power_of_two(self%column_powers(::parts))
   end subroutine to_own_units

   subroutine apply(self, e, x, adjoint, context, info)
      class(extended_lu), intent(in), target :: self
      type(scaled_vector), intent(in), target :: e
      type(scalar), intent(out), contiguous, target :: x(:)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      real(dp) :: y(size(self%pivots), 2)
      integer :: powers(size(self%pivots)), n, k, shift
      type(kernel_table) :: kernels

      info = status_overflow
      kernels = select_kernels(context)
      n = size(self%pivots)
      y(:, 1) = to_reals(e%v)
      y(:, 2) = 0
      if (.not. all(abs(y(:, 1)) <= huge(y))) return
      powers = e%powers(merge(self%unknown, self%equation, adjoint))
      powers = powers - merge(self%column_powers, self%row_powers, adjoint)
      shift = max(no_size, maxval(exponent(y(:, 1)) + powers, y(:, 1) /= 0))
      y(:, 1) = scale(y(:, 1), powers - shift)
      if (adjoint) then
         do k = 1, n
            call divide(k)
            call add_multiple(kernels, -y(k, :), self%lu(k, k + 1:, :), y(k + 1:, :))
         end do
         do k = n, 1, -1
            call add_multiple(kernels, -y(k, :), self%lu(k, :k - 1, :), y(:k - 1, :))
         end do
         do k = n, 1, -1
            call exchange(k)
         end do
      else
         do k = 1, n
            call exchange(k)
         end do
         do k = 1, n
            call add_multiple(kernels, -y(k, :), self%lu(k + 1:, k, :), y(k + 1:, :))
         end do
         do k = n, 1, -1
            call divide(k)
            call add_multiple(kernels, -y(k, :), self%lu(:k - 1, k, :), y(:k - 1, :))
         end do
      end if
      y(:, 1) = scale(y(:, 1), shift - merge(self%row_powers, self%column_powers, adjoint))
      x = transfer(y(:, 1), x)
      if (all(abs(y(:, 1)) <= huge(y))) info = status_success

   contains

      subroutine divide(k)
         integer, intent(in) :: k
         real(dp) :: quotient(1, 2)
         quotient = 0
         call add_multiple(kernels, self%lu(k, k, :), y(k:k, :), quotient)
         y(k:k, :) = quotient
      end subroutine divide

      subroutine exchange(k)
         integer, intent(in) :: k
         real(dp) :: held(2)
         held = y(k, :)
         y(k, :) = y(self%pivots(k), :)
         y(self%pivots(k), :) = held
      end subroutine exchange

   end subroutine apply

end module starsylv_extended_lu
