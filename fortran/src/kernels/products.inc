!> Matrix products on a kernel of our own. Unlike the BLAS it packs only the left factor, can work in place, and
!> starts no threads. Complex products use the real kernel: (a, i a) times the real and imaginary parts of b is a b.
!> Within a column, entries must be adjacent in memory.
module starsylv_products
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use starsylv_base, only: dp
   use starsylv_scalar, only: conj, aligned, zero, one
   use starsylv_lapack, only: multiply, column_stride
   implicit none (type, external)
   private
   public :: accumulate, multiply_right

   integer, parameter :: parts = REALS_PER_SCALAR, strip = TILE_HEIGHT/parts

   !> The block of the left factor that is packed at a time. It lies on the stack of `recursive` routines.
   integer, parameter, public :: max_depth = 256/parts
   integer, parameter :: max_rows = 8*strip, store_length = parts*max_rows*max_depth + 8

   !> A product whose sizes all exceed this goes to the BLAS, which may have wider vectors than this unit.
   integer, parameter :: own_order = merge(huge(0), 4*VECTOR_LENGTH, VECTOR_LENGTH == 8)

   interface   ! to gemm.c; an array is given by its first entry, and the sizes count doubles
      subroutine pack_rows(rows, depth, alpha, a, lda, packed) bind(c, name="ssv_pack_rows"//FIELD_TEXT//UNIT_TEXT)
         import :: c_int, dp
         implicit none (type, external)
         integer(c_int), value, intent(in) :: rows, depth, lda
         type(scalar), intent(in) :: alpha, a
         type(scalar), intent(out) :: packed(*)
      end subroutine pack_rows

      subroutine multiply_packed(rows, columns, depth, packed, b, ldb, add, c, ldc) &
         bind(c, name="ssv_multiply_packed"//UNIT_TEXT)
         import :: c_bool, c_int
         implicit none (type, external)
         integer(c_int), value, intent(in) :: rows, columns, depth, ldb, ldc
         type(*), intent(in) :: packed, b
         logical(c_bool), value, intent(in) :: add
         type(*), intent(inout) :: c
      end subroutine multiply_packed
   end interface

contains

   !> c <- c + alpha op(a) b. No size may be 0.
   recursive subroutine accumulate(transa, alpha, a, b, c)
      character(1), intent(in) :: transa
      type(scalar), intent(in) :: alpha
      type(scalar), intent(in), target :: a(:, :), b(:, :)
      type(scalar), intent(inout), target :: c(:, :)
      type(scalar) :: store(store_length)
      integer :: start, i, l, rows, depth, row_step, depth_step

      if (min(size(c, 1), size(c, 2), size(b, 1)) > own_order) then
         call multiply(transa, "N", alpha, a, b, one, c)
         return
      end if
      start = aligned(store)
      row_step = strip*even_step((size(c, 1) + strip - 1)/strip, max_rows/strip)
      depth_step = even_step(size(b, 1), max_depth)
      do l = 1, size(b, 1), depth_step
         depth = min(depth_step, size(b, 1) - l + 1)
         do i = 1, size(c, 1), row_step
            rows = min(row_step, size(c, 1) - i + 1)
            if (transa == "N") then
               call pack_rows(parts*rows, depth, alpha, a(i, l), parts*column_stride(a), store(start))
            else
               call pack_columns(a(l:l + depth - 1, i:i + rows - 1), alpha, transa == "C", store(start))
            end if
            call multiply_packed(parts*rows, size(c, 2), parts*depth, store(start), b(l, 1), parts*column_stride(b), &
                                 .true._c_bool, c(i, 1), parts*column_stride(c))
         end do
      end do
   end subroutine accumulate

   !> a <- a u, for a square u of order up to max_depth.
   recursive subroutine multiply_right(a, u)
      type(scalar), intent(inout), target :: a(:, :)
      type(scalar), intent(in), target :: u(:, :)
      type(scalar) :: store(store_length)
      integer :: start, i, rows

      start = aligned(store)
      do i = 1, size(a, 1), max_rows
         rows = min(max_rows, size(a, 1) - i + 1)
         call pack_rows(parts*rows, size(u, 1), one, a(i, 1), parts*column_stride(a), store(start))
         call multiply_packed(parts*rows, size(u, 1), parts*size(u, 1), store(start), u(1, 1), &
                              parts*column_stride(u), .false._c_bool, a(i, 1), parts*column_stride(a))
      end do
   end subroutine multiply_right

   !> The length of the fewest equal pieces, of at most `limit`, that cover `total`.
   pure integer function even_step(total, limit)
      integer, intent(in) :: total, limit
      even_step = total
      if (total > limit) even_step = (total - 1)/((total - 1)/limit + 1) + 1
   end function even_step

   !> What pack_rows makes of the transpose of a, or of its adjoint.
   pure subroutine pack_columns(a, alpha, conjugated, packed)
      type(scalar), intent(in) :: a(:, :), alpha
      logical, intent(in) :: conjugated
      type(scalar), intent(out) :: packed(strip, parts, size(a, 1), 0:*)
      type(scalar) :: item
      integer :: s, first, i, l

      if (mod(size(a, 2), strip) /= 0) packed(:, :, :, size(a, 2)/strip) = zero
      do s = 0, (size(a, 2) - 1)/strip
         do first = 1, min(strip, size(a, 2) - s*strip), 4
            do l = 1, size(a, 1)
               do i = first, min(first + 3, strip, size(a, 2) - s*strip)
                  item = alpha*merge(conj(a(l, s*strip + i)), a(l, s*strip + i), conjugated)
                  packed(i, 1, l, s) = item
#if REALS_PER_SCALAR == 2
                  packed(i, 2, l, s) = cmplx(-item%im, item%re, dp)
#endif
               end do
            end do
         end do
      end do
   end subroutine pack_columns

end module starsylv_products
