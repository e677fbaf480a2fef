!> The status that every public routine returns, and the wording of its message.
module starsylv_reports
   use starsylv_base, only: dp, star_none, star_transpose, star_adjoint, star_conjugate, max_order, max_period, &
      status_success, status_ill_conditioned, status_singular, status_invalid_argument, status_no_convergence, &
      status_overflow, status_out_of_memory, status_swap_refused, status_cancelled, status_unstable, cause_none, &
      cause_unreachable, cause_boundary, cause_singular_weight, cause_unstable, cause_undecided
   use starsylv_scaled, only: scaled, to_complex, is_zero
   use starsylv_verdict, only: verdict, doubt, certain_digits, warning_error
   use starsylv_riccati_finding, only: riccati_finding, named_states, q_not_hermitian, r_not_hermitian, e_singular, &
      r_singular
   implicit none (type, external)
   private
   public :: solver_status, report, doubt_report, riccati_report, reject, check_shape, check_sizes, parse_star
   public :: text, number

   type :: solver_status
      integer :: code = status_success
      character(320) :: message = ""
      integer :: cause = cause_none   !< for status_unstable, and for a Riccati solution with a pole on the boundary
   contains
      !> True unless the results are valid. They are for an ill-conditioned system.
      procedure :: failed
   end type solver_status

