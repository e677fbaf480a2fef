!> Factors whose rows or columns differ widely in size. A plain Schur form is accurate only beside the norm of each
!> factor, which loses the small rows, and with them the tiny eigenvalues.
!>
!> So such a factor is written as R B C, with powers of two in the diagonal R and C, and each of these as a product of
!> mildly graded pieces. The Schur form of that longer product is accurate beside the norm of each piece.
module starsylv_grading
   use starsylv_base, only: dp, power_of_two, status_success, status_overflow, status_out_of_memory, row_basis, &
      column_basis
   use starsylv_context, only: call_context, with_team
   use starsylv_scalar, only: abs1, peak, zero
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_standard_form, only: standard_form, standardize, restore
   use starsylv_isolation, only: is_triangular
   use starsylv_stages, only: reduce, to_schur_form
   use starsylv_decomposition, only: decompose
   implicit none (type, external)
   private
   public :: is_graded, split_factors, decompose_graded, decompose_sorted

   !> The entries of a piece differ by so many bits at the most, which is what its smallest one can lose.
   integer, parameter :: piece_bits = 13
   integer, parameter :: no_entry = -2**28

contains

   logical function is_graded(t)
      type(scalar), intent(in), contiguous :: t(:, :, :)
      integer :: k
      is_graded = .false.
      do k = 1, size(t, 3)
         is_graded = has_small_line(t(:, :, k))
         if (is_graded) exit
      end do
      if (is_graded) is_graded = .not. is_triangular(t)
   end function is_graded

   !> Whether a row or a column is small, and not zero. Nearly all lines show at their first entry that they are not.
   logical function has_small_line(f)
      type(scalar), intent(in), contiguous :: f(:, :)
      real(dp) :: small
      integer :: i

      small = peak(f)*power_of_two(-piece_bits)
      has_small_line = .true.
      do i = 1, size(f, 1)
         if (all(abs1(f(i, :)) < small)) then
            if (any(f(i, :) /= 0)) return
         end if
         if (all(abs1(f(:, i)) < small)) then
            if (any(f(:, i) /= 0)) return
         end if
      end do
      has_small_line = .false.
   end function has_small_line

   !> The powers of two in R and C, none above 0, that give each row and column of B an entry as large as any in F.
   !> For a sparse F there are many. Of three choices (rows first, columns first, or both by halves, after Ruiz), this
   !> takes the one that gives B the largest determinant.
   subroutine find_scales(f, scales)
      type(scalar), intent(in) :: f(:, :)
      integer, intent(out) :: scales(:, :)   !< of the rows, and of the columns
      integer, allocatable :: logs(:, :), trial(:, :), room(:, :)
      integer :: choice, side

      scales = 0
      if (all(f == 0)) return
      logs = exponent(abs1(f)) - exponent(peak(f))
      where (f == 0) logs = no_entry
      do choice = 0, 2
         trial = 0*scales
         room = trial
         do while (choice == 0)
            room(:, 1) = headroom(1)/2
            room(:, 2) = headroom(2)/2
            if (all(room == 0)) exit
            trial = trial + room
         end do
         side = max(1, choice)
         trial(:, side) = trial(:, side) + headroom(side)
         trial(:, 3 - side) = trial(:, 3 - side) + headroom(3 - side)
         if (sum(trial) < sum(scales)) scales = trial
      end do

   contains

      function headroom(side) result(top)
         integer, intent(in) :: side
         integer :: top(size(f, 1)), i
         do i = 1, size(f, 1)
            if (side == 1) top(i) = maxval(logs(i, :) - trial(:, 2)) - trial(i, 1)
            if (side == 2) top(i) = maxval(logs(:, i) - trial(:, 1)) - trial(i, 2)
         end do
         where (top < no_entry/2) top = 0
      end function headroom

   end subroutine find_scales

   !> The longer product. Factor k becomes the pieces starts(k) to starts(k + 1) - 1, of which B is middles(k).
   subroutine split_factors(t, signs, pieces, piece_signs, starts, middles, info)
      type(scalar), intent(in), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scalar), allocatable, intent(out) :: pieces(:, :, :)
      integer, allocatable, intent(out) :: piece_signs(:), starts(:), middles(:)
      integer, intent(out) :: info
      integer, allocatable :: scales(:, :, :), counts(:, :)
      integer :: n, k, j, lead

      n = size(t, 1)
      allocate (scales(n, 2, size(signs)), counts(2, size(signs)), starts(size(signs) + 1), middles(size(signs)), &
                source=0, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      starts(1) = 1
      do k = 1, size(signs)
         if (has_small_line(t(:, :, k))) call find_scales(t(:, :, k), scales(:, :, k))
         counts(:, k) = (piece_bits - 1 - minval(scales(:, :, k), 1))/piece_bits
         middles(k) = starts(k) + counts(merge(1, 2, signs(k) > 0), k)   ! an inverse begins with C
         starts(k + 1) = starts(k) + sum(counts(:, k)) + 1
      end do
      allocate (pieces(n, n, starts(size(starts)) - 1), source=zero, stat=info)
      if (info == 0) allocate (piece_signs(size(pieces, 3)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         piece_signs(starts(k):starts(k + 1) - 1) = signs(k)
         do j = 1, n
            associate (powers => -scales(:, 1, k) - scales(j, 2, k))
               pieces(:, j, middles(k)) = t(:, j, k)*power_of_two(powers/2)*power_of_two(powers - powers/2)
            end associate
         end do
         lead = merge(1, 2, signs(k) > 0)
         call fill_diagonals(scales(:, lead, k), pieces(:, :, starts(k):middles(k) - 1))
         call fill_diagonals(scales(:, 3 - lead, k), pieces(:, :, middles(k) + 1:starts(k + 1) - 1))
      end do
   end subroutine split_factors

   !> Shares the powers evenly among the diagonals of d.
   pure subroutine fill_diagonals(powers, d)
      integer, intent(in) :: powers(:)
      type(scalar), intent(inout) :: d(:, :, :)
      integer :: i, l
      do l = 1, size(d, 3)
         do i = 1, size(powers)
            d(i, i, l) = power_of_two(powers(i)*l/size(d, 3) - powers(i)*(l - 1)/size(d, 3))
         end do
      end do
   end subroutine fill_diagonals

   !> `decompose`, for factors that may be graded. The triangular pieces of each are multiplied together again.
   subroutine decompose_graded(t, z, signs, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: pieces(:, :, :), bases(:, :, :)
      integer, allocatable :: piece_signs(:), starts(:), middles(:)
      type(kernel_table) :: kernels
      integer :: k, l

      if (.not. is_graded(t)) then
         call decompose(t, z, signs, context, info)
         return
      end if
      call split_factors(t, signs, pieces, piece_signs, starts, middles, info)
      if (info == status_success) allocate (bases, mold=pieces, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call decompose(pieces, bases, piece_signs, context, info)
      if (info /= status_success) return
      kernels = select_kernels(context)
      do k = 1, size(signs)
         t(:, :, k) = pieces(:, :, middles(k))
         do l = middles(k) - 1, starts(k), -1
            call absorb(pieces(:, :, l), on_left=signs(k) > 0)
         end do
         do l = middles(k) + 1, starts(k + 1) - 1
            call absorb(pieces(:, :, l), on_left=signs(k) < 0)
         end do
         z(:, :, k) = bases(:, :, starts(k))
         if (.not. peak(t(:, :, k)) <= huge(1.0_dp)) info = status_overflow
      end do

   contains

      subroutine absorb(piece, on_left)
         type(scalar), intent(in) :: piece(:, :)
         logical, intent(in) :: on_left
         z(:, :, k) = t(:, :, k)
         if (on_left) call kernels%multiply("N", "N", piece, z(:, :, k), t(:, :, k), with_team(context, size(t, 1)))
         if (.not. on_left) then
            call kernels%multiply("N", "N", z(:, :, k), piece, t(:, :, k), with_team(context, size(t, 1)))
         end if
      end subroutine absorb

   end subroutine decompose_graded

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
         call find_scales(t(:, :, k), scales)
         sides = [row_basis(form%signs, k), column_basis(form%signs, k)]
         do i = 1, 2
            weights(:, sides(i)) = weights(:, sides(i)) + form%signs(k)*scales(:, i)
         end do
      end do
      do k = 1, size(signs)
         do i = 1, n
            orders(i, k) = maxloc(weights(:, k), 1)
            weights(orders(i, k), k) = no_entry
         end do
      end do
      do k = 1, size(signs)
         z(:, :, k) = t(:, :, k)
         t(:, :, k) = z(orders(:, row_basis(form%signs, k)), orders(:, column_basis(form%signs, k)), k)
      end do
      call reduce(t, z, form%signs, to_schur_form, with_team(context, n), info)
      do k = 1, size(signs)
         z(orders(:, k), :, k) = z(:, :, k)
      end do
      call restore(t, z, form, info)
   end subroutine decompose_sorted

end module starsylv_grading
