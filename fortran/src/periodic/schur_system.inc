!> A periodic system in triangular form, ready for any number of right-hand sides.
module starsylv_schur_system
   use starsylv_base, only: dp, int64, eps, star_transpose, star_conjugate, star_none, transposes, status_success, &
      status_cancelled, status_out_of_memory
   use starsylv_context, only: call_context, is_cancelled
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict
   use starsylv_scalar, only: is_complex, abs1, conj, conj_if
   use starsylv_norms, only: is_block_diagonal
   use starsylv_system, only: stack_view, triangular_system, allocate_system
   use starsylv_equilibration, only: set_weights
   use starsylv_spectra, only: find_spectra
   use starsylv_problem, only: problem, dense
   use starsylv_coefficients, only: chains, gather_chains, copy_chains, measure_chains, working_star
   use starsylv_triangularization, only: relation, balance_chains, triangularize_chains, match_terms, by_norms, &
      unmatched, each_its_own, exchanged
   use starsylv_periodic_inverse, only: periodic_inverse
   implicit none (type, external)
   private
   public :: schur_system, reduce_system, copy_form, view, examine, exchange_forms, is_self_adjoint

   !> Its chains hold the Schur forms. `schur_inverse` adds the solve.
   type, abstract, extends(periodic_inverse) :: schur_system
      !> whether it is one equation without a star, whose coefficients are block diagonal
      logical :: diagonal = .false.
      logical :: twin = .false.     !< whether the last term is negated: see has_twin
      logical :: graded = .false.   !< whether to spend time on unknowns of very different sizes: see grade_cycles
      integer :: match = unmatched  !< of its terms with their adjoints
   end type schur_system

