!> Lower triangular factors X_k = L_k L_k^H of the solutions of stable Lyapunov equations:
!>
!>    A X E^H + E X A^H + B B^H = 0,    or    E_k X_{k+1} E_k^H = A_k X_k A_k^H + B_k B_k^H.
!>
!> The Schur form, the balancing and the verdict are those of a solve. Hammarling's method does the rest.
module starsylv_gramian
   use starsylv_base, only: dp, int64, eps, status_success, status_ill_conditioned, status_singular, status_unstable, &
      status_overflow, status_invalid_argument, status_cancelled, status_out_of_memory
   use starsylv_observer, only: phase_substitution, phase_verdict
   use starsylv_context, only: call_context, in_phase, is_cancelled, with_team
   use starsylv_scaled, only: scaled, relative_to, log2_modulus
   use starsylv_verdict, only: verdict, demands, classify_solution, alarming_bound, safety
   use starsylv_hammarling_real, only: factor_any_form, compress
   use starsylv_own_driver, only: narrow, peak, largest, scale_by, adjoint_copy, set_identity, fill_random, &
      prefer_huge_pages, one, kernel_table, select_kernels, euclidean_norm, problem, chains, factorization, factorize, &
      examine, judge, solve_again, lyapunov_form
   implicit none (type, external)
   private
   public :: gramian_factors

