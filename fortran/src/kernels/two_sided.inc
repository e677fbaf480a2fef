!> Passes whole sequences of rotations through a triangular factor T, at four multiplications per entry.
!>
!> A sequence is known by its first column. Let that be u for the columns and w for the rows; T stays triangular if
!> T u = w. With the tails sigma_j = |u_j|^2 + ... + |u_m|^2, the new column j + 1 is
!>
!>    -conj(s_j) (t_j - conj(u_j) / sigma_{j+1} (u_{j+1} t_{j+1} + ... + u_m t_m)),
!>
!> with the rounding errors of plain rotations (Gill, Golub, Murray and Saunders), and the rows go alike. The sines
!> collect in scales. The sums end as T u, so they give w for the sign +1, and u by back substitution for the sign -1.
!>
!> Each sequence finishes one row. The rest stays where it is: entry (i, j) becomes the new (i + 1, j + 1). Row
!> rotations wait for the next pass, so that each entry is loaded once. The tails must stay in range, which sparse,
!> strongly graded and singular products prevent: those take plain rotations.
module starsylv_two_sided
   use, intrinsic :: iso_c_binding, only: c_int
   use starsylv_base, only: dp, int64
   use starsylv_scalar, only: conj, abs1, abs2, divided, quotient, fill_random, aligned, prefer_huge_pages, zero, one
   use starsylv_rotations, only: rotation
   implicit none (type, external)
   private
   public :: packed_factor, pack_factor, can_pass, pass_packed, unpack_factor

   integer, parameter :: side = 8   !< the order of a tile

   !> Lower limits that keep the sums in range: for a scale and the last diagonal entry, and for the last entry of u.
   real(dp), parameter :: least_scale = 2.0_dp**(-60), least_tail = 2.0_dp**(-200)
   !> An inverted factor is packed only if the norm of its inverse is below this. Rounding then cannot raise that norm
   !> by much, so the bound also holds for the trailing blocks that later passes work on.
   real(dp), parameter :: largest_inverse = 2.0_dp**40

   !> A rotation as two multiply-adds on a line x of the matrix: (x, sum) <- (x + back sum, sum + forth x).
   type, bind(c) :: step
      type(scalar) :: forth = zero, back = zero
   end type step

   !> A sequence of rotations, given by the first column u of their product and by the tails sigma_j of u.
   type :: sequence
      type(scalar), allocatable :: vector(:)
      real(dp), allocatable :: tails(:)
   end type sequence

   !> T = diag(row_scales) M diag(column_scales), once M has taken its `row_steps`. The diagonal of M has taken them
   !> already, and is stored by itself. The rest lies in tiles, by columns of tiles, from store(start) on.
   type :: packed_factor
      integer :: order = 0   !< 0 if nothing is packed
      integer :: sign, start
      type(scalar), allocatable :: store(:), diagonal(:), row_scales(:), column_scales(:), row_sums(:), column_sums(:)
      type(step), allocatable :: row_steps(:), column_steps(:)
      type(sequence) :: u, w
      logical :: is_pending   !< whether the row steps will finish a row, of this first entry and this weight
      real(dp) :: corner, weight
   end type packed_factor

   interface   ! to two_sided.c
      !> Rows, then columns, in a column of `count` tiles. The sums run up the columns and leftwards along the rows.
      pure subroutine sweep_tiles(count, row_steps, column_steps, column_sums, row_sums, tiles) &
         bind(c, name="ssv_sweep_tiles"//FIELD_TEXT//UNIT_TEXT)
         import :: c_int, dp, step, side
         implicit none (type, external)
         integer(c_int), value, intent(in) :: count
         type(step), intent(in) :: row_steps(side*count), column_steps(side)
         type(scalar), intent(inout) :: column_sums(side), row_sums(side*count), tiles(side, side, count)
      end subroutine sweep_tiles
   end interface

contains

   !> Packs t, if it can then pass `incoming`, and if there is memory for it.
   subroutine pack_factor(f, sign, incoming, t)
      type(packed_factor), intent(inout) :: f
      integer, intent(in) :: sign
      type(rotation), intent(in) :: incoming(:)
      type(scalar), intent(in) :: t(:, :)
      integer :: m, i, j

      m = size(t, 1)
      if (.not. (is_in_range(incoming) .and. abs1(t(m, m)) >= least_scale)) return
      if (.not. allocated(f%store)) call allocate_factor(f, side*((m - 1)/side + 1))
      if (.not. allocated(f%store)) return
      if (sign < 0) then
         if (.not. has_small_inverse(t, f%row_sums(:m))) return
      end if
      do j = 1, m
         do i = 1, j - side, side
            f%store(place(f, i, j):place(f, i, j) + side - 1) = t(i:i + side - 1, j)
         end do
         f%store(place(f, i, j):place(f, i, j) + side - 1) = zero
         f%store(place(f, i, j):place(f, j, j) - 1) = t(i:j - 1, j)
         f%diagonal(j) = t(j, j)
      end do
      do j = m + 1, side*((m - 1)/side + 1)
         call clear_column(f, j)
      end do
      f%order = m
      f%sign = sign
      f%row_scales = one
      f%column_scales = one
      f%column_sums = zero
      f%row_steps = step()
      f%column_steps = step()
      f%is_pending = .false.
   end subroutine pack_factor

   subroutine allocate_factor(f, m)
      type(packed_factor), intent(out) :: f
      integer, intent(in) :: m
      integer :: stat

      allocate (f%diagonal(m), f%row_scales(m), f%column_scales(m), f%row_sums(m), f%column_sums(m), f%row_steps(m), &
                f%column_steps(m), f%u%vector(m), f%u%tails(m), f%w%vector(m), f%w%tails(m), stat=stat)
      if (stat == 0) allocate (f%store(int(m, int64)*(m + side)/2 + side), stat=stat)
      if (stat /= 0) return
      call prefer_huge_pages(f%store, size(f%store, kind=int64))
      f%start = aligned(f%store)
   end subroutine allocate_factor

   !> Where entry (i, j) is stored.
   pure integer(int64) function place(f, i, j)
      type(packed_factor), intent(in) :: f
      integer, intent(in) :: i, j
      integer(int64) :: before
      before = (j - 1)/side
      place = f%start + side**2*(before*(before + 1)/2 + (i - 1)/side) + side*mod(j - 1, side) + mod(i - 1, side)
   end function place

   !> The tiles reach beyond the last column, and must hold zeros there.
   pure subroutine clear_column(f, j)
      type(packed_factor), intent(inout) :: f
      integer, intent(in) :: j
      integer :: i
      do i = 1, j, side
         f%store(place(f, i, j):place(f, i, j) + side - 1) = zero
      end do
      f%column_sums(j) = zero
   end subroutine clear_column

   !> Estimates the norm of the inverse by one solve with a random right-hand side. A rough value will do: it could be
   !> too low by many orders of magnitude before any sigma_j overflows.
   logical function has_small_inverse(t, x)
      type(scalar), intent(in) :: t(:, :)
      type(scalar), intent(out), contiguous :: x(:)
      integer :: j

      has_small_inverse = .false.
      call fill_random(x, size(x, kind=int64))
      do j = size(x), 1, -1
         if (.not. abs1(x(j)) < largest_inverse*abs1(t(j, j))) return
         if (.not. abs1(t(j, j))*largest_inverse > 1) return
         x(:j - 1) = x(:j - 1) - x(j)/t(j, j)*t(:j - 1, j)
      end do
      has_small_inverse = .true.
   end function has_small_inverse

   !> Whether the product of the sines, which is the last entry of the first column, is large enough.
   pure logical function is_in_range(q)
      type(rotation), intent(in) :: q(:)
      real(dp) :: square
      integer :: i

      square = 1
      !$omp simd reduction(*:square)
      do i = 1, size(q)
         square = square*abs2(q(i)%s)
      end do
      is_in_range = square >= least_tail**2
   end function is_in_range

   pure logical function can_pass(f, incoming)
      type(packed_factor), intent(in) :: f
      type(rotation), intent(in), contiguous :: incoming(:)
      real(dp) :: least
      integer :: i

      can_pass = .false.
      if (f%order == 0) return
      least = abs1(f%row_scales(f%order)*f%diagonal(f%order)*f%column_scales(f%order))
      !$omp simd reduction(min:least)
      do i = 1, f%order
         least = min(least, abs1(f%row_scales(i)), abs1(f%column_scales(i)))
      end do
      can_pass = least >= least_scale .and. is_in_range(incoming)
   end function can_pass

   !> Passes a sequence through the factor. `row` receives the row that the previous sequence finished, if any.
   pure subroutine pass_packed(f, incoming, outgoing, row)
      type(packed_factor), intent(inout) :: f
      type(rotation), intent(in), contiguous :: incoming(:)
      type(rotation), intent(out), contiguous :: outgoing(:)
      type(scalar), intent(inout), contiguous :: row(:)
      integer :: m

      m = f%order
      if (f%sign > 0) then
         call expand(incoming, f%u%vector, f%u%tails)
         f%column_steps(:m)%forth = f%u%vector(:m)*f%column_scales(:m)
         f%column_steps(:m - 1)%back = -conj(f%u%vector(:m - 1)*f%column_scales(:m - 1)) &
                                       *(1/(f%u%tails(2:m)*abs2(f%column_scales(:m - 1))))
         call sweep(f, .false., row)
         f%w%vector(:m) = f%row_scales(:m)*(f%row_sums(:m) + f%column_steps(:m)%forth*f%diagonal(:m))
         call contract(f%w%vector(:m), f%w%tails, outgoing)
         call plan_rows(f, incoming, outgoing)
      else
         call expand(incoming, f%w%vector, f%w%tails)
         call sweep(f, .true., row)
         call contract(f%u%vector(:m), f%u%tails, outgoing)
         call plan_rows(f, outgoing, incoming)
      end if
   end subroutine pass_packed

   !> The first column of a sequence, and its tails.
   pure subroutine expand(q, vector, tails)
      type(rotation), intent(in), contiguous :: q(:)
      type(scalar), intent(inout) :: vector(size(q) + 1)
      real(dp), intent(inout) :: tails(size(q) + 1)
      type(scalar) :: sines
      integer :: i

      sines = one
      do i = 1, size(q)
         vector(i) = q(i)%c*sines
         tails(i) = abs2(sines)
         sines = sines*q(i)%s
      end do
      vector(size(q) + 1) = sines
      tails(size(q) + 1) = abs2(sines)
   end subroutine expand

   !> The sequence whose first column is a positive multiple of `vector`, and the tails of that vector.
   pure subroutine contract(vector, tails, q)
      type(scalar), intent(in), contiguous :: vector(:)
      real(dp), intent(inout) :: tails(size(vector))
      type(rotation), intent(out) :: q(size(vector) - 1)
      real(dp) :: total
      integer :: m, i

      m = size(vector)
      total = 0
      do i = m, 1, -1
         total = total + abs2(vector(i))
         tails(i) = total
      end do
      !$omp simd
      do i = 1, m - 1
         q(i)%c = divided(vector(i), sqrt(tails(i)))
         q(i)%s = sqrt(tails(i + 1))/sqrt(tails(i))
      end do
      q(m - 1)%s = divided(vector(m), sqrt(tails(m - 1)))
   end subroutine contract

   !> Applies the row steps and then the column steps, which are found on the way if `solves`. The row sums leave out
   !> the diagonal.
   pure subroutine sweep(f, solves, row)
      type(packed_factor), intent(inout) :: f
      logical, intent(in) :: solves
      type(scalar), intent(inout) :: row(:)
      real(dp) :: tail
      integer :: m, left, used

      m = f%order
      f%row_sums(:side*((m - 1)/side + 1)) = zero
      if (solves) then   ! until they are known: u_j = (w_j - a_j sum_j) / (a_j m_jj b_j) = forth - back sum_j
         f%column_steps(:m)%back = quotient(one, f%diagonal(:m)*f%column_scales(:m))
         f%column_steps(:m)%forth = quotient(f%w%vector(:m), f%row_scales(:m))*f%column_steps(:m)%back
      end if
      tail = 0
      do left = 1 + side*((m - 1)/side), 1, -side
         used = min(side, m - left + 1)
         call sweep_corner(f%store(place(f, left, left):), f%row_steps(left:), f%column_steps(left:), &
                           f%column_sums(left:), f%row_sums(left:), merge(used, 0, solves), f%column_scales(left:), &
                           f%u%vector(left:), tail)
         call sweep_tiles(left/side, f%row_steps, f%column_steps(left:), f%column_sums(left:), f%row_sums, &
                          f%store(place(f, 1, left):))
      end do
      if (.not. f%is_pending) return
      row(1) = f%corner
      row(2:) = f%weight*f%column_sums(:m)*f%column_scales(:m)
   end subroutine sweep

   !> The same on a tile of the diagonal, with `unknowns` entries of u to be found.
   pure subroutine sweep_corner(tile, row_steps, column_steps, column_sums, row_sums, unknowns, scales, u, tail)
      type(scalar), intent(inout) :: tile(side, side), column_sums(side), row_sums(side), u(side)
      type(step), intent(in) :: row_steps(side)
      type(step), intent(inout) :: column_steps(side)
      integer, intent(in) :: unknowns
      type(scalar), intent(in) :: scales(side)
      real(dp), intent(inout) :: tail
      type(scalar) :: x
      integer :: i, j

      !GCC$ unroll 8
      do j = side, 1, -1
         if (j <= unknowns) then
            u(j) = column_steps(j)%forth - column_steps(j)%back*row_sums(j)
            column_steps(j) = step(u(j)*scales(j), zero)
            if (tail > 0) column_steps(j)%back = -conj(u(j)*scales(j))*(1/(tail*abs2(scales(j))))
            tail = tail + abs2(u(j))
         end if
         !GCC$ unroll 8
         do i = j - 1, 1, -1
            x = tile(i, j) + row_steps(i)%back*column_sums(j)
            column_sums(j) = column_sums(j) + row_steps(i)%forth*tile(i, j)
            tile(i, j) = x + column_steps(j)%back*row_sums(i)
            row_sums(i) = row_sums(i) + column_steps(j)%forth*x
         end do
      end do
   end subroutine sweep_corner

   !> After the column steps: the row steps, and the scales and the diagonal that they will leave. From the diagonal
   !> down, column j is now its old self less a multiple of w, which gives the start of its sum. The new diagonal
   !> comes from the determinants, so that zeros stay zero and small entries accurate.
   pure subroutine plan_rows(f, on_columns, on_rows)
      type(packed_factor), intent(inout) :: f
      type(rotation), intent(in), contiguous :: on_columns(:), on_rows(:)
      integer :: j

      !$omp simd
      do j = 1, f%order - 1
         f%row_steps(j)%forth = conj(f%w%vector(j))*f%row_scales(j)
         f%row_steps(j)%back = -conj(f%row_steps(j)%forth)*(1/(f%w%tails(j + 1)*abs2(f%row_scales(j))))
         f%column_sums(j) = f%row_steps(j)%forth*(f%diagonal(j) + f%column_steps(j)%back*f%row_sums(j)) &
                            + f%column_steps(j)%back*f%w%tails(j + 1)
         f%diagonal(j) = divided(f%diagonal(j), abs2(on_columns(j)%s))
         f%row_scales(j) = -on_rows(j)%s*f%row_scales(j)
         f%column_scales(j) = -conj(on_columns(j)%s)*f%column_scales(j)
      end do
      f%weight = 1/sqrt(f%w%tails(1))
      f%corner = sqrt(f%w%tails(1))/sqrt(f%u%tails(1))
      f%is_pending = .true.
      call clear_column(f, f%order)
      f%order = f%order - 1
   end subroutine plan_rows

   !> Writes the triangle back to t, and the row that the last sequence finished to `row`.
   pure subroutine unpack_factor(f, row, t)
      type(packed_factor), intent(inout) :: f
      type(scalar), intent(inout) :: row(:), t(:, :)
      integer :: i, j

      f%column_steps = step()
      call sweep(f, .false., row)
      do j = 1, f%order
         do i = 1, j - 1
            t(i, j) = f%row_scales(i)*f%store(place(f, i, j))*f%column_scales(j)
         end do
         t(j, j) = f%row_scales(j)*f%diagonal(j)*f%column_scales(j)
      end do
      f%order = 0
   end subroutine unpack_factor

end module starsylv_two_sided
