!> A second opinion: the same system in other units and rounded afresh, solved by the same method.
!>
!> With X = U Y U for a random diagonal U, the system for the Y has the coefficients U^-1 A U and U B U^-1, and the same
!> determinant. Rounding alone would not do: it leaves an undamped oscillator undamped, errors and all.
module starsylv_opinion
   use, intrinsic :: iso_c_binding, only: c_associated, c_f_pointer
   use starsylv_base, only: dp, int64, eps, status_success
   use starsylv_context, only: call_context
   use starsylv_scalar, only: abs1, fill_random
   use starsylv_operators, only: layout, scaled_vector, inverse, pivots, member, load_vector
   use starsylv_terms, only: coefficient, term_list, matrix_of
   use starsylv_rounding, only: nudged
   implicit none (type, external)
   private
   public :: move_afresh, make_opinion

   !> A cubic irrational, so that no small power of it is near a simple fraction.
   real(dp), parameter, public :: other_grid = 0.7548776662466927_dp

   type, extends(inverse) :: opinion
      class(inverse), allocatable :: moved   !< of the moved system
      type(layout) :: unknowns, equations
      real(dp), allocatable :: units(:)
      real(dp) :: factor = 1
   contains
      procedure :: apply, determinant
   end type opinion

contains

   !> The diagonal of U, for the longest side in the system.
   function random_units(system) result(units)
      class(term_list), intent(in) :: system
      real(dp), allocatable :: units(:)
      type(scalar), allocatable :: random(:)

      associate (x => system%unknowns, e => system%equations)
         allocate (random(max(1, maxval(x%rows), maxval(x%columns), maxval(e%rows), maxval(e%columns))))
      end associate
      call fill_random(random, size(random, kind=int64), 1)
      units = 2*fraction(abs1(random))
   end function random_units

   !> Overwrites a system, and the coefficients that it refers to, with `other_grid` times the moved one.
   !>
   !> The two opinions must share no error. A pivot that cancels is left as a few units in the last place of its terms,
   !> and could come out the same twice if those kept their sizes. So every number is multiplied by an irrational one.
   subroutine move_afresh(system)
      class(term_list), intent(inout) :: system
      real(dp), parameter :: nudges(0:3) = [eps, -eps, 2*eps, -2*eps]   ! neighbours may cancel, so they differ
      real(dp), allocatable :: units(:)
      real(dp) :: grid, sign
      integer :: k, t

      allocate (units, source=random_units(system))
      do k = 1, size(system%equations%rows)
         grid = (1 + modulo(k*0.5097553324933854_dp, 1.0_dp))/2
         sign = merge(1, -1, modulo(k*other_grid, 1.0_dp) < 0.5_dp)   ! so that a long period does not add them up
         do t = system%first(k), system%first(k + 1) - 1
            associate (own => system%terms(t))
               own%factor = own%factor*(other_grid*(1 + sign*nudges(mod(t - system%first(k), 4))))
               call move(own%left, .true., own%factor)
               call move(own%right, .false., own%factor)
            end associate
         end do
      end do

   contains

      subroutine move(a, on_left, factor)
         type(coefficient), intent(in) :: a
         logical, intent(in) :: on_left
         type(scalar), intent(inout) :: factor
         type(scalar), pointer, contiguous :: v(:, :)
         integer, pointer :: pattern(:, :)
         integer :: j

         v => matrix_of(a)
         if (.not. associated(v)) return
         if (c_associated(a%pattern)) then
            call c_f_pointer(a%pattern, pattern, [1 + a%extents(1), 2])
            do j = 1, size(v, 1)
               v(j, 1) = v(j, 1)*ratio(units(pattern(1 + j, 1)), units(pattern(1 + j, 2)), on_left)
            end do
         else
            do j = 1, size(v, 2)
               v(:, j) = v(:, j)*ratio(units(:size(v, 1)), units(j), on_left)
            end do
         end if
         do j = 1, size(v, 2)
            v(:, j) = nudged(grid*v(:, j))
         end do
         factor = factor/grid
      end subroutine move

   end subroutine move_afresh

   elemental real(dp) function ratio(row_unit, column_unit, on_left)
      real(dp), intent(in) :: row_unit, column_unit
      logical, intent(in) :: on_left
      if (on_left) then
         ratio = column_unit/row_unit
      else
         ratio = row_unit/column_unit
      end if
   end function ratio

   !> Makes an inverse of `factor` times the moved system into one of the system itself.
   subroutine make_opinion(system, factor, solver)
      class(term_list), intent(in) :: system
      real(dp), intent(in) :: factor
      class(inverse), allocatable, intent(inout) :: solver
      type(opinion), allocatable :: self

      allocate (self)
      self%unknowns = system%unknowns
      self%equations = system%equations
      self%units = random_units(system)
      self%factor = factor
      call move_alloc(solver, self%moved)
      call move_alloc(self, solver)
   end subroutine make_opinion

   subroutine apply(self, e, x, adjoint, context, info)
      class(opinion), intent(in), target :: self
      type(scaled_vector), intent(in), target :: e
      type(scalar), intent(out), contiguous, target :: x(:)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info

      if (adjoint) then
         call solve(self%unknowns, self%equations)
      else
         call solve(self%equations, self%unknowns)
      end if

   contains

      subroutine solve(given, found)
         type(layout), intent(in) :: given, found
         type(scaled_vector), target :: copy

         call load_vector(given, copy, info)
         if (info /= status_success) return
         copy%store(:) = self%factor*e%v
         copy%powers(:) = e%powers
         call change_units(given, copy%v, self%units, adjoint)
         call self%moved%apply(copy, x, adjoint, context, info)
         call change_units(found, x, self%units, .not. adjoint)
      end subroutine solve

   end subroutine apply

   !> Each matrix X of v becomes U X U if it `multiplies`, and else U^-1 X U^-1.
   subroutine change_units(list, v, units, multiplies)
      type(layout), intent(in) :: list
      type(scalar), intent(inout), contiguous, target :: v(:)
      real(dp), intent(in) :: units(:)
      logical, intent(in) :: multiplies
      type(scalar), pointer, contiguous :: x(:, :)
      integer :: j, k

      do k = 1, size(list%rows)
         x => member(list, v, k)
         do j = 1, size(x, 2)
            if (multiplies) then
               x(:, j) = x(:, j)*(units(:size(x, 1))*units(j))
            else
               x(:, j) = x(:, j)/(units(:size(x, 1))*units(j))
            end if
         end do
      end do
   end subroutine change_units

   type(pivots) function determinant(self)
      class(opinion), intent(in), target :: self
      determinant = self%moved%determinant()
   end function determinant

end module starsylv_opinion
