!> Scales for the rows and columns of a matrix, after which no entry is large, and n entries in different rows and
!> columns are not small (Olschowka and Neumaier). Unlike the sizes of rows and columns, they find the units of a sparse
!> matrix too. They are the dual solution of an assignment problem, which this finds by shortest augmenting paths.
module starsylv_matching
   use starsylv_base, only: dp, status_success, status_out_of_memory
   use starsylv_scalar, only: abs1, peak
   implicit none (type, external)
   private
   public :: find_scales, count_forced, is_clearly_matched, bits_between

   integer, parameter :: no_entry = -2**28
   !> Scales stop growing apart at this many bits, which also ends the search in a structurally singular matrix.
   integer, parameter :: widest = 2200

contains

   pure integer function bits_between(powers)
      integer, intent(in) :: powers(:)
      bits_between = maxval(powers) - minval(powers)
   end function bits_between

   !> Whether f has n entries above `small` in different rows and columns, as far as one greedy pass shows.
   pure logical function is_clearly_matched(f, small)
      type(scalar), intent(in) :: f(:, :)
      real(dp), intent(in) :: small
      logical :: is_taken(size(f, 1))
      integer :: n, i, j, step

      n = size(f, 1)
      is_taken = .false.
      is_clearly_matched = .false.
      do j = 1, n
         do step = 0, n - 1
            i = j + step - merge(n, 0, j + step > n)
            if (abs1(f(i, j)) > small .and. .not. is_taken(i)) exit
         end do
         if (step == n) return
         is_taken(i) = .true.
      end do
      is_clearly_matched = .true.
   end function is_clearly_matched

   !> The powers of two in R and C, where F = R B C and the largest entries of B are as large as that of F. There may be
   !> many such scales. This starts from the rows and from the columns, and takes the milder result. Unless it
   !> goes `fully`, it stops once each row and column of B has a large entry. Then no scale exceeds 1.
   subroutine find_scales(f, fully, scales, info)
      type(scalar), intent(in) :: f(:, :)
      logical, intent(in) :: fully
      integer, intent(out) :: scales(:, :)   !< of the rows, and of the columns
      integer, intent(out) :: info
      integer, allocatable :: logs(:, :), transposed(:, :), other(:, :)
      integer :: n, top, j

      n = size(f, 1)
      scales = 0
      allocate (logs(n, n), transposed(n, n), other(n, 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      top = exponent(peak(f))
      do j = 1, n
         logs(:, j) = exponent(abs1(f(:, j))) - top
         where (f(:, j) == 0) logs(:, j) = no_entry
         transposed(j, :) = logs(:, j)
      end do
      call match(logs, fully, scales(:, 1), scales(:, 2))
      call match(transposed, fully, other(:, 2), other(:, 1))
      if (bits_between(other(:, 1)) + bits_between(other(:, 2)) <= &
          bits_between(scales(:, 1)) + bits_between(scales(:, 2))) scales = other
   end subroutine find_scales

   !> How many zero and how many infinite eigenvalues a product has for any values of its nonzero entries. They are the
   !> lowest and the highest power in the determinant of its cyclic pencil. If that is large, only the rank that each
   !> factor lacks is counted.
   subroutine count_forced(t, signs, zeros, infinities, info)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      integer, intent(out) :: zeros, infinities, info
      integer, parameter :: largest_pencil = 1500
      integer, allocatable :: gains(:, :), rows(:), columns(:)
      integer :: n, order, k

      n = size(t, 1)
      zeros = 0
      infinities = 0
      order = n
      if (real(n, dp)*size(signs) <= largest_pencil) order = n*size(signs)
      allocate (gains(order, order), rows(order), columns(order), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      if (order == n*size(signs)) then
         zeros = least_cost(1)
         infinities = least_cost(-1)
         return
      end if
      do k = 1, size(signs)
         gains(:, :) = merge(0, -1, t(:, :, k) /= 0)
         call match(gains, .true., rows, columns)
         if (signs(k) > 0) zeros = max(zeros, -sum(rows) - sum(columns))
         if (signs(k) < 0) infinities = max(infinities, -sum(rows) - sum(columns))
      end do

   contains

      !> Row k of the pencil says F_k x_{k+1} = x_k, or x_{k+1} = F_k x_k. In the first, the entries on x_k cost 1 if
      !> `side` is 1, and those on x_{k+1} if it is -1.
      integer function least_cost(side)
         integer, intent(in) :: side
         integer :: own, next, i, k

         gains(:, :) = no_entry
         do k = 1, size(signs)
            own = (k - 1)*n
            next = mod(k, size(signs))*n
            associate (f => merge(next, own, signs(k) > 0), eye => merge(own, next, signs(k) > 0))
               where (t(:, :, k) /= 0) gains(own + 1:own + n, f + 1:f + n) = merge(-1, 0, k == 1 .and. signs(k) /= side)
               do i = 1, n
                  gains(own + i, eye + i) = max(gains(own + i, eye + i), merge(-1, 0, k == 1 .and. signs(k) == side))
               end do
            end associate
         end do
         call match(gains, .true., rows, columns)
         least_cost = max(0, min(n, -sum(rows) - sum(columns)))
      end function least_cost

   end subroutine count_forced

   !> rows(i) + columns(j) >= logs(i, j) holds throughout, with equality where row i is matched to column j.
   pure subroutine match(logs, fully, rows, columns)
      integer, intent(in), contiguous :: logs(:, :)
      logical, intent(in) :: fully
      integer, intent(out) :: rows(:), columns(:)
      ! For each row: the column that it is matched to or 0, and the length and the previous row of its shortest path.
      integer, allocatable :: owner(:), distance(:), via(:), slack(:)
      logical, allocatable :: reached(:)
      integer :: n, start, i, l

      n = size(rows)
      allocate (owner(n), via(n), source=0)
      allocate (reached(n))
      columns = maxval(logs, 1)
      where (columns == no_entry) columns = 0
      rows = no_entry
      do l = 1, n
         rows = max(rows, logs(:, l) - columns(l))
      end do
      where (rows < no_entry/2) rows = 0
      if (.not. fully) return
      do start = 1, n
         distance = rows + columns(start) - logs(:, start)
         via(:) = 0
         reached(:) = .false.
         do
            i = minloc(2*distance + min(owner, 1), 1, mask=.not. reached)   ! of equally near rows, a free one
            if (owner(i) == 0 .or. distance(i) > widest) exit
            reached(i) = .true.
            slack = rows + columns(owner(i)) - logs(:, owner(i))
            where (distance(i) + slack < distance) via = i
            distance = min(distance, distance(i) + slack)
         end do
         if (distance(i) + bits_between(rows) > widest) cycle
         columns(start) = columns(start) - distance(i)
         do l = 1, n
            if (.not. reached(l)) cycle
            rows(l) = rows(l) + (distance(i) - distance(l))
            columns(owner(l)) = columns(owner(l)) - (distance(i) - distance(l))
         end do
         do while (via(i) > 0)
            owner(i) = owner(via(i))
            i = via(i)
         end do
         owner(i) = start
      end do
   end subroutine match

end module starsylv_matching
