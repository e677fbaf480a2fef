!> One equation whose unknown is much longer than wide, by the Hessenberg-Schur method (Golub, Nash and Van Loan).
!> The large coefficient only goes to Hessenberg form. The small one takes a complex Schur form, and each of its
!> eigenvalues a shifted solve. If the long side is the right one, the adjoint of the equation is solved.
module starsylv_tall
   use starsylv_base, only: dp, star_none, status_success, status_ill_conditioned, status_overflow, status_cancelled, &
      status_out_of_memory
   use starsylv_observer, only: phase_substitution
   use starsylv_tuning, only: tall_order, tall_ratio
   use starsylv_context, only: call_context, interrupted, with_team, in_phase, is_cancelled
   use starsylv_verdict, only: verdict, demands, is_clear, zero_pivot_growth
   use starsylv_scalar, only: conj, narrow, widen, conj_if
   use starsylv_lapack, only: complex_schur
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_system, only: triangular_system, allocate_system
   use starsylv_equilibration, only: set_weights
   use starsylv_conditioning, only: probe
   use starsylv_judge, only: standing
   use starsylv_problem, only: problem, dense
   use starsylv_coefficients, only: gather_chains, measure_chains
   use starsylv_triangularization, only: relation, balance_chains, by_norms
   use starsylv_periodic_inverse, only: periodic_inverse, error_spread, solve_factored
   use starsylv_factorization, only: finish_solution
   implicit none (type, external)
   private
   public :: solve_tall

   !> The Hessenberg matrix and its reflections take the place of the large factor in the chains. It has no adjoint.
   type, extends(periodic_inverse) :: tall_inverse
      integer :: side, large_term, small_term
      complex(dp) :: weights(2)   !< of the two terms
      type(scalar), allocatable :: tau(:)
      complex(dp), allocatable :: t(:, :), u(:, :)
   contains
      procedure :: solve_balanced
   end type tall_inverse

