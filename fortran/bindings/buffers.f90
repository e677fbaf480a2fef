!> Gives shape to the flat buffers that come from Python. A null result stands for an absent argument.
module starsylv_buffers
   use, intrinsic :: iso_c_binding, only: c_loc, c_f_pointer
   use starsylv_base, only: dp, int64, tuning, status_out_of_memory
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict
   implicit none (type, external)
   private
   public :: dp, int64, scaled, verdict, status_out_of_memory, stack, pairs, numbers, to_tuning, to_report

   interface stack
      module procedure real_stack, complex_stack
   end interface stack
   interface pairs
      module procedure real_pairs, complex_pairs
   end interface pairs

contains

   function real_stack(first, m, n, r, given) result(a)
      real(dp), intent(in), target :: first
      integer, intent(in) :: m, n, r
      logical, intent(in), optional :: given
      real(dp), pointer, contiguous :: a(:, :, :)
      call c_f_pointer(c_loc(first), a, [m, n, r])
      if (present(given)) then
         if (.not. given) nullify (a)
      end if
   end function real_stack

   function complex_stack(first, m, n, r, given) result(a)
      complex(dp), intent(in), target :: first
      integer, intent(in) :: m, n, r
      logical, intent(in), optional :: given
      complex(dp), pointer, contiguous :: a(:, :, :)
      call c_f_pointer(c_loc(first), a, [m, n, r])
      if (present(given)) then
         if (.not. given) nullify (a)
      end if
   end function complex_stack

   function real_pairs(first, r, given) result(a)
      real(dp), intent(in), target :: first
      integer, intent(in) :: r
      logical, intent(in) :: given
      real(dp), pointer, contiguous :: a(:, :)
      call c_f_pointer(c_loc(first), a, [2, r])
      if (.not. given) nullify (a)
   end function real_pairs

   function complex_pairs(first, r, given) result(a)
      complex(dp), intent(in), target :: first
      integer, intent(in) :: r
      logical, intent(in) :: given
      complex(dp), pointer, contiguous :: a(:, :)
      call c_f_pointer(c_loc(first), a, [2, r])
      if (.not. given) nullify (a)
   end function complex_pairs

   !> Scaled numbers, which Python reads as records of four 8-byte words.
   function numbers(first, count) result(values)
      real(dp), intent(in), target :: first
      integer, intent(in) :: count
      type(scaled), pointer, contiguous :: values(:)
      call c_f_pointer(c_loc(first), values, [count])
   end function numbers

   pure type(tuning) function to_tuning(b)
      integer, intent(in) :: b(7)
      to_tuning = tuning(crossover=b(1), panel=b(2), bulges=b(3), window=b(4), tile=b(5), leaf=b(6), isa=b(7))
   end function to_tuning

   pure function to_report(finding) result(report)
      type(verdict), intent(in) :: finding
      real(dp) :: report(12)
      report(:4) = [finding%rcond, finding%gap, real(finding%i, dp), real(finding%j, dp)]
      report(5:) = transfer([finding%lambda, finding%mu], report, 8)
   end function to_report

end module starsylv_buffers
