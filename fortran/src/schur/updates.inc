!> Level-3 updates: rotations gathered into small unitary matrices, applied to the rest of the factors.
!>
!> The products run on a GEMM kernel of our own. Unlike the BLAS it works in place, skips the zero corners of
!> the banded matrices, and starts no threads. Complex products use the real kernel: (a, i a) times the real
!> and imaginary parts of b is a b.
module starsylv_updates
   use, intrinsic :: iso_c_binding, only: c_loc, c_f_pointer
   use starsylv_base, only: dp
   use starsylv_scalar, only: conj, prefetch, aligned
   implicit none (type, external)
   private
   public :: multiply_right, multiply_left, update_outside, row_basis, column_basis

   !> The largest order of a unitary matrix that these routines take. It bounds their stack use.
   !> Those with large arrays are `recursive`, or the compiler would make the arrays static and shared.
   integer, parameter, public :: max_window = 128

   integer, parameter :: parts = REALS_PER_SCALAR
   integer, parameter :: kernel_rows = TILE_HEIGHT, kernel_columns = TILE_WIDTH
   integer, parameter :: strip = kernel_rows/parts   !< scalar rows per call of the kernel

contains

   !> The index of the basis Z that multiplies the rows of factor k.
   pure integer function row_basis(signs, k)
      integer, intent(in) :: signs(:), k
      row_basis = merge(k, mod(k, size(signs)) + 1, signs(k) > 0)
   end function row_basis

   pure integer function column_basis(signs, k)
      integer, intent(in) :: signs(:), k
      column_basis = merge(mod(k, size(signs)) + 1, k, signs(k) > 0)
   end function column_basis

   !> Completes a change of basis u that has been applied to the window t(first:last, first:last, :) only.
   subroutine update_outside(t, z, signs, first, last, u, threads)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:), first, last, threads
      type(scalar), intent(in) :: u(last - first + 1, last - first + 1, size(signs))
      integer :: k

      if (threads == 1) then
         do k = 1, size(signs)
            call update_factor(k)
         end do
      else
         !$omp parallel do num_threads(threads) schedule(dynamic)
         do k = 1, size(signs)
            call update_factor(k)
         end do
      end if

   contains

      subroutine update_factor(k)
         integer, intent(in) :: k
         call multiply_left(u(:, :, row_basis(signs, k)), t(:, :, k), first, last + 1, size(t, 2))
         call multiply_right(u(:, :, column_basis(signs, k)), t(:, :, k), first, 1, first - 1)
         call multiply_right(u(:, :, k), z(:, :, k), first, 1, size(z, 1))
      end subroutine update_factor

   end subroutine update_outside

   !> a(top:bottom, first:first + w - 1) <- (the same) u, for u of order w.
   recursive subroutine multiply_right(u, a, first, top, bottom)
      type(scalar), intent(in), contiguous, target :: u(:, :)
      type(scalar), intent(inout), contiguous, target :: a(:, :)
      integer, intent(in) :: first, top, bottom
      integer, parameter :: strips = 4
      type(scalar), target :: store(strip*parts*max_window*strips + 8)
      type(scalar), pointer, contiguous :: packed(:, :, :, :)
      integer :: low(max_window), high(max_window), w, i, j, s, row, rows, columns

      if (bottom < top) return
      w = size(u, 1)
      call nonzero_rows(u, kernel_columns, low, high)
      call c_f_pointer(c_loc(store(aligned(store))), packed, [strip, parts, w, strips])
      do i = top, bottom, strip*strips
         rows = min(strip*strips, bottom - i + 1)
         call pack_strips(rows, w, a(:, first:), size(a, 1), i - 1, packed)
         do j = 1, w, kernel_columns
            columns = min(kernel_columns, w - j + 1)
            do s = 1, (rows + strip - 1)/strip
               row = i + (s - 1)*strip
               if (row + strip*strips <= bottom) then
                  call prefetch(a(row + strip*strips, first + j - 1), strip, columns, size(a, 1))
               end if
               call product_tile(high(j) - low(j) + 1, packed(1, 1, low(j), s), u(low(j), j), w, columns, &
                                 a(row, first + j - 1), size(a, 1), min(strip, bottom - row + 1))
            end do
         end do
      end do
   end subroutine multiply_right

   !> a(first:first + w - 1, left:right) <- u^H (the same), for u of order w.
   recursive subroutine multiply_left(u, a, first, left, right)
      type(scalar), intent(in), contiguous :: u(:, :)
      type(scalar), intent(inout), contiguous, target :: a(:, :)
      integer, intent(in) :: first, left, right
      type(scalar), target :: store(parts*max_window*(max_window + strip) + 8), copy(max_window, kernel_columns)
      type(scalar), pointer, contiguous :: packed(:, :, :, :)
      integer :: low(max_window), high(max_window), w, i, j, s, columns

      if (right < left) return
      w = size(u, 1)
      call nonzero_rows(u, strip, low, high)
      call c_f_pointer(c_loc(store(aligned(store))), packed, [strip, parts, w, (w + strip - 1)/strip])
      packed(:, :, :, size(packed, 4)) = 0
      do i = 1, w
         s = (i - 1)/strip
         do j = low(s*strip + 1), high(s*strip + 1)
            packed(i - s*strip, 1, j, s + 1) = conj(u(j, i))
#if REALS_PER_SCALAR == 2
            packed(i - s*strip, 2, j, s + 1) = cmplx(u(j, i)%im, u(j, i)%re, dp)
