!> The whole solve of a periodic system, from its coefficients to its verdict, in one call.
module starsylv_solver
   use starsylv_base, only: dp, tuning, star_conjugate, status_success, status_ill_conditioned, &
      status_singular, status_invalid_argument, status_out_of_memory
   use starsylv_scaled, only: scaled, to_scaled
   use starsylv_verdict, only: verdict, classify
   use starsylv_scalar, only: widen
   use starsylv_norms, only: upper, lower, is_scalar_matrix, fills_other_triangle, column_norm
   use starsylv_system, only: matrix_view, triangular_system, allocate_system, has_long_period
   use starsylv_adjoint, only: substitute
   use starsylv_equilibration, only: equilibration, allocate_equilibration, scale_equations, set_weights, &
      load_scaled, unscale
   use starsylv_conditioning, only: assess
   use starsylv_slices, only: slice_growth, window_growth
   use starsylv_spectra, only: find_spectra
   use starsylv_coefficients, only: problem, dense, strict_triangles, working_star, set_scalars, apply_scalar
   use starsylv_factorization, only: factorization, factorize, judge_or_balance, has_twin
   use starsylv_factored_solve, only: solve_factored
   implicit none (type, external)
   private
   public :: solve_system

   !> Triangular input gets the full condition estimate if its screens or its solution grow beyond this.
   real(dp), parameter :: suspicious_growth = 1.0e4_dp

contains

   !> Solves alpha_k A_k X_k B_k - gamma_k C_k X_{k+1} D_k = E_k, with (alpha_k, gamma_k) = scalars(:, k).
   !> The sizes must be positive and agree with `given`.
   subroutine solve_system(given, e, x, options, finding, info, a, b, c, d, scalars)
      type(problem), intent(in) :: given
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(tuning), intent(in) :: options
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), intent(in), contiguous, optional, target :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), intent(in), optional :: scalars(:, :)
      type(factorization), allocatable, target :: factored
      type(triangular_system) :: system
      type(equilibration) :: scaling
      type(scaled) :: scales(2)
      logical :: in_place

      in_place = given%form /= dense .and. given%star /= star_conjugate
      if (in_place) then
         call allocate_system(system, given%m, given%n, given%r, working_star(given%star), info)
         if (info == 0) call allocate_equilibration(scaling, given%r, info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call set_scalars(scaling, scales, given%r, scalars)
         if (present(a)) call attach(a, system%a, 1, 1)
         if (present(b)) call attach(b, system%b, 1, 2)
         if (present(c)) call attach(c, system%c, 2, 1)
         if (present(d)) call attach(d, system%d, 2, 2)
      end if
      if (in_place) then
         call solve_in_place(given, system, scaling, scales, e, x, options, finding, info)
         return
      end if
      call factorize(factored, given, options, .false., info, a, b, c, d, scalars)
      if (info /= status_success) return
      if (.not. has_twin(given)) then
         call solve_factored(factored, e, x, .false., .false., finding, info)
         if (finding%rcond > 0) return
      end if
      call judge_or_balance(factored, .false., info, a, b, c, d, scalars)
      if (info <= status_singular) call solve_factored(factored, e, x, .false., .false., finding, info)

   contains

      !> Uses a stack of triangles where it lies. One that is invalid, or so large or small that it needs a
      !> scaled copy, is left to the general path.
      subroutine attach(stack, views, term, side)
         type(scalar), intent(in), contiguous, target :: stack(:, :, :)
         type(matrix_view), intent(inout) :: views(:)
         integer, intent(in) :: term, side
         integer :: k, part

         part = merge(upper, lower, side == 1)
         do k = 1, given%r
            if (is_scalar_matrix(stack(:, :, k), part)) then
               call apply_scalar(scaling, scales, k, term, side, to_scaled(widen(stack(1, 1, k))))
            else
               views(k)%v => stack(:, :, k)
               associate (norm => scaling%norms(2*term - 2 + side, k))
                  norm = column_norm(stack(:, :, k), part)
                  in_place = in_place .and. norm > 1.0e-30_dp .and. norm < 1.0e30_dp
               end associate
            end if
            if (given%form /= strict_triangles) cycle
            if (fills_other_triangle(stack(:, :, k), part)) in_place = .false.
         end do
      end subroutine attach

   end subroutine solve_system

   subroutine solve_in_place(given, system, scaling, scales, e, x, options, finding, info)
      type(problem), intent(in) :: given
      type(triangular_system), intent(inout) :: system
      type(equilibration), intent(inout) :: scaling
      type(scaled), intent(in) :: scales(2)
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(tuning), intent(in) :: options
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      real(dp) :: growth, screen, window
      integer :: outcome, solved

      call scale_equations(scaling)
      call set_weights(system, scaling)
      call solve_scaled(solved)
      info = solved
      if (info == status_invalid_argument .or. info == status_out_of_memory) return
      ! A long period has solved its own slices, which are screen enough for small matrices.
      if (has_long_period(system) .and. max(given%m, given%n) <= 24 .and. .not. has_twin(given)) then
         if (growth + screen < suspicious_growth) return
      end if
      call find_spectra(system, scaling, scales, given%star, .false., finding, info)
      if (info == status_success) call slice_growth(system, finding%i, finding%j, screen, info)
      if (info == status_success) call window_growth(system, finding%i, finding%j, options, window, info)
      if (info /= status_success) return
      info = solved
      growth = growth + screen + window
      if (growth < suspicious_growth .and. finding%gap > 1.0e-10_dp .and. .not. has_twin(given)) return

      call assess(system, scaling, has_twin(given), .false., options, finding%rcond, info)
      if (info /= status_success) return
      outcome = classify(finding%rcond, max(given%m, given%n))
      if (outcome <= status_ill_conditioned .and. any(scaling%unknowns /= 0)) call solve_scaled(solved)
      info = merge(outcome, solved, solved == status_success .or. outcome > status_ill_conditioned)

   contains

      subroutine solve_scaled(status)
         integer, intent(out) :: status
         integer :: shift
         call load_scaled(e, scaling%equations, x, shift, status)
         if (status == status_success) call substitute(system, x, .false., options, status, screen)
         if (status == status_success) call unscale(x, scaling%unknowns, shift, growth, status)
      end subroutine solve_scaled

   end subroutine solve_in_place

end module starsylv_solver
