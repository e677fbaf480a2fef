!> A periodic system in triangular form, ready for any number of right-hand sides.
!>
!> With the bases Z_k, Q_k of the left chain and Z'_k, Q'_k of the right one, the triangular system has the
!> unknowns Z_k^H X_k Z'_k and the right-hand sides Q_k^H E_k Q'_k. For T, the right bases enter conjugated.
module starsylv_factorization
   use starsylv_base, only: dp, int64, tuning, star_transpose, star_adjoint, star_conjugate, star_none, &
      status_success, status_ill_conditioned, status_singular, status_out_of_memory
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict, classify, ill_conditioned_below
   use starsylv_scalar, only: is_complex, conj, largest, prefer_huge_pages, zero, one
   use starsylv_lapack, only: multiply
   use starsylv_norms, only: upper, whole, column_norm
   use starsylv_system, only: matrix_view, triangular_system, allocate_system
   use starsylv_adjoint, only: substitute
   use starsylv_equilibration, only: set_weights, load_scaled, unscale
   use starsylv_conditioning, only: assess
   use starsylv_spectra, only: find_spectra
   use starsylv_coefficients, only: problem, chains, dense, gather_chains, balance_chains, working_star
   use starsylv_triangularization, only: triangularize_chains
   implicit none (type, external)
   private
   public :: factorization, factorize, complete_factorization, solve_factored, examine, has_twin

   type :: factorization
      type(chains) :: chains
      type(tuning) :: options
      type(verdict) :: finding
      integer :: outcome = status_singular   !< success, ill-conditioned or singular
   end type factorization

