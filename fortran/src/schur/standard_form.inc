!> The algorithms want a first factor with sign +1 and norms near 1. This module brings any product to that
!> form and back: it scales by powers of two and turns the cycle, or reverses it if all factors are inverted.
module starsylv_standard_form
   use starsylv_base, only: dp, status_success, status_overflow, status_out_of_memory
   use starsylv_scalar, only: largest, scale_by
   implicit none (type, external)
   private
   public :: standard_form, standardize, restore, quasi_factor

   !> A product in the form that the algorithms want.
   type :: standard_form
      integer, allocatable :: signs(:), powers(:)
      integer :: lead = 1
      logical :: reversed = .false.
   end type standard_form

contains

   !> The factor that holds the subdiagonal: the first with sign +1, or the last if there is none.
   pure integer function quasi_factor(signs)
      integer, intent(in) :: signs(:)
      quasi_factor = findloc(signs, 1, 1)
      if (quasi_factor == 0) quasi_factor = size(signs)
   end function quasi_factor

   subroutine standardize(t, signs, form, info, z)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(standard_form), intent(out) :: form
      integer, intent(out) :: info
      type(scalar), intent(inout), contiguous, optional :: z(:, :, :)
      integer :: count, k

      count = size(signs)
      allocate (form%signs(count), form%powers(count), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      form%lead = quasi_factor(signs)
      form%reversed = signs(form%lead) < 0
      do k = 1, count
         form%powers(k) = exponent(largest(t(:, :, k)))
         call scale_by(t(:, :, k), -form%powers(k))
         form%signs(k) = signs(modulo(k + form%lead - 2, count) + 1)
      end do
      if (form%reversed) form%signs = 1
      call turn(t, form, form%lead - 1, 1)
      if (present(z)) call turn(z, form, form%lead - 1, 2)
   end subroutine standardize

   subroutine restore(t, z, form, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      type(standard_form), intent(in) :: form
      integer, intent(inout) :: info
      integer :: k

      call turn(t, form, size(t, 3) - form%lead + 1, 1)
      call turn(z, form, size(t, 3) - form%lead + 1, 2)
      do k = 1, size(t, 3)
         call scale_by(t(:, :, k), form%powers(k))
         if (form%powers(k) > 1000 .and. info == status_success) then
            if (largest(t(:, :, k)) > huge(1.0_dp)) info = status_overflow
         end if
      end do
   end subroutine restore

   !> Moves the first `shift` matrices to the back, in place. A reversed form reverses those from `first` on.
   pure subroutine turn(a, form, shift, first)
      type(scalar), intent(inout), contiguous :: a(:, :, :)
      type(standard_form), intent(in) :: form
      integer, intent(in) :: shift, first

      if (form%reversed) then
         call reverse(a(:, :, first:))
      else if (form%lead > 1) then
         call reverse(a(:, :, :shift))
         call reverse(a(:, :, shift + 1:))
         call reverse(a)
      end if
   end subroutine turn

   pure subroutine reverse(a)
      type(scalar), intent(inout), contiguous :: a(:, :, :)
      type(scalar) :: held
      integer :: i, j, k
      do k = 1, size(a, 3)/2
         do j = 1, size(a, 2)
            do i = 1, size(a, 1)
               held = a(i, j, k)
               a(i, j, k) = a(i, j, size(a, 3) + 1 - k)
               a(i, j, size(a, 3) + 1 - k) = held
            end do
         end do
      end do
   end subroutine reverse

end module starsylv_standard_form
