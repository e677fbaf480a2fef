!> Checks of the public routines' arguments. Each records the first fault in `status`.
!>
!> No optional array of a public routine is `contiguous`: gfortran would try to pack one that a caller passes on while
!> it is absent. `hold` copies what is not contiguous instead.
module starsylv_arguments
   use, intrinsic :: ieee_arithmetic, only: ieee_value, ieee_quiet_nan
   use, intrinsic :: iso_c_binding, only: c_loc, c_f_pointer, c_intptr_t
   use starsylv_base, only: dp, int64, star_none, status_out_of_memory
   use starsylv_scaled, only: scaled
   use starsylv_reports, only: solver_status, report, reject, check_shape, check_sizes, parse_star, text
   use starsylv_scalar, only: is_complex, peak
   use starsylv_own_driver, only: quasi_factor, problem, dense
   implicit none (type, external)
   private
   public :: held_stack, hold, describe, describe_product, check_entries, check_finite, check_schur_form, not_a_number

   !> An input, as the solvers need it.
   type :: held_stack
      type(scalar), pointer, contiguous :: v(:, :, :) => null()   !< the input itself, or `copy`
      type(scalar), allocatable :: copy(:, :, :)
   end type held_stack

contains

   !> Copies an input of rank 2 to 4 if it is not contiguous, or shares memory with the `output`. A matrix becomes a
   !> stack of one, and the stacks of a batch are laid end to end.
   subroutine hold(input, held, status, output)
      type(scalar), intent(in), target :: input(..)
      type(held_stack), intent(out), target :: held
      type(solver_status), intent(inout) :: status
      type(scalar), intent(in), target, optional :: output(..)
      integer :: extents(4), failure, i
      logical :: is_usable

      extents = 1
      extents(:rank(input)) = shape(input)
      is_usable = is_contiguous(input) .and. all(extents > 0)
      if (is_usable .and. present(output)) is_usable = .not. overlap(input, output)
      if (is_usable) then
         call c_f_pointer(c_loc(input), held%v, [extents(:2), extents(3)*extents(4)])
         return
      end if
      allocate (held%copy(extents(1), extents(2), extents(3)*extents(4)), stat=failure)
      if (failure /= 0) then
         if (.not. status%failed()) status = report(status_out_of_memory)
         allocate (held%copy(0, 0, 0))
      else if (all(extents > 0)) then
         select rank (input)
         rank (2)
            held%copy(:, :, 1) = input
         rank (3)
            held%copy(:, :, :) = input
         rank (4)
            do i = 1, extents(4)
               held%copy(:, :, (i - 1)*extents(3) + 1:i*extents(3)) = input(:, :, :, i)
            end do
         end select
      end if
      held%v => held%copy
   end subroutine hold

   !> For contiguous arrays.
   logical function overlap(a, b)
      type(scalar), intent(in), target :: a(..), b(..)
      integer(c_intptr_t) :: distance

      overlap = .false.
      if (size(b, kind=int64) == 0) return
      distance = (transfer(c_loc(b), distance) - transfer(c_loc(a), distance))/(storage_size(a)/8)
      overlap = distance < size(a, kind=int64) .and. -distance < size(b, kind=int64)
   end function overlap

   real(dp) function not_a_number()
      not_a_number = ieee_value(1.0_dp, ieee_quiet_nan)
   end function not_a_number

   !> The view of a system whose unknowns have the given sizes. It lasts as long as `held`.
   subroutine describe(sizes, form, given, held, status, star, a, b, c, d, output)
      integer, intent(in) :: sizes(3), form
      type(problem), intent(out) :: given
      type(held_stack), intent(out), target :: held(4)
      type(solver_status), intent(inout) :: status
      character(*), intent(in), optional :: star
      type(scalar), intent(in), target, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :), output(:, :, :)

      given = problem(m=sizes(1), n=sizes(2), r=sizes(3), form=form)
      call parse_star(status, given%star, star)
      call check_sizes(status, given%m, given%n, given%r, given%star)
      if (present(a)) call attach("A", a, sizes(1), held(1), given%a)
      if (present(b)) call attach("B", b, sizes(2), held(2), given%b)
      if (present(c)) call attach("C", c, sizes(1), held(3), given%c)
      if (present(d)) call attach("D", d, sizes(2), held(4), given%d)

   contains

      subroutine attach(name, stack, order, own, view)
         character(*), intent(in) :: name
         type(scalar), intent(in), target :: stack(:, :, :)
         integer, intent(in) :: order
         type(held_stack), intent(out), target :: own
         type(scalar), pointer, contiguous, intent(out) :: view(:, :, :)
         call check_shape(status, name, shape(stack), [order, order, sizes(3)])
         if (present(output)) call hold(stack, own, status, output)
         if (.not. present(output)) call hold(stack, own, status)
         view => own%v
      end subroutine attach

   end subroutine describe

   !> The signs s of a product, which default to +1.
   subroutine describe_product(name, f, s, status, signs, eigenvalues)
      character(*), intent(in) :: name
      type(scalar), intent(in) :: f(:, :, :)
      integer, allocatable, intent(out) :: s(:)
      type(solver_status), intent(inout) :: status
      integer, intent(in), optional :: signs(:)
      type(scaled), intent(in), optional :: eigenvalues(:)
      integer :: failure, wrong

      call check_shape(status, name, shape(f), [size(f, 1), size(f, 1), max(1, size(f, 3))])
      call check_sizes(status, size(f, 1), size(f, 1), size(f, 3), star_none)
      if (present(eigenvalues)) call check_shape(status, "eigenvalues", shape(eigenvalues), [size(f, 1)])
      if (present(signs)) call check_shape(status, "signs", shape(signs), [size(f, 3)])
      if (status%failed()) return
      allocate (s(size(f, 3)), source=1, stat=failure)
      if (failure /= 0) then
         status = report(status_out_of_memory)
      else if (present(signs)) then
         s(:) = signs
         wrong = findloc(abs(s) /= 1, .true., 1)
         if (wrong > 0) call reject(status, "signs("//trim(text(wrong))//") is not +1 or -1")
      end if
   end subroutine describe_product

   subroutine check_schur_form(status, t, z, signs)
      type(solver_status), intent(inout) :: status
      type(scalar), intent(in) :: t(:, :, :), z(:, :, :)
      integer, allocatable, intent(in) :: signs(:)
      logical :: starts_block
      integer :: j, k

      call check_shape(status, "Z", shape(z), shape(t))
      if (.not. status%failed()) call check_finite(status, "T", t, dense)
      if (status%failed()) return
      do k = 1, size(t, 3)
         starts_block = .false.
         do j = 1, size(t, 1) - 1
            starts_block = .not. (starts_block .or. is_complex) .and. k == quasi_factor(signs) .and. t(j + 1, j, k) /= 0
            if (all(t(j + merge(2, 1, starts_block):, j, k) == 0)) cycle
            call reject(status, "T is not in periodic Schur form: see factor "//text(k))
         end do
      end do
   end subroutine check_schur_form

   subroutine check_entries(status, given)
      type(solver_status), intent(inout) :: status
      type(problem), intent(in) :: given
      if (associated(given%a)) call check_finite(status, "A", given%a, given%form)
      if (associated(given%b)) call check_finite(status, "B", given%b, given%form)
      if (associated(given%c)) call check_finite(status, "C", given%c, given%form)
      if (associated(given%d)) call check_finite(status, "D", given%d, given%form)
   end subroutine check_entries

   subroutine check_finite(status, name, stack, form)
      type(solver_status), intent(inout) :: status
      character(*), intent(in) :: name
      type(scalar), intent(in) :: stack(:, :, :)
      integer, intent(in) :: form
      integer :: j, k, top, bottom

      do k = 1, size(stack, 3)
         do j = 1, size(stack, 2)
            top = 1
            bottom = size(stack, 1)
            if (form /= dense .and. scan(name, "BD") > 0) top = j
            if (form /= dense .and. scan(name, "AC") > 0) bottom = j
            if (peak(stack(top:bottom, j:j, k)) <= huge(1.0_dp)) cycle
            call reject(status, name//"(:, :, "//trim(text(k))//") has a NaN or an infinity in column "//text(j))
            return
         end do
      end do
   end subroutine check_finite

end module starsylv_arguments
