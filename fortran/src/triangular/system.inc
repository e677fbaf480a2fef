!> A periodic system with triangular coefficients, as a view of matrices that live elsewhere:
!>
!>    alpha_k A_k X_k B_k - gamma_k C_k X_{k+1} D_k = E_k,   k = 1..r,   X_{r+1} = star(X_1).
!>
!> A_k and C_k are upper triangular of order m, B_k and D_k lower triangular of order n. The other triangles
!> are not read, except in the 2 x 2 diagonal blocks of real data.
module starsylv_system
   use starsylv_base, only: dp, star_none
   use starsylv_tuning, only: long_period, long_period_order
   implicit none (type, external)
   private
   public :: stack_view, triangular_system, allocate_system, has_long_period, couples, diagonal_entry

   !> Matrix k is v(:, :, slot(k)), or the identity if its slot is 0.
   type :: stack_view
      type(scalar), pointer, contiguous :: v(:, :, :) => null()
      integer, allocatable :: slot(:)
      logical :: is_block_diagonal = .false.
   end type stack_view

   type :: triangular_system
      integer :: m = 0, n = 0, r = 0
      integer :: star = star_none   !< none, transpose or (complex only) adjoint
      type(stack_view) :: a, b, c, d
      type(scalar), allocatable :: alpha(:), gamma(:)   !< such that each equation has a norm near 1
      !> True where the indices i and i + 1 form a 2 x 2 diagonal block.
      logical, allocatable :: row_pair(:), column_pair(:)
      logical :: graded = .false.     !< whether to scale their cycles, for X_k of very different sizes (grade_cycles)
      logical :: diagonal = .false.   !< whether it is one equation without a star, whose coefficients are all diagonal
      !> Whether the unknowns are known to be Hermitian, so that their upper halves need not be solved for.
      logical :: hermitian = .false.
   end type triangular_system

contains

   !> A system of identities. `failure` is nonzero if memory ran out.
   subroutine allocate_system(system, m, n, r, star, failure)
      type(triangular_system), intent(out) :: system
      integer, intent(in) :: m, n, r, star
      integer, intent(out) :: failure

      system%m = m
      system%n = n
      system%r = r
      system%star = star
      allocate (system%a%slot(r), system%b%slot(r), system%c%slot(r), system%d%slot(r), source=0, stat=failure)
      if (failure /= 0) return
      allocate (system%alpha(r), system%gamma(r), system%row_pair(m), system%column_pair(n), stat=failure)
      if (failure /= 0) return
      system%row_pair = .false.
      system%column_pair = .false.
   end subroutine allocate_system

   !> Whether the system is best solved by vector operations along k, not by matrix products.
   pure logical function has_long_period(system)
      type(triangular_system), intent(in) :: system
      has_long_period = system%r >= long_period .and. max(system%m, system%n) <= long_period_order .and. &
                        .not. (any(system%row_pair) .or. any(system%column_pair))
   end function has_long_period

   !> Whether coefficient k has entries outside its diagonal blocks, so that solving one block changes the others.
   pure logical function couples(a, k)
      type(stack_view), intent(in) :: a
      integer, intent(in) :: k
      couples = a%slot(k) > 0 .and. .not. a%is_block_diagonal
   end function couples

   pure function diagonal_entry(a, k, i)
      type(stack_view), intent(in) :: a
      integer, intent(in) :: k, i
      type(scalar) :: diagonal_entry
      diagonal_entry = 1
      if (a%slot(k) > 0) diagonal_entry = a%v(i, i, a%slot(k))
   end function diagonal_entry

end module starsylv_system
