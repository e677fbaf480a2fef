!> What a periodic system offers a verdict that doubts its Schur forms: a second opinion, and other Schur forms.
module starsylv_alternatives
   use starsylv_base, only: dp, eps, status_success, status_invalid_argument, status_out_of_memory
   use starsylv_tuning, only: long_period
   use starsylv_context, only: call_context
   use starsylv_grading, only: is_graded, decompose_sorted
   use starsylv_operators, only: inverse, alternatives, second_opinion
   use starsylv_opinion, only: move_afresh, make_opinion, other_grid
   use starsylv_residual, only: linear_system
   use starsylv_equilibration, only: scale_unknowns
   use starsylv_problem, only: problem, schur_engine, dense, as_linear_system
   use starsylv_triangularization, only: by_logarithms, as_given
   use starsylv_periodic_inverse, only: periodic_inverse
   use starsylv_schur_system, only: schur_system, reduce_system, copy_form
   use starsylv_schur_inverse, only: schur_inverse
   implicit none (type, external)
   private
   public :: alternatives_for, reduce_afresh

   integer, parameter :: scaled_unknowns = 1, sorted = 2, unbalanced = 3, unit_free = 4

   type, extends(alternatives) :: periodic_alternatives
      type(problem) :: given
   contains
      procedure :: prepare
   end type periodic_alternatives

   type, extends(schur_engine) :: sorting_engine
      type(call_context) :: context
   contains
      procedure :: decompose
   end type sorting_engine

contains

   !> A long product splits within a few sweeps, so that its Schur form costs no more than a few solves.
   type(periodic_alternatives) function alternatives_for(given) result(others)
      type(problem), intent(in) :: given
      others%count = unit_free
      others%opinion_is_cheap = given%r >= long_period
      others%given = given
      nullify (others%given%engine)
   end function alternatives_for

   subroutine prepare(self, way, first, solver, context, info)
      class(periodic_alternatives), intent(in) :: self
      integer, intent(in) :: way
      class(inverse), intent(in) :: first
      class(inverse), allocatable, intent(out) :: solver
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(schur_inverse), allocatable :: other
      type(sorting_engine), target :: sorting
      type(problem) :: given
      type(linear_system) :: system
      logical :: applies

      allocate (other, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      given = self%given
      applies = .true.
      select type (first)
      class is (periodic_inverse)
         select case (way)
         case (second_opinion)
            call reduce_afresh(given, other, context, info)
            applies = info /= status_invalid_argument   ! an entry has overflowed
            if (.not. applies) info = status_success
         case (scaled_unknowns)
            applies = .false.
            select type (first)
            class is (schur_system)
               if (given%r > 1) call copy_form(first, other, info)
               if (given%r > 1 .and. info == status_success) call scale_unknowns(other%chains%scaling, applies)
            end select
         case (sorted)
            applies = given%form == dense .and. any([graded(given%a), graded(given%b), graded(given%c), &
                                                     graded(given%d)])
            sorting%context = context
            given%engine => sorting
            if (applies) call reduce_system(other, given, context, info)
         case (unbalanced)
            applies = first%chains%balanced
            if (applies) call reduce_system(other, given, context, info, balancing=as_given)
         case default
            applies = given%form == dense .and. .not. first%chains%is_full
            if (applies) call reduce_system(other, given, context, info, balancing=by_logarithms)
         end select
      end select
      other%graded = .true.
      if (.not. applies .or. info /= status_success) return
      if (way == second_opinion) call as_linear_system(given, .false., system, info)
      if (info /= status_success) return
      call move_alloc(other, solver)
      if (way == second_opinion) call make_opinion(system, 1.0_dp, solver)
   end subroutine prepare

   logical function graded(stack)
      type(scalar), intent(in), pointer, contiguous :: stack(:, :, :)
      graded = .false.
      if (associated(stack)) graded = is_graded(stack)
   end function graded

   subroutine decompose(self, t, z, signs, info)
      class(sorting_engine), intent(in) :: self
      type(scalar), intent(inout), contiguous, target :: t(:, :, :)
      type(scalar), intent(out), contiguous, target :: z(:, :, :)
      integer, intent(in), contiguous, target :: signs(:)
      integer, intent(out) :: info
      call decompose_sorted(t, z, signs, self%context, info)
   end subroutine decompose

   !> The Schur forms of the moved system of opinion.inc. Tiny diagonal entries are not taken for zeros, since the two
   !> opinions would then share that error.
   subroutine reduce_afresh(given, form, context, info)
      type(problem), intent(in) :: given
      type(schur_inverse), intent(inout) :: form
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable, target :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :), scalars(:, :)
      type(problem) :: moved
      type(call_context) :: inner

      moved = given
      moved%twin = .false.
      nullify (moved%engine)
      allocate (scalars(2, given%r), stat=info)
      call take_copy(moved%a, a)
      call take_copy(moved%b, b)
      call take_copy(moved%c, c)
      call take_copy(moved%d, d)
      if (info /= 0) info = status_out_of_memory
      block
         type(linear_system) :: system
         if (info == status_success) call as_linear_system(moved, .false., system, info)
         if (info /= status_success) return
         call move_afresh(system)
         scalars(1, :) = system%terms(1::2)%factor/other_grid   ! so that the determinant stays
         scalars(2, :) = -system%terms(2::2)%factor/other_grid
      end block
      moved%scalars => scalars
      moved%twin = given%twin
      inner = context
      inner%negligible = eps**2
      call reduce_system(form, moved, inner, info)

   contains

      subroutine take_copy(stack, copy)
         type(scalar), intent(inout), pointer, contiguous :: stack(:, :, :)
         type(scalar), allocatable, intent(out), target :: copy(:, :, :)
         if (.not. associated(stack) .or. info /= 0) return
         allocate (copy, source=stack, stat=info)
         if (info == 0) stack => copy
      end subroutine take_copy

   end subroutine reduce_afresh

end module starsylv_alternatives
