!> Solves with a factorization: into the Schur bases, back substitution, and out again.
!>
!> With the bases Z_k, Q_k of the left chain and Z'_k, Q'_k of the right one, the triangular system has the
!> unknowns Z_k^H X_k Z'_k and the right-hand sides Q_k^H E_k Q'_k. For T, the right bases enter conjugated.
module starsylv_factored_solve
   use starsylv_base, only: dp, int64, star_transpose, status_success, status_ill_conditioned, status_out_of_memory
   use starsylv_verdict, only: verdict, ill_conditioned_below
   use starsylv_scalar, only: is_complex, conj, largest, prefer_huge_pages, zero, one
   use starsylv_lapack, only: multiply
   use starsylv_system, only: triangular_system
   use starsylv_adjoint, only: substitute
   use starsylv_equilibration, only: set_weights, load_scaled, unscale
   use starsylv_conditioning, only: substitute_and_estimate
   use starsylv_coefficients, only: chains
   use starsylv_factorization, only: factorization, view, examine, has_twin
   implicit none (type, external)
   private
   public :: solve_factored

contains

   !> Solves the system or its adjoint. `imaginary` says that real e and x stand for imaginary parts.
   !> The outcome is that of the factorization, unless undoing its balancing magnifies the errors of this x.
   !> If the system has not been judged, finding%rcond is a first estimate, or 0 if x must not be trusted yet.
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
         call solve_cycle(self, e, x, adjoint, imaginary .and. has_twin(self%chains%given), finding%rcond, loss, info)
      else
         allocate (doubled(size(e, 1), size(e, 2), 2*r, 2), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         doubled(:, :, :r, 1) = e
         doubled(:, :, r + 1:, 1) = conj(e)
         call solve_cycle(self, doubled(:, :, :, 1), doubled(:, :, :, 2), adjoint, .false., finding%rcond, loss, info)
         x = doubled(:, :, :r, 2)/2 + conj(doubled(:, :, r + 1:, 2))/2
      end if
      if (info /= status_success) return
      info = self%outcome
      if (.not. self%chains%balanced .or. finding%rcond >= loss*ill_conditioned_below) return
      finding%rcond = finding%rcond/loss
      call examine(self, finding, info)
      if (info == status_success) info = status_ill_conditioned
   end subroutine solve_factored

   !> The relative error of x can be `loss` times that of the balanced unknowns.
   subroutine solve_cycle(self, e, x, adjoint, negated, rcond, loss, info)
      type(factorization), intent(in), target :: self
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint, negated
      real(dp), intent(inout) :: rcond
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
      if (self%judged) then
         call substitute(system, x, adjoint, self%options, info)
      else
         call substitute_and_estimate(system, x, self%options, rcond, info)
      end if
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
         if (left == 0) then
            work = x(:, :, k)
         else
            call multiply(merge("C", "N", inward), "N", one, c%products(1)%z(:, :, left), x(:, :, k), zero, work)
         end if
         if (right == 0) then
            x(:, :, k) = work
         else
            if (conjugated) work = conj(work)
            call multiply("N", merge("N", "C", inward), one, work, c%products(c%holder(2))%z(:, :, right), &
                          zero, x(:, :, k))
            if (conjugated) x(:, :, k) = conj(x(:, :, k))
         end if
      end do
   end subroutine change_bases

end module starsylv_factored_solve
