!> The public routines on formal products, for one field: Schur forms, eigenvalues and eigenvectors.
module starsylv_schur_routines
   use starsylv_base, only: dp, status_success, status_invalid_argument, status_swap_refused, allocation_status, &
      status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled
   use starsylv_reports, only: solver_status, report, doubt_report, check_shape
   use starsylv_verdict, only: doubt
   use starsylv_single_solves, only: to_demands
   use starsylv_calls, only: progress_callback, call_frame, enter, leave
   use starsylv_complex_form, only: to_complex_form
   use starsylv_eigenvectors, only: find_eigenvectors
   use starsylv_arguments, only: describe_product, check_finite, check_schur_form
   use starsylv_own_driver, only: schur_eigenvalues, quasi_factor, reorder, dense
   use starsylv_graded_form, only: decompose_graded
   use starsylv_product_eigenvalues, only: product_eigenvalues
   implicit none (type, external)
   private
   public :: periodic_schur, reorder_schur, periodic_eigvals, periodic_eigenvectors

   interface periodic_schur
      module procedure find_schur_form
   end interface periodic_schur
   interface reorder_schur
      module procedure reorder_schur_form
   end interface reorder_schur
   interface periodic_eigvals
      module procedure find_eigenvalues
   end interface periodic_eigvals
   interface periodic_eigenvectors
      module procedure find_vectors
   end interface periodic_eigenvectors

contains

   !> The periodic Schur form T, with bases Z, of the product of the F(:, :, k)**signs(k); signs default to +1.
   subroutine find_schur_form(f, t, z, status, signs, eigenvalues, progress, check, refine)
      type(scalar), intent(in) :: f(:, :, :)
      type(scalar), intent(out), contiguous :: t(:, :, :), z(:, :, :)
      type(solver_status), intent(out) :: status
      integer, intent(in), optional :: signs(:)
      type(scaled), intent(out), optional :: eigenvalues(:)
      procedure(progress_callback), optional :: progress
      logical, intent(in), optional :: check, refine
      type(doubt) :: left
      type(call_frame), target :: frame
      type(call_context) :: context
      integer, allocatable :: s(:)
      integer :: info

      call enter(frame, context, progress)
      call check_shape(status, "T", shape(t), shape(f))
      call describe_product("F", f, s, status, signs, eigenvalues)
      call check_shape(status, "Z", shape(z), shape(f))
      if (.not. status%failed()) then
         t = f
         call decompose_graded(t, z, s, to_demands(check, refine), context, left, info)
         if (info == status_invalid_argument) call check_finite(status, "F", f, dense)
         if (info /= status_invalid_argument) status = doubt_report(info, left)
         if (present(eigenvalues) .and. .not. status%failed()) then
            call schur_eigenvalues(t, s, quasi_factor(s), eigenvalues)
         end if
      end if
      call leave(frame, status)
   end subroutine find_schur_form

   !> Moves the selected eigenvalues of a periodic Schur form to the front, in place.
   subroutine reorder_schur_form(t, z, selected, status, signs, eigenvalues, progress)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      logical, intent(in), contiguous :: selected(:)
      type(solver_status), intent(out) :: status
      integer, intent(in), optional :: signs(:)
      type(scaled), intent(out), optional :: eigenvalues(:)
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      integer, allocatable :: s(:)
      integer :: info

      call enter(frame, context, progress)
      call check_shape(status, "selected", shape(selected), [size(t, 1)])
      call describe_product("T", t, s, status, signs, eigenvalues)
      call check_schur_form(status, t, z, s)
      if (.not. status%failed()) then
         call reorder(t, z, s, selected, context, info)
         status = report(info)
         if (present(eigenvalues) .and. any(info == [status_success, status_swap_refused])) then
            call schur_eigenvalues(t, s, quasi_factor(s), eigenvalues)
         end if
      end if
      call leave(frame, status)
   end subroutine reorder_schur_form

   !> The eigenvalues alone, after balancing.
   subroutine find_eigenvalues(f, eigenvalues, status, signs, progress, check, refine)
      type(scalar), intent(in) :: f(:, :, :)
      type(scaled), intent(out) :: eigenvalues(:)
      type(solver_status), intent(out) :: status
      integer, intent(in), optional :: signs(:)
      procedure(progress_callback), optional :: progress
      logical, intent(in), optional :: check, refine
      type(doubt) :: left
      type(call_frame), target :: frame
      type(call_context) :: context
      integer, allocatable :: s(:)
      integer :: info
      type(scalar), allocatable :: t(:, :, :)

      call enter(frame, context, progress)
      call describe_product("F", f, s, status, signs, eigenvalues)
      if (.not. status%failed()) then
         allocate (t, source=f, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info == status_success) call product_eigenvalues(t, s, eigenvalues, context, info, to_demands(check, &
            refine), left)
         if (info == status_invalid_argument) call check_finite(status, "F", f, dense)
         if (info /= status_invalid_argument) status = doubt_report(info, left)
      end if
      call leave(frame, status)
   end subroutine find_eigenvalues

   !> v(:, l, k) is the unit eigenvector, at the point k of the period, of the l-th selected eigenvalue of a form.
   subroutine find_vectors(t, z, v, status, signs, selected, progress)
      type(scalar), intent(in) :: t(:, :, :), z(:, :, :)
      complex(dp), intent(out), contiguous :: v(:, :, :)
      type(solver_status), intent(out) :: status
      integer, intent(in), optional :: signs(:)
      logical, intent(in), optional :: selected(:)
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      integer, allocatable :: s(:)
      integer :: info
      complex(dp), allocatable :: complex_t(:, :, :), complex_z(:, :, :)
      logical, allocatable :: chosen(:)

      call enter(frame, context, progress)
      allocate (chosen(size(t, 1)), source=.true., stat=info)
      status = report(allocation_status(info))
      if (present(selected)) call check_shape(status, "selected", shape(selected), [size(t, 1)])
      call describe_product("T", t, s, status, signs)
      call check_schur_form(status, t, z, s)
      if (.not. status%failed()) then
         if (present(selected)) chosen(:) = selected
         call check_shape(status, "V", shape(v), [size(t, 1), count(chosen), size(t, 3)])
      end if
      if (.not. status%failed()) then
         call to_complex_form(t, z, s, complex_t, complex_z, info)
         if (info == status_success) call find_eigenvectors(complex_t, complex_z, s, chosen, v, context, info)
         status = report(info)
      end if
      call leave(frame, status)
   end subroutine find_vectors

end module starsylv_schur_routines
