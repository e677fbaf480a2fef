!> Back substitution for S Y + weight T Y (L x ... x L) = E, with a Kronecker power of a lower triangular L and a
!> pencil (S, T) in Schur form.
!>
!> The power is block triangular, and its diagonal blocks are multiples of the next lower power. So the equation
!> recurses on its order (Kamenik), down to the usual back substitution. Each level also returns its image T Y (L x ...
!> x L), from which the level above forms its updates by matrix products.
module starsylv_power_substitution
   use starsylv_base, only: dp, star_none, status_success, status_out_of_memory, status_cancelled
   use starsylv_context, only: call_context, interrupted, part_of
   use starsylv_scalar, only: one
   use starsylv_system, only: triangular_system, allocate_system
   use starsylv_adjoint, only: substitute
   use starsylv_dense, only: multiply
   implicit none (type, external)
   private
   public :: substitute_power

contains

   !> Overwrites E with Y. Only for the order 1 may L have 2 x 2 blocks.
   subroutine substitute_power(pencil, lower, order, weight, y, context, info)
      type(scalar), intent(in), contiguous, target :: pencil(:, :, :), lower(:, :, :)
      integer, intent(in) :: order
      real(dp), intent(in) :: weight
      type(scalar), intent(inout) :: y(*)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(triangular_system) :: system
      integer :: i

      call allocate_system(system, size(pencil, 1), size(lower, 1), 1, star_none, info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      system%a%v => pencil
      system%b%v => lower
      system%c%v => pencil
      system%d%v => lower
      system%a%slot(1) = 1
      system%c%slot(1) = 2
      system%d%slot(1) = 1
      system%alpha(1) = one
      system%row_pair(:system%m - 1) = [(pencil(i + 1, i, 1) /= 0, i=1, system%m - 1)]
      system%column_pair(:system%n - 1) = [(lower(i, i + 1, 1) /= 0, i=1, system%n - 1)]
      call solve_level(system, order, system%m*system%n**(order - 1), weight*one, y, context, info)
   end subroutine substitute_power

   !> A column of y is the unknown of the next lower order.
   recursive subroutine solve_level(system, order, length, weight, y, context, info, image)
      type(triangular_system), intent(inout) :: system
      integer, intent(in) :: order, length
      type(scalar), intent(in) :: weight
      type(scalar), intent(inout) :: y(length, system%n, 1)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), intent(out), optional :: image(length, system%n)
      type(scalar), allocatable :: images(:, :)

      allocate (images(length, system%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      if (order == 1) then
         system%gamma(1) = -weight
         call substitute(system, y, .false., context, info)
         if (present(image)) call multiply(context, system%c%v(:, :, 2), y(:, :, 1), images)
      else
         call solve_columns(1, system%n)
      end if
      if (present(image) .and. info == status_success) call multiply(context, images, system%d%v(:, :, 1), image)

   contains

      recursive subroutine solve_columns(first, last)
         integer, intent(in) :: first, last
         type(call_context) :: part
         integer :: middle

         if (first == last) then
            part = part_of(context, 1 - real(last, dp)/system%n, 1 - real(last - 1, dp)/system%n)
            call solve_level(system, order - 1, length/system%n, weight*system%d%v(last, last, 1), y(:, last, 1), &
                             part, info, images(:, last))
            if (interrupted(part, 1.0_dp)) info = status_cancelled
            return
         end if
         middle = (first + last)/2
         call solve_columns(middle + 1, last)
         if (info /= status_success) return
         call multiply(context, images(:, middle + 1:last), system%d%v(middle + 1:last, first:middle, 1), &
                       y(:, first:middle, 1), add=-weight)
         call solve_columns(first, middle)
      end subroutine solve_columns

   end subroutine solve_level

end module starsylv_power_substitution
