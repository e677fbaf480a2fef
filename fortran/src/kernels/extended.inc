!> Products and sums in about twice the working precision. A matrix is the sum of a head and a tail.
!> The error of each entry is relative to its own terms, so bad scaling does no harm, unlike in a splitting for GEMM.
module starsylv_extended
   use, intrinsic :: iso_c_binding, only: c_int, c_int64_t
   use starsylv_base, only: dp, int64, status_success, status_out_of_memory
   use starsylv_context, only: call_context, interrupted
   use starsylv_threads, only: my_place
   use starsylv_scalar, only: aligned, one
   use starsylv_products, only: multiply
   implicit none (type, external)
   private
   public :: extended_product, extended_add, extended_add_real, triple_add

   integer, parameter :: parts = REALS_PER_SCALAR
   integer, parameter :: panel_width = 64   !< columns of the right factor that stay in the cache
   integer(int64), parameter :: piece = 128   !< entries that are multiplied by i at a time, on the stack

   interface   ! to extended.c; an array is given by its first entry, and the sizes count doubles
      subroutine product_kernel(rows, columns, depth, a, b, b_tail, head, tail, packed) &
         bind(c, name="ssv_extended_product"//UNIT_TEXT)
         import :: c_int
         implicit none (type, external)
         integer(c_int), value, intent(in) :: rows, columns, depth
         type(*), intent(in) :: a, b
         type(*), intent(in), optional :: b_tail
         type(*), intent(inout) :: head, tail, packed
      end subroutine product_kernel

      subroutine add_kernel(count, alpha, x_head, x_tail, y_head, y_tail) bind(c, name="ssv_extended_add"//UNIT_TEXT)
         import :: c_int64_t, dp
         implicit none (type, external)
         integer(c_int64_t), value, intent(in) :: count
         real(dp), intent(in) :: alpha(2)
         type(*), intent(in) :: x_head
         type(*), intent(in), optional :: x_tail
         type(*), intent(inout) :: y_head, y_tail
      end subroutine add_kernel

      subroutine triple_kernel(count, alpha, x, y1, y2, y3) bind(c, name="ssv_triple_add"//UNIT_TEXT)
         import :: c_int64_t, dp
         implicit none (type, external)
         integer(c_int64_t), value, intent(in) :: count
         real(dp), value, intent(in) :: alpha
         type(*), intent(in) :: x
         type(*), intent(inout) :: y1, y2, y3
      end subroutine triple_kernel
   end interface

contains

   !> head + tail = (a + a_tail) (b + b_tail). A complex product is the real one of (a, i a) with the real and imaginary
   !> parts of b. The tail of b costs much less than that of a.
   subroutine extended_product(a, b, head, tail, context, info, a_tail, b_tail)
      type(scalar), intent(in), contiguous, target :: a(:, :), b(:, :)
      type(scalar), intent(out), contiguous :: head(:, :), tail(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), intent(in), contiguous, optional, target :: a_tail(:, :), b_tail(:, :)
      type(scalar), allocatable, target :: doubled(:, :)
      type(scalar), pointer, contiguous :: left(:, :)
      type(scalar), allocatable :: packed(:, :)
      integer :: panel, panels

      panels = (size(b, 2) - 1)/panel_width + 1
      allocate (doubled(size(a, 1), 2*(parts - 1)*size(a, 2)), &
                packed((2*VECTOR_LENGTH + min(panel_width, size(b, 2)))*size(a, 2) + 8, context%threads), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      left => a
#if REALS_PER_SCALAR == 2
      doubled(:, 1::2) = a
      doubled(:, 2::2) = times_i(a)
      left => doubled
#endif
      if (panels == 1) then
         call multiply_panel(1)
      else
         !$omp parallel do schedule(dynamic) num_threads(context%threads) if (context%threads > 1)
         do panel = 1, panels
            if (.not. interrupted(context)) call multiply_panel(panel)
         end do
      end if
      if (present(a_tail)) call multiply("N", "N", a_tail, b, tail, context, add=one)

   contains

      subroutine multiply_panel(panel)
         integer, intent(in) :: panel
         type(scalar), pointer :: first_tail
         integer :: j, me, members

         me = 0
         if (panels > 1) call my_place(me, members)
         j = (panel - 1)*panel_width + 1
         first_tail => null()
         if (present(b_tail)) first_tail => b_tail(1, j)
         call product_kernel(parts*size(a, 1), min(panel_width, size(b, 2) - j + 1), parts*size(a, 2), left(1, 1), &
                             b(1, j), first_tail, head(1, j), tail(1, j), packed(aligned(packed(:, me + 1)), me + 1))
      end subroutine multiply_panel

   end subroutine extended_product

   !> y <- y + alpha x
   subroutine extended_add(count, alpha, x_head, y_head, y_tail, x_tail)
      integer(int64), intent(in) :: count
      type(scalar), intent(in) :: alpha, x_head(count)
      type(scalar), intent(inout) :: y_head(count), y_tail(count)
      type(scalar), intent(in), optional :: x_tail(count)
#if REALS_PER_SCALAR == 2
      type(scalar) :: head(piece), tail(piece)
      integer(int64) :: i, length
#endif

      if (count == 0) return
      if (present(x_tail)) then
         call add_kernel(parts*count, [real(alpha, dp), 0.0_dp], x_head(1), x_tail(1), y_head(1), y_tail(1))
      else
         call add_kernel(parts*count, [real(alpha, dp), 0.0_dp], x_head(1), y_head=y_head(1), y_tail=y_tail(1))
      end if
#if REALS_PER_SCALAR == 2
      if (alpha%im == 0) return
      do i = 1, count, piece
         length = min(piece, count - i + 1)
         head(:length) = times_i(x_head(i:i + length - 1))
         tail(:length) = 0
         if (present(x_tail)) tail(:length) = times_i(x_tail(i:i + length - 1))
         call add_kernel(parts*length, [alpha%im, 0.0_dp], head(1), tail(1), y_head(i), y_tail(i))
      end do
#endif
   end subroutine extended_add

   !> The same for real vectors, and an alpha with a tail.
   subroutine extended_add_real(alpha, x_head, x_tail, y_head, y_tail)
      real(dp), intent(in) :: alpha(2)
      real(dp), intent(in), contiguous :: x_head(:), x_tail(:)
      real(dp), intent(inout), contiguous :: y_head(:), y_tail(:)
      if (size(x_head) == 0) return
      call add_kernel(size(x_head, kind=int64), alpha, x_head(1), x_tail(1), y_head(1), y_tail(1))
   end subroutine extended_add_real

   !> y <- y + alpha x in three times the working precision: y is the sum of three parts.
   subroutine triple_add(count, alpha, x, y1, y2, y3)
      integer(int64), intent(in) :: count
      type(scalar), intent(in) :: alpha, x(count)
      type(scalar), intent(inout) :: y1(count), y2(count), y3(count)
#if REALS_PER_SCALAR == 2
      type(scalar) :: rotated(piece)
      integer(int64) :: i, length

      do i = 1, count, piece
         if (alpha%im == 0) exit
         length = min(piece, count - i + 1)
         rotated(:length) = times_i(x(i:i + length - 1))
         call triple_kernel(parts*length, alpha%im, rotated(1), y1(i), y2(i), y3(i))
      end do
#endif
      if (real(alpha, dp) /= 0) call triple_kernel(parts*count, real(alpha, dp), x(1), y1(1), y2(1), y3(1))
   end subroutine triple_add

   elemental complex(dp) function times_i(x)
      complex(dp), intent(in) :: x
      times_i = cmplx(-aimag(x), real(x, dp), dp)
   end function times_i

end module starsylv_extended
