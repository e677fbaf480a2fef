!> The search for the solution of a plant whose zeros hide no more modes. It is a list of ways, from the cheapest, and
!> ends with the first that gives a certified solution, or a witness that there is none.
module starsylv_search
   use starsylv_base, only: dp, eps, status_out_of_memory, status_success, status_cancelled, cause_none, &
      cause_singular_weight, cause_undecided
   use starsylv_context, only: call_context, is_cancelled
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: demands, safety, warning_error
   use starsylv_riccati_finding, only: riccati_finding
   use starsylv_plant, only: plant, copy_plant, remove_e, closed_loop
   use starsylv_plant_units, only: units, balance_plant, convert, restore_units, restore_e
   use starsylv_cheap_inputs, only: separate_inputs
   use starsylv_riccati_residual, only: iterate, start_iterate, evaluate
   use starsylv_closed_loop, only: find_poles, largest_norm
   use starsylv_certificate, only: solution, holds_to_rounding
   use starsylv_newton, only: newton, forgive
   use starsylv_riccati_maps, only: doubling, begin_doubling, double, read_limit
   use starsylv_starts, only: start_from_pencil, even_out, temper, tame
   use starsylv_splitting, only: splitting, restrict, lift
   use starsylv_staircase, only: staircase, climb, has_free_input, split_by_staircase, error_of_split
   use starsylv_witnesses, only: seek_unreachable_mode, test_semidefinite, seek_boundary_eigenvalue, &
      read_pencil_spectrum
   use starsylv_scalar, only: abs1, zero
   use starsylv_own_driver, only: multiply, norm_of
   implicit none (type, external)
   private
   public :: request, solve_plant, standardize_plant

   type :: request
      type(demands) :: wanted
      logical :: is_balanced = .true.
      logical :: wants_poles = .false.
      logical :: may_split = .true.   !< false for the plant that a staircase has left
   end type request

   !> A plant without E and in balanced units, which doubling, the staircase and the witnesses need.
   type, public :: standard_plant
      type(plant) :: p
      type(units) :: u
   end type standard_plant

   !> Doubling that has not converged after this many steps has a pole within about 1e-3 of the boundary. That pole may
   !> be a mode which the cost does not see.
   integer, parameter :: few_doublings = 12

   integer, parameter :: brief_doubling = 1, unseen_modes = 2, lone_eigenvalue = 3, long_doubling = 4, &
      unreachable_mode = 5, pencil = 6, rescaled_pencil = 7, tempered_pencil = 8, any_feedback = 9

