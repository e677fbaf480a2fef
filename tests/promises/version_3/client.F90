!> A program written against the third release. It must build and pass for good, so it is never edited.
!> It calls what that release added, with every argument by position, and again by keyword.
program client
   use starsylv, only: dp, solver_status, scaled_number, to_complex, lyapunov_factor, periodic_lyapunov_factor, &
      solve_continuous_are, solve_discrete_are, solve_periodic_are, status_success, status_unstable
   implicit none (type, external)
   type(scalar), dimension(1, 1) :: one, x, gain
   type(scalar), dimension(1, 1, 2) :: ones, xs, gains
   type(solver_status) :: status
   type(scaled_number) :: poles(1)
   real(dp) :: error

   one = 1
   ones = 1
   status = solver_status(status_success, "")
   call solve_continuous_are(2*one, one, 0*one, one, x, status, one, 0*one, .true., gain, poles, error, .true., listen)
   call require(is_near(x(1, 1), 4.0_dp) .and. is_near(gain(1, 1), 4.0_dp) .and. error < 1.0e-12_dp)
   call solve_continuous_are(a=2*one, b=one, q=0*one, r=one, x=x, status=status, e=one, s=0*one, balanced=.false., &
                             gain=gain, poles=poles, forward_error=error, check=.false., progress=listen)
   call require(is_near(x(1, 1), 4.0_dp) .and. abs(to_complex(poles(1)) + 2) < 1.0e-13_dp)

   call solve_discrete_are(2*one, one, 0*one, one, x, status, one, 0*one, .true., gain, poles, error, .true., listen)
   call require(is_near(x(1, 1), 3.0_dp) .and. is_near(gain(1, 1), 1.5_dp))
   call solve_discrete_are(a=2*one, b=one, q=0*one, r=one, x=x, status=status, e=one, s=0*one, balanced=.false., &
                           gain=gain, poles=poles, forward_error=error, check=.false., progress=listen)
   call require(is_near(x(1, 1), 3.0_dp))
   call solve_discrete_are(2*one, 0*one, one, one, x, status)
   if (status%code /= status_unstable .or. .not. status%failed() .or. status%message == "") error stop "no refusal"

   call solve_periodic_are(2*ones, ones, 0*ones, ones, xs, status, 0*ones, gains, poles, error, .true., listen)
   call require(all(is_near(xs, 3.0_dp)) .and. all(is_near(gains, 1.5_dp)))
   call solve_periodic_are(a=2*ones, b=ones, q=0*ones, r=ones, x=xs, status=status, s=0*ones, gain=gains, poles=poles, &
                           forward_error=error, check=.false., progress=listen)
   call require(all(is_near(xs, 3.0_dp)))

   call lyapunov_factor(-one/2, one, x, status, one, .false., listen, .true.)
   call require(is_near(x(1, 1), 1.0_dp))
   call lyapunov_factor(-one/2, one, x, status, check=.false.)
   call require(is_near(x(1, 1), 1.0_dp))
   call periodic_lyapunov_factor(0*ones, ones, xs, status, listen, .true.)
   call require(all(is_near(xs, 1.0_dp)))
   call periodic_lyapunov_factor(0*ones, ones, xs, status, check=.false.)
   call require(all(is_near(xs, 1.0_dp)))
   print "(a)", "passed"

contains

   subroutine listen(phase, fraction, cancel)
      character(*), intent(in) :: phase
      real(dp), intent(in) :: fraction
      logical, intent(inout) :: cancel
      cancel = len(phase) == 0 .or. fraction > 1
   end subroutine listen

   elemental logical function is_near(found, expected)
      type(scalar), intent(in) :: found
      real(dp), intent(in) :: expected
      is_near = abs(found - expected) < 1.0e-13_dp
   end function is_near

   subroutine require(holds)
      logical, intent(in) :: holds
      if (.not. holds .or. status%code /= status_success) error stop trim(status%message)
   end subroutine require

end program client
