!> A periodic system as it is given, as a view of the caller's arrays:
!>
!>    alpha_k A_k X_k B_k - gamma_k C_k X_{k+1} D_k = E_k,   k = 1..r,   X_{r+1} = star(X_1).
module starsylv_problem
   use, intrinsic :: iso_c_binding, only: c_loc
   use starsylv_base, only: dp, star_none, conjugates, status_success
   use starsylv_scalar, only: is_complex, is_hermitian
   use starsylv_norms, only: whole, upper, lower
   use starsylv_residual, only: linear_system
   use starsylv_terms, only: coefficient, term, allocate_linear_system, measure_terms, adjoint_system
   use starsylv_symmetry, only: symmetry, narrow_symmetry, impose_symmetry
   implicit none (type, external)
   private
   public :: problem, outline, schur_engine, has_twin, as_linear_system, restore_symmetry

   !> What is given: dense coefficients, triangular ones whose other triangle is not read, triangular
   !> ones whose other triangle must be zero, or Schur forms, which may have 2 x 2 blocks.
   integer, parameter, public :: dense = 0, triangles = 1, strict_triangles = 2, schur_forms = 3

   type :: outline
      integer :: m = -1, n = -1, r = -1, star = star_none, form = dense
   end type outline

   !> Another way to the periodic Schur form than `decompose`, with the same contract.
   type, abstract :: schur_engine
   contains
      procedure(decomposition), deferred :: decompose
   end type schur_engine

   !> A null coefficient is the identity, and null scalars (alpha_k, gamma_k) are ones.
   type, extends(outline) :: problem
      type(scalar), pointer, contiguous :: a(:, :, :) => null(), b(:, :, :) => null(), c(:, :, :) => null(), &
                                           d(:, :, :) => null(), scalars(:, :) => null()
      class(schur_engine), pointer :: engine => null()
      logical :: twin = .false.   !< whether it stands for its twin: see has_twin
   end type problem

   abstract interface
      subroutine decomposition(self, t, z, signs, info)
         import :: schur_engine, dp
         implicit none (type, external)
         class(schur_engine), intent(in) :: self
         type(scalar), intent(inout), contiguous, target :: t(:, :, :)
         type(scalar), intent(out), contiguous, target :: z(:, :, :)
         integer, intent(in), contiguous, target :: signs(:)
         integer, intent(out) :: info
      end subroutine decomposition
   end interface

contains

   !> With real coefficients and the star H or conj, X = U + i V splits into two real systems. That for V, the twin,
   !> has its last term negated, and either of the two can be singular.
   pure logical function has_twin(given)
      type(outline), intent(in) :: given
      has_twin = .not. is_complex .and. conjugates(given%star)
   end function has_twin

   function equation_terms(given, k) result(terms)
      type(problem), intent(in) :: given
      integer, intent(in) :: k
      type(term) :: terms(2)

      terms(1) = term(k, star_none, 1, slice(given%a, upper), slice(given%b, lower))
      terms(2) = term(k + 1, star_none, -1, slice(given%c, upper), slice(given%d, lower))
      if (k == given%r) terms(2)%unknown = 1
      if (k == given%r) terms(2)%star = given%star
      if (associated(given%scalars)) terms%factor = terms%factor*given%scalars(:, k)

   contains

      type(coefficient) function slice(stack, triangle)
         type(scalar), pointer, contiguous, intent(in) :: stack(:, :, :)
         integer, intent(in) :: triangle
         slice%part = merge(triangle, whole, given%form == triangles)
         if (.not. associated(stack)) return
         slice%address = c_loc(stack(1, 1, k))
         slice%extents = size(stack, 1)
      end function slice

   end function equation_terms

   !> The system, or its adjoint.
   subroutine as_linear_system(given, adjoint, system, info)
      type(problem), intent(in) :: given
      logical, intent(in) :: adjoint
      type(linear_system), intent(out) :: system
      integer, intent(out) :: info
      type(linear_system) :: forward

      if (adjoint) then
         call describe(forward)
         if (info == status_success) call adjoint_system(forward, system, info)
      else
         call describe(system)
      end if

   contains

      subroutine describe(s)
         type(linear_system), intent(out) :: s
         integer :: k

         call allocate_linear_system(s, given%r, given%r, 2*given%r, info)
         if (info /= status_success) return
         s%unknowns%rows = given%m
         s%unknowns%columns = given%n
         s%equations%rows = given%m
         s%equations%columns = given%n
         s%first(1) = 1
         do k = 1, given%r
            s%first(k + 1) = 2*k + 1
            s%terms(2*k - 1:2*k) = equation_terms(given, k)
         end do
         if (given%twin) s%terms(2*given%r)%factor = -s%terms(2*given%r)%factor
         call measure_terms(s)
      end subroutine describe

   end subroutine as_linear_system

   !> As `symmetrize` of a linear system, without the cost of describing one.
   subroutine restore_symmetry(given, e, x)
      type(problem), intent(in) :: given
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(inout) :: x(:, :, :)
      type(symmetry) :: found
      integer :: k

      if (given%m /= given%n) return
      do k = 1, given%r
         if (.not. is_hermitian(x(:, :, k))) exit
      end do
      if (k > given%r) return   ! the solver has kept the symmetry
      do k = 1, given%r
         call narrow_symmetry(found, equation_terms(given, k), e(:, :, k))
         if (.not. found%exists()) return
      end do
      do k = 1, given%r
         call impose_symmetry(found, x(:, :, k))
      end do
   end subroutine restore_symmetry

end module starsylv_problem
