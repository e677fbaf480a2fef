!> Factors whose rows or columns differ widely in size. A plain Schur form is accurate only beside the norm of each
!> factor, which loses the small rows, and with them the tiny eigenvalues.
!>
!> So such a factor is written as R B C, with powers of two in the diagonal R and C, and each of these as a product of
!> mildly graded pieces. The Schur form of that longer product is accurate beside the norm of each piece.
!> Where the C of one factor meets the R of the next, they may cancel, which would magnify the errors between them. So a
!> diagonal change of basis first merges them.
module starsylv_grading
   use starsylv_base, only: dp, eps, power_of_two, status_success, status_out_of_memory, row_basis, column_basis
   use starsylv_context, only: call_context, with_team
   use starsylv_scalar, only: peak, zero
   use starsylv_matching, only: find_scales, is_clearly_matched, bits_between
   use starsylv_standard_form, only: standard_form, standardize, restore
   use starsylv_isolation, only: is_triangular
   use starsylv_stages, only: reduce, to_schur_form
   implicit none (type, external)
   private
   public :: long_product, is_graded, split_factors, count_pieces, share, decompose_sorted

   !> The entries of a diagonal piece differ by at most this many bits, which is what its smallest one can lose.
   integer, parameter :: piece_bits = 13

   !> Factor k has become the pieces starts(k) to starts(k + 1) - 1, of which B is middles(k). The change of basis k is
   !> the diagonal 2**shifts(:, k).
   type :: long_product
      type(scalar), allocatable :: pieces(:, :, :)
      integer, allocatable :: signs(:), starts(:), middles(:), shifts(:, :)
   end type long_product

