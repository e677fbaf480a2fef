!> Triangular coefficients, solved where they lie. A second right-hand side would double the cost, so they are only
!> screened. The back substitution is stable entry by entry, so a solution that passes needs no refinement.
module starsylv_in_place
   use starsylv_base, only: dp, star_conjugate, status_success, status_overflow, status_cancelled, status_out_of_memory
   use starsylv_context, only: call_context, is_cancelled
   use starsylv_scaled, only: scaled, to_scaled
   use starsylv_verdict, only: verdict, demands, screening, error_bound, unbounded, zero_pivot_growth
   use starsylv_scalar, only: widen
   use starsylv_norms, only: upper, lower, is_scalar_matrix, fills_other_triangle, column_norm
   use starsylv_system, only: stack_view, triangular_system, allocate_system, has_long_period
   use starsylv_adjoint, only: substitute
   use starsylv_equilibration, only: equilibration, allocate_equilibration, scale_equations, set_weights, &
      load_scaled, unscale
   use starsylv_slices, only: slice_growth, window_growth
   use starsylv_spectra, only: find_spectra
   use starsylv_problem, only: problem, triangles, strict_triangles, has_twin
   use starsylv_coefficients, only: working_star, set_scalars, apply_scalar
   implicit none (type, external)
   private
   public :: solve_in_place

   !> The estimates of the growth are lower bounds, so the screen gets them with a margin. Over a long period some
   !> diagonal entry is always small, and the slices of small matrices see nearly all there is.
   real(dp), parameter :: margin = 5.0e5_dp, margin_in_long_period = 50
   integer, parameter :: small_order = 24

contains

   !> The growth is unbounded if this way does not apply.
   subroutine solve_in_place(given, e, x, wanted, context, found, info)
      type(problem), intent(in) :: given
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(screening), intent(out) :: found
      integer, intent(out) :: info
      type(triangular_system) :: system
      type(equilibration) :: scaling
      type(scaled) :: scales(2)
      real(dp) :: growth, slices
      integer :: shift
      logical :: is_in_range

      info = status_success
      if (all(given%form /= [triangles, strict_triangles]) .or. given%star == star_conjugate) return
      if (has_twin(given%outline) .or. wanted%refine .or. wanted%estimate) return
      is_in_range = .true.
      call allocate_system(system, given%m, given%n, given%r, working_star(given%star), info)
      if (info == 0) call allocate_equilibration(scaling, given%r, info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call set_scalars(scaling, scales, given%r, given%scalars)
      if (associated(given%a)) call attach(given%a, system%a, 1, 1)
      if (associated(given%b)) call attach(given%b, system%b, 1, 2)
      if (associated(given%c)) call attach(given%c, system%c, 2, 1)
      if (associated(given%d)) call attach(given%d, system%d, 2, 2)
      if (.not. is_in_range) return
      call scale_equations(scaling)
      call set_weights(system, scaling)
      call load_scaled(e, scaling%equations, x, shift, info)
      if (info == status_success .and. wanted%check) then
         call substitute(system, x, .false., context, info, slices)
      else if (info == status_success) then
         call substitute(system, x, .false., context, info)
      end if
      if (is_cancelled(context)) info = status_cancelled
      if (info /= status_success) return
      call unscale(x, scaling%unknowns, shift, growth, info)
      if (info == status_overflow .or. growth > zero_pivot_growth) then
         info = status_success
         return
      end if
      found = screening(0.0_dp, error_bound(0, 0))
      if (wanted%check) call estimate_growth()

   contains

      !> A stack that is invalid, or so large or small that it needs a scaled copy, is left to the general path.
      subroutine attach(stack, view, term, side)
         type(scalar), intent(in), contiguous, pointer :: stack(:, :, :)
         type(stack_view), intent(inout) :: view
         integer, intent(in) :: term, side
         integer :: k, part

         part = merge(upper, lower, side == 1)
         view%v => stack
         do k = 1, given%r
            if (is_scalar_matrix(stack(:, :, k), part)) then
               call apply_scalar(scaling, scales, k, term, side, to_scaled(widen(stack(1, 1, k))))
            else
               view%slot(k) = k
               associate (norm => scaling%norms(2*term - 2 + side, k))
                  norm = column_norm(stack(:, :, k), part)
                  is_in_range = is_in_range .and. norm > 1.0e-30_dp .and. norm < 1.0e30_dp
               end associate
            end if
            if (given%form /= strict_triangles) cycle
            if (fills_other_triangle(stack(:, :, k), part)) is_in_range = .false.
         end do
      end subroutine attach

      !> A long period has solved its own slices.
      subroutine estimate_growth()
         type(verdict) :: finding
         real(dp) :: window

         if (has_long_period(system) .and. max(given%m, given%n) <= small_order) then
            found%growth = margin_in_long_period*(growth + slices)
            return
         end if
         call find_spectra(system, scaling, scales, given%star, .false., .false., finding, info)
         if (info == status_success .and. .not. has_long_period(system)) then
            call slice_growth(system, finding%i, finding%j, slices, info)
         end if
         if (info == status_success) call window_growth(system, finding%i, finding%j, context, window, info)
         if (info /= status_success) return
         found%growth = margin*(growth + slices + window) + 0.5_dp/max(finding%gap, 1/unbounded)
      end subroutine estimate_growth

   end subroutine solve_in_place

end module starsylv_in_place
