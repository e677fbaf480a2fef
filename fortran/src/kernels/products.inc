!> Matrix products on a kernel of our own. Unlike the BLAS it packs only the left factor, can work in place, and
!> starts no threads. Complex products use the real kernel: (a, i a) times the real and imaginary parts of b is a b.
!> Within a column, entries must be adjacent in memory.
module starsylv_products
   use, intrinsic :: iso_c_binding, only: c_bool, c_char, c_int
   use starsylv_base, only: dp, int64
   use starsylv_context, only: call_context, interrupted
   use starsylv_scalar, only: is_complex, conj, aligned, adjoint_copy, zero, one
   use starsylv_sparse_products, only: is_sparse, multiplied_sparsely
   use starsylv_lapack, only: blas_multiply, column_stride
   implicit none (type, external)
   private
   public :: multiply, accumulate, multiply_right, add_product, transposed_copy, flip

   integer, parameter :: parts = REALS_PER_SCALAR, strip = TILE_HEIGHT/parts

   !> The block of the left factor that is packed at a time: it fills about half of a second-level cache.
   integer, parameter :: max_depth = 256/parts
   integer, parameter :: max_rows = 8*strip
   !> Smaller blocks are packed on the stack, which may be as small as 128 KB. So are all, if the heap is full.
   integer, parameter :: stack_length = 3072/parts, piece_length = 64
   !> Packing does not pay for a left factor that is used for so few columns, or has so few entries.
   integer, parameter :: few_columns = 2*TILE_WIDTH, few_entries = 256
   !> The columns of a product that one thread takes at a time.
   integer, parameter :: panel_width = 512

   !> With SSE2 alone, a product whose sizes all exceed this goes to the BLAS, which probably has wider vectors.
   integer, parameter :: own_order = merge(8, huge(0), VECTOR_LENGTH == 2 .and. VECTOR_COUNT == 16)

   interface   ! to gemm.c; an array is given by its first entry, and the sizes count doubles
      subroutine pack_rows(op, rows, depth, alpha, a, lda, packed) bind(c, name="ssv_pack"//FIELD_TEXT//UNIT_TEXT)
         import :: c_char, c_int, dp
         implicit none (type, external)
         character(kind=c_char), intent(in) :: op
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

      subroutine multiply_unpacked(rows, columns, depth, alpha, a, lda, b, ldb, add, c, ldc) &
         bind(c, name="ssv_multiply_unpacked"//UNIT_TEXT)
         import :: c_bool, c_int, dp
         implicit none (type, external)
         integer(c_int), value, intent(in) :: rows, columns, depth, lda, ldb, ldc
         real(dp), value, intent(in) :: alpha
         type(*), intent(in) :: a, b
         logical(c_bool), value, intent(in) :: add
         type(*), intent(inout) :: c
      end subroutine multiply_unpacked

      !> b <- a^T, for an m x n matrix a. Here the sizes count numbers.
      pure subroutine transposed_copy(m, n, a, lda, b, ldb) bind(c, name="ssv_transpose"//FIELD_TEXT//UNIT_TEXT)
         import :: c_int, dp
         implicit none (type, external)
         integer(c_int), value, intent(in) :: m, n, lda, ldb
         type(scalar), intent(in) :: a
         type(scalar), intent(inout) :: b
      end subroutine transposed_copy
   end interface

contains

   !> c <- op(a) op(b), or with `add`, c + add op(a) op(b). Each op is "N", "T" or "C". The threads of `context`
   !> share the columns, and stop if the call is cancelled.
   subroutine multiply(transa, transb, a, b, c, context, add)
      character(1), intent(in) :: transa, transb
      type(scalar), intent(in), target :: a(:, :), b(:, :)
      type(scalar), intent(inout), target :: c(:, :)
      type(call_context), intent(in) :: context
      type(scalar), intent(in), optional :: add
      real(dp), parameter :: long_product = 1.0e7_dp   ! multiplications; a shorter one is done in a millisecond
      type(scalar) :: alpha
      integer :: width, left

      alpha = one
      if (present(add)) alpha = add
      if (size(a) == 0 .and. .not. present(add)) c = zero
      if (size(a) == 0 .or. size(c) == 0) return
      if (is_sparse(a) .or. is_sparse(b)) then
         if (.not. present(add)) c = zero
         if (multiplied_sparsely(transa, transb, alpha, a, b, c)) return
      end if
      if (real(size(a), dp)*size(c, 2) < long_product) then
         call multiply_panel(1, size(c, 2))
         return
      end if
      width = (size(c, 2) - 1)/context%threads + 1
      width = TILE_WIDTH*((even_step(width, panel_width) - 1)/TILE_WIDTH + 1)
      !$omp parallel do schedule(dynamic) num_threads(context%threads) if (context%threads > 1)
      do left = 1, size(c, 2), width
         if (.not. interrupted(context)) call multiply_panel(left, min(size(c, 2), left + width - 1))
      end do

   contains

      recursive subroutine multiply_panel(left, right)
         integer, intent(in) :: left, right
         type(scalar), allocatable :: copy(:, :)
         type(scalar) :: piece(piece_length, 1)
         integer :: stat, j, top, bottom

         if (transb == "N") then
            call update(transa, alpha, a, b(:, left:right), present(add), c(:, left:right))
            return
         end if
         allocate (copy(size(b, 2), right - left + 1), stat=stat)
         if (stat == 0) then
            call flip(b(left:right, :), copy, transb == "C")
            call update(transa, alpha, a, copy, present(add), c(:, left:right))
            return
         end if
         do j = left, right   ! The heap is full. OpenBLAS would wait for ever for its own buffer.
            do top = 1, size(b, 2), piece_length
               bottom = min(size(b, 2), top + piece_length - 1)
               call adjoint_copy(b(j:j, top:bottom), piece(:bottom - top + 1, :), transb == "C")
               associate (column => piece(:bottom - top + 1, :), adds => present(add) .or. top > 1)
                  if (transa == "N") then
                     call update(transa, alpha, a(:, top:bottom), column, adds, c(:, j:j))
                  else
                     call update(transa, alpha, a(top:bottom, :), column, adds, c(:, j:j))
                  end if
               end associate
            end do
         end do
      end subroutine multiply_panel

   end subroutine multiply

   !> b <- a^H, or a^T: `adjoint_copy` in vector registers.
   recursive subroutine flip(a, b, conjugated)
      type(scalar), intent(in), target :: a(:, :)
      type(scalar), intent(inout), target :: b(:, :)
      logical, intent(in) :: conjugated

      if (size(a) == 0) return
      call transposed_copy(size(a, 1), size(a, 2), a(1, 1), column_stride(a), b(1, 1), column_stride(b))
      if (is_complex .and. conjugated) b = conj(b)
   end subroutine flip

   !> c <- c + alpha op(a) b. No size may be 0.
   recursive subroutine accumulate(transa, alpha, a, b, c)
      character(1), intent(in) :: transa
      type(scalar), intent(in) :: alpha
      type(scalar), intent(in), target :: a(:, :), b(:, :)
      type(scalar), intent(inout), target :: c(:, :)
      call update(transa, alpha, a, b, .true., c)
   end subroutine accumulate

   !> c <- alpha op(a) b, added to c if `add`.
   recursive subroutine update(transa, alpha, a, b, add, c)
      character(1), intent(in) :: transa
      type(scalar), intent(in) :: alpha
      type(scalar), intent(in), target :: a(:, :), b(:, :)
      logical, intent(in) :: add
      type(scalar), intent(inout), target :: c(:, :)
      type(scalar) :: on_stack(stack_length + 8)
      type(scalar), allocatable :: on_heap(:)
      integer :: row_step, depth_step, stat

      if (min(size(c, 1), size(c, 2), size(b, 1)) > own_order) then
         call blas_multiply(transa, "N", alpha, a, b, merge(one, zero, add), c)
         return
      end if
      if (.not. is_complex .and. transa == "N" .and. mod(size(a, 1), VECTOR_LENGTH) == 0 .and. &
          (size(c, 2) <= few_columns .or. size(a, kind=int64) <= few_entries)) then
         call multiply_unpacked(size(c, 1), size(c, 2), size(b, 1), real(alpha, dp), a(1, 1), column_stride(a), &
                                b(1, 1), column_stride(b), logical(add, c_bool), c(1, 1), column_stride(c))
         return
      end if
      row_step = strip*even_step((size(c, 1) + strip - 1)/strip, max_rows/strip)
      depth_step = even_step(size(b, 1), max_depth)
      if (parts*row_step*depth_step > stack_length) then
         allocate (on_heap(parts*row_step*depth_step + 8), stat=stat)
         if (stat == 0) then
            call multiply_blocks(on_heap(aligned(on_heap)))
            return
         end if
         row_step = strip
         depth_step = stack_length/(parts*strip)
      end if
      call multiply_blocks(on_stack(aligned(on_stack)))

   contains

      subroutine multiply_blocks(packed)
         type(scalar), intent(out) :: packed(*)
         integer :: i, l, rows, depth

         do l = 1, size(b, 1), depth_step
            depth = min(depth_step, size(b, 1) - l + 1)
            do i = 1, size(c, 1), row_step
               rows = min(row_step, size(c, 1) - i + 1)
               if (transa == "N") then
                  call pack_rows(transa, parts*rows, depth, alpha, a(i, l), parts*column_stride(a), packed)
               else
                  call pack_rows(transa, parts*rows, depth, alpha, a(l, i), parts*column_stride(a), packed)
               end if
               call multiply_packed(parts*rows, size(c, 2), parts*depth, packed(1), b(l, 1), parts*column_stride(b), &
                                    logical(add .or. l > 1, c_bool), c(i, 1), parts*column_stride(c))
            end do
         end do
      end subroutine multiply_blocks

   end subroutine update

   !> a <- a u, for a square u of order up to 128. A strip of rows is packed, and can then be overwritten.
   recursive subroutine multiply_right(a, u)
      type(scalar), intent(inout), target :: a(:, :)
      type(scalar), intent(in), target :: u(:, :)
      type(scalar) :: store(128*TILE_HEIGHT + 8)
      integer :: start, i, rows, step

      start = aligned(store)
      step = strip*(128/size(u, 1))
      do i = 1, size(a, 1), step
         rows = min(step, size(a, 1) - i + 1)
         call pack_rows("N", parts*rows, size(u, 1), one, a(i, 1), parts*column_stride(a), store(start))
         call multiply_packed(parts*rows, size(u, 1), parts*size(u, 1), store(start), u(1, 1), &
                              parts*column_stride(u), .false._c_bool, a(i, 1), parts*column_stride(a))
      end do
   end subroutine multiply_right

   !> s <- s + u v, entry by entry. Callers give a constant length, so that the compiler unrolls the loop.
   pure subroutine add_product(length, s, u, v)
      integer, value, intent(in) :: length
      type(scalar), intent(inout) :: s(length)
      type(scalar), intent(in) :: u(length), v(length)
      integer :: l
      !$omp simd
      do l = 1, length
         s(l) = s(l) + u(l)*v(l)
      end do
   end subroutine add_product

   !> The length of the fewest equal pieces, of at most `limit`, that cover `total`.
   pure integer function even_step(total, limit)
      integer, intent(in) :: total, limit
      even_step = total
      if (total > limit) even_step = (total - 1)/((total - 1)/limit + 1) + 1
   end function even_step

end module starsylv_products
