!> Why a Riccati equation has no stabilizing solution. Each cause is named only with a witness. The plants here are
!> balanced, and have no E.
module starsylv_witnesses
   use starsylv_base, only: dp, int64, eps, status_out_of_memory, status_success, cause_unreachable, cause_boundary
   use starsylv_context, only: call_context, is_cancelled
   use starsylv_scaled, only: scaled, to_scaled, to_complex, conjugate
   use starsylv_riccati_finding, only: riccati_finding, named_states
   use starsylv_eigenvectors, only: find_eigenvectors
   use starsylv_complex_form, only: to_complex_form
   use starsylv_product_eigenvalues, only: product_eigenvalues
   use starsylv_stability, only: factor_semidefinite
   use starsylv_plant, only: plant, closed_loop
   use starsylv_modes, only: classify, margin_of, onto_boundary, stable, on_boundary
   use starsylv_staircase, only: staircase, unseen_part, climb, find_unseen_part, to_states
   use starsylv_riccati_maps, only: riccati_map, map_of_period
   use starsylv_scalar, only: abs1, peak, widen, fill_random, adjoint_copy
   use starsylv_own_driver, only: norm_of, decompose, schur_eigenvalues, quasi_factor, divide_right
   implicit none (type, external)
   private
   public :: seek_unreachable_mode, test_semidefinite, seek_boundary_eigenvalue, read_pencil_spectrum

   !> An entry of a unit eigenvector below this may be a zero.
   real(dp), parameter :: noise = 1.0e-11_dp

