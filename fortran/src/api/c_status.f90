!> What the functions of starsylv.h share: their flags, and the status as C sees it.
module starsylv_c_status
   use, intrinsic :: iso_c_binding, only: c_int, c_char, c_ptr, c_null_char, c_associated, c_f_pointer
   use starsylv_reports, only: solver_status, reject
   implicit none (type, external)
   private
   public :: to_c, require

   integer, parameter, public :: no_check_bit = 0, refine_bit = 1, discrete_bit = 2, no_balancing_bit = 3, dual_bit = 4

   type, bind(c) :: c_status
      integer(c_int) :: code
      character(kind=c_char) :: message(508)
      integer(c_int) :: cause
   end type c_status

contains

   !> Refuses a negative size, and if there `is_work`, a null address. Each array is named by one letter.
   subroutine require(status, sizes, names, addresses, is_work)
      type(solver_status), intent(inout) :: status
      integer(c_int), intent(in) :: sizes(:)
      character(*), intent(in) :: names
      type(c_ptr), intent(in) :: addresses(:)
      logical, intent(in) :: is_work
      integer :: i

      if (any(sizes < 0)) call reject(status, "a size is negative")
      do i = 1, size(addresses)
         if (is_work .and. .not. c_associated(addresses(i))) call reject(status, names(i:i)//" is NULL")
      end do
   end subroutine require

   !> The code. The whole status goes to `address`, unless that is null.
   integer(c_int) function to_c(status, address) result(code)
      type(solver_status), intent(in) :: status
      type(c_ptr), intent(in) :: address
      type(c_status), pointer :: outcome
      integer :: i

      code = status%code
      if (.not. c_associated(address)) return
      call c_f_pointer(address, outcome)
      outcome%code = code
      outcome%cause = status%cause
      outcome%message = c_null_char
      do i = 1, len_trim(status%message)
         outcome%message(i) = status%message(i:i)
      end do
   end function to_c

end module starsylv_c_status
