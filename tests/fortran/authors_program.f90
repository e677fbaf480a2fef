!> A program as it is written for the authors' code: no module, a plus sign, and rubbish in the unused triangles.
program authors_program
   use, intrinsic :: iso_fortran_env, only: dp => real64
   implicit none (type, external)
   external :: starsylv_solve_tsylvester

   call solve_and_check(1, 1)
   call solve_and_check(7, 1)
   call solve_and_check(7, 2)
   call solve_and_check(70, 3)
   call solve_and_check(6, 100)
   print "(a)", "passed"

contains

   subroutine solve_and_check(n, r)
      integer, intent(in) :: n, r
      real(dp), allocatable :: m(:, :, :, :), e(:, :, :), x(:, :, :), next(:, :)
      integer :: j, k

      allocate (m(n, n, r, 4), e(n, n, r), x(n, n, r))
      call random_init(repeatable=.true., image_distinct=.false.)
      call random_number(m)
      call random_number(e)
      do j = 1, n
         m(j, j, :, 1:2) = m(j, j, :, 1:2) + n
      end do
      call starsylv_solve_tsylvester(m(:, :, :, 1), m(:, :, :, 2), m(:, :, :, 3), m(:, :, :, 4), e, x, n, r)
      do j = 1, n
         m(j + 1:, j, :, 1:3:2) = 0
         m(:j - 1, j, :, 2:4:2) = 0
      end do
      do k = 1, r
         next = merge(transpose(x(:, :, 1)), x(:, :, min(k + 1, r)), k == r)
         e(:, :, k) = e(:, :, k) - matmul(m(:, :, k, 1), matmul(x(:, :, k), m(:, :, k, 2))) &
                      - matmul(m(:, :, k, 3), matmul(next, m(:, :, k, 4)))
      end do
      if (.not. all(abs(e) < 20*epsilon(e))) error stop "large residual"
   end subroutine solve_and_check

end program authors_program
