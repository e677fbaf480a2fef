!> What a periodic system offers a verdict that doubts its Schur forms: a second opinion, and other Schur forms.
module starsylv_alternatives
   use starsylv_base, only: dp, int64, eps, status_success, status_invalid_argument, status_out_of_memory
   use starsylv_tuning, only: long_period
   use starsylv_context, only: call_context
   use starsylv_scalar, only: abs1, fill_random
   use starsylv_norms, only: whole, is_scalar_matrix
   use starsylv_grading, only: is_graded, decompose_sorted
   use starsylv_operators, only: inverse, alternatives
   use starsylv_equilibration, only: scale_unknowns
   use starsylv_problem, only: problem, schur_engine, dense
   use starsylv_triangularization, only: by_logarithms, as_given
   use starsylv_schur_system, only: reduce_system
   use starsylv_schur_inverse, only: schur_inverse
   implicit none (type, external)
   private
   public :: periodic_alternatives, alternatives_for

   integer, parameter :: second_opinion = 0, scaled_unknowns = 1, sorted = 2, unbalanced = 3, unit_free = 4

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
      logical :: applies

      allocate (other, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      given = self%given
      applies = .true.
      select type (first)
      type is (schur_inverse)
         select case (way)
         case (second_opinion)
            call reduce_afresh(given, other, context, info)
            applies = info /= status_invalid_argument   ! an entry has overflowed
            if (.not. applies) info = status_success
         case (scaled_unknowns)
            applies = given%r > 1
            if (applies) other%form = first%form
            if (applies) call scale_unknowns(other%form%chains%scaling, applies)
         case (sorted)
            applies = given%form == dense .and. any([graded(given%a), graded(given%b), graded(given%c), &
                                                     graded(given%d)])
            sorting%context = context
            given%engine => sorting
            if (applies) call reduce_system(other%form, given, context, info)
         case (unbalanced)
            applies = first%form%chains%balanced
            if (applies) call reduce_system(other%form, given, context, info, balancing=as_given)
         case default
            applies = given%form == dense .and. .not. first%form%chains%is_full
            if (applies) call reduce_system(other%form, given, context, info, balancing=by_logarithms)
         end select
      end select
      other%form%graded = .true.
      if (applies .and. info == status_success) call move_alloc(other, solver)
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

   !> With X_k = U Y_k U for a random diagonal U, the system for the Y_k has the coefficients U^-1 A U and U B U^-1, and
   !> the same determinant. Rounding alone would not do: it leaves an undamped oscillator undamped, errors and all.
   !>
   !> The two opinions must share no error. What cancels is left as a few units in the last place, so each coefficient
   !> is moved to another grid, by a factor that its scalar undoes. And tiny diagonal entries are not taken for zeros.
   subroutine reduce_afresh(given, opinion, context, info)
      type(problem), intent(in) :: given
      type(schur_inverse), intent(inout) :: opinion
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable, target :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :), scalars(:, :), random(:)
      type(problem) :: moved
      type(call_context) :: inner

      allocate (random(max(given%m, given%n)), opinion%units(max(given%m, given%n)), scalars(2, given%r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call fill_random(random, size(random, kind=int64), 1)
      opinion%units(:) = 2*fraction(abs1(random))
      scalars(:, :) = 1
      if (associated(given%scalars)) scalars(:, :) = given%scalars
      moved = given
      moved%scalars => scalars
      call move(moved%a, a, 1, .true.)
      call move(moved%b, b, 1, .false.)
      call move(moved%c, c, 2, .true.)
      call move(moved%d, d, 2, .false.)
      inner = context
      inner%negligible = eps**2
      if (info == status_success) call reduce_system(opinion%form, moved, inner, info)

   contains

      subroutine move(stack, copy, term, on_left)
         type(scalar), intent(inout), pointer, contiguous :: stack(:, :, :)
         type(scalar), allocatable, intent(out), target :: copy(:, :, :)
         integer, intent(in) :: term
         logical, intent(in) :: on_left
         real(dp) :: grid
         integer :: j, k

         if (.not. associated(stack) .or. info /= status_success) return
         allocate (copy, source=stack, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         associate (u => opinion%units(:size(stack, 1)))
            do k = 1, size(stack, 3)
               if (.not. is_scalar_matrix(stack(:, :, k), whole)) then
                  do j = 1, size(stack, 2)
                     if (on_left) copy(:, j, k) = copy(:, j, k)*(u(j)/u)
                     if (.not. on_left) copy(:, j, k) = copy(:, j, k)*(u/u(j))
                  end do
               end if
               grid = (1 + modulo(k*0.5097553324933854_dp, 1.0_dp))/2   ! far from simple fractions
               copy(:, :, k) = nudged(grid*copy(:, :, k))
               scalars(term, k) = scalars(term, k)/grid
            end do
         end associate
         stack => copy
      end subroutine move

   end subroutine reduce_afresh

   !> x (1 +- eps). The sign is random, but follows from the modulus, so that A and A^H stay adjoints of each other.
   elemental function nudged(x)
      type(scalar), intent(in) :: x
      type(scalar) :: nudged
      nudged = x*(1 + merge(eps, -eps, btest(transfer(abs1(x)*0.7853981633974483_dp, 0_int64), 3)))
   end function nudged

end module starsylv_alternatives