contains

   !> Takes the system to triangular form, without judging it. `forms` are the Schur forms that exchange_forms saved
   !> for the same coefficients.
   subroutine reduce_system(self, given, context, info, balancing, forms)
      class(schur_system), intent(inout) :: self
      type(problem), intent(in) :: given
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer, intent(in), optional :: balancing   !< by_norms, unless it is given
      type(scalar), intent(inout), optional :: forms(*)
      type(relation) :: link
      integer :: manner

      self%twin = given%twin
      call gather_chains(self%chains, given, info)
      manner = by_norms
      if (present(balancing)) manner = balancing
      if (info == status_success .and. given%form == dense) call balance_chains(self%chains, manner, link, info)
      if (info /= status_success) return
      if (present(forms)) then
         call exchange_forms(self, forms, saving=.false.)
      else
         if (given%form == dense) call triangularize_chains(self%chains%products, link, context, info, given%engine)
         if (info == status_success) call transpose_right_chain(self%chains)
      end if
      if (is_cancelled(context)) info = status_cancelled
      if (info /= status_success) return
      call measure_chains(self%chains)
      self%diagonal = is_diagonal(self%chains)
      self%match = match_terms(self%chains, link)
   end subroutine reduce_system

   logical function is_diagonal(c)
      type(chains), intent(in) :: c
      integer :: side, k

      is_diagonal = c%period == 1 .and. working_star(c%given%star) == star_none
      do side = 1, 2
         do k = 1, size(c%products(side)%signs)
            if (is_diagonal) is_diagonal = is_block_diagonal(c%products(side)%t(:, :, k))
         end do
      end do
   end function is_diagonal

   !> Whether Hermitian right-hand sides have a Hermitian solution, in the view `system` as in the given bases.
   pure logical function is_self_adjoint(self, system)
      class(schur_system), intent(in) :: self
      type(triangular_system), intent(in) :: system
      select case (self%match)
      case (each_its_own)
         is_self_adjoint = all(system%alpha == conj(system%alpha)) .and. all(system%gamma == conj(system%gamma))
      case (exchanged)
         is_self_adjoint = system%alpha(1) == -conj(system%gamma(1))
      case default
         is_self_adjoint = .false.
      end select
   end function is_self_adjoint

   subroutine copy_form(from, to, info)
      class(schur_system), intent(in) :: from
      class(schur_system), intent(inout) :: to
      integer, intent(out) :: info
      call copy_chains(from%chains, to%chains, info)
      to%diagonal = from%diagonal
      to%twin = from%twin
      to%graded = from%graded
      to%match = from%match
   end subroutine copy_form

   !> Copies the Schur forms to or from a buffer of 2 n^2 numbers for each coefficient, and twice that for conj.
   subroutine exchange_forms(self, buffer, saving)
      class(schur_system), intent(inout) :: self
      type(scalar), intent(inout) :: buffer(*)
      logical, intent(in) :: saving
      integer(int64) :: used
      integer :: side

      used = 0
      do side = 1, 2
         call exchange(self%chains%products(side)%t, size(self%chains%products(side)%t, kind=int64))
         call exchange(self%chains%products(side)%z, size(self%chains%products(side)%z, kind=int64))
      end do

   contains

      subroutine exchange(a, count)
         integer(int64), intent(in) :: count
         type(scalar), intent(inout) :: a(count)
         if (saving) buffer(used + 1:used + count) = a
         if (.not. saving) a = buffer(used + 1:used + count)
         used = used + count
      end subroutine exchange

   end subroutine exchange_forms

   !> The right chain holds the adjoints of B_k and D_k, or for T their transposes.
   subroutine transpose_right_chain(c)
      type(chains), intent(inout) :: c
      integer :: link
      do link = 1, 2*c%period
         if (c%factor(link, 2) == 0) cycle
         call transpose_in_place(c%products(c%holder(2))%t(:, :, c%factor(link, 2)), c%given%star /= star_transpose)
      end do
   end subroutine transpose_right_chain

   !> Adds the nearest pair of eigenvalues to `finding`, with the coefficients to blame, and returns the spectra if
   !> asked.
   subroutine examine(self, failed, finding, info, lambda, mu)
      class(schur_system), intent(in), target :: self
      logical, intent(in) :: failed
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(scaled), intent(out), optional :: lambda(:), mu(:)
      type(triangular_system) :: system

      call view(self, system, info)
      associate (c => self%chains, star => self%chains%given%star)
         if (info == status_success) call find_spectra(system, c%scaling, c%scales, &
            merge(star_none, star, star == star_conjugate), star == star_conjugate .and. .not. is_complex, failed, &
            finding, info, lambda, mu)
      end associate
      if (info == status_success) call find_culprits(self%chains, system, finding)
   end subroutine examine

   !> If each term of the nearest pair's cyclic system has a coefficient whose diagonal entry vanishes, those
   !> coefficients are singular, and they are the cause.
   subroutine find_culprits(c, system, finding)
      type(chains), intent(in) :: c
      type(triangular_system), intent(in) :: system
      type(verdict), intent(inout) :: finding
      integer :: found(2, 4), count, term, before

      found = 0
      count = 0
      finding%culprits = 0
      do term = 1, 2
         before = count
         call search(1, finding%i)
         call search(2, finding%j)
         if (transposes(c%given%star) .and. count == before) call search(1, finding%j)
         if (transposes(c%given%star) .and. count == before) call search(2, finding%i)
         if (count == before) return
      end do
      finding%culprits = found

   contains

      subroutine search(side, i)
         integer, intent(in) :: side, i
         integer :: k, slot
         logical :: is_singular

         do k = 1, c%given%r
            slot = c%factor(2*k - 2 + term, side)
            is_singular = c%is_zero(2*k - 2 + term, side)
            if (slot > 0) is_singular = vanishes(c%products(c%holder(side))%t(:, :, slot), i, side, k)
            if (.not. is_singular) cycle
            count = count + 1
            found(:, count) = [2*term - 2 + side, k]
            return
         end do
      end subroutine search

      pure logical function vanishes(t, i, side, k)
         type(scalar), intent(in) :: t(:, :)
         integer, intent(in) :: i, side, k
         vanishes = abs1(t(i, i)) <= 4*sqrt(real(size(t, 1), dp))*eps*c%scaling%norms(2*term - 2 + side, k)
         if (side == 1) vanishes = vanishes .and. .not. any(system%row_pair(max(1, i - 1):i))
         if (side == 2) vanishes = vanishes .and. .not. any(system%column_pair(max(1, i - 1):i))
      end function vanishes

   end subroutine find_culprits

   pure subroutine transpose_in_place(t, conjugated)
      type(scalar), intent(inout) :: t(:, :)
      logical, intent(in) :: conjugated
      type(scalar) :: held
      integer :: i, j, top

      do top = 1, size(t, 1), 8
         do j = top, size(t, 1)
            do i = top, min(j, top + 7)
               held = conj_if(t(i, j), conjugated)
               t(i, j) = conj_if(t(j, i), conjugated)
               t(j, i) = held
            end do
         end do
      end do
   end subroutine transpose_in_place

   subroutine view(self, system, info)
      class(schur_system), intent(in), target :: self
      type(triangular_system), intent(out) :: system
      integer, intent(out) :: info

      associate (given => self%chains%given)
         call allocate_system(system, given%m, given%n, self%chains%period, working_star(given%star), info)
      end associate
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call set_weights(system, self%chains%scaling)
      if (self%twin) system%gamma(system%r) = -system%gamma(system%r)
      system%graded = self%graded
      call attach(system%a, 1, 1, system%row_pair)
      call attach(system%c, 2, 1, system%row_pair)
      call attach(system%b, 1, 2, system%column_pair)
      call attach(system%d, 2, 2, system%column_pair)
      system%diagonal = self%diagonal .and. .not. (any(system%row_pair) .or. any(system%column_pair))
      if (system%star == star_none) return
      system%row_pair = system%row_pair .or. system%column_pair
      system%column_pair = system%row_pair

   contains

      subroutine attach(a, term, side, pair)
         type(stack_view), intent(inout) :: a
         integer, intent(in) :: term, side
         logical, intent(inout) :: pair(:)
         integer :: i, k

         a%v => self%chains%products(self%chains%holder(side))%t
         a%slot(:) = self%chains%factor(term::2, side)
         a%is_block_diagonal = self%diagonal
         if (is_complex) return
         do k = 1, system%r
            if (a%slot(k) == 0) cycle
            do i = 1, size(pair) - 1
               if (a%v(i + 2 - side, i + side - 1, a%slot(k)) /= 0) pair(i) = .true.
            end do
         end do
      end subroutine attach

   end subroutine view

end module starsylv_schur_system
