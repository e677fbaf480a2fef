!> Diagonal changes of basis by powers of two, for products whose rows and columns differ widely in size.
!>
!> The basis D_k acts as Z_k does: F_k becomes D_k^-1 F_k D_{k+1} for sign +1, and D_{k+1}^-1 F_k D_k for sign -1.
!> Each D_k touches the two factors beside it, in their rows or in their columns.
module starsylv_balancing
   use starsylv_base, only: dp, power_of_two, status_success, status_out_of_memory
   use starsylv_scalar, only: abs1, abs2
   use starsylv_isolation, only: is_triangular
   implicit none (type, external)
   private
   public :: even_out_rows, balance

   !> Scales that differ by fewer bits are left alone, since balancing changes the norm in which a solve is stable.
   integer, parameter :: harmful_spread = 3

contains

   !> The diagonals d(:, k) of the D_k stay unallocated as long as all are identities.
   subroutine start_diagonals(t, d, info)
      type(scalar), intent(in) :: t(:, :, :)
      real(dp), allocatable, intent(inout) :: d(:, :)
      integer, intent(out) :: info
      info = status_success
      if (.not. allocated(d)) allocate (d(size(t, 1), size(t, 3)), source=1.0_dp, stat=info)
      if (info /= 0) info = status_out_of_memory
   end subroutine start_diagonals

   !> Enlarges the very small rows of the pair t(:, :, k - 1 : k), which have largest entries near 1.
   subroutine even_out_rows(t, k, d, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: k
      real(dp), allocatable, intent(inout) :: d(:, :)
      integer, intent(out) :: info
      real(dp), parameter :: small = 2.0_dp**(-10)
      integer :: n, j

      info = status_success
      n = size(t, 1)
      if (all(max(abs1(t(:, 1, k - 1)), abs1(t(:, n, k - 1)), abs1(t(:, 1, k))) >= small)) return
      call start_diagonals(t, d, info)
      if (info /= status_success) return
      d(:, k) = 0
      do j = 1, n
         d(:, k) = max(d(:, k), abs1(t(:, j, k - 1)), abs1(t(:, j, k)))
      end do
      where (d(:, k) < small)
         d(:, k) = power_of_two(min(450, -exponent(d(:, k))))
      else where
         d(:, k) = 1
      end where
      do j = 1, n
         t(:, j, k - 1) = t(:, j, k - 1)*d(:, k)
         t(:, j, k) = t(:, j, k)*d(:, k)
      end do
      d(:, k) = 1/d(:, k)
   end subroutine even_out_rows

   !> Osborne's iteration for a product: a row and a column that share an index get like norms, and two rows or
   !> two columns a norm near 1. As James, Langou and Lowery advise, the norms include the diagonal.
   !> It only runs on a product that is badly scaled, and then sets `changed`.
   subroutine balance(t, signs, d, changed, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      real(dp), allocatable, intent(inout) :: d(:, :)
      logical, intent(inout) :: changed
      integer, intent(out) :: info
      integer, parameter :: max_sweeps = 100, max_power = 250
      integer, allocatable :: powers(:, :)
      logical :: is_row(2)
      integer :: sweep, k, before, i, step
      logical :: settled

      if (.not. is_badly_scaled(t, signs, info)) return
      call start_diagonals(t, d, info)
      if (info == status_success) allocate (powers(size(t, 1), size(signs)), source=0, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do sweep = 1, max_sweeps
         settled = .true.
         do k = 1, size(signs)
            before = modulo(k - 2, size(signs)) + 1
            is_row = [signs(k) > 0, signs(before) < 0]
            do i = 1, size(t, 1)
               step = best_power(is_row(1), is_row(2), squares(k, is_row(1)), squares(before, is_row(2)))
               step = max(-max_power, min(max_power, powers(i, k) + step)) - powers(i, k)
               if (step == 0) cycle
               settled = .false.
               powers(i, k) = powers(i, k) + step
               call scale_line(k, is_row(1))
               call scale_line(before, is_row(2))
            end do
         end do
         if (settled) exit
      end do
      d = d*power_of_two(powers)
      changed = .true.

   contains

      pure real(dp) function squares(factor, is_row)
         integer, intent(in) :: factor
         logical, intent(in) :: is_row
         if (is_row) then
            squares = sum(abs2(t(i, :, factor)))
         else
            squares = sum(abs2(t(:, i, factor)))
         end if
      end function squares

      subroutine scale_line(factor, is_row)
         integer, intent(in) :: factor
         logical, intent(in) :: is_row
         if (is_row) then
            t(i, :, factor) = t(i, :, factor)*power_of_two(-step)
         else
            t(:, i, factor) = t(:, i, factor)*power_of_two(step)
         end if
      end subroutine scale_line

   end subroutine balance

   !> Whether the first sweep would take some basis far from a multiple of the identity. It reads each factor once.
   !> A triangular product needs no Schur form, so its scaling does no harm.
   logical function is_badly_scaled(t, signs, info)
      type(scalar), intent(in), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      integer, intent(out) :: info
      real(dp), allocatable :: rows(:, :), columns(:, :)
      real(dp) :: total
      integer :: i, j, k, before, step, low, high

      is_badly_scaled = .false.
      info = status_success
      if (is_triangular(t)) return
      allocate (rows(size(t, 1), size(signs)), columns(size(t, 1), size(signs)), source=0.0_dp, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         do j = 1, size(t, 2)
            total = 0
            !$omp simd reduction(+:total)
            do i = 1, size(t, 1)
               rows(i, k) = rows(i, k) + abs2(t(i, j, k))
               total = total + abs2(t(i, j, k))
            end do
            columns(j, k) = total
         end do
      end do
      do k = 1, size(signs)
         before = modulo(k - 2, size(signs)) + 1
         low = huge(low)
         high = -low
         do i = 1, size(t, 1)
            step = best_power(signs(k) > 0, signs(before) < 0, merge(rows(i, k), columns(i, k), signs(k) > 0), &
                              merge(rows(i, before), columns(i, before), signs(before) < 0))
            low = min(low, step)
            high = max(high, step)
         end do
         is_badly_scaled = high - low >= harmful_spread
         if (is_badly_scaled) return
      end do
   end function is_badly_scaled

   !> The power of two by which to divide rows and multiply columns, given the squared norms of two lines.
   pure integer function best_power(first_is_row, second_is_row, first, second) result(power)
      logical, intent(in) :: first_is_row, second_is_row
      real(dp), intent(in) :: first, second

      power = 0
      if (first_is_row .eqv. second_is_row) then
         power = exponent(first + second)/2
      else if (first > 0 .and. second > 0) then
         power = exponent(first) - exponent(second)
         power = (power + sign(1, power))/4
      end if
      if (.not. first_is_row) power = -power
   end function best_power

end module starsylv_balancing