contains

   !> `info` is the outcome, unless something failed. A singular system can still be examined.
   !> Balancing changes the norm in which the solve is stable, so it is used only if it rescues the system.
   subroutine factorize(self, given, options, precise, info, a, b, c, d, scalars)
      type(factorization), allocatable, intent(out), target :: self
      type(problem), intent(in) :: given
      type(tuning), intent(in) :: options
      logical, intent(in) :: precise
      integer, intent(out) :: info
      type(scalar), intent(in), optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :), scalars(:, :)
      type(factorization), allocatable, target :: second
      integer :: second_info

      call attempt(self, .false., info)
      if (given%form /= dense .or. all(info /= [status_ill_conditioned, status_singular])) return
      call attempt(second, .true., second_info)
      if (second_info == status_success) call move_alloc(second, self)
      if (any(second_info == [status_success, status_out_of_memory])) info = second_info

   contains

      subroutine attempt(made, balanced, status)
         type(factorization), allocatable, intent(out), target :: made
         logical, intent(in) :: balanced
         integer, intent(out) :: status

         allocate (made, stat=status)
         if (status /= 0) status = status_out_of_memory
         if (status /= status_success) return
         made%options = options
         call gather_chains(made%chains, given, status, a, b, c, d, scalars)
         if (status == status_success .and. balanced) call balance_chains(made%chains, status)
         if (status == status_success .and. (balanced .neqv. made%chains%balanced)) status = status_singular
         if (status == status_success) call triangularize_chains(made%chains, options, status)
         if (status == status_success) call complete_factorization(made, precise, status)
      end subroutine attempt

   end subroutine factorize

   !> What remains once the products are in periodic Schur form, by whichever engine.
   subroutine complete_factorization(self, precise, info)
      type(factorization), intent(inout), target :: self
      logical, intent(in) :: precise
      integer, intent(out) :: info
      type(triangular_system) :: system
      integer :: side, link

      associate (c => self%chains)
         do side = 1, 2
            do link = 1, 2*c%period
               if (c%factor(link, side) == 0) cycle
               associate (t => c%products(c%holder(side))%t(:, :, c%factor(link, side)))
                  if (side == 2) call transpose_in_place(t, c%given%star /= star_transpose)
                  c%scaling%norms(side + 2*mod(link + 1, 2), (link + 1)/2) = column_norm(t, whole)
               end associate
            end do
         end do
         call view(self, system, info)
         if (info /= status_success) return
         call assess(system, c%scaling, has_twin(c%given), precise, self%options, self%finding%rcond, info)
         if (info /= status_success) return
         self%outcome = classify(self%finding%rcond, max(system%m, system%n))
      end associate
      if (self%outcome /= status_success) call examine(self, self%finding, info)
      if (info == status_success) info = self%outcome
   end subroutine complete_factorization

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

   !> Solves the system or its adjoint. `imaginary` says that real e and x stand for imaginary parts.
   !> The outcome is that of the factorization, unless undoing its balancing magnifies the errors of this x.
   subroutine solve_factored(self, e, x, adjoint, imaginary, finding, info)
      type(factorization), intent(in), target :: self
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint, imaginary
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), allocatable :: doubled(:, :, :, :)
      real(dp) :: loss
      integer :: r

      r = size(e, 3)
      finding = self%finding
      if (self%outcome > status_ill_conditioned) then
         info = self%outcome
      else if (self%chains%period == r) then
         call solve_cycle(self, e, x, adjoint, imaginary .and. has_twin(self%chains%given), loss, info)
      else
         allocate (doubled(size(e, 1), size(e, 2), 2*r, 2), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         doubled(:, :, :r, 1) = e
         doubled(:, :, r + 1:, 1) = conj(e)
         call solve_cycle(self, doubled(:, :, :, 1), doubled(:, :, :, 2), adjoint, .false., loss, info)
         x = doubled(:, :, :r, 2)/2 + conj(doubled(:, :, r + 1:, 2))/2
      end if
      if (info /= status_success) return
      info = self%outcome
      if (info /= status_success .or. finding%rcond >= loss*ill_conditioned_below) return
      finding%rcond = finding%rcond/loss
      call examine(self, finding, info)
      if (info == status_success) info = status_ill_conditioned
   end subroutine solve_factored

   !> The relative error of x can be `loss` times that of the balanced unknowns.
   subroutine solve_cycle(self, e, x, adjoint, negated, loss, info)
      type(factorization), intent(in), target :: self
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint, negated
      real(dp), intent(out) :: loss
      integer, intent(out) :: info
      type(triangular_system) :: system
      type(scalar), allocatable :: work(:, :)
      integer, allocatable :: powers(:, :)   ! of the equations and of the unknowns
      real(dp) :: growth, gain
      integer :: shift, k

      loss = 1
      allocate (work(size(x, 1), size(x, 2)), powers(size(x, 3), 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call view(self, system, info)
      if (info /= status_success) return
      call prefer_huge_pages(work, size(work, kind=int64))
      call set_weights(system, self%chains%scaling)
      if (negated) system%gamma(system%r) = -system%gamma(system%r)
      powers(:, 1) = self%chains%scaling%equations
      powers(:, 2) = self%chains%scaling%unknowns
      if (adjoint) then
         powers(:, 1) = -self%chains%scaling%unknowns
         powers(:, 2) = -self%chains%scaling%equations
      end if
      call load_scaled(e, powers(:, 1), x, shift, info)
      if (info /= status_success) return
      call scale_entries(self%chains, x, of_equations=.not. adjoint, gain=gain)
      call change_bases(self%chains, x, of_equations=.not. adjoint, inward=.true., work=work)
      call substitute(system, x, adjoint, self%options, info)
      if (info /= status_success) return
      call change_bases(self%chains, x, of_equations=adjoint, inward=.false., work=work)
      if (self%chains%balanced) loss = maxval([(largest(x(:, :, k)), k=1, size(x, 3))])
      call scale_entries(self%chains, x, of_equations=adjoint, gain=gain)
      call unscale(x, powers(:, 2), shift, growth, info)
      if (self%chains%balanced) loss = loss*gain/max(growth, tiny(growth))
   end subroutine solve_cycle

   !> The diagonal part of the bases: it divides equations and multiplies unknowns, by at most `gain`.
   pure subroutine scale_entries(c, x, of_equations, gain)
      type(chains), intent(in) :: c
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      logical, intent(in) :: of_equations
      real(dp), intent(out) :: gain
      real(dp) :: gains(2)
      integer :: j, k, side, basis

      gain = 0
      do k = 1, size(x, 3)
         gains = 1
         do side = 1, 2
            basis = c%basis(2*k - merge(0, 1, of_equations), side)
            if (basis == 0 .or. .not. allocated(c%products(c%holder(side))%d)) cycle
            associate (d => c%products(c%holder(side))%d(:, basis)**merge(-1, 1, of_equations))
               gains(side) = maxval(d)
               do j = 1, size(x, 2)
                  if (side == 1) x(:, j, k) = x(:, j, k)*d
                  if (side == 2) x(:, j, k) = x(:, j, k)*d(j)
               end do
            end associate
         end do
         gain = max(gain, product(gains))
      end do
   end subroutine scale_entries

   !> Takes x into the Schur bases of the equations or of the unknowns, or out of them.
   subroutine change_bases(c, x, of_equations, inward, work)
      type(chains), intent(in) :: c
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      logical, intent(in) :: of_equations, inward
      type(scalar), intent(out), contiguous :: work(:, :)
      logical :: conjugated
      integer :: k, left, right

      conjugated = is_complex .and. c%given%star == star_transpose
      do k = 1, size(x, 3)
         left = c%basis(2*k - merge(0, 1, of_equations), 1)
         right = c%basis(2*k - merge(0, 1, of_equations), 2)
         if (left + right == 0) cycle
         if (left == 0) work = x(:, :, k)
         if (left > 0) call multiply(merge("C", "N", inward), "N", one, c%products(1)%z(:, :, left), x(:, :, k), zero, work)
         if (right == 0) then
            x(:, :, k) = work
         else
            if (conjugated) work = conj(work)
            call multiply("N", merge("N", "C", inward), one, work, c%products(c%holder(2))%z(:, :, right), zero, x(:, :, k))
            if (conjugated) x(:, :, k) = conj(x(:, :, k))
         end if
      end do
   end subroutine change_bases

end module starsylv_factorization
