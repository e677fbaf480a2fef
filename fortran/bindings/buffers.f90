!> Gives shape and meaning to the flat buffers and the integers that come from Python.
module starsylv_buffers
   use, intrinsic :: iso_c_binding, only: c_int, c_int64_t, c_ptr, c_loc, c_f_pointer
   use starsylv_base, only: dp, int64, status_cancelled, status_out_of_memory
   use starsylv_observer, only: observer
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict, doubt, demands
   use starsylv_tuning, only: tuning
   implicit none (type, external)
   private
   public :: dp, int64, scaled, verdict, demands, call_context, status_out_of_memory, python_observer
   public :: stack, pairs, numbers, address, call_python, to_context, to_demands, to_report, to_doubt_report

   !> The bits of `flags`, after those of `demands`.
   integer, parameter, public :: adjoint_bit = 3, imaginary_bit = 4, unique_bit = 5
   !> `watch` is one of these, or the address of a Python function of the phase and the millionths done.
   integer(int64), parameter :: unwatched = 0, signals_only = 1

   type, extends(observer) :: python_observer
      integer(int64) :: function = 0
   contains
      procedure :: notify
   end type python_observer

   interface
      integer(c_int) function call_function(function, words) bind(c, name="starsylv_call_python")
         import :: c_int, c_int64_t
         implicit none (type, external)
         integer(c_int64_t), value, intent(in) :: function
         integer(c_int64_t), intent(in) :: words(4)
      end function call_function
   end interface

   interface stack
      module procedure real_stack, complex_stack
   end interface stack
   interface pairs
      module procedure real_pairs, complex_pairs
   end interface pairs

contains

   function real_stack(first, m, n, r) result(a)
      real(dp), intent(in), target :: first
      integer, intent(in) :: m, n, r
      real(dp), pointer, contiguous :: a(:, :, :)
      call c_f_pointer(c_loc(first), a, [m, n, r])
   end function real_stack

   function complex_stack(first, m, n, r) result(a)
      complex(dp), intent(in), target :: first
      integer, intent(in) :: m, n, r
      complex(dp), pointer, contiguous :: a(:, :, :)
      call c_f_pointer(c_loc(first), a, [m, n, r])
   end function complex_stack

   function real_pairs(first, r) result(a)
      real(dp), intent(in), target :: first
      integer, intent(in) :: r
      real(dp), pointer, contiguous :: a(:, :)
      call c_f_pointer(c_loc(first), a, [2, r])
   end function real_pairs

   function complex_pairs(first, r) result(a)
      complex(dp), intent(in), target :: first
      integer, intent(in) :: r
      complex(dp), pointer, contiguous :: a(:, :)
      call c_f_pointer(c_loc(first), a, [2, r])
   end function complex_pairs

   !> Scaled numbers, which Python reads as records of four 8-byte words.
   function numbers(first, count) result(values)
      real(dp), intent(in), target :: first
      integer, intent(in) :: count
      type(scaled), pointer, contiguous :: values(:)
      call c_f_pointer(c_loc(first), values, [count])
   end function numbers

   elemental integer(int64) function address(place)
      type(c_ptr), intent(in) :: place
      address = transfer(place, address)
   end function address

   !> The status that a Python function returns. An exception cancels the call.
   integer function call_python(function, words) result(info)
      integer(int64), intent(in) :: function, words(4)
      info = call_function(function, words)
      if (info < 0) info = status_cancelled
   end function call_python

   logical function notify(self, phase, fraction) result(cancel)
      class(python_observer), intent(inout) :: self
      integer, intent(in) :: phase
      real(dp), intent(in) :: fraction
      cancel = call_python(self%function, int([phase, nint(1.0e6_dp*fraction), 0, 0], int64)) /= 0
   end function notify

   type(call_context) function to_context(b, watch, listener) result(context)
      integer, intent(in) :: b(10)
      integer(int64), intent(in) :: watch
      type(python_observer), intent(inout), target :: listener

      context%blocks = tuning(crossover=b(1), panel=b(2), bulges=b(3), window=b(4), tile=b(5), leaf=b(6), isa=b(7), &
                              stalls=b(8), team=b(9), wide_work=b(10))
      if (watch == unwatched) return
      listener%follows_phases = watch /= signals_only
      if (watch /= signals_only) listener%function = watch
      call listener%start()
      context%watch => listener
   end function to_context

   pure type(demands) function to_demands(flags)
      integer, intent(in) :: flags
      to_demands = demands(check=btest(flags, 0), refine=btest(flags, 1), estimate=btest(flags, 2))
   end function to_demands

   pure function to_report(finding) result(report)
      type(verdict), intent(in) :: finding
      real(dp) :: report(24)
      report(:5) = [finding%rcond, finding%error, finding%gap, real(finding%i, dp), real(finding%j, dp)]
      report(6:13) = transfer([finding%lambda, finding%mu], report, 8)
      report(14:21) = reshape(finding%culprits, [8])
      report(22:) = merge(1, 0, [finding%has_witness, finding%is_inconsistent, finding%is_multiple])
   end function to_report

   pure function to_doubt_report(left) result(report)
      type(doubt), intent(in) :: left
      real(dp) :: report(9)
      report = [real(left%count, dp), transfer([left%smallest, left%largest], report, 8)]
   end function to_doubt_report

end module starsylv_buffers