contains

   subroutine standardize_plant(p, is_balanced, context, standard, info)
      type(plant), intent(in) :: p
      logical, intent(in) :: is_balanced
      type(call_context), intent(in) :: context
      type(standard_plant), intent(out) :: standard
      integer, intent(out) :: info
      call remove_e(p, context, standard%p, info)
      if (info == status_success) call balance_plant(standard%p, is_balanced, standard%u, info)
      if (info == status_success) call convert(standard%p, standard%u)
   end subroutine standardize_plant

   !> Without a solution, `finding` has the cause. The inputs of p may change their basis.
   recursive subroutine solve_plant(p, asked, context, found, finding, info)
      type(plant), intent(inout), target :: p
      type(request), intent(in) :: asked
      type(call_context), intent(in) :: context
      type(solution), intent(out) :: found
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(scalar), allocatable :: basis(:, :, :), gain(:, :)
      integer :: j

      info = status_success
      if (p%r_is_singular .and. asked%may_split) call refuse_free_input(p, context, finding, info)
      if (finding%cause /= cause_none .or. info /= status_success) return
      if (p%n == 0) then
         allocate (found%x(0, 0, p%r), found%gain(p%m, 0, p%r))
         if (asked%wants_poles) allocate (found%poles(0))
         found%error = 0
         return
      end if
      call separate_inputs(p, context, basis, info)
      if (info == status_success) call search(p, asked, context, found, finding, info)
      if (info /= status_success .or. .not. (allocated(basis) .and. allocated(found%x))) return
      allocate (gain(p%m, p%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, p%r
         gain(:, :) = found%gain(:, :, j)
         call multiply(context, basis(:, :, j), gain, found%gain(:, :, j))
      end do
   end subroutine solve_plant

   subroutine refuse_free_input(p, context, finding, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(standard_plant) :: standard
      type(staircase) :: stairs

      call standardize_plant(p, .true., context, standard, info)
      if (info == status_success) call climb(standard%p, context, stairs, info)
      if (is_cancelled(context)) info = status_cancelled
      if (info /= status_success) return
      if (has_free_input(stairs)) finding%cause = cause_singular_weight
   end subroutine refuse_free_input

   recursive subroutine search(p, asked, context, best, finding, info)
      type(plant), intent(in), target :: p
      type(request), intent(in) :: asked
      type(call_context), intent(in) :: context
      type(solution), intent(out) :: best
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(standard_plant) :: standard
      type(plant) :: easier       ! the plant that a start solves
      type(units) :: balanced, u  ! of p, and those of the start
      type(doubling) :: doubled
      type(scalar), allocatable :: x(:, :, :)
      type(scaled), allocatable :: spectrum(:), unused(:)
      logical :: is_tempered, is_semidefinite
      integer :: way

      call standardize_plant(p, asked%is_balanced, context, standard, info)
      if (info /= status_success) return
      balanced = standard%u
      if (allocated(p%e) .or. .not. asked%is_balanced) call balance_plant(p, .true., balanced, info)
      is_tempered = .false.
      is_semidefinite = .true.
      do way = brief_doubling, any_feedback
         if (is_cancelled(context)) info = status_cancelled
         call forgive(info)
         if (info /= status_success .or. best%is_final .or. finding%cause /= cause_none) exit
         select case (way)
         case (brief_doubling)
            call copy_plant(standard%p, easier, info)
            if (info == status_success .and. p%discrete) call temper(easier, is_tempered)
            if (info == status_success) call begin_doubling(easier, context, doubled, info)
            if (info == status_success) call try_doubling(few_doublings)
         case (unseen_modes)
            if (asked%may_split) call try_staircase(p, standard, balanced, asked, context, best, finding, info)
         case (lone_eigenvalue)
            call try_doubling(huge(way), while_monotonic=.true.)
            if (best%is_final .or. info /= status_success) cycle
            call test_semidefinite(standard%p, is_semidefinite, info)
            if (is_semidefinite .or. is_tempered .or. info /= status_success) cycle
            call seek_boundary_eigenvalue(standard%p, context, finding, info)
         case (long_doubling)
            call try_doubling(huge(way))
         case (unreachable_mode)
            if (.not. allocated(best%x)) call seek_unreachable_mode(standard%p, context, finding, info)
         case (pencil)
            call balance_plant(p, asked%is_balanced, u, info)
            if (info == status_success) call try_pencil(spectrum)
         case (rescaled_pencil)
            if (.not. (allocated(x) .and. asked%is_balanced)) cycle
            call even_out(x, u)
            call try_pencil(unused)
         case default
            u = balanced
            call try_pencil(unused)
         end select
      end do
      call forgive(info)
      if (info /= status_success) return
      if (finding%cause /= cause_none) then
         best = solution()
      else if (.not. allocated(best%x)) then
         finding%cause = cause_undecided
         if (allocated(spectrum) .and. .not. is_semidefinite) call read_pencil_spectrum(spectrum, p%discrete, finding)
      else if (asked%wants_poles .and. .not. allocated(best%poles)) then
         allocate (best%poles(p%n))
         call find_poles(p, best%gain, context, best%poles, info)
      end if

   contains

      !> Goes on to `most` doublings in all.
      subroutine try_doubling(most, while_monotonic)
         integer, intent(in) :: most
         logical, intent(in), optional :: while_monotonic

         if (doubled%has_converged) return
         do while (.not. (doubled%has_converged .or. doubled%has_failed) .and. doubled%count < most)
            if (present(while_monotonic) .and. doubled%has_risen .and. doubled%has_fallen) exit
            call double(doubled, context, info)
            if (info /= status_success) return
         end do
         if (.not. doubled%has_converged) return
         allocate (x(p%n, p%n, p%r), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info == status_success) call read_limit(doubled, context, x, info)
         if (info == status_success) call try_start(standard%u, is_tempered, has_e=.false.)
      end subroutine try_doubling

      subroutine try_pencil(eigenvalues)
         type(scaled), allocatable, intent(out) :: eigenvalues(:)
         logical :: is_easier

         call copy_plant(p, easier, info)
         if (info /= status_success) return
         call convert(easier, u)
         is_easier = way == any_feedback
         if (way == any_feedback) call tame(easier)
         if (way == tempered_pencil) call temper(easier, is_easier)
         if (way == tempered_pencil .and. .not. is_easier) return
         call start_from_pencil(easier, context, x, eigenvalues, info)
         if (way == any_feedback .and. info == status_success .and. .not. allocated(x)) then
            allocate (x(p%n, p%n, p%r), source=zero, stat=info)   ! the open loop may be stable
            if (info /= 0) info = status_out_of_memory
         end if
         if (info == status_success .and. allocated(x)) call try_start(u, is_easier, has_e=.true.)
      end subroutine try_pencil

      !> Newton's method from x, which solves the `easier` plant in its own units. If that has another cost, its gain is
      !> imposed: from any stabilizing gain the iterates fall to the maximal solution (Kleinman, Hewer).
      subroutine try_start(own, has_other_cost, has_e)
         type(units), intent(in) :: own
         logical, intent(in) :: has_other_cost, has_e
         type(iterate), target :: it
         type(solution) :: found

         if (.not. all(abs1(x) <= huge(eps))) return
         call start_iterate(p, x, it, info)
         if (info == status_success .and. has_other_cost) call evaluate(easier, it, .false., context, info)
         if (info /= status_success) return
         call restore_units(own, it%x, it%gain)
         if (.not. has_e) call restore_e(p, it%x, context, info)
         if (way == any_feedback) it%x(:, :, :) = zero
         if (info == status_success) call newton(p, balanced, it, has_other_cost, asked%wanted, context, found, info)
         if (allocated(found%x) .and. (found%is_final .or. found%error < best%error)) call move_solution(found, best)
      end subroutine try_start

   end subroutine search

   subroutine move_solution(from, to)
      type(solution), intent(inout) :: from
      type(solution), intent(out) :: to
      type(scalar), allocatable :: x(:, :, :), gain(:, :, :)
      call move_alloc(from%x, x)
      call move_alloc(from%gain, gain)
      to = from
      call move_alloc(x, to%x)
      call move_alloc(gain, to%gain)
   end subroutine move_solution

   !> Splits off the modes that a staircase finds, and solves what is left. The lifted X must hold in the equation of p.
   recursive subroutine try_staircase(p, standard, balanced, asked, context, best, finding, info)
      type(plant), intent(in) :: p
      type(standard_plant), intent(in) :: standard
      type(units), intent(in) :: balanced
      type(request), intent(in) :: asked
      type(call_context), intent(in) :: context
      type(solution), intent(inout) :: best
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(scalar), allocatable :: loop(:, :, :)
      type(splitting) :: split
      type(plant), target :: part
      type(solution) :: found
      type(riccati_finding) :: unused
      type(iterate) :: it
      real(dp) :: blur, reach, extent

      block
         type(staircase) :: stairs
         call climb(standard%p, context, stairs, info)
         if (info /= status_success .or. is_cancelled(context)) return
         if (has_free_input(stairs)) return
         call split_by_staircase(standard%p, stairs, context, split, blur, info)
      end block
      if (info /= status_success .or. .not. allocated(split%kept)) return
      reach = 1
      if (any(split%is_on_boundary)) call seek_unreachable_mode(standard%p, context, finding, info, reach)
      if (info /= status_success .or. finding%cause /= cause_none) return
      call restrict(standard%p, split, context, part, info)
      part%blur = blur
      if (info == status_success) call solve_plant(part, request(asked%wanted, asked%is_balanced, asked%wants_poles, &
                                                                 may_split=.false.), context, found, unused, info)
      if (info /= status_success .or. .not. allocated(found%x)) return
      call lift(standard%p, split, context, found, info)
      if (info /= status_success) return

      found%error = max(found%error, safety*error_of_split(standard%p, split, blur, reach))
      found%error = found%error + safety*p%n*eps   ! the two changes of basis round too
      extent = largest_error_scale(p, found%x, standard%u)
      call restore_units(standard%u, found%x, found%gain)
      call restore_e(p, found%x, context, info)
      if (extent > 0) found%error = found%error*extent/largest_norm(found%x)
      if (info == status_success) call start_iterate(p, found%x, it, info, found%gain)
      if (info == status_success) call evaluate(p, it, .true., context, info)
      if (info /= status_success) return
      allocate (loop, mold=it%x, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call closed_loop(p, it%gain, context, loop)
      if (.not. holds_to_rounding(p, it, loop, balanced)) return
      found%is_in_doubt = found%is_in_doubt .or. found%error > warning_error
      found%is_final = found%is_on_boundary .or. found%error <= warning_error
      if (found%error < best%error) call move_solution(found, best)
   end subroutine try_staircase

   !> The errors of x are of one size in the units u, except in its rows of zeros. This is what an error as large as x
   !> would become in the units of the plant, and with its E.
   real(dp) function largest_error_scale(p, x, u) result(extent)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: x(:, :, :)
      type(units), intent(in) :: u
      real(dp) :: weight
      integer :: i, j

      extent = 0
      do j = 1, size(x, 3)
         do i = 1, size(x, 1)
            weight = 1
            if (allocated(p%e)) weight = norm_of(p%inverse_e(i:i, :))
            if (any(x(:, i, j) /= 0)) extent = max(extent, weight/u%rows(i, j))
         end do
      end do
      extent = largest_norm(x)*extent**2
   end function largest_error_scale

end module starsylv_search
