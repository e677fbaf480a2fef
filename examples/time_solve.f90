!> Usage: time_solve N R
!> Solves one of the paper's random triangular T-systems, and prints the time and the relative residual.
program time_solve
   use, intrinsic :: iso_fortran_env, only: int64
   use starsylv, only: dp, solver_status, solve_triangular, periodic_residual
   implicit none (type, external)
   real(dp), allocatable, dimension(:, :, :) :: a, b, c, d, e, x
   type(solver_status) :: status
   integer(int64) :: start, finish, rate
   real(dp) :: residual
   integer :: n, r, j

   n = argument(1)
   r = argument(2)
   allocate (a(n, n, r), b(n, n, r), c(n, n, r), d(n, n, r), e(n, n, r), x(n, n, r))
   call random_init(repeatable=.true., image_distinct=.false.)
   call draw_normal(a)
   call draw_normal(b)
   call draw_normal(c)
   call draw_normal(d)
   call draw_normal(e)
   do j = 1, n
      a(j + 1:, j, :) = 0
      c(j + 1:, j, :) = 0
      b(:j - 1, j, :) = 0
      d(:j - 1, j, :) = 0
      a(j, j, :) = a(j, j, :) + sqrt(real(n, dp))
      b(j, j, :) = b(j, j, :) + sqrt(real(n, dp))
   end do

   call system_clock(start, rate)
   call solve_triangular(a, b, c, d, e, x, status, star="T")
   call system_clock(finish)
   if (.not. status%failed()) call periodic_residual(a, b, c, d, e, x, residual, status, star="T")
   if (status%failed()) error stop trim(status%message)
   print "('n = ', i0, ', r = ', i0, ': time', es9.2, ' s, residual', es9.2)", &
      n, r, real(finish - start, dp)/rate, residual

contains

   integer function argument(position) result(number)
      integer, intent(in) :: position
      character(32) :: word
      integer :: failure

      call get_command_argument(position, word)
      read (word, *, iostat=failure) number
      if (failure /= 0) number = 0
      if (number < 1) stop "usage: time_solve N R, with positive integers"
   end function argument

   !> By the Box-Muller transform.
   subroutine draw_normal(stack)
      real(dp), intent(out) :: stack(:, :, :)
      real(dp), allocatable :: angle(:, :, :)

      allocate (angle, mold=stack)
      call random_number(stack)
      call random_number(angle)
      stack = sqrt(-2*log(1 - stack))*cos(2*acos(-1.0_dp)*angle)
   end subroutine draw_normal

end program time_solve
