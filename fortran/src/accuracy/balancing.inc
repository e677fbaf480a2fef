!> Diagonal changes of basis by powers of two, for products whose rows and columns differ widely in size.
!>
!> The basis D_k acts as Z_k does: F_k becomes D_k^-1 F_k D_{k+1} for sign +1, and D_{k+1}^-1 F_k D_k for sign -1.
!> Each D_k touches the two factors beside it, in their rows or in their columns.
module starsylv_balancing
   use starsylv_base, only: dp, power_of_two, row_basis, column_basis, status_success, status_out_of_memory
   use starsylv_scalar, only: abs1, abs2
   use starsylv_isolation, only: is_triangular
   implicit none (type, external)
   private
   public :: even_out_rows, balance, balance_logarithms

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

   !> Brings the nonzero entries of each factor to one size, by least squares on their logarithms (Ward). Unlike that of
   !> `balance`, the result does not depend on the given units. But one stray tiny entry can spoil it.
   subroutine balance_logarithms(t, signs, d, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      real(dp), allocatable, intent(inout) :: d(:, :)
      integer, intent(out) :: info
      integer, parameter :: max_steps = 500, max_power = 200
      real(dp), allocatable, dimension(:, :) :: bits, sums, counts, direction, image   ! row 0 is for the whole factor
      real(dp) :: squares, before, length
      integer :: n, step, j, k

      n = size(t, 1)
      call start_diagonals(t, d, info)
      if (info == status_success) allocate (bits(0:n, size(signs)), source=0.0_dp, stat=info)
      if (info == status_success) allocate (sums, counts, direction, image, source=bits, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call add_misfits(bits, sums, counts)
      squares = 1
      do step = 1, max_steps   ! conjugate gradients on the normal equations
         before = squares
         squares = sum(sums**2/max(counts, 1.0_dp))
         if (squares < 1.0e-6_dp) exit
         direction(:, :) = (squares/before)*direction - sums/max(counts, 1.0_dp)
         call add_misfits(direction, image)
         length = squares/sum(direction*image)
         bits(:, :) = bits + length*direction
         sums(:, :) = sums + length*image
      end do
      do k = 1, size(signs)
         bits(1:, k) = power_of_two(max(-max_power, min(max_power, nint(bits(1:, k) - sum(bits(1:, k))/n))))
      end do
      do concurrent(j=1:n, k=1:size(signs))
         t(:, j, k) = t(:, j, k)*(bits(j, column_basis(signs, k))/bits(1:, row_basis(signs, k)))
      end do
      d = d*bits(1:, :)

   contains

      !> Half the gradient of the squares at x. Only with `counts`, of the entries that each scale has, does it take in
      !> their logarithms.
      pure subroutine add_misfits(x, gradient, counts)
         real(dp), intent(in) :: x(0:, :)
         real(dp), intent(out) :: gradient(0:, :)
         real(dp), intent(inout), optional :: counts(0:, :)
         real(dp) :: misfit
         integer :: i, j, k, rows, columns

         gradient = 0
         do k = 1, size(signs)
            rows = row_basis(signs, k)
            columns = column_basis(signs, k)
            do j = 1, n
               do i = 1, n
                  if (t(i, j, k) == 0) cycle
                  misfit = x(0, k) + x(j, columns) - x(i, rows)
                  if (present(counts)) misfit = misfit + exponent(abs1(t(i, j, k)))
                  gradient(0, k) = gradient(0, k) + misfit
                  gradient(j, columns) = gradient(j, columns) + misfit
                  gradient(i, rows) = gradient(i, rows) - misfit
                  if (.not. present(counts)) cycle
                  counts(0, k) = counts(0, k) + 1
                  counts(j, columns) = counts(j, columns) + 1
                  counts(i, rows) = counts(i, rows) + 1
               end do
            end do
         end do
      end subroutine add_misfits

   end subroutine balance_logarithms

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
