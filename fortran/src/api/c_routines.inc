!> The functions of starsylv.h, for one field. They give shapes to addresses, and call the public Fortran routines. A
!> null address becomes an absent argument.
module starsylv_c_routines
   use, intrinsic :: iso_c_binding, only: c_int, c_double, c_ptr, c_null_ptr, c_associated, c_f_pointer
   use starsylv_base, only: dp
   use starsylv_scaled, only: scaled
   use starsylv_reports, only: solver_status, reject
   use starsylv_c_status, only: to_c, require, no_check_bit, refine_bit, discrete_bit, no_balancing_bit, dual_bit
   use starsylv_single_solves, only: solve_periodic
   use starsylv_schur_routines, only: periodic_schur, reorder_schur
   use starsylv_gramian_routines, only: lyapunov_factor, periodic_lyapunov_factor
   use starsylv_riccati_finding, only: riccati_options
   use starsylv_riccati_routines, only: solve_stacks
   use starsylv_economic_routines, only: solve_quadratic, solve_kronecker_sylvester, check_power
   implicit none (type, external)
   private
   public :: c_solve_periodic, c_periodic_schur, c_reorder_schur, c_lyapunov_factor, c_periodic_lyapunov_factor
   public :: c_solve_are, c_solve_periodic_are, c_solve_quadratic, c_solve_kronecker_sylvester

   type :: stack
      type(scalar), pointer, contiguous :: v(:, :, :) => null()
   end type stack