#endif
         end do
      end do
      do j = left, right, kernel_columns
         columns = min(kernel_columns, right - j + 1)
         copy(:w, :columns) = a(first:first + w - 1, j:j + columns - 1)
         do i = 1, w, strip
            if (j + kernel_columns <= right) then
               call prefetch(a(first + i - 1, j + kernel_columns), strip, kernel_columns, size(a, 1))
            end if
            call product_tile(high(i) - low(i) + 1, packed(1, 1, low(i), (i - 1)/strip + 1), copy(low(i), 1), &
                              max_window, columns, a(first + i - 1, j), size(a, 1), min(strip, w - i + 1))
         end do
      end do
   end subroutine multiply_left

   !> Columns j to j + width - 1 of u vanish outside the rows low(j) to high(j), for j = 1, 1 + width, ...
   pure subroutine nonzero_rows(u, width, low, high)
      type(scalar), intent(in) :: u(:, :)
      integer, intent(in) :: width
      integer, intent(out) :: low(:), high(:)
      integer :: w, j, last

      w = size(u, 1)
      do j = 1, w, width
         last = min(w, j + width - 1)
         low(j) = 1
         do while (low(j) < w .and. all(u(low(j), j:last) == 0))
            low(j) = low(j) + 1
         end do
         high(j) = w
         do while (high(j) > low(j) .and. all(u(high(j), j:last) == 0))
            high(j) = high(j) - 1
         end do
      end do
   end subroutine nonzero_rows

   pure subroutine pack_strips(rows, w, a, lda, above, packed)
      integer, value, intent(in) :: rows, w, lda, above
      type(scalar), intent(in) :: a(1 - above:lda - above, *)
      type(scalar), intent(out) :: packed(strip, parts, w, *)
      integer :: i, j, s

      do j = 1, w
         do s = 1, rows/strip
            !$omp simd
            do i = 1, strip
               packed(i, 1, j, s) = a((s - 1)*strip + i, j)
            end do
         end do
         s = rows/strip + 1
         if (mod(rows, strip) /= 0) then
            packed(:, 1, j, s) = 0
            packed(:mod(rows, strip), 1, j, s) = a((s - 1)*strip + 1:rows, j)
         end if
      end do
#if REALS_PER_SCALAR == 2
      do s = 1, (rows + strip - 1)/strip
         do j = 1, w
            !$omp simd
            do i = 1, strip
               packed(i, 2, j, s) = cmplx(-packed(i, 1, j, s)%im, packed(i, 1, j, s)%re, dp)
            end do
         end do
      end do
#endif
   end subroutine pack_strips

   !> c(:rows, :columns) = a b, where a is a packed strip. Each argument is the first entry of its array.
   subroutine product_tile(depth, a, b, ldb, columns, c, ldc, rows)
      integer, value, intent(in) :: depth, ldb, columns, ldc, rows
      type(scalar), intent(in), target :: a, b
      type(scalar), intent(inout), target :: c
      real(dp), pointer, contiguous :: real_a(:), real_b(:), real_c(:)

      call c_f_pointer(c_loc(a), real_a, [1])
      call c_f_pointer(c_loc(b), real_b, [1])
      call c_f_pointer(c_loc(c), real_c, [1])
      if (rows == strip .and. columns == kernel_columns) then
         call kernel(parts*depth, real_a, real_b, parts*ldb, real_c, parts*ldc)
      else
         call edge_kernel(parts*depth, real_a, real_b, parts*ldb, columns, real_c, parts*ldc, parts*rows)
      end if
   end subroutine product_tile

   pure subroutine edge_kernel(depth, a, b, ldb, columns, c, ldc, rows)
      integer, value, intent(in) :: depth, ldb, columns, ldc, rows
      real(dp), intent(in) :: a(*), b(ldb, *)
      real(dp), intent(inout) :: c(ldc, *)
      real(dp) :: whole(kernel_rows, kernel_columns), padded(parts*max_window, kernel_columns)

      if (columns == kernel_columns) then
         call kernel(depth, a, b, ldb, whole, kernel_rows)
      else
         padded(:depth, :columns) = b(:depth, :columns)
         padded(:depth, columns + 1:) = 0
         call kernel(depth, a, padded, size(padded, 1), whole, kernel_rows)
      end if
      c(:rows, :columns) = whole(:rows, :columns)
   end subroutine edge_kernel

   !> The sums stay in vector registers.
   pure subroutine kernel(depth, a, b, ldb, c, ldc)
      integer, value, intent(in) :: depth, ldb, ldc
      real(dp), intent(in) :: a(kernel_rows, depth), b(ldb, *)
      real(dp), intent(inout) :: c(ldc, *)
      real(dp) :: sums(kernel_rows, kernel_columns)
      integer :: i, j, l

      !GCC$ unroll 8
      do j = 1, kernel_columns
         !$omp simd
         do i = 1, kernel_rows
            sums(i, j) = 0
         end do
      end do
      do l = 1, depth
         !GCC$ unroll 8
         do j = 1, kernel_columns
            !$omp simd
            do i = 1, kernel_rows
               sums(i, j) = sums(i, j) + a(i, l)*b(l, j)
            end do
         end do
      end do
      !GCC$ unroll 8
      do j = 1, kernel_columns
         !$omp simd
         do i = 1, kernel_rows
            c(i, j) = sums(i, j)
         end do
      end do
   end subroutine kernel

end module starsylv_updates
