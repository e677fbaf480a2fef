!> The roots of det(lead z^2 + current z + lag), and a first solution of the quadratic equation from their Schur form.
!>
!> A variable is a state if `lag` has a column for it, looks forward if `lead` has one, and is static otherwise. Once
!> the static ones are eliminated, the model is a pencil on the states of yesterday and the forward variables of today.
!> The roots that this leaves out are zero or infinite.
module starsylv_roots
   use starsylv_base, only: dp, eps, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled, to_complex
   use starsylv_scalar, only: abs1, peak, adjoint_copy, zero, one
   use starsylv_own_driver, only: kernel_table, select_kernels, multiply, divide_right, invert, decompose, reorder, &
      schur_eigenvalues
   use starsylv_power_operator, only: nonzero_columns
   use starsylv_model_units, only: even_out_sums
   implicit none (type, external)
   private
   public :: model, balance_model, model_pencil, find_roots, first_solution, moduli_of, is_dependent

   !> In units in which all equations and variables have about the same weight.
   type :: model
      type(scalar), allocatable :: lead(:, :), current(:, :), lag(:, :)
      real(dp), allocatable :: rows(:), units(:)   !< the factors on the given rows and columns
      integer, allocatable :: states(:), forward(:)
   end type model

   type :: model_pencil
      type(scalar), allocatable :: t(:, :, :), z(:, :, :)
      type(scaled), allocatable :: roots(:)
   end type model_pencil

