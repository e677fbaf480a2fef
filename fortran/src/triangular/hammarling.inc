!> Hammarling's method on triangular coefficients, in a recursive form that works by matrix products.
!> It finds upper triangular U_k, with X_k = U_k U_k^H, for
!>
!>    T X P^H + P X T^H + G G^H = 0,    or    P_k X_{k+1} P_k^H = T_k X_k T_k^H + G_k G_k^H.
!>
!> The trailing indices are solved first. A Sylvester system then gives the block of U above them, and G is updated
!> for the leading ones. That system has the lower triangular coefficient S^H, where S = (P U)^-1 T U; it is built
!> without an inverse, so U may be singular. A real T may have 2 x 2 blocks, but only in continuous time and without P.
!>
!> In continuous time, W = (P U)^-1 G has S + S^H + W W^H = 0, which gives S^H from the rows of W. In discrete time,
!> (T U, G) Q = (P U, 0) for a unitary Q, a block of reflections I - V M V^H followed by phases. Then S^H is its
!> leading part, (I - M) times those phases.
module starsylv_hammarling
   use starsylv_base, only: dp, int64, star_none, status_success, status_cancelled, status_out_of_memory
   use starsylv_context, only: call_context, part_of, interrupted
   use starsylv_scaled, only: scaled, multiply_by, to_complex
   use starsylv_scalar, only: conj, widen, largest, prefer_huge_pages, one
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_system, only: triangular_system, allocate_system
   use starsylv_adjoint, only: substitute
   use starsylv_operators, only: euclidean_norm
   use starsylv_conjugate_pair, only: factor_pair
   use starsylv_block_sylvester, only: solve_block_column
   implicit none (type, external)
   private
   public :: lyapunov_form, factor_gramians

   !> Each array has the period as its last index. An unallocated p is the identity.
   type :: lyapunov_form
      logical :: discrete
      type(scalar), allocatable :: t(:, :, :), p(:, :, :), u(:, :, :)
      type(scalar), allocatable :: g(:, :, :)   !< G^H, of at least one row. A finished column is that of W^H or of V.
      type(scalar), allocatable :: m(:, :, :), phases(:, :)   !< S^H or M, for the block of indices in hand
      logical, allocatable :: pair(:)   !< whether the indices j and j + 1 form a 2 x 2 block
   end type lyapunov_form

   !> So many indices of a continuous equation without P are taken one block at a time.
   integer, parameter :: short_range = 24