contains

   !> A mode that B cannot reach has a left eigenvector w with w^H B = 0. Eigenvectors find it in rounded data, and a
   !> staircase finds it among close eigenvalues. With `reach`, this looks at the boundary alone, and that is the least
   !> |w^H B| / |B| there.
   subroutine seek_unreachable_mode(p, context, finding, info, reach)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      real(dp), intent(out), optional :: reach
      logical :: are_all_reached

      call test_eigenvectors(p, context, finding, are_all_reached, info, reach)
      if (info /= status_success .or. finding%cause == cause_unreachable .or. are_all_reached) return
      call test_staircase(p, context, finding, info)
   end subroutine seek_unreachable_mode

   !> What B cannot reach is what B^H cannot see of the adjoint plant.
   subroutine test_staircase(p, context, finding, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(plant) :: adjoint
      type(staircase) :: stairs
      type(unseen_part) :: unseen
      complex(dp), allocatable :: w(:, :, :)
      integer :: worst, i, j

      adjoint = plant(p%n, 0, p%r, p%discrete)
      allocate (adjoint%ab(p%n, p%n, p%r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, p%r
         call adjoint_copy(p%ab(:, :p%n, j), adjoint%ab(:, :, p%r + 1 - j), .true.)
      end do
      call climb(adjoint, context, stairs, info, outputs=p%ab(:, p%n + 1:, p%r:1:-1))
      if (info /= status_success .or. is_cancelled(context)) return
      call find_unseen_part(adjoint, stairs, context, unseen, info)
      if (info /= status_success .or. .not. allocated(unseen%modes)) return
      if (all(unseen%sides == stable)) return
      worst = minloc(margin_of(unseen%modes, p%discrete), 1, unseen%sides /= stable)
      call eigenvectors_of(unseen%t, unseen%z, [(i == worst, i=1, size(unseen%modes))], context, w, info)
      if (info /= status_success) return
      call name_mode(unseen%modes(worst), unseen%sides(worst), p%discrete, to_states(stairs, unseen, w(:, 1, 1)), &
                     finding)
   end subroutine test_staircase

   subroutine eigenvectors_of(t, z, selected, context, w, info)
      type(scalar), intent(in) :: t(:, :, :), z(:, :, :)
      logical, intent(in) :: selected(:)
      type(call_context), intent(in) :: context
      complex(dp), allocatable, intent(out) :: w(:, :, :)
      integer, intent(out) :: info
      complex(dp), allocatable :: triangles(:, :, :), bases(:, :, :)
      integer :: j

      allocate (w(size(t, 1), count(selected), size(t, 3)), stat=info)
      if (info /= 0) info = status_out_of_memory
      associate (signs => [(1, j=1, size(t, 3))])
         if (info == status_success) call to_complex_form(t, z, signs, triangles, bases, info)
         if (info == status_success) call find_eigenvectors(triangles, bases, signs, selected, w, context, info)
      end associate
   end subroutine eigenvectors_of

   !> From an eigenvalue of the adjoint plant, and its eigenvector.
   subroutine name_mode(lambda, side, discrete, w, finding)
      type(scaled), intent(in) :: lambda
      integer, intent(in) :: side
      logical, intent(in) :: discrete
      complex(dp), intent(in) :: w(:)
      type(riccati_finding), intent(inout) :: finding
      integer :: i

      finding%cause = cause_unreachable
      finding%value = conjugate(lambda)
      if (side == on_boundary) finding%value = onto_boundary(finding%value, discrete)
      associate (states => pack([(i, i=1, size(w))], abs(w) >= noise*maxval(abs(w))))
         finding%state_count = size(states)
         finding%states(:min(size(states), named_states)) = states(:min(size(states), named_states))
      end associate
   end subroutine name_mode

   !> A mode out of reach stays a pole for every gain. So this tests the left eigenvectors of the loop with a random
   !> gain, in which the other poles have moved and are simple.
   subroutine test_eigenvectors(p, context, finding, are_all_reached, info, reach)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(riccati_finding), intent(inout) :: finding
      logical, intent(out) :: are_all_reached   !< beyond doubt
      integer, intent(out) :: info
      real(dp), intent(out), optional :: reach
      real(dp), parameter :: near = 1.0e-3_dp   ! rounding moves a fivefold eigenvalue so far
      type(scalar), allocatable :: adjoints(:, :, :), t(:, :, :), z(:, :, :), gain(:, :, :)
      complex(dp), allocatable :: w(:, :, :)
      type(scaled), allocatable :: lambda(:)
      real(dp), allocatable :: margins(:)
      integer, allocatable :: signs(:), suspects(:), sides(:)
      logical, allocatable :: is_suspect(:), is_witness(:)
      integer :: n, i, j

      n = p%n
      are_all_reached = .true.
      if (present(reach)) reach = 1
      allocate (adjoints(n, n, p%r), t(n, n, p%r), z(n, n, p%r), gain(p%m, n, p%r), lambda(n), sides(n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call fill_random(gain, size(gain, kind=int64))
      do j = 1, p%r
         associate (rate => max(peak(p%ab(:, :n, j)), eps)/sqrt(real(n, dp)))
            do i = 1, p%m
               gain(i, :, j) = gain(i, :, j)*(rate/max(norm_of(p%ab(:, n + i:n + i, j)), eps**9))
            end do
         end associate
      end do
      call closed_loop(p, gain, context, t)
      do j = 1, p%r
         call adjoint_copy(t(:, :, j), adjoints(:, :, p%r + 1 - j), .true.)
      end do
      t(:, :, :) = adjoints
      signs = [(1, j=1, p%r)]
      call decompose(t, z, signs, context, info)
      if (info /= status_success) return
      call schur_eigenvalues(t, signs, quasi_factor(signs), lambda)
      margins = margin_of(lambda, p%discrete)
      if (.not. p%discrete) margins = margins/max(peak(adjoints(:, :, 1)), tiny(eps))
      is_suspect = margins <= near .and. (margins >= -near .or. .not. present(reach))
      if (.not. any(is_suspect)) return

      call eigenvectors_of(t, z, is_suspect, context, w, info)
      if (info /= status_success) return
      suspects = pack([(i, i=1, n)], is_suspect)
      allocate (is_witness(size(suspects)))
      do i = 1, size(suspects)
         associate (own => reach_of(p, w(:, i, :)))   ! the gain has moved this mode about so far
            are_all_reached = are_all_reached .and. own > near
            if (present(reach) .and. abs(margins(suspects(i))) <= sqrt(eps) + own/near) reach = min(reach, own)
         end associate
         is_witness(i) = is_out_of_reach(p, w(:, i, :))
         if (is_witness(i)) cycle
         where (abs(w(:, i, :)) < noise) w(:, i, :) = 0
         is_witness(i) = is_out_of_reach(p, w(:, i, :))
      end do
      if (.not. any(is_witness)) return
      call classify(adjoints, signs, p%discrete, lambda, context, sides, info)
      is_witness = is_witness .and. sides(suspects) /= stable
      if (info /= status_success .or. .not. any(is_witness)) return

      i = minloc(margins(suspects), 1, is_witness)
      call name_mode(lambda(suspects(i)), sides(suspects(i)), p%discrete, w(:, i, 1), finding)
   end subroutine test_eigenvectors

   real(dp) function reach_of(p, vectors) result(reach)
      type(plant), intent(in) :: p
      complex(dp), intent(in) :: vectors(:, :)
      integer :: i, j

      reach = 0
      do j = 1, p%r
         do i = p%n + 1, p%n + p%m
            reach = max(reach, abs(dot_product(widen(p%ab(:, i, j)), vectors(:, modulo(1 - j, p%r) + 1)))/ &
                        max(norm_of(p%ab(:, i:i, j)), tiny(eps)))
         end do
      end do
   end function reach_of

   !> Whether w^H B = 0 to rounding and w is a left eigenvector of A, both entry by entry and beside their own terms. A
   !> weak path from the input is then not taken for none. The vectors of the period come in the order of the adjoints.
   logical function is_out_of_reach(p, vectors)
      type(plant), intent(in) :: p
      complex(dp), intent(in) :: vectors(:, :)
      real(dp), parameter :: rounding = 1.0e-12_dp, roughly = 1.0e-6_dp
      complex(dp), allocatable :: image(:)
      real(dp), allocatable :: terms(:)
      complex(dp) :: ratio
      integer :: n, i, j

      n = p%n
      is_out_of_reach = .false.
      allocate (image(n + p%m), terms(n + p%m))
      do j = 1, p%r
         associate (w => vectors(:, modulo(1 - j, p%r) + 1), next => vectors(:, modulo(-j, p%r) + 1))
            do i = n + p%m, 1, -1
               image(i) = dot_product(widen(p%ab(:, i, j)), w)
               terms(i) = sum(abs1(p%ab(:, i, j))*(abs(w%re) + abs(w%im)))
               if (i > n .and. .not. abs(image(i)) <= rounding*terms(i)) return
            end do
            ratio = dot_product(next, image(:n))/dot_product(next, next)
            terms(:n) = terms(:n) + (abs(ratio) + roughly*sum(terms(:n)*abs(next)))*abs(next)   ! its error
            if (.not. all(abs(image(:n) - ratio*next) <= roughly*terms(:n))) return
         end associate
      end do
      is_out_of_reach = .true.
   end function is_out_of_reach

   !> To rounding, whatever the units.
   subroutine test_semidefinite(p, is_semidefinite, info)
      type(plant), intent(in) :: p
      logical, intent(out) :: is_semidefinite
      integer, intent(out) :: info
      real(dp), parameter :: rounding = 1.0e-12_dp
      type(scalar), allocatable :: cost(:, :), factor(:, :)
      real(dp), allocatable :: roots(:)
      real(dp) :: defect
      integer :: i, j

      info = status_success
      is_semidefinite = all([((real(p%cost(i, i, j), dp) >= 0, i=1, p%n + p%m), j=1, p%r)])
      if (.not. is_semidefinite) return
      allocate (cost, factor, mold=p%cost(:, :, 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      do j = 1, p%r
         if (info /= status_success .or. .not. is_semidefinite) return
         roots = [(max(sqrt(abs1(p%cost(i, i, j))), sqrt(tiny(eps))), i=1, p%n + p%m)]
         do i = 1, size(roots)
            cost(:, i) = p%cost(:, i, j)/roots(i)/roots
         end do
         call factor_semidefinite(cost, factor, defect)
         is_semidefinite = defect <= rounding
      end do
   end subroutine test_semidefinite

   !> The eigenvalues of a Hamiltonian matrix come in mirrored pairs. So one that lies on the axis to rounding, far from
   !> any other, is its own mirror image, and no rounding can move it off. A discrete equation gets such a matrix by a
   !> Cayley transform of its pencil.
   subroutine seek_boundary_eigenvalue(p, context, finding, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      real(dp), parameter :: on_axis = 1.0e-11_dp, apart = 1.0e-6_dp   ! beside the largest entry
      type(riccati_map), allocatable :: steps(:)
      type(riccati_map) :: map
      type(scalar), allocatable :: h(:, :, :), divisor(:, :)
      type(scaled), allocatable :: lambda(:)
      complex(dp), allocatable :: s(:)
      real(dp) :: extent
      integer :: n, i

      n = p%n
      call map_of_period(p, context, steps, map, info)
      if (info == status_success) allocate (h(2*n, 2*n, 1), divisor(2*n, 2*n), lambda(2*n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      h(:n, :n, 1) = map%a
      h(:n, n + 1:, 1) = -map%g
      h(n + 1:, :n, 1) = -map%h
      call adjoint_copy(map%a, h(n + 1:, n + 1:, 1), .true.)
      divisor(:, :) = h(:, :, 1)
      h(n + 1:, n + 1:, 1) = -h(n + 1:, n + 1:, 1)
      if (p%discrete) then   ! (M - L) (M + L)^-1, for M = (A, 0; -H, I) and L = (I, G; 0, A^H)
         divisor(:n, n + 1:) = map%g
         do i = 1, 2*n
            divisor(i, i) = divisor(i, i) + 1
            h(i, i, 1) = h(i, i, 1) + merge(-1, 1, i <= n)
         end do
         call divide_right(context, divisor, h(:, :, 1))
      end if
      extent = peak(h(:, :, 1))
      call product_eigenvalues(h, [1], lambda, context, info)
      if (info /= status_success) return
      s = to_complex(lambda)
      do i = 1, 2*n
         if (abs(s(i)%re) > on_axis*extent .or. count(abs(s - s(i)) < apart*extent) > 1) cycle
         finding%cause = cause_boundary
         finding%value = to_scaled(cmplx(0, s(i)%im, dp))
         if (p%discrete) finding%value = to_scaled(cmplx(1, s(i)%im, dp)/cmplx(1, -s(i)%im, dp))
         if (s(i)%im >= 0) return
      end do
   end subroutine seek_boundary_eigenvalue

   !> The same from the extended pencil, for an eigenvalue that is multiple, or an R that cannot be inverted.
   subroutine read_pencil_spectrum(spectrum, discrete, finding)
      type(scaled), intent(in) :: spectrum(:)
      logical, intent(in) :: discrete
      type(riccati_finding), intent(inout) :: finding
      real(dp), parameter :: rounding = 1.0e-12_dp
      real(dp), allocatable :: distances(:)

      allocate (distances, source=abs(margin_of(spectrum, discrete)))
      if (.not. discrete) where (distances > 0) distances = distances/abs(to_complex(spectrum))
      where (spectrum%denominator == 0) distances = 1
      if (.not. minval(distances) <= rounding) return
      finding%cause = cause_boundary
      finding%value = onto_boundary(spectrum(minloc(distances, 1)), discrete)
   end subroutine read_pencil_spectrum

end module starsylv_witnesses