contains

   subroutine balance_model(lead, current, lag, self, info)
      type(scalar), intent(in) :: lead(:, :), current(:, :), lag(:, :)
      type(model), intent(out) :: self
      integer, intent(out) :: info
      real(dp), parameter :: closely = 1.1_dp
      real(dp), allocatable :: sizes(:, :)
      integer :: n, j

      n = size(lead, 1)
      allocate (sizes(n, n), self%lead(n, n), self%current(n, n), self%lag(n, n), self%rows(n), self%units(n), &
                stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      sizes(:, :) = max(abs1(lead), abs1(current), abs1(lag))
      self%units(:) = 1
      call even_out_sums(sizes, closely, self%rows, self%units)
      do j = 1, n
         self%lead(:, j) = (lead(:, j)*self%rows)*self%units(j)
         self%current(:, j) = (current(:, j)*self%rows)*self%units(j)
         self%lag(:, j) = (lag(:, j)*self%rows)*self%units(j)
      end do
      self%states = nonzero_columns(lag)
      self%forward = nonzero_columns(lead)
   end subroutine balance_model

   !> The rows of `combine` make equations without static variables. Those that have none are left as they are.
   subroutine eliminate_static(m, context, combine, info)
      type(model), intent(in) :: m
      type(call_context), intent(in) :: context
      type(scalar), intent(out), allocatable :: combine(:, :)
      integer, intent(out) :: info
      type(scalar), allocatable :: columns(:, :), all_rows(:, :)
      integer, allocatable :: static(:), order(:)
      logical, allocatable :: is_touched(:)
      type(kernel_table) :: kernels
      integer :: n, i

      n = size(m%rows)
      static = pack([(i, i=1, n)], [(all(m%states /= i) .and. all(m%forward /= i), i=1, n)])
      is_touched = [(any(m%current(i, static) /= 0), i=1, n)]
      order = [pack([(i, i=1, n)], is_touched), pack([(i, i=1, n)], .not. is_touched)]
      allocate (columns(n, size(static)), all_rows(n, n), combine(n - size(static), n), source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do i = 1, n
         columns(i, :) = m%current(order(i), static)
         all_rows(i, order(i)) = one
      end do
      kernels = select_kernels(context)
      if (size(static) > 0) call kernels%factor_r(columns, context, info, all_rows)
      combine(:, :) = all_rows(size(static) + 1:, :)
   end subroutine eliminate_static

   !> A variable that is a state and looks forward has two places, which a last equation ties together.
   subroutine find_roots(m, context, self, info)
      type(model), intent(in) :: m
      type(call_context), intent(in) :: context
      type(model_pencil), intent(out) :: self
      integer, intent(out) :: info
      type(scalar), allocatable :: combine(:, :), columns(:, :, :)
      integer :: n, s, order, row, twin, j

      n = size(m%rows)
      s = size(m%states)
      order = s + size(m%forward)
      allocate (self%t(order, order, 2), self%z(order, order, 2), columns(n, order, 2), source=zero, stat=info)
      if (info == 0) allocate (self%roots(order), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success .or. order == 0) return
      call eliminate_static(m, context, combine, info)
      if (info /= status_success) return
      do j = 1, s
         columns(:, j, 1) = -m%lag(:, m%states(j))
         columns(:, j, 2) = m%current(:, m%states(j))
      end do
      row = size(combine, 1)
      do j = 1, size(m%forward)
         columns(:, s + j, 2) = m%lead(:, m%forward(j))
         twin = findloc(m%states, m%forward(j), 1)
         if (twin == 0) then
            columns(:, s + j, 1) = -m%current(:, m%forward(j))
         else
            row = row + 1
            self%t(row, s + j, 1) = one
            self%t(row, twin, 2) = one
         end if
      end do
      do j = 1, 2
         call multiply(context, combine, columns(:, :, j), self%t(:size(combine, 1), :, j))
      end do
      call decompose(self%t, self%z, [1, -1], context, info)
      if (info == status_success) call schur_eigenvalues(self%t, [1, -1], 1, self%roots)
   end subroutine find_roots

   !> The moduli by which the roots count as stable or not. Rounding turns a root of multiplicity k into a ring, whose
   !> radius is the k-th root of the errors. From k = 3 on that is wider than the usual margin of a threshold, but the
   !> centre is accurate. So near the threshold, the members of such a ring count with their mean.
   pure function moduli_of(roots, threshold) result(moduli)
      type(scaled), intent(in) :: roots(:)
      real(dp), intent(in) :: threshold
      real(dp), allocatable :: moduli(:)
      real(dp), parameter :: widest_ring = 0.02_dp, rounding = 1.0e-12_dp
      complex(dp), allocatable :: values(:), near(:)
      real(dp), allocatable :: distances(:)
      complex(dp) :: total, squares
      integer :: i, k, next

      values = to_complex(roots)/threshold
      moduli = merge(abs(values), huge(eps), roots%denominator /= 0)
      allocate (near(size(roots)))
      do i = 1, size(roots)
         if (.not. abs(moduli(i) - 1) < widest_ring) cycle
         distances = merge(abs1_between(values, values(i)), huge(eps), roots%denominator /= 0)
         total = 0
         squares = 0
         do k = 1, size(roots)
            next = minloc(distances, 1)
            if (.not. distances(next) < 3*widest_ring) exit
            distances(next) = huge(eps)
            near(k) = values(next) - values(i)
            total = total + near(k)
            squares = squares + near(k)**2
            if (k < 3 .or. abs(squares - total**2/k) > 2*rounding) cycle
            if (is_ring(near(:k) - total/k)) moduli(i) = abs(values(i) + total/k)
         end do
      end do
      moduli = min(moduli, huge(eps)/max(threshold, 1.0_dp))*threshold

   contains

      elemental real(dp) function abs1_between(x, y)
         complex(dp), intent(in) :: x, y
         abs1_between = abs(x%re - y%re) + abs(x%im - y%im)
      end function abs1_between

      !> Whether the polynomial with these roots is a power of z, to rounding.
      pure logical function is_ring(offsets)
         complex(dp), intent(in) :: offsets(:)
         complex(dp), allocatable :: coefficients(:)
         integer :: j

         allocate (coefficients(0:size(offsets)), source=(0.0_dp, 0.0_dp))
         coefficients(0) = 1
         do j = 1, size(offsets)
            coefficients(1:j) = coefficients(1:j) - offsets(j)*coefficients(0:j - 1)
         end do
         is_ring = all(abs(coefficients(1:)) <= rounding)
      end function is_ring

   end function moduli_of

   !> The columns of P for the states, from as many stable roots. `steepness` is the size of their rows for the forward
   !> variables. It is huge if the eigenvectors of those roots are dependent on the states.
   subroutine first_solution(m, form, is_stable, context, p, steepness, info)
      type(model), intent(in) :: m
      type(model_pencil), intent(inout) :: form
      logical, intent(in), contiguous :: is_stable(:)
      type(call_context), intent(in) :: context
      type(scalar), intent(out) :: p(:, :)
      real(dp), intent(out) :: steepness
      integer, intent(out) :: info
      type(scalar), allocatable :: top(:, :), forward(:, :), total(:, :), turned(:, :), rows(:, :)
      integer :: n, s, j, k

      n = size(m%rows)
      s = size(m%states)
      steepness = 0
      allocate (top(s, s), forward(size(m%forward), s), total(n, n), turned(n, n), rows(s, n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call reorder(form%t, form%z, [1, -1], is_stable, context, info)
      if (info /= status_success) return
      total(:, :) = m%current
      if (size(forward) > 0) then
         top(:, :) = form%z(:s, :s, 2)
         forward(:, :) = form%z(s + 1:, :s, 2)
         call divide_right(context, top, forward)
         steepness = peak(forward)
         if (.not. steepness <= huge(eps)) steepness = huge(eps)
         do k = 1, size(m%forward)
            turned(:, k) = m%lead(:, m%forward(k))
         end do
         call multiply(context, turned(:, :size(m%forward)), forward, p)
         do j = 1, s
            total(:, m%states(j)) = total(:, m%states(j)) + p(:, j)
         end do
      end if
      call adjoint_copy(total, turned, .false.)   ! P = -(current + lead P)^-1 lag
      do j = 1, s
         rows(j, :) = -m%lag(:, m%states(j))
      end do
      call divide_right(context, turned, rows)
      call adjoint_copy(rows, p, .false.)
   end subroutine first_solution

   !> Whether the equations are dependent: their matrix is singular at two values of z that are no likely roots.
   logical function is_dependent(m, context, info)
      type(model), intent(in) :: m
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      real(dp), parameter :: points(2) = [-0.7548776662_dp, -1.3247179572_dp], singular = 1.0e13_dp
      type(scalar), allocatable :: value(:, :), inverse(:, :)
      real(dp) :: condition
      integer :: k

      is_dependent = .false.
      allocate (value, inverse, mold=m%lead, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(points)
         value(:, :) = (m%lead*points(k) + m%current)*points(k) + m%lag
         call invert(context, value, inverse, singular, condition, info)
         if (info /= status_success .or. condition < singular) return
      end do
      is_dependent = .true.
   end function is_dependent

end module starsylv_roots