contains

   !> The equation must be stable.
   subroutine factor_gramians(form, context, info)
      type(lyapunov_form), intent(inout), target :: form
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer, parameter :: leading_block = 128   ! a wider S^H would cost more to build than it saves
      type(kernel_table) :: kernels
      type(call_context) :: inner
      integer :: n, r, low, high

      n = size(form%t, 1)
      r = size(form%t, 3)
      allocate (form%u(n, n, r), form%phases(n, r), form%pair(n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(form%u, size(form%u, kind=int64))
      form%u = 0
      form%pair(:) = [(form%t(low + 1, low, 1) /= 0, low=1, n - 1), .false.]
      kernels = select_kernels(context)
      high = n
      do while (high > 0 .and. info == status_success)
         low = max(1, high - leading_block + 1)
         if (form%pair(max(1, low - 1))) low = max(1, low - 1)
         inner = part_of(context, 1 - (real(high, dp)/n)**3, 1 - (real(low - 1, dp)/n)**3)
         allocate (form%m(low:high, low:high, r), source=0*one, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call factor_range(form, low, high, kernels, part_of(inner, 0.0_dp, 0.0_dp), info)
         if (info == status_success .and. low > 1) call couple(form, 1, low, high, kernels, inner, info)
         deallocate (form%m)
         high = low - 1
      end do
   end subroutine factor_gramians

   recursive subroutine factor_range(form, low, high, kernels, context, info)
      type(lyapunov_form), intent(inout), target :: form
      integer, intent(in) :: low, high
      type(kernel_table), intent(in) :: kernels
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer :: cut

      info = status_success
      if (low == high) then
         if (form%discrete) call factor_discrete_entry(form, low)
         if (.not. form%discrete) call factor_continuous_entry(form, low)
      else if (low + 1 == high .and. form%pair(low)) then
#if REALS_PER_SCALAR == 1
         call factor_pair(form%t(low:high, low:high, 1), form%g(:, low:high, 1), form%u(low:high, low:high, 1), &
                          form%m(low:high, low:high, 1), info)
#endif
      else if (high - low < short_range .and. .not. (form%discrete .or. allocated(form%p))) then
         call factor_short_range(form, low, high, kernels, context, info)
      else
         cut = (low + high + 1)/2
         if (form%pair(cut - 1)) cut = cut + 1
         call factor_range(form, cut, high, kernels, context, info)
         if (info == status_success) call couple(form, low, cut, high, kernels, context, info)
         if (interrupted(context)) info = status_cancelled
         if (info == status_success) call factor_range(form, low, cut - 1, kernels, context, info)
         if (info == status_success .and. low > 1) call join(form, low, cut, high, kernels, context, info)
      end if
   end subroutine factor_range

   !> What `couple` and `join` do, in plain loops. Each block is cut from the end of the range in turn.
   recursive subroutine factor_short_range(form, low, high, kernels, context, info)
      type(lyapunov_form), intent(inout), target :: form
      integer, intent(in) :: low, high
      type(kernel_table), intent(in) :: kernels
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer :: first, last, i, j

      last = high
      do while (last >= low)
         first = last
         if (form%pair(max(low, last - 1))) first = max(low, last - 1)
         call factor_range(form, first, last, kernels, context, info)
         if (info /= status_success) return
         do j = first, last
            do i = low, first - 1
               form%u(i, j, 1) = -dot_product(form%g(:, i, 1), form%g(:, j, 1)) &
                                 - sum(form%t(i, first:j, 1)*form%u(first:j, j, 1))
            end do
            do i = last + 1, high
               if (low > 1) form%m(i, j, 1) = -dot_product(form%g(:, i, 1), form%g(:, j, 1))
            end do
         end do
         call solve_block_column(form%t(low:first - 1, low:first - 1, 1), form%pair(low:), &
                                 form%m(first:last, first:last, 1), form%u(low:first - 1, first:last, 1))
         do j = first, last
            do i = low, first - 1
               call subtract_multiple(conj(form%u(i, j, 1)), form%g(:, j, 1), form%g(:, i, 1))
            end do
         end do
         last = first - 1
      end do
   end subroutine factor_short_range

   pure subroutine subtract_multiple(factor, u, v)
      type(scalar), intent(in) :: factor, u(:)
      type(scalar), intent(inout) :: v(:)
      v = v - factor*u
   end subroutine subtract_multiple

   real(dp) function column_norm(form, j, k) result(norm)
      type(lyapunov_form), intent(in) :: form
      integer, intent(in) :: j, k
      integer :: power
      power = exponent(largest(form%g(:, j:j, k)))
      norm = scale(euclidean_norm(form%g(:, j:j, k), power), power)
      if (norm < tiny(norm)/epsilon(norm)) norm = 0
   end function column_norm

   pure function p_entry(form, j, k)
      type(lyapunov_form), intent(in) :: form
      integer, intent(in) :: j, k
      type(scalar) :: p_entry
      p_entry = 1
      if (allocated(form%p)) p_entry = form%p(j, j, k)
   end function p_entry

   elemental function phase(z)
      type(scalar), intent(in) :: z
      type(scalar) :: phase
      phase = 1
      if (z /= 0) phase = z/abs(z)
   end function phase

   subroutine factor_continuous_entry(form, j)
      type(lyapunov_form), intent(inout) :: form
      integer, intent(in) :: j
      real(dp) :: norm, root

      norm = column_norm(form, j, 1)
      form%m(j, j, 1) = conj(form%t(j, j, 1)/p_entry(form, j, 1))
      root = sqrt(-2*real(form%m(j, j, 1), dp))
      form%u(j, j, 1) = norm/(abs(p_entry(form, j, 1))*root)
      if (norm > 0) form%g(:, j, 1) = (form%g(:, j, 1)/norm)*(root*phase(p_entry(form, j, 1)))
      if (norm == 0) form%g(:, j, 1) = 0
   end subroutine factor_continuous_entry

   !> |p_k| u_{k+1} is the norm of (t_k u_k, g_k). One round from 0 finds u_1, and a second the others.
   subroutine factor_discrete_entry(form, j)
      type(lyapunov_form), intent(inout) :: form
      integer, intent(in) :: j
      type(scaled) :: multiplier
      real(dp) :: u, norm, modulus
      integer :: k

      u = 0
      do k = 1, size(form%t, 3)
         u = hypot(abs(form%t(j, j, k))*u, column_norm(form, j, k))/abs(p_entry(form, j, k))
         call multiply_by(multiplier, widen(form%t(j, j, k)/p_entry(form, j, k)))
      end do
      modulus = abs(to_complex(multiplier))
      u = u/sqrt((1 - modulus)*(1 + modulus))
      do k = 1, size(form%t, 3)
         form%u(j, j, k) = u
         norm = hypot(abs(form%t(j, j, k))*u, column_norm(form, j, k))
         form%phases(j, k) = -phase(p_entry(form, j, k))*conj(phase(form%t(j, j, k)))
         if (column_norm(form, j, k) == 0) form%g(:, j, k) = 0
         if (norm > 0) then
            form%m(j, j, k) = 1 + abs(form%t(j, j, k))*u/norm
            form%g(:, j, k) = (form%g(:, j, k)/norm)*(phase(form%t(j, j, k))/form%m(j, j, k))
         else   ! any reflection will do
            form%m(j, j, k) = 1
            form%g(1, j, k) = 1
         end if
         u = norm/abs(p_entry(form, j, k))
      end do
   end subroutine factor_discrete_entry

   !> Given the indices cut..high, finds U(low:cut - 1, cut:high) and updates those rows of G.
   subroutine couple(form, low, cut, high, kernels, context, info)
      type(lyapunov_form), intent(inout), target :: form
      integer, intent(in) :: low, cut, high
      type(kernel_table), intent(in) :: kernels
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable, target :: t11(:, :, :), p11(:, :, :), s(:, :, :), x(:, :, :), y(:, :, :), work(:, :)
      type(triangular_system) :: system
      integer :: r, k

      r = size(form%t, 3)
      info = 0
      if (low > 1) allocate (t11, source=form%t(low:cut - 1, low:cut - 1, :), stat=info)
      if (low > 1 .and. info == 0 .and. allocated(form%p)) allocate (p11, source=form%p(low:cut - 1, low:cut - 1, :), &
                                                                     stat=info)
      if (info == 0) allocate (s, source=form%m(cut:high, cut:high, :), stat=info)
      if (info == 0) allocate (x(cut - low, high - cut + 1, r), y(cut - low, high - cut + 1, r), &
                               work(cut - low, high - cut + 1), stat=info)
      if (info == 0) call allocate_system(system, cut - low, high - cut + 1, r, star_none, info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      system%alpha = 1
      system%gamma = merge(1, -1, form%discrete)
      system%row_pair(:) = form%pair(low:cut - 1)
      system%column_pair(:) = form%pair(cut:high)
      system%a%v => form%t   ! a leading block needs no copy
      if (allocated(form%p)) system%c%v => form%p
      if (allocated(t11)) system%a%v => t11
      if (allocated(p11)) system%c%v => p11
      y = 0
      do k = 1, r
         system%a%slot(k) = k
         if (allocated(form%p)) system%c%slot(k) = k
         if (form%discrete) call form_discrete_equation(k)
         if (.not. form%discrete) call form_continuous_equation()
      end do
      call substitute(system, x, .false., context, info)
      if (info /= status_success) return
      form%u(low:cut - 1, cut:high, :) = x
      do k = 1, r
         if (form%discrete) then
            call add("N", "N", one, form%t(low:cut - 1, low:cut - 1, k), x(:, :, k), y(:, :, k))
            call kernels%multiply("N", "N", y(:, :, k), form%m(cut:high, cut:high, k), work, context)
         else if (allocated(form%p)) then
            work(:, :) = y(:, :, k)
            call add("N", "N", one, form%p(low:cut - 1, low:cut - 1, k), x(:, :, k), work)
         else
            work(:, :) = x(:, :, k)
         end if
         call add("N", "C", -one, form%g(:, cut:high, k), work, form%g(:, low:cut - 1, k))
      end do

   contains

      subroutine add(transa, transb, alpha, a, b, c)
         character(1), intent(in) :: transa, transb
         type(scalar), intent(in) :: alpha, a(:, :), b(:, :)
         type(scalar), intent(inout) :: c(:, :)
         call kernels%multiply(transa, transb, a, b, c, context, add=alpha)
      end subroutine add

      !> T11 X + P11 X S^H = -G1 W^H - T12 U22 - Y S^H, with Y = P12 U22.
      subroutine form_continuous_equation()
         system%d%v => s
         system%d%slot = 1
         x = 0
         call add("C", "N", -one, form%g(:, low:cut - 1, 1), form%g(:, cut:high, 1), x(:, :, 1))
         call add("N", "N", -one, form%t(low:cut - 1, cut:high, 1), form%u(cut:high, cut:high, 1), x(:, :, 1))
         if (.not. allocated(form%p)) return
         call add("N", "N", one, form%p(low:cut - 1, cut:high, 1), form%u(cut:high, cut:high, 1), y(:, :, 1))
         call add("N", "N", -one, y(:, :, 1), s(:, :, 1), x(:, :, 1))
      end subroutine form_continuous_equation

      !> T11 X_k S^H - P11 X_{k+1} = P12 U22 + (Y M - T12 U22) phases, with Y = T12 U22 + G1 V.
      subroutine form_discrete_equation(k)
         integer, intent(in) :: k
         integer :: j

         system%b%v => s
         system%b%slot(k) = k
         call add("N", "N", one, form%t(low:cut - 1, cut:high, k), form%u(cut:high, cut:high, k), y(:, :, k))
         x(:, :, k) = -y(:, :, k)
         call add("C", "N", one, form%g(:, low:cut - 1, k), form%g(:, cut:high, k), y(:, :, k))
         call add("N", "N", one, y(:, :, k), s(:, :, k), x(:, :, k))
         do j = 1, size(s, 1)
            s(j, j, k) = s(j, j, k) - 1
            s(:, j, k) = -s(:, j, k)*form%phases(cut + j - 1, k)
            x(:, j, k) = x(:, j, k)*form%phases(cut + j - 1, k)
         end do
         if (allocated(form%p)) call add("N", "N", one, form%p(low:cut - 1, cut:high, k), &
                                         form%u(cut:high, cut:high, mod(k, r) + 1), x(:, :, k))
      end subroutine form_discrete_equation

   end subroutine couple

   !> The block of S^H or M between two finished ranges: -W_2 W_1^H, or -M_2 V_2^H V_1 M_1.
   subroutine join(form, low, cut, high, kernels, context, info)
      type(lyapunov_form), intent(inout) :: form
      integer, intent(in) :: low, cut, high
      type(kernel_table), intent(in) :: kernels
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: work(:, :)
      integer :: k

      allocate (work(high - cut + 1, cut - low), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(form%t, 3)
         associate (between => form%m(cut:high, low:cut - 1, k))
            call kernels%multiply("C", "N", form%g(:, cut:high, k), form%g(:, low:cut - 1, k), between, context, &
               add=-one)
            if (.not. form%discrete) cycle
            call kernels%multiply("N", "N", form%m(cut:high, cut:high, k), between, work, context)
            call kernels%multiply("N", "N", work, form%m(low:cut - 1, low:cut - 1, k), between, context)
         end associate
      end do
   end subroutine join

end module starsylv_hammarling