contains

   elemental logical function failed(status)
      class(solver_status), intent(in) :: status
      failed = status%code > status_ill_conditioned
   end function failed

   !> Records an invalid argument, unless an earlier one is on record.
   pure subroutine reject(status, message)
      type(solver_status), intent(inout) :: status
      character(*), intent(in) :: message
      if (.not. status%failed()) status = solver_status(status_invalid_argument, message)
   end subroutine reject

   pure subroutine check_shape(status, name, found, expected)
      type(solver_status), intent(inout) :: status
      character(*), intent(in) :: name
      integer, intent(in) :: found(:), expected(:)
      character(160) :: message

      if (all(found == expected)) return
      write (message, "(a, ' has shape (', *(i0, :, ', '))") name, found
      write (message(len_trim(message) + 1:), "('), expected (', *(i0, :, ', '))") expected
      call reject(status, trim(message)//")")
   end subroutine check_shape

   pure subroutine check_sizes(status, m, n, r, star)
      type(solver_status), intent(inout) :: status
      integer, intent(in) :: m, n, r, star

      if (max(m, n) > max_order .or. r > max_period) then
         call reject(status, "the order is limited to "//trim(text(max_order))//" by the BLAS integers, and "// &
                     "the period to "//trim(text(max_period)))
      else if (m /= n .and. (star == star_transpose .or. star == star_adjoint)) then
         call reject(status, "star T or H needs square unknowns, but they are "//trim(text(m))//" x "//text(n))
      end if
   end subroutine check_sizes

   pure subroutine parse_star(status, code, star)
      type(solver_status), intent(inout) :: status
      integer, intent(out) :: code
      character(*), intent(in), optional :: star

      code = star_none
      if (.not. present(star)) return
      select case (star)
      case ("N", "")
         code = star_none
      case ("T")
         code = star_transpose
      case ("H")
         code = star_adjoint
      case ("conj")
         code = star_conjugate
      case default
         call reject(status, "star is '"//trim(star)//"', expected 'N', 'T', 'H' or 'conj'")
      end select
   end subroutine parse_star

   !> The status for an outcome of the solver, or of the Schur routines if there is no finding.
   pure type(solver_status) function report(info, finding, star) result(status)
      integer, intent(in) :: info
      type(verdict), intent(in), optional :: finding
      integer, intent(in), optional :: star
      character(*), parameter :: undecided = ", or else beyond the methods of this library"

      status%code = info
      select case (info)
      case (status_ill_conditioned)
         status%message = "the system is ill-conditioned, and only about "// &
                          trim(text(certain_digits(finding%error)))//" digit(s) of the solution are certain"
         if (finding%i > 0 .and. present(star)) then
            status%message = trim(status%message)//" (rcond "//trim(rounded(finding%rcond))//"): "// &
                             nearest_pair(finding, star)
         end if
      case (status_singular)
         status%message = "the system is singular to working precision"
         if (.not. (finding%has_witness .or. finding%is_inconsistent)) status%message = trim(status%message)//undecided
         status%message = trim(status%message)//trim(culprits(finding))//" (rcond "//trim(rounded(finding%rcond))
         if (finding%is_inconsistent) then
            status%message = trim(status%message)//"; a zero pivot meets a nonzero right-hand side):"
         else
            status%message = trim(status%message)//"; a call without the check skips this verdict):"
         end if
         status%message = trim(status%message)//" "//nearest_pair(finding, star)
      case (status_unstable)
         status%cause = merge(cause_unstable, cause_undecided, finding%has_witness)
         status%message = "the system is unstable, or within rounding of it"
         if (.not. finding%has_witness) status%message = trim(status%message)//undecided
         status%message = trim(status%message)//": it has the eigenvalue "//number(finding%lambda)
         if (finding%has_witness .and. finding%lambda%denominator == 0) then
            status%message = "E is singular, so the pencil (A, E) has the eigenvalue "//number(finding%lambda)
         end if
      case (status_cancelled)
         status%message = "the progress routine cancelled the call"
      case (status_no_convergence)
         status%message = "the periodic QZ iteration did not converge"
      case (status_overflow)
         status%message = "the result is outside the floating-point range"
      case (status_out_of_memory)
         status%message = "not enough memory for the workspace"
      case (status_swap_refused)
         status%message = "two eigenvalues are too close to be swapped stably, or the product is singular; "// &
                          "the form is valid but partly reordered"
      case default
         status%message = ""
      end select
   end function report

   !> The status for the eigenvalues of a product.
   pure type(solver_status) function doubt_report(info, left) result(status)
      integer, intent(in) :: info
      type(doubt), intent(in) :: left
      if (info /= status_ill_conditioned) then
         status = report(info)
      else
         status = solver_status(info, trim(text(left%count))//" eigenvalue(s), from "//trim(number(left%smallest))// &
                                " to "//trim(number(left%largest))//" by modulus, may have lost their digits")
      end if
   end function doubt_report

   pure type(solver_status) function riccati_report(info, finding, dual) result(status)
      integer, intent(in) :: info
      type(riccati_finding), intent(in) :: finding
      logical, intent(in) :: dual
      character(*), parameter :: none = "there is no stabilizing solution"
      character(100) :: states

      status = solver_status(info, "", finding%cause)
      if (info == status_unstable) then
         select case (finding%cause)
         case (cause_unreachable)
            write (states, "(*(i0, :, ', '))") finding%states(:min(finding%state_count, named_states))
            if (finding%state_count > named_states) states = trim(states)//", ..."
            status%message = none//": "//trim(merge("C cannot see  ", "B cannot reach", dual))// &
                             " the mode with the eigenvalue "//trim(number(finding%value))//", in the state(s) "//states
         case (cause_boundary)
            status%message = none//": the pencil has an eigenvalue on the boundary, "//number(finding%value)
         case (cause_singular_weight)
            status%message = none//": "//merge("R + C X C^H", "R + B^H X B", dual)//" is singular to working precision"
         case default
            status%message = none//", or else it is beyond the methods of this library"
         end select
      else if (info == status_ill_conditioned .and. finding%cause == cause_boundary) then
         status%message = "this is the maximal solution, but it leaves a pole on the boundary of stability, at "// &
                          number(finding%value)
         if (finding%error > warning_error) then
            status%message = trim(status%message)//", and only about "//trim(text(certain_digits(finding%error)))// &
                             " digit(s) are certain"
         end if
      else if (info == status_invalid_argument .and. any(finding%fault == [q_not_hermitian, r_not_hermitian])) then
         status%message = merge("Q", "R", finding%fault == q_not_hermitian)//"(:, :, "//trim(text(finding%step))// &
                          ") is not Hermitian"
      else if (info == status_invalid_argument .and. any(finding%fault == [e_singular, r_singular])) then
         status%message = merge("E", "R", finding%fault == e_singular)//" is singular to working precision"
      else if (info /= status_success) then
         status = report(info, verdict(error=finding%error))
      end if
   end function riccati_report

   pure character(9) function rounded(x)
      real(dp), intent(in) :: x
      write (rounded, "(es9.2)") x
      rounded = adjustl(rounded)
   end function rounded

   pure character(120) function culprits(finding) result(words)
      type(verdict), intent(in) :: finding
      character(4), parameter :: names = "ABCD"
      integer :: i

      words = ""
      do i = 1, count(finding%culprits(1, :) > 0)
         associate (which => finding%culprits(1, i))
            words = trim(words)//merge(", as ", " and ", i == 1)//names(which:which)//"(:, :, "// &
                    trim(text(finding%culprits(2, i)))//")"
         end associate
      end do
      if (words /= "") words = trim(words)//" are singular"
      if (finding%is_multiple .and. words == "") words = ", as an eigenvalue is nearly multiple"
   end function culprits

   pure character(220) function nearest_pair(finding, star) result(reason)
      type(verdict), intent(in) :: finding
      integer, intent(in) :: star
      character(:), allocatable :: pair

      pair = trim(number(finding%lambda))//" and "//trim(number(finding%mu))
      if (index(pair, "0/0") > 0) then
         reason = "a formal product is irregular, with an eigenvalue 0/0"
      else if (star == star_none .or. star == star_conjugate) then
         reason = "the nearest eigenvalues of the left and the right formal product are "//pair
      else if (finding%i /= finding%j) then
         reason = "the eigenvalues "//pair//" of the formal product are the nearest to being reciprocal"
         if (star == star_adjoint) reason = trim(reason)//" conjugates"
      else if (star == star_transpose) then
         reason = "the eigenvalue of the formal product nearest to 1 is "//number(finding%lambda)
      else
         reason = "the eigenvalue of the formal product nearest to the unit circle is "//number(finding%lambda)
      end if
   end function nearest_pair

   pure character(60) function number(x)
      type(scaled), intent(in) :: x
      if (x%denominator == 0) then
         number = merge("0/0     ", "infinity", is_zero(x))
      else if (abs(x%exponent) > 1000) then
         write (number, "('(', g0.6, ', ', g0.6, ') * 2**', i0)") x%mantissa, x%exponent
      else if (x%mantissa%im == 0) then
         write (number, "(g0.6)") real(to_complex(x), dp)
      else
         write (number, "('(', g0.6, ', ', g0.6, ')')") to_complex(x)
      end if
   end function number

   pure character(12) function text(i)
      integer, intent(in) :: i
      write (text, "(i0)") i
   end function text

end module starsylv_reports