contains

   !> A system that fails the screen, or deserves a warning, is not `settled`: its verdict needs the spectra.
   subroutine solve_tall(given, e, x, wanted, context, finding, settled, info)
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      logical, intent(out) :: settled
      integer, intent(out) :: info
      type(tall_inverse) :: tall
      type(standing) :: cleared
      type(relation) :: link
      type(error_spread) :: spread
      type(probe) :: probed

      info = status_success
      settled = .false.
      if (given%r > 1 .or. given%star /= star_none .or. given%form /= dense .or. associated(given%engine)) return
      if (max(given%m, given%n) < max(tall_order, tall_ratio*min(given%m, given%n))) return
      tall%side = merge(1, 2, given%m > given%n)
      call gather_chains(tall%chains, given, info)
      if (info == status_success) then
         ! The long side must have one coefficient that is no multiple of the identity, and the short side at most one.
         if (size(tall%chains%products(tall%side)%signs) /= 1) return
         if (size(tall%chains%products(3 - tall%side)%signs) > 1) return
         call balance_chains(tall%chains, by_norms, link, info)
      end if
      if (info == status_success) call reduce_tall(tall, context, info)
      if (is_cancelled(context)) info = status_cancelled
      if (info == status_success .and. wanted%check) then
         call solve_factored(tall, e, x, .false., in_phase(context, phase_substitution), spread, info, probed=probed)
      else if (info == status_success) then
         call solve_factored(tall, e, x, .false., in_phase(context, phase_substitution), spread, info)
      end if
      settled = info /= status_success .and. info /= status_overflow
      if (settled .or. .not. (is_clear(probed%growth) .and. spread%growth < zero_pivot_growth)) return
      tall%growth = probed%growth
      tall%amplification = probed%amplification
      if (wanted%check) finding%rcond = min(1.0_dp, 0.5_dp/probed%growth)
      call finish_solution(tall, cleared, given, e, x, .false., spread, wanted, context, finding%error, info)
      settled = info /= status_ill_conditioned
   end subroutine solve_tall

   subroutine reduce_tall(self, context, info)
      type(tall_inverse), intent(inout) :: self
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(triangular_system) :: system
      type(kernel_table) :: kernels
      integer :: m, n, j

      call measure_chains(self%chains)
      associate (c => self%chains)
         m = max(c%given%m, c%given%n)
         n = min(c%given%m, c%given%n)
         self%large_term = maxloc(c%factor(:, self%side), 1)
         self%small_term = maxloc(c%factor(:, 3 - self%side), 1)
         allocate (self%tau(m - 2), self%t(n, n), self%u(n, n), stat=info)
         if (info == 0) call allocate_system(system, c%given%m, c%given%n, 1, star_none, info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call set_weights(system, c%scaling)
         self%weights = widen([system%alpha(1), -system%gamma(1)])
         if (self%side == 2) self%weights = conjg(self%weights)
         self%t(:, :) = 0
         do j = 1, n
            self%t(j, j) = 1
            if (size(c%products(3 - self%side)%signs) > 0) self%t(:, j) = conj(c%products(3 - self%side)%t(j, :, 1))
         end do
         call complex_schur(n, self%t, self%u, info)
         kernels = select_kernels(context)
         if (info == status_success) call kernels%factor_hessenberg(m, c%products(self%side)%t, self%tau, &
                                                                    with_team(context, m), info)
      end associate
   end subroutine reduce_tall

   subroutine solve_balanced(self, x, r, adjoint, context, info)
      class(tall_inverse), intent(in), target :: self
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      integer, intent(in) :: r
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      complex(dp), allocatable :: y(:, :, :), known(:, :)
      complex(dp) :: scalars(2)
      type(kernel_table) :: kernels
      integer :: m, n, j, l, k

      m = size(self%tau) + 2
      n = size(self%t, 1)
      allocate (y(m, n, size(x, 3)), known(m, 2), source=(0.0_dp, 0.0_dp), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      kernels = select_kernels(context)
      do k = 1, size(x, 3)
         do l = 1, n
            do j = 1, n
               if (self%side == 1) then
                  y(:, j, k) = y(:, j, k) + times(x(:, l, k), self%u(l, j))
               else
                  y(:, j, k) = y(:, j, k) + times(conj(x(l, :, k)), self%u(l, j))
               end if
            end do
         end do
      end do
      associate (h => self%chains%products(self%side)%t(:, :, 1))
         call reflect(m, n*size(x, 3), h, self%tau, .true., y)
         do j = 1, n
            if (interrupted(context, real(j - 1, dp)/n)) return
            do k = 1, size(x, 3)
               if (j == 1) exit
               known(:, 1) = matmul(y(:, :j - 1, k), self%t(:j - 1, j))
               if (self%small_term == self%large_term) call multiply_hessenberg(h, known)
               y(:, j, k) = y(:, j, k) - self%weights(self%small_term)*known(:, 1)
            end do
            scalars = self%weights
            scalars(self%small_term) = scalars(self%small_term)*self%t(j, j)
            call kernels%solve_shifted(h, scalars(self%large_term), scalars(3 - self%large_term), y(:, j, :), info)
            if (info /= status_success) return
         end do
         call reflect(m, n*size(x, 3), h, self%tau, .false., y)
      end associate
      do k = 1, size(x, 3)
         do j = 1, n
            known(:, 1) = matmul(y(:, :, k), conjg(self%u(j, :)))
            if (self%side == 1) then
               x(:, j, k) = narrow(known(:, 1))
            else
               x(j, :, k) = narrow(conjg(known(:, 1)))
            end if
         end do
      end do
   end subroutine solve_balanced

   !> v(:, 1) <- H v(:, 1), with workspace in v(:, 2).
   pure subroutine multiply_hessenberg(h, v)
      type(scalar), intent(in), contiguous :: h(:, :)
      complex(dp), intent(inout), contiguous :: v(:, :)
      integer :: j, last

      v(:, 2) = 0
      do j = 1, size(h, 1)
         last = min(j + 1, size(h, 1))
         v(:last, 2) = v(:last, 2) + h(:last, j)*v(j, 1)
      end do
      v(:, 1) = v(:, 2)
   end subroutine multiply_hessenberg

   !> y <- Q^H y if `inward`, else Q y. A real reflection acts on the real and imaginary parts alike.
   subroutine reflect(m, columns, h, tau, inward, y)
      integer, intent(in) :: m, columns
      type(scalar), intent(in) :: h(m, m), tau(m - 2)
      logical, intent(in) :: inward
      complex(dp), intent(inout) :: y(m, columns)
      complex(dp) :: total
      real(dp) :: re, im
      integer :: step, i, j, k

      do step = 1, m - 2
         j = step
         if (.not. inward) j = m - 1 - step
         if (tau(j) == 0) cycle
         do k = 1, columns
            re = y(j + 1, k)%re
            im = y(j + 1, k)%im
            !$omp simd reduction(+:re, im) private(total)
            do i = j + 2, m
               total = times(conj(h(i, j)), y(i, k))
               re = re + total%re
               im = im + total%im
            end do
            total = conj_if(tau(j), inward)*cmplx(re, im, dp)
            y(j + 1, k) = y(j + 1, k) - total
            y(j + 2:, k) = y(j + 2:, k) - times(h(j + 2:, j), total)
         end do
      end do
   end subroutine reflect

   !> Without the complex product that a real a would be promoted to.
   elemental complex(dp) function times(a, z)
      type(scalar), intent(in) :: a
      complex(dp), intent(in) :: z
#if REALS_PER_SCALAR == 2
      times = a*z
#else
      times = cmplx(a*z%re, a*z%im, dp)
#endif
   end function times

end module starsylv_tall
