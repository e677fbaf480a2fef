!> Cheap looks at a coefficient: its shape, and estimates of its 2-norm from below.
module starsylv_norms
   use starsylv_base, only: dp, int64
   use starsylv_scalar, only: is_complex, widen, abs2, sum_of_squares, zero
   implicit none (type, external)
   private
   public :: is_scalar_matrix, is_block_diagonal, fills_other_triangle, column_norm, power_norm

   !> The part of a matrix that is read.
   integer, parameter, public :: whole = 0, upper = 1, lower = 2

contains

   pure integer function first_row(part, j)
      integer, intent(in) :: part, j
      first_row = merge(j, 1, part == lower)
   end function first_row

   pure integer function last_row(part, j, n)
      integer, intent(in) :: part, j, n
      last_row = merge(j, n, part == upper)
   end function last_row

   !> Whether a is a finite multiple of the identity, zero included.
   pure logical function is_scalar_matrix(a, part)
      type(scalar), intent(in) :: a(:, :)
      integer, intent(in) :: part
      integer :: j

      is_scalar_matrix = .false.
      if (a(1, 1) - a(1, 1) /= 0) return
      do j = 1, size(a, 2)
         if (a(j, j) /= a(1, 1)) return
         if (any(a(first_row(part, j):j - 1, j) /= 0)) return
         if (any(a(j + 1:last_row(part, j, size(a, 1)), j) /= 0)) return
      end do
      is_scalar_matrix = .true.
   end function is_scalar_matrix

   !> For a quasi-triangular a: whether it vanishes outside its diagonal blocks. A 2 x 2 block is full off its diagonal.
   pure logical function is_block_diagonal(a)
      type(scalar), intent(in) :: a(:, :)
      integer :: j

      is_block_diagonal = .false.
      do j = size(a, 1), 2, -1
         if (any(a(:j - 2, j) /= 0) .or. any(a(j + 1:, j - 1) /= 0)) return
         if ((a(j - 1, j) == 0) .neqv. (a(j, j - 1) == 0)) return
      end do
      is_block_diagonal = .true.
   end function is_block_diagonal

   logical function fills_other_triangle(a, part)
      type(scalar), intent(in), contiguous :: a(:, :)
      integer, intent(in) :: part
      integer(int64) :: bits
      integer :: i, j, top, bottom

      bits = 0   ! of all the entries, or-ed together: the cheapest test for zeros
      do j = 1, size(a, 2)
         if (part == upper) then
            top = j + 1
            bottom = size(a, 1)
         else
            top = 1
            bottom = j - 1
         end if
         do i = top, bottom
            bits = ior(bits, transfer(real(a(i, j), dp), bits))
            if (is_complex) bits = ior(bits, transfer(aimag(widen(a(i, j))), bits))
         end do
      end do
      fills_other_triangle = shiftl(bits, 1) /= 0   ! but for the sign
   end function fills_other_triangle

   !> The largest norm of a column. It is not finite if an entry or its square is not.
   real(dp) function column_norm(a, part) result(norm)
      type(scalar), intent(in), contiguous :: a(:, :)
      integer, intent(in) :: part
      real(dp) :: squares, total
      integer :: j, top, bottom

      norm = 0
      total = 0
      do j = 1, size(a, 2)
         top = first_row(part, j)
         bottom = last_row(part, j, size(a, 1))
         squares = sum_of_squares(int(bottom - top + 1, int64), a(top:bottom, j))
         norm = max(norm, squares)
         total = total + squares
      end do
      norm = sqrt(norm) + (total - total)
   end function column_norm

   !> A few steps of the power method. The workspace has two columns.
   real(dp) function power_norm(a, part, work) result(norm)
      type(scalar), intent(in), contiguous :: a(:, :)
      integer, intent(in) :: part
      type(scalar), intent(out), contiguous :: work(:, :)
      integer :: n, j, step, i1, i2

      n = size(a, 1)
      do j = 1, n
         work(j, 1) = 1 + modulo(j*0.618034_dp, 1.0_dp)
      end do
      do step = 1, 3
         work(:n, 1) = work(:n, 1)/max(sqrt(sum(abs2(work(:n, 1)))), tiny(norm))
         work(:n, 2) = zero
         do j = 1, n
            i1 = first_row(part, j)
            i2 = last_row(part, j, n)
            work(i1:i2, 2) = work(i1:i2, 2) + a(i1:i2, j)*work(j, 1)
         end do
         if (step == 3) exit
         do j = 1, n
            i1 = first_row(part, j)
            i2 = last_row(part, j, n)
            work(j, 1) = dot_product(a(i1:i2, j), work(i1:i2, 2))
         end do
      end do
      norm = sqrt(sum(abs2(work(:n, 2))))
   end function power_norm

end module starsylv_norms