contains

   !> If the equation is unstable, or within rounding of that, finding%lambda is its least stable eigenvalue.
   subroutine gramian_factors(a, b, l, discrete, context, finding, info, e)
      type(scalar), intent(in), contiguous, target :: a(:, :, :), b(:, :, :)
      type(scalar), intent(out), contiguous :: l(:, :, :)
      logical, intent(in) :: discrete
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), intent(in), contiguous, target, optional :: e(:, :, :)
      type(scalar), allocatable, target :: adjoints(:, :, :, :)
      type(factorization), allocatable, target :: factors
      type(problem) :: given
      integer :: n, r, k

      n = size(a, 1)
      r = size(a, 3)
      allocate (adjoints(n, n, r, merge(2, 1, present(e))), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, r
         if (.not. peak(b(:, :, k)) <= huge(eps)) info = status_invalid_argument
         call adjoint_copy(a(:, :, k), adjoints(:, :, k, 1), .true.)
         if (present(e)) call adjoint_copy(e(:, :, k), adjoints(:, :, k, 2), .true.)
      end do
      given = problem(m=n, n=n, r=r, a=a)
      if (present(e)) given%c => e
      if (discrete) then
         given%b => adjoints(:, :, :, 1)
         if (present(e)) given%d => adjoints(:, :, :, 2)
      else
         adjoints(:, :, :, 1) = -adjoints(:, :, :, 1)
         given%d => adjoints(:, :, :, 1)
         if (present(e)) given%b => adjoints(:, :, :, 2)
      end if
      if (info == status_success) call factorize(factors, given, context, info)
      if (info == status_success) call check_stability(factors, given, discrete, context, finding, info)
      if (info == status_success) call find_factors(factors%chains, b, discrete, l, &
                                                    in_phase(with_team(context, n), phase_substitution), info)
      if (is_cancelled(context)) info = status_cancelled
      if (info /= status_success .or. eps*factors%probed%amplification < alarming_bound) return
      call compare_with_solution(factors, given, b, l, context, finding, info)
   end subroutine gramian_factors

   subroutine check_stability(factors, given, discrete, context, finding, info)
      type(factorization), allocatable, intent(inout), target :: factors
      type(problem), intent(in) :: given
      logical, intent(in) :: discrete
      type(call_context), intent(in) :: context
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(scaled), allocatable :: lambda(:)
      real(dp), allocatable :: excess(:)   ! negative for a stable eigenvalue
      logical :: is_clear

      allocate (lambda(given%n), excess(given%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call examine(factors, finding, info, lambda)
      if (info /= status_success) return
      if (discrete) then
         excess(:) = log2_modulus(lambda)
      else
         excess(:) = real(relative_to(lambda, maxval(lambda%exponent)), dp)
         where (lambda%denominator == 0) excess = huge(eps)
         where (real(lambda%mantissa, dp) < 0 .and. lambda%denominator /= 0) excess = min(excess, -tiny(eps))
      end if
      finding%lambda = lambda(maxloc(excess, 1))
      if (maxval(excess) >= 0) then
         info = status_unstable
         return
      end if
      is_clear = .false.
      if (.not. discrete) call screen(factors%chains, context, is_clear, info)
      if (.not. is_clear .and. info == status_success) call judge(factors, given, .false., context, info)
      if (info == status_success .and. factors%outcome == status_singular) info = status_unstable
   end subroutine check_stability

   !> A stable equation without E has the inverse M^-1 = integral of exp(T t) (x) exp(T^H t). So the trace of its
   !> solution for the identity bounds the Frobenius norm of M^-1, and a random B estimates that trace. This costs
   !> half as much as the usual probe, which it spares if it shows a wide margin.
   subroutine screen(c, context, is_clear, info)
      type(chains), intent(in) :: c
      type(call_context), intent(in) :: context
      logical, intent(out) :: is_clear
      integer, intent(out) :: info
      integer, parameter :: samples = 4
      type(lyapunov_form) :: form
      integer :: n

      is_clear = .false.
      info = status_success
      if (c%factor(1, 1) == 0 .or. c%factor(2, 1) > 0) return
      n = c%given%n
      allocate (form%t(n, n, 1), form%g(samples, n, 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(form%t, size(form%t, kind=int64))
      form%discrete = .false.
      associate (weight => c%scaling%weights(1, 1)%mantissa)
         form%t(:, :, :) = narrow(weight/(abs(weight)*c%scaling%norms(1, 1)))*c%products(1)%t
      end associate
      call fill_random(form%g, size(form%g, kind=int64))
      call factor_any_form(form, in_phase(with_team(context, n), phase_verdict), info)
      if (info /= status_success) return
      is_clear = eps*safety**2*euclidean_norm(form%u(:, :, 1), 0)**2/samples < alarming_bound
   end subroutine screen

   subroutine find_factors(c, b, discrete, l, context, info)
      type(chains), intent(in) :: c
      type(scalar), intent(in), contiguous :: b(:, :, :)
      logical, intent(in) :: discrete
      type(scalar), intent(out), contiguous :: l(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: rows(:, :)
      type(lyapunov_form) :: form
      type(kernel_table) :: kernels
      integer, allocatable :: halves(:)   ! equation k is divided by 4**halves(k)
      integer :: n, r, k, shift

      n = size(l, 1)
      r = size(l, 3)
      l = 0
      kernels = select_kernels(context)
      form%discrete = discrete
      info = status_success
      if (all(b == 0)) return
      allocate (form%t(n, n, r), form%g(min(n, size(b, 2)), n, r), halves(r), rows(size(b, 2), n), stat=info)
      if (info == 0 .and. any(c%factor(2::2, 1) > 0)) allocate (form%p(n, n, r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(form%t, size(form%t, kind=int64))
      halves(:) = int(c%scaling%weights(merge(2, 1, discrete), :)%exponent/2)
      shift = maxval([(exponent(largest(b(:, :, k))) - halves(k), k=1, r)], [(any(b(:, :, k) /= 0), k=1, r)])
      do k = 1, r
         call load_equation(k)
         if (info /= status_success) return
      end do
      call factor_any_form(form, context, info)
      do k = 1, r
         if (info == status_success) call store_factor(k)
      end do

   contains

      !> The weights of the two terms go into T and G.
      subroutine load_equation(k)
         integer, intent(in) :: k
         complex(dp) :: weights(2)
         integer :: p

         weights = relative_to(c%scaling%weights(:, k), 2_int64*halves(k))
         call load_coefficient(c%factor(2*k - 1, 1), form%t(:, :, k))
         if (allocated(form%p)) call load_coefficient(c%factor(2*k, 1), form%p(:, :, k))
         if (discrete) weights(1) = sqrt(abs(weights(1)/weights(2)))
         form%t(:, :, k) = narrow(weights(1))*form%t(:, :, k)
         associate (g => rows, basis => c%basis(2*k, 1))
            call adjoint_copy(b(:, :, k), g, .true.)
            call scale_by(g, -halves(k) - shift)
            if (allocated(c%products(1)%d)) g = g/spread(c%products(1)%d(:, basis), 1, size(g, 1))
            if (size(g, 1) > n) call compress(g, context, info)
            p = size(form%g, 1)
            if (discrete) g = g/sqrt(abs(weights(2)))
            form%g(:, :, k) = g(:p, :)
            if (basis > 0) then
               call kernels%multiply("N", "N", g(:p, :), c%products(1)%z(:, :, basis), form%g(:, :, k), context)
            end if
         end associate
      end subroutine load_equation

      subroutine load_coefficient(slot, copy)
         integer, intent(in) :: slot
         type(scalar), intent(out) :: copy(:, :)
         if (slot == 0) call set_identity(copy)
         if (slot > 0) copy = c%products(1)%t(:, :, slot)
      end subroutine load_coefficient

      !> L^H is the triangular factor of (Z U)^H.
      subroutine store_factor(k)
         integer, intent(in) :: k
         integer, parameter :: width = 128
         type(scalar) :: phase
         integer :: j, last

         associate (basis => c%basis(2*k - 1, 1), u => form%u(:, :, k))
            if (basis == 0) l(:, :, k) = u
            if (basis > 0) then
               do j = 1, n, width
                  last = min(n, j + width - 1)
                  call kernels%multiply("N", "N", c%products(1)%z(:, :last, basis), u(:last, j:last), l(:, j:last, k), &
                                        context)
               end do
            end if
            call adjoint_copy(l(:, :, k), u, .true.)
            call compress(u, context, info)
            call adjoint_copy(u, l(:, :, k), .true.)
            do j = 1, n
               phase = one
               if (u(j, j) /= 0) phase = u(j, j)/abs(u(j, j))
               l(j + 1:, j, k) = l(j + 1:, j, k)*phase
               l(j, j, k) = abs(u(j, j))
               if (allocated(c%products(1)%d)) l(:, j, k) = l(:, j, k)*c%products(1)%d(:, basis)
            end do
         end associate
         call scale_by(l(:, :, k), shift)
         if (.not. peak(l(:, :, k)) <= huge(eps)) info = status_overflow
      end subroutine store_factor

   end subroutine find_factors

   !> A factor cannot be refined. So where it may be inaccurate, L L^H is checked against a refined solve.
   subroutine compare_with_solution(factors, given, b, l, context, finding, info)
      type(factorization), intent(in), target :: factors
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: b(:, :, :), l(:, :, :)
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), allocatable :: e(:, :, :), x(:, :, :), copy(:, :, :)
      type(kernel_table) :: kernels
      real(dp) :: norm
      integer :: power, k

      allocate (e, x, mold=l, stat=info)
      if (info == 0) allocate (copy, source=b, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      kernels = select_kernels(context)
      power = maxval([(exponent(largest(b(:, :, k))), k=1, given%r)])
      e = 0
      do k = 1, given%r
         call scale_by(copy(:, :, k), -power)
         call kernels%multiply("N", "C", copy(:, :, k), copy(:, :, k), e(:, :, k), context, add=-one)
      end do
      call solve_again(factors, given, e, x, .false., .false., demands(), context, finding, info)
      if (info > status_ill_conditioned) return
      do k = 1, given%r
         e(:, :, k) = l(:, :, k)
         call scale_by(e(:, :, k), -power)
         associate (top => exponent(largest(x(:, :, k))))
            norm = euclidean_norm(x(:, :, k), top)
            call kernels%multiply("N", "C", e(:, :, k), e(:, :, k), x(:, :, k), context, add=-one)
            if (norm > 0) finding%error = max(finding%error, euclidean_norm(x(:, :, k), top)/norm)
         end associate
      end do
      info = max(info, classify_solution(finding%error))
   end subroutine compare_with_solution

end module starsylv_gramian
