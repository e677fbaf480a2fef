!> Diagonal changes of basis by powers of two, for products whose rows and columns differ widely in size.
!>
!> The basis D_k acts as Z_k does: F_k becomes D_k^-1 F_k D_{k+1} for sign +1, and D_{k+1}^-1 F_k D_k for sign -1.
!> Each D_k touches the two factors beside it, in their rows or in their columns.
module starsylv_balancing
   use starsylv_base, only: dp, power_of_two, status_success, status_out_of_memory
   use starsylv_scalar, only: abs1, abs2
   implicit none (type, external)
   private
   public :: even_out_rows, balance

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
      d(:, k) = merge(power_of_two(min(450, -exponent(d(:, k)))), 1.0_dp, d(:, k) < small)
      do j = 1, n
         t(:, j, k - 1) = t(:, j, k - 1)*d(:, k)
         t(:, j, k) = t(:, j, k)*d(:, k)
      end do
      d(:, k) = 1/d(:, k)
   end subroutine even_out_rows

   !> Osborne's iteration for a product: a row and a column that share an index get like norms, and two rows or
   !> two columns a norm near 1. As James, Langou and Lowery advise, the norms include the diagonal.
   !> `changed` is set if some basis ends up far enough from a multiple of the identity to matter.
   subroutine balance(t, signs, d, changed, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      real(dp), allocatable, intent(inout) :: d(:, :)
      logical, intent(inout) :: changed
      integer, intent(out) :: info
      integer, parameter :: max_sweeps = 60, max_power = 100
      integer, allocatable :: powers(:, :)
      real(dp) :: typical(2)
      logical :: is_row(2)
      integer :: sweep, k, before, i, step
      logical :: settled

      call start_diagonals(t, d, info)
      if (info == status_success) allocate (powers(size(t, 1), size(signs)), source=0, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do sweep = 1, max_sweeps
         settled = .true.
         do k = 1, size(signs)
            before = modulo(k - 2, size(signs)) + 1
            is_row = [signs(k) > 0, signs(before) < 0]
            typical = [sum(abs2(t(:, :, k))), sum(abs2(t(:, :, before)))]/size(t, 1)
            do i = 1, size(t, 1)
               step = best_power(is_row, [squares(k, is_row(1)), squares(before, is_row(2))], typical)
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
      changed = changed .or. any(maxval(powers, 1) - minval(powers, 1) > 3)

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

   !> The power of two by which to divide rows and multiply columns, given the squared norms of two lines.
   !> Lines far below the `typical` ones of their factors do no harm, whereas needless scaling does.
   pure integer function best_power(is_row, squares, typical) result(power)
      logical, intent(in) :: is_row(2)
      real(dp), intent(in) :: squares(2), typical(2)

      if (is_row(1) .eqv. is_row(2)) then
         power = exponent(sum(squares))/2
      else
         power = (exponent(squares(1) + typical(1)/16) - exponent(squares(2) + typical(2)/16))/4
         if (any(typical == 0)) power = 0
      end if
      if (.not. is_row(1)) power = -power
   end function best_power

end module starsylv_balancing
