!> Whether the product A B of two triangular factors can stand for them in a backward stable algorithm.
!>
!> Let the singular values a_i and b_j be scaled to a mean square of 1. In the bases of the singular vectors, an error
!> E in A B is dA B + A dB for changes of size |E_ij| / sqrt(a_i^2 + b_j^2). So it grows only as far as both factors
!> have small singular values.
module starsylv_profiles
   use starsylv_base, only: dp, int64
   use starsylv_scalar, only: abs1, abs2, fill_random, one
   implicit none (type, external)
   private
   public :: profile, profile_of, may_merge, stands_for, root_mean_square

   !> The limit on the root mean square of that growth. Gaussian factors have 3 to 4.
   real(dp), parameter :: largest_growth = 10
   !> The limit on the inverse of A B, over that for unrelated factors. Where small singular values meet, as in a model
   !> that varies slowly, the growth falls on a few eigenvalues.
   real(dp), parameter :: largest_meeting = 3
   !> A factor with a larger inverse stays as it is, so that zero and infinite eigenvalues show as such.
   real(dp), parameter :: largest_inverse = 2.0_dp**24
   integer, parameter :: bins = 24, probes = 8

   !> What random probes show of a factor T.
   type :: profile
      real(dp) :: scale = 0   !< the root mean square of the singular values; 0 if the factor may not be merged
      real(dp) :: counts(0:bins) = 0, sums(0:bins) = 0   !< of stand-ins for 1 / a_i^2, by their binary exponents
   end type profile

contains

   !> The squared norms of the columns of T^-1 are averages of its squared singular values, and so are those of the
   !> rows. The growth is concave in these, so averages can only overstate it. The columns come closer if the diagonal
   !> of T falls, as after a QR factorization, and the rows if it rises.
   type(profile) function profile_of(t) result(made)
      type(scalar), intent(in), contiguous :: t(:, :)
      type(scalar), allocatable :: x(:, :)
      real(dp) :: scale, square
      integer :: n, j, bin, stat
      logical :: falls

      n = size(t, 1)
      allocate (x(probes, n), stat=stat)
      if (stat /= 0) return
      call fill_random(x, size(x, kind=int64))
      scale = root_mean_square(t)
      falls = sum([(abs1(t(j, j)) - abs1(t(n + 1 - j, n + 1 - j)), j=1, n/2)]) >= 0
      if (.not. solved(t, scale, x, transposed=falls)) return
      do j = 1, n
         square = sum(abs2(x(:, j)))/probes
         bin = max(0, min(bins, exponent(square)))
         made%counts(bin) = made%counts(bin) + 1
         made%sums(bin) = made%sums(bin) + square
      end do
      made%scale = scale
   end function profile_of

   !> The first test, which needs no product.
   pure logical function may_merge(a, b)
      type(profile), intent(in) :: a, b
      may_merge = min(a%scale, b%scale) > 0
      if (may_merge) may_merge = growth(a, b) <= largest_growth
   end function may_merge

   !> The second. Errors are relative to the product, which is large if large singular values meet.
   pure logical function stands_for(product, a, b)
      type(profile), intent(in) :: product, a, b
      real(dp) :: excess

      excess = product%scale/(a%scale*b%scale)
      stands_for = excess > 0 .and. excess*growth(a, b) <= largest_growth .and. &
                   inverse_scale(product) <= largest_meeting*excess*inverse_scale(a)*inverse_scale(b)
   end function stands_for

   !> The root mean square of 1 / a_i.
   pure real(dp) function inverse_scale(a)
      type(profile), intent(in) :: a
      inverse_scale = sqrt(sum(a%sums)/max(1.0_dp, sum(a%counts)))
   end function inverse_scale

   !> The root mean square of 1 / sqrt(a_i^2 + b_j^2).
   pure real(dp) function growth(a, b)
      type(profile), intent(in) :: a, b
      real(dp) :: others(0:bins)
      integer :: i

      others = b%counts/max(b%sums, epsilon(growth))
      growth = 0
      do i = 0, bins
         if (a%sums(i) > 0) growth = growth + a%counts(i)*sum(b%counts/(a%counts(i)/a%sums(i) + others))
      end do
      growth = sqrt(growth)/sum(a%counts)
   end function growth

   !> Solves with t / scale, or with its transpose, for each row of x. It gives up on a solution that is too large.
   logical function solved(t, scale, x, transposed)
      type(scalar), intent(in), contiguous :: t(:, :)
      real(dp), intent(in) :: scale
      type(scalar), intent(inout) :: x(probes, size(t, 1))
      logical, intent(in) :: transposed
      integer :: step, j

      solved = .false.
      x = scale*x
      do step = 1, size(t, 1)
         j = merge(step, size(t, 1) + 1 - step, transposed)
         if (transposed) call gather(j - 1, t(:, j), x(:, :j - 1), x(:, j))
         if (.not. max(scale, maxval(abs1(x(:, j)))) < largest_inverse*abs1(t(j, j))) return
         x(:, j) = x(:, j)*(one/t(j, j))
         if (.not. transposed) call scatter(j - 1, t(:, j), x(:, j), x(:, :j - 1))
      end do
      solved = .true.
   end function solved

   !> line <- line - x column
   pure subroutine gather(m, column, x, line)
      integer, intent(in) :: m
      type(scalar), intent(in) :: column(m), x(probes, m)
      type(scalar), intent(inout) :: line(probes)
      integer :: i, l
      do i = 1, m
         !$omp simd
         do l = 1, probes
            line(l) = line(l) - x(l, i)*column(i)
         end do
      end do
   end subroutine gather

   !> x <- x - line column^T
   pure subroutine scatter(m, column, line, x)
      integer, intent(in) :: m
      type(scalar), intent(in) :: column(m), line(probes)
      type(scalar), intent(inout) :: x(probes, m)
      integer :: i, l
      do i = 1, m
         !$omp simd
         do l = 1, probes
            x(l, i) = x(l, i) - line(l)*column(i)
         end do
      end do
   end subroutine scatter

   !> Of the singular values of a triangle.
   pure real(dp) function root_mean_square(a) result(total)
      type(scalar), intent(in), contiguous :: a(:, :)
      integer :: i, j

      total = 0
      do j = 1, size(a, 2)
         !$omp simd reduction(+:total)
         do i = 1, j
            total = total + abs2(a(i, j))
         end do
      end do
      total = sqrt(total/size(a, 1))
   end function root_mean_square

end module starsylv_profiles
