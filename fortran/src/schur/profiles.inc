!> Whether the product A B of two factors can stand for them, without harm to the eigenvalues.
!>
!> Let the singular values a_i and b_j be scaled to a mean square of 1. In the bases of the singular vectors, an error
!> E in A B is dA B + A dB for changes of size |E_ij| / sqrt(a_i^2 + b_j^2). So it grows only as far as both factors
!> have small singular values. The smallest eigenvalues feel the most of it: their errors grow by about the
!> condition number of A B over the sum of those of A and B.
module starsylv_profiles
   use starsylv_base, only: dp, int64
   use starsylv_scalar, only: abs1, abs2, fill_random, one
   implicit none (type, external)
   private
   public :: profile, profile_of, may_merge, is_faithful, root_mean_square

   !> The limit on the root mean square of the first growth. Gaussian factors have 3 to 4.
   real(dp), parameter :: largest_growth = 10
   !> The limit on the second, in units of sqrt(n). Gaussian factors have about 1.
   real(dp), parameter :: largest_loss = 4
   !> The limit on the inverse of A B, over that for unrelated factors. Where weak directions meet, as in a model that
   !> varies slowly, separate factors give better eigenvalues than their condition numbers promise.
   real(dp), parameter :: largest_meeting = 3
   !> A factor with a larger inverse stays as it is, so that zero and infinite eigenvalues show as such.
   real(dp), parameter :: largest_inverse = 2.0_dp**24
   integer, parameter :: bins = 24, probes = 8

   !> What random probes show of a triangular factor T, scaled as above.
   type :: profile
      real(dp) :: scale = 0   !< the root mean square of the singular values; 0 if the factor may not be merged
      real(dp) :: counts(0:bins) = 0, sums(0:bins) = 0   !< of stand-ins for 1 / a_i^2, by their binary exponents
      type(scalar), allocatable :: solutions(:, :)       !< T^-1 times each probe, in a row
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

      n = size(t, 1)
      allocate (x(probes, n), made%solutions(probes, n), stat=stat)
      if (stat /= 0) return
      call fill_random(x, size(x, kind=int64))
      made%solutions = x
      scale = root_mean_square(t)
      if (.not. solved(t, scale, made%solutions, transposed=.false.)) return
      if (sum([(abs1(t(j, j)) - abs1(t(n + 1 - j, n + 1 - j)), j=1, n/2)]) < 0) then
         x = made%solutions
      else if (.not. solved(t, scale, x, transposed=.true.)) then
         return
      end if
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

   !> The second test, for factors that passed the first. Errors will be relative to the product, which is large if
   !> large singular values meet.
   logical function is_faithful(product, a, b, right)
      type(scalar), intent(in), contiguous :: product(:, :), right(:, :)   !< A B and B
      type(profile), intent(in) :: a, b
      type(scalar), allocatable :: x(:, :)
      real(dp) :: excess
      integer :: stat

      is_faithful = .false.
      excess = root_mean_square(product)/(a%scale*b%scale)
      if (excess*growth(a, b) > largest_growth) return
      allocate (x, source=a%solutions, stat=stat)
      if (stat /= 0) return
      if (.not. solved(right, b%scale, x, transposed=.false.)) return
      associate (of_a => size_of(a%solutions), of_b => size_of(b%solutions), of_product => size_of(x))
         is_faithful = excess*of_product <= largest_loss*sqrt(real(size(x, 2), dp))*(of_a + of_b) .and. &
                       of_product <= largest_meeting*of_a*of_b
      end associate

   contains

      !> The root mean square of an inverse's singular values.
      pure real(dp) function size_of(solutions)
         type(scalar), intent(in) :: solutions(:, :)
         size_of = sqrt(sum(abs2(solutions))/size(solutions))
      end function size_of

   end function is_faithful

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

   !> Of the singular values.
   pure real(dp) function root_mean_square(a) result(total)
      type(scalar), intent(in), contiguous :: a(:, :)
      integer :: i, j

      total = 0
      do j = 1, size(a, 2)
         !$omp simd reduction(+:total)
         do i = 1, size(a, 1)
            total = total + abs2(a(i, j))
         end do
      end do
      total = sqrt(total/size(a, 1))
   end function root_mean_square

end module starsylv_profiles
