!> A periodic system in triangular form, ready for any number of right-hand sides.
module starsylv_factorization
   use starsylv_base, only: dp, tuning, star_transpose, star_adjoint, star_conjugate, star_none, status_success, &
      status_ill_conditioned, status_singular, status_out_of_memory
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict, classify
   use starsylv_scalar, only: is_complex, conj
   use starsylv_norms, only: whole, column_norm
   use starsylv_system, only: matrix_view, triangular_system, allocate_system
   use starsylv_equilibration, only: scale_equations
   use starsylv_conditioning, only: assess
   use starsylv_spectra, only: find_spectra
   use starsylv_coefficients, only: problem, chains, dense, gather_chains, balance_chains, working_star
   use starsylv_triangularization, only: triangularize_chains
   implicit none (type, external)
   private
   public :: factorization, factorize, arrange, judge, judge_or_balance, view, examine, has_twin

   type :: factorization
      type(chains) :: chains
      type(tuning) :: options
      type(verdict) :: finding
      logical :: judged = .false.
      integer :: outcome = status_success   !< success, ill-conditioned or singular
   end type factorization

contains

   !> Takes the system to triangular form, without judging it. If it is to be `balanced` but that changes little,
   !> `self` is left unallocated.
   subroutine factorize(self, given, options, balanced, info, a, b, c, d, scalars)
      type(factorization), allocatable, intent(out) :: self
      type(problem), intent(in) :: given
      type(tuning), intent(in) :: options
      logical, intent(in) :: balanced
      integer, intent(out) :: info
      type(scalar), intent(in), optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :), scalars(:, :)

      allocate (self, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      self%options = options
      call gather_chains(self%chains, given, info, a, b, c, d, scalars)
      if (info == status_success .and. balanced) call balance_chains(self%chains, info)
      if (balanced .neqv. self%chains%balanced) then
         deallocate (self)
         return
      end if
      if (info == status_success) call triangularize_chains(self%chains, options, info)
      if (info == status_success) call arrange(self%chains)
   end subroutine factorize

   !> Turns the periodic Schur forms, from whichever engine, into the coefficients of a triangular system.
   subroutine arrange(c)
      type(chains), intent(inout) :: c
      integer :: side, link

      do side = 1, 2
         do link = 1, 2*c%period
            if (c%factor(link, side) == 0) cycle
            associate (t => c%products(c%holder(side))%t(:, :, c%factor(link, side)))
               if (side == 2) call transpose_in_place(t, c%given%star /= star_transpose)
               c%scaling%norms(side + 2*mod(link + 1, 2), (link + 1)/2) = column_norm(t, whole)
            end associate
         end do
      end do
      call scale_equations(c%scaling)
   end subroutine arrange

   !> `info` is the outcome, unless something failed. A singular system can still be examined.
   subroutine judge(self, precise, info)
      type(factorization), intent(inout), target :: self
      logical, intent(in) :: precise
      integer, intent(out) :: info
      type(triangular_system) :: system

      call view(self, system, info)
      if (info /= status_success) return
      call assess(system, self%chains%scaling, has_twin(self%chains%given), precise, self%options, &
                  self%finding%rcond, info)
      if (info /= status_success) return
      self%judged = .true.
      self%outcome = classify(self%finding%rcond, max(system%m, system%n))
      if (self%outcome /= status_success) call examine(self, self%finding, info)
      if (info == status_success) info = self%outcome
   end subroutine judge

   !> Judges the system, and factors it again with balancing if that rescues it. Balancing is not the rule, since
   !> it changes the norm in which the solve is stable.
   subroutine judge_or_balance(self, precise, info, a, b, c, d, scalars)
      type(factorization), allocatable, intent(inout) :: self
      logical, intent(in) :: precise
      integer, intent(out) :: info
      type(scalar), intent(in), optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :), scalars(:, :)
      type(factorization), allocatable :: second
      integer :: outcome

      call judge(self, precise, info)
      if (self%chains%given%form /= dense .or. all(info /= [status_ill_conditioned, status_singular])) return
      call factorize(second, self%chains%given, self%options, .true., outcome, a, b, c, d, scalars)
      if (outcome == status_success .and. .not. allocated(second)) return
      if (outcome == status_success) call judge(second, precise, outcome)
      if (outcome == status_success) call move_alloc(second, self)
      if (any(outcome == [status_success, status_out_of_memory])) info = outcome
   end subroutine judge_or_balance

   !> Real data closed by H or conj: the imaginary part solves the system with its last term negated.
   pure logical function has_twin(given)
      type(problem), intent(in) :: given
      has_twin = .not. is_complex .and. (given%star == star_adjoint .or. given%star == star_conjugate)
   end function has_twin

   !> Adds the nearest pair of eigenvalues to `finding`, and returns the spectra if asked.
   subroutine examine(self, finding, info, lambda, mu)
      type(factorization), intent(in), target :: self
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(scaled), intent(out), optional :: lambda(:), mu(:)
      type(triangular_system) :: system

      call view(self, system, info)
      associate (c => self%chains, star => self%chains%given%star)
         if (info == status_success) call find_spectra(system, c%scaling, c%scales, &
            merge(star_none, star, star == star_conjugate), star == star_conjugate .and. .not. is_complex, &
            finding, info, lambda, mu)
      end associate
   end subroutine examine

   pure subroutine transpose_in_place(t, conjugated)
      type(scalar), intent(inout) :: t(:, :)
      logical, intent(in) :: conjugated
      type(scalar) :: held
      integer :: i, j, top

      do top = 1, size(t, 1), 8
         do j = top, size(t, 1)
            do i = top, min(j, top + 7)
               held = merge(conj(t(i, j)), t(i, j), conjugated)
               t(i, j) = merge(conj(t(j, i)), t(j, i), conjugated)
               t(j, i) = held
            end do
         end do
      end do
   end subroutine transpose_in_place

   !> The triangular system, without its weights.
   subroutine view(self, system, info)
      type(factorization), intent(in), target :: self
      type(triangular_system), intent(out) :: system
      integer, intent(out) :: info
      integer :: k

      associate (given => self%chains%given)
         call allocate_system(system, given%m, given%n, self%chains%period, working_star(given%star), info)
      end associate
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, system%r
         call attach(system%a(k), 2*k - 1, 1, system%row_pair)
         call attach(system%c(k), 2*k, 1, system%row_pair)
         call attach(system%b(k), 2*k - 1, 2, system%column_pair)
         call attach(system%d(k), 2*k, 2, system%column_pair)
      end do
      if (system%star == star_none) return
      system%row_pair = system%row_pair .or. system%column_pair
      system%column_pair = system%row_pair

   contains

      subroutine attach(a, link, side, pair)
         type(matrix_view), intent(inout) :: a
         integer, intent(in) :: link, side
         logical, intent(inout) :: pair(:)
         integer :: i

         if (self%chains%factor(link, side) == 0) return
         a%v => self%chains%products(self%chains%holder(side))%t(:, :, self%chains%factor(link, side))
         do i = 1, merge(0, size(pair) - 1, is_complex)
            if (a%v(i + 2 - side, i + side - 1) /= 0) pair(i) = .true.
         end do
      end subroutine attach

   end subroutine view

end module starsylv_factorization