contains

   type(stack) function at(address, rows, columns, count)
      type(c_ptr), intent(in) :: address
      integer(c_int), intent(in) :: rows, columns, count
      if (c_associated(address)) call c_f_pointer(address, at%v, [rows, columns, count])
   end function at

   integer(c_int) function c_solve_periodic(m, n, r, a, b, c, d, e, x, star, flags, outcome) result(code) &
      bind(c, name="starsylv_solve_periodic"//C_SUFFIX)
      integer(c_int), value, intent(in) :: m, n, r, star, flags
      type(c_ptr), value, intent(in) :: a, b, c, d, e, x, outcome
      character(4), parameter :: stars(0:3) = ["N   ", "T   ", "conj", "H   "]
      type(solver_status) :: status
      type(stack) :: s(6)

      call require(status, [m, n, r], "ex", [e, x], min(m, n, r) > 0)
      if (star < 0 .or. star > 3) call reject(status, "star is none of the STARSYLV_STAR constants")
      if (.not. status%failed() .and. min(m, n, r) > 0) then
         s = [at(a, m, m, r), at(b, n, n, r), at(c, m, m, r), at(d, n, n, r), at(e, m, n, r), at(x, m, n, r)]
         call solve_periodic(s(1)%v, s(2)%v, s(3)%v, s(4)%v, s(5)%v, s(6)%v, status, trim(stars(star)), &
                             refine=btest(flags, refine_bit), check=.not. btest(flags, no_check_bit))
      end if
      code = to_c(status, outcome)
   end function c_solve_periodic

   integer(c_int) function c_periodic_schur(n, count, f, signs, t, z, eigenvalues, outcome) result(code) &
      bind(c, name="starsylv_periodic_schur"//C_SUFFIX)
      integer(c_int), value, intent(in) :: n, count
      type(c_ptr), value, intent(in) :: f, signs, t, z, eigenvalues, outcome
      integer(c_int), pointer :: exponents(:)
      type(scaled), pointer :: values(:)
      type(solver_status) :: status
      type(stack) :: s(3)

      call require(status, [n, count], "ftz", [f, t, z], n > 0)
      if (.not. status%failed() .and. n > 0) then
         s = [at(f, n, n, count), at(t, n, n, count), at(z, n, n, count)]
         call point_at(signs, count, exponents, eigenvalues, n, values)
         call periodic_schur(s(1)%v, s(2)%v, s(3)%v, status, exponents, values)
      end if
      code = to_c(status, outcome)
   end function c_periodic_schur

   integer(c_int) function c_reorder_schur(n, count, t, z, signs, selected, eigenvalues, outcome) result(code) &
      bind(c, name="starsylv_reorder_schur"//C_SUFFIX)
      integer(c_int), value, intent(in) :: n, count
      type(c_ptr), value, intent(in) :: t, z, signs, selected, eigenvalues, outcome
      integer(c_int), pointer :: exponents(:), chosen(:)
      type(scaled), pointer :: values(:)
      type(solver_status) :: status
      type(stack) :: s(2)

      call require(status, [n, count], "tz", [t, z], n > 0)
      if (n > 0 .and. .not. c_associated(selected)) call reject(status, "selected is NULL")
      if (.not. status%failed() .and. n > 0) then
         s = [at(t, n, n, count), at(z, n, n, count)]
         call point_at(signs, count, exponents, eigenvalues, n, values)
         call c_f_pointer(selected, chosen, [n])
         call reorder_schur(s(1)%v, s(2)%v, chosen /= 0, status, exponents, values)
      end if
      code = to_c(status, outcome)
   end function c_reorder_schur

   subroutine point_at(signs, count, exponents, eigenvalues, n, values)
      type(c_ptr), intent(in) :: signs, eigenvalues
      integer(c_int), intent(in) :: count, n
      integer(c_int), pointer, intent(out) :: exponents(:)
      type(scaled), pointer, intent(out) :: values(:)
      nullify (exponents, values)
      if (c_associated(signs)) call c_f_pointer(signs, exponents, [count])
      if (c_associated(eigenvalues)) call c_f_pointer(eigenvalues, values, [n])
   end subroutine point_at

   !> The one matrix of a stack, or nothing.
   subroutine first_matrix(s, matrix)
      type(stack), intent(in) :: s
      type(scalar), pointer, contiguous, intent(out) :: matrix(:, :)
      nullify (matrix)
      if (associated(s%v)) matrix => s%v(:, :, 1)
   end subroutine first_matrix

   integer(c_int) function c_lyapunov_factor(n, p, a, b, e, l, flags, outcome) result(code) &
      bind(c, name="starsylv_lyapunov_factor"//C_SUFFIX)
      integer(c_int), value, intent(in) :: n, p, flags
      type(c_ptr), value, intent(in) :: a, b, e, l, outcome
      type(scalar), pointer, contiguous :: descriptor(:, :)
      type(solver_status) :: status
      type(stack) :: s(3)

      call require(status, [n, p], "abl", [a, b, l], n > 0)
      if (.not. status%failed() .and. n > 0) then
         s = [at(a, n, n, 1), at(b, n, p, 1), at(l, n, n, 1)]
         call first_matrix(at(e, n, n, 1), descriptor)
         call lyapunov_factor(s(1)%v(:, :, 1), s(2)%v(:, :, 1), s(3)%v(:, :, 1), status, descriptor, &
                              btest(flags, discrete_bit), check=.not. btest(flags, no_check_bit))
      end if
      code = to_c(status, outcome)
   end function c_lyapunov_factor

   integer(c_int) function c_periodic_lyapunov_factor(n, p, r, a, b, l, flags, outcome) result(code) &
      bind(c, name="starsylv_periodic_lyapunov_factor"//C_SUFFIX)
      integer(c_int), value, intent(in) :: n, p, r, flags
      type(c_ptr), value, intent(in) :: a, b, l, outcome
      type(solver_status) :: status
      type(stack) :: s(3)

      call require(status, [n, p, r], "abl", [a, b, l], min(n, r) > 0)
      if (.not. status%failed() .and. min(n, r) > 0) then
         s = [at(a, n, n, r), at(b, n, p, r), at(l, n, n, r)]
         call periodic_lyapunov_factor(s(1)%v, s(2)%v, s(3)%v, status, check=.not. btest(flags, no_check_bit))
      end if
      code = to_c(status, outcome)
   end function c_periodic_lyapunov_factor

   integer(c_int) function c_solve_are(n, m, a, b, q, r, e, s, x, gain, poles, forward_error, flags, outcome) &
      result(code) bind(c, name="starsylv_solve_are"//C_SUFFIX)
      integer(c_int), value, intent(in) :: n, m, flags
      type(c_ptr), value, intent(in) :: a, b, q, r, e, s, x, gain, poles, forward_error, outcome
      code = solve_riccati_at(n, m, 1, a, b, q, r, e, s, x, gain, poles, forward_error, flags, outcome)
   end function c_solve_are

   integer(c_int) function c_solve_periodic_are(n, m, period, a, b, q, r, s, x, gain, poles, forward_error, flags, &
                                                outcome) result(code) &
      bind(c, name="starsylv_solve_periodic_are"//C_SUFFIX)
      integer(c_int), value, intent(in) :: n, m, period, flags
      type(c_ptr), value, intent(in) :: a, b, q, r, s, x, gain, poles, forward_error, outcome
      code = solve_riccati_at(n, m, period, a, b, q, r, c_null_ptr, s, x, gain, poles, forward_error, &
                              ibclr(ibset(flags, discrete_bit), no_balancing_bit), outcome)
   end function c_solve_periodic_are

   integer(c_int) function solve_riccati_at(n, m, period, a, b, q, r, e, s, x, gain, poles, forward_error, flags, &
                                            outcome) result(code)
      integer(c_int), intent(in) :: n, m, period, flags
      type(c_ptr), intent(in) :: a, b, q, r, e, s, x, gain, poles, forward_error, outcome
      integer(c_int), pointer :: unused(:)
      type(scaled), pointer :: values(:)
      real(dp), pointer :: error
      type(riccati_options) :: options
      type(solver_status) :: status
      type(stack) :: w(8)
      integer :: sides(2)

      error => number_at(forward_error)
      call require(status, [n, m, period], "aqx", [a, q, x], min(n, period) > 0)
      call require(status, [m], "br", [b, r], min(n, m, period) > 0)
      if (associated(error) .and. .not. status%failed()) error = 0
      if (.not. status%failed() .and. min(n, period) > 0) then
         options = riccati_options(btest(flags, discrete_bit), .not. btest(flags, no_balancing_bit), &
                                   dual=btest(flags, dual_bit))
         sides = merge([m, n], [n, m], options%dual)
         w = [at(a, n, n, period), at(merge(b, a, m > 0), sides(1), sides(2), period), at(q, n, n, period), &
              at(merge(r, a, m > 0), m, m, period), at(x, n, n, period), at(e, n, n, period), at(s, n, m, period), &
              at(gain, sides(2), sides(1), period)]
         call point_at(c_null_ptr, 0, unused, poles, n, values)
         call solve_stacks(options, w(1)%v, w(2)%v, w(3)%v, w(4)%v, w(5)%v, status, w(6)%v, w(7)%v, w(8)%v, values, &
                           error, check=.not. btest(flags, no_check_bit))
      end if
      code = to_c(status, outcome)
   end function solve_riccati_at

   integer(c_int) function c_solve_quadratic(n, lead, current, lag, threshold, p, eigenvalues, forward_error, flags, &
                                             outcome) result(code) bind(c, name="starsylv_solve_quadratic"//C_SUFFIX)
      integer(c_int), value, intent(in) :: n, flags
      real(c_double), value, intent(in) :: threshold
      type(c_ptr), value, intent(in) :: lead, current, lag, p, eigenvalues, forward_error, outcome
      integer(c_int), pointer :: unused(:)
      type(scaled), pointer :: values(:)
      real(dp), pointer :: error
      type(solver_status) :: status
      type(stack) :: s(4)

      error => number_at(forward_error)
      call require(status, [n], "p", [p], n > 0)
      if (n > 0 .and. .not. (c_associated(lead) .and. c_associated(current) .and. c_associated(lag))) then
         call reject(status, "lead, current or lag is NULL")
      end if
      if (associated(error) .and. .not. status%failed()) error = 0
      if (.not. status%failed() .and. n > 0) then
         s = [at(lead, n, n, 1), at(current, n, n, 1), at(lag, n, n, 1), at(p, n, n, 1)]
         call point_at(c_null_ptr, 0, unused, eigenvalues, 2*n, values)
         call solve_quadratic(s(1)%v(:, :, 1), s(2)%v(:, :, 1), s(3)%v(:, :, 1), s(4)%v(:, :, 1), status, threshold, &
                              values, error, check=.not. btest(flags, no_check_bit))
      end if
      code = to_c(status, outcome)
   end function c_solve_quadratic

   integer(c_int) function c_solve_kronecker_sylvester(n, m, order, a, b, c, d, x, flags, outcome) result(code) &
      bind(c, name="starsylv_solve_kronecker_sylvester"//C_SUFFIX)
      integer(c_int), value, intent(in) :: n, m, order, flags
      type(c_ptr), value, intent(in) :: a, b, c, d, x, outcome
      type(solver_status) :: status
      type(stack) :: s(5)

      call require(status, [n, m], "abcdx", [a, b, c, d, x], min(n, m) > 0)
      call check_power(status, n, m, order)
      if (.not. status%failed() .and. min(n, m) > 0) then
         s = [at(a, n, n, 1), at(b, n, n, 1), at(c, m, m, 1), at(d, n, m**order, 1), at(x, n, m**order, 1)]
         call solve_kronecker_sylvester(s(1)%v(:, :, 1), s(2)%v(:, :, 1), s(3)%v(:, :, 1), s(4)%v(:, :, 1), &
                                        s(5)%v(:, :, 1), status, order, refine=btest(flags, refine_bit), &
                                        check=.not. btest(flags, no_check_bit))
      end if
      code = to_c(status, outcome)
   end function c_solve_kronecker_sylvester

   function number_at(address) result(number)
      type(c_ptr), intent(in) :: address
      real(dp), pointer :: number
      number => null()
      if (c_associated(address)) call c_f_pointer(address, number)
   end function number_at

end module starsylv_c_routines
