!> Products with a factor that is nearly all zeros, as the coefficients and the bases of many models are.
module starsylv_sparse_products
   use starsylv_base, only: dp, int64
   use starsylv_scalar, only: conj_if
   implicit none (type, external)
   private
   public :: is_sparse, multiplied_sparsely

   !> Skipping zeros beats the dense kernel if at most one entry in so many is left.
   integer, parameter :: sparsity = 32

contains

   !> A dense matrix shows in the first column that is tried.
   pure logical function is_sparse(a)
      type(scalar), intent(in) :: a(:, :)
      integer(int64) :: found
      integer :: j

      is_sparse = .false.
      if (min(size(a, 1), size(a, 2)) < 2*sparsity) return
      if (count(a(:, size(a, 2)/2) /= 0) > 4*size(a, 1)/sparsity) return
      found = 0
      do j = 1, size(a, 2)
         found = found + count(a(:, j) /= 0)
         if (found*sparsity > size(a, kind=int64)) return
      end do
      is_sparse = .true.
   end function is_sparse

   !> c <- c + alpha op(a) op(b), where a or b is sparse. It is false, and does nothing, if that does not pay.
   logical function multiplied_sparsely(transa, transb, alpha, a, b, c) result(done)
      character(1), intent(in) :: transa, transb
      type(scalar), intent(in) :: alpha, a(:, :), b(:, :)
      type(scalar), intent(inout) :: c(:, :)
      type(scalar), allocatable :: values(:)
      integer, allocatable :: rows(:), columns(:)
      integer :: found, j, l

      done = .false.
      if (transa == "N" .and. is_sparse(b)) then
         call list_entries(b, transb)
         if (.not. done) return
         do l = 1, found
            call add_multiple(size(c, 1), values(l), a(:, rows(l)), c(:, columns(l)))
         end do
      else if (transb == "N" .and. is_sparse(a)) then
         call list_entries(a, transa)
         if (.not. done) return
         do j = 1, size(c, 2)
            do l = 1, found
               c(rows(l), j) = c(rows(l), j) + values(l)*b(columns(l), j)
            end do
         end do
      end if

   contains

      subroutine list_entries(m, op)
         type(scalar), intent(in) :: m(:, :)
         character(1), intent(in) :: op
         integer :: i, j

         found = int(size(m, kind=int64)/sparsity)
         allocate (values(found), rows(found), columns(found), stat=i)
         done = i == 0
         found = 0
         if (.not. done) return
         do j = 1, size(m, 2)
            do i = 1, size(m, 1)
               if (m(i, j) == 0) cycle
               found = found + 1
               values(found) = alpha*conj_if(m(i, j), op == "C")
               rows(found) = merge(i, j, op == "N")
               columns(found) = merge(j, i, op == "N")
            end do
         end do
      end subroutine list_entries

   end function multiplied_sparsely

   pure subroutine add_multiple(n, factor, x, y)
      integer, intent(in) :: n
      type(scalar), intent(in) :: factor, x(n)
      type(scalar), intent(inout) :: y(n)
      y = y + factor*x
   end subroutine add_multiple

end module starsylv_sparse_products