contains

   !> Without the memory to find out, it says yes: the steps for graded factors then report the lack.
   logical function is_graded(t)
      type(scalar), intent(in), contiguous :: t(:, :, :)
      integer, allocatable :: scales(:, :)
      integer :: k, info

      is_graded = .false.
      if (is_triangular(t)) return
      do k = 1, size(t, 3)
         if (is_even(t(:, :, k))) cycle
         if (.not. allocated(scales)) allocate (scales(size(t, 1), 2))
         call find_grading(t(:, :, k), .true., scales, info)
         is_graded = any(scales /= 0) .or. info /= status_success
         if (is_graded) return
      end do
   end function is_graded

   !> A quick test that a factor needs no scales. It is also true for one that is not finite.
   logical function is_even(f)
      type(scalar), intent(in), contiguous :: f(:, :)
      real(dp) :: top
      top = peak(f)
      is_even = is_clearly_matched(f, top*power_of_two(-piece_bits)) .or. .not. top <= huge(eps)
   end function is_even

   !> The scales of the rows and of the columns, or zeros if they are mild.
   subroutine find_grading(f, fully, scales, info)
      type(scalar), intent(in), contiguous :: f(:, :)
      logical, intent(in) :: fully
      integer, intent(out) :: scales(:, :), info
      call find_scales(f, fully, scales, info)
      if (bits_between(scales(:, 1)) + bits_between(scales(:, 2)) <= piece_bits) scales = 0
   end subroutine find_grading

   !> Scaling `fully` is best for the eigenvalues. Without it, the pieces are no larger than their product, so that
   !> their backward errors are small beside it too. A caller that can lose more `bits` gets fewer pieces.
   subroutine split_factors(t, signs, fully, long, info, bits)
      type(scalar), intent(in), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      logical, intent(in) :: fully
      type(long_product), intent(out) :: long
      integer, intent(out) :: info
      integer, intent(in), optional :: bits
      ! For each factor: the powers of its rows and columns, and those that stand before and after B in the product.
      integer, allocatable :: scales(:, :, :), ends(:, :, :)
      integer :: n, count, k, j, before

      n = size(t, 1)
      count = size(signs)
      allocate (scales(n, 2, count), ends(n, 2, count), long%starts(count + 1), long%middles(count), &
                long%shifts(n, count), source=0, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, count
         if (.not. is_even(t(:, :, k))) call find_grading(t(:, :, k), fully, scales(:, :, k), info)
         if (info /= status_success) return
         ends(:, :, k) = scales(:, :, k)
         if (signs(k) < 0) ends(:, :, k) = -scales(:, 2:1:-1, k)   ! an inverse begins with C^-1
      end do
      do k = 1, count
         before = modulo(k - 2, count) + 1
         if (fully) call merge_scales(ends(:, 2, before), ends(:, 1, k), long%shifts(:, k))
      end do
      long%starts(1) = 1
      do k = 1, count
         long%middles(k) = long%starts(k) + count_pieces(ends(:, 1, k), bits)
         long%starts(k + 1) = long%middles(k) + count_pieces(ends(:, 2, k), bits) + 1
      end do
      allocate (long%pieces(n, n, long%starts(count + 1) - 1), source=zero, stat=info)
      if (info == 0) allocate (long%signs(size(long%pieces, 3)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, count
         associate (first => long%starts(k), middle => long%middles(k), last => long%starts(k + 1) - 1)
            long%signs(first:last) = signs(k)
            do j = 1, n
               associate (powers => max(-2000, min(2000, -scales(:, 1, k) - scales(j, 2, k))))
                  long%pieces(:, j, middle) = t(:, j, k)*power_of_two(powers/2)*power_of_two(powers - powers/2)
               end associate
            end do
            call fill_diagonals(signs(k)*ends(:, 1, k), long%pieces(:, :, first:middle - 1))
            call fill_diagonals(signs(k)*ends(:, 2, k), long%pieces(:, :, middle + 1:last))
         end associate
      end do
   end subroutine split_factors

   !> Of two neighbouring diagonals, the right one moves into the left, unless one is too mild to do harm.
   pure subroutine merge_scales(left, right, shifts)
      integer, intent(inout) :: left(:), right(:)
      integer, intent(out) :: shifts(:)

      shifts = 0
      if (min(bits_between(left), bits_between(right)) <= piece_bits) return
      shifts = right - (maxval(right) + minval(right))/2
      left = left + shifts
      right = right - shifts
   end subroutine merge_scales

   pure integer function count_pieces(powers, bits)
      integer, intent(in) :: powers(:)
      integer, intent(in), optional :: bits
      integer, parameter :: in_range = 500
      integer :: width

      width = piece_bits
      if (present(bits)) width = bits
      count_pieces = max((bits_between(powers) + width - 1)/width, (maxval(abs(powers)) + in_range - 1)/in_range)
   end function count_pieces

   !> Factor l of 2**power, if that is split into `parts` factors of nearly equal size.
   elemental real(dp) function share(power, l, parts)
      integer, intent(in) :: power, l, parts
      share = power_of_two(power*l/parts - power*(l - 1)/parts)
   end function share

   pure subroutine fill_diagonals(powers, d)
      integer, intent(in) :: powers(:)
      type(scalar), intent(inout) :: d(:, :, :)
      integer :: i, l
      do l = 1, size(d, 3)
         do i = 1, size(powers)
            d(i, i, l) = share(powers(i), l, size(d, 3))
         end do
      end do
   end subroutine fill_diagonals

   !> `decompose`, with the indices of each basis sorted so that the product is graded downwards. The rotations between
   !> large and small indices are then tiny, and the bases keep even their small entries, as a solver needs.
   subroutine decompose_sorted(t, z, signs, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(standard_form) :: form
      integer, allocatable :: weights(:, :), orders(:, :), scales(:, :)
      integer :: n, i, k, sides(2)

      n = size(t, 1)
      allocate (weights(n, size(signs)), orders(n, size(signs)), scales(n, 2), source=0, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call standardize(t, signs, form, info)
      if (info /= status_success) return
      do k = 1, size(signs)
         call find_scales(t(:, :, k), .true., scales, info)
         if (info /= status_success) return
         sides = [row_basis(form%signs, k), column_basis(form%signs, k)]
         do i = 1, 2
            weights(:, sides(i)) = weights(:, sides(i)) + form%signs(k)*scales(:, i)
         end do
      end do
      do k = 1, size(signs)
         do i = 1, n
            orders(i, k) = maxloc(weights(:, k), 1)
            weights(orders(i, k), k) = -huge(0)
         end do
      end do
      do k = 1, size(signs)
         z(:, :, k) = t(:, :, k)
         do i = 1, n
            t(:, i, k) = z(orders(:, row_basis(form%signs, k)), orders(i, column_basis(form%signs, k)), k)
         end do
      end do
      call reduce(t, z, form%signs, to_schur_form, with_team(context, n), info)
      do k = 1, size(signs)
         do i = 1, n
            z(orders(:, k), i, k) = z(:, i, k)
         end do
      end do
      call restore(t, z, form, info)
   end subroutine decompose_sorted

end module starsylv_grading
