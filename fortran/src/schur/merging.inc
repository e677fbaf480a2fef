!> Shortens a product H T_2^{s_2} ... T_K^{s_K} with triangular T_k to about half as many factors, for its eigenvalues.
!>
!> Neighbours of one sign are multiplied, where profiles.inc finds that stable. A quotient is never formed: its
!> large norm would magnify the errors of all eigenvalues. Instead B^-1 A becomes C D^-1, where [C; D] is an
!> orthonormal basis of the null space of [B, -A], so that errors in C and D are errors of like size in A and B.
!> Then C and D have neighbours of their own sign.
!>
!> H is left alone. The rotations that follow keep the small entries of a triangle's diagonal accurate, but they spread
!> errors evenly over H: merged, it would cost the extreme eigenvalues of a heat equation two digits.
module starsylv_merging
   use starsylv_base, only: dp, status_success, status_out_of_memory
   use starsylv_tuning, only: tuning, interrupted
   use starsylv_threads, only: my_place
   use starsylv_scalar, only: set_identity
   use starsylv_triangular_products, only: multiply_by_triangle, divide_triangle, factor_gram
   use starsylv_profiles, only: profile, profile_of, may_merge, stands_for, root_mean_square
   implicit none (type, external)
   private
   public :: merge_factors

   !> The factors first..last. Those at `pair` and after it are multiplied if they have one sign, and else exchanged.
   type :: group
      integer :: pair, first, last
   end type group

contains

   !> The factors that are `kept` have the product of them all.
   subroutine merge_factors(t, signs, kept, work, options, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      logical, intent(out) :: kept(:)
      type(scalar), intent(out), contiguous :: work(:, :, :)   !< as large as t
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      type(profile), allocatable :: profiles(:)
      type(group), allocatable :: groups(:)
      type(tuning) :: each
      integer :: count, planned, members, me, team, k

      count = size(signs)
      kept = .true.
      allocate (profiles(2:count), groups(count/2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 2, count
         profiles(k) = profile_of(t(:, :, k))
      end do
      call plan_groups(signs, profiles, groups, planned)
      members = max(1, min(options%threads, planned, count/3))
      each = options
      if (members > 1) each%threads = 1
      !$omp parallel do schedule(dynamic) num_threads(members) if (members > 1) private(me, team)
      do k = 1, planned
         if (interrupted(each)) cycle
         call my_place(me, team)
         call merge_group(groups(k), t, signs, profiles, kept, work(:, :, 3*me + 1:), each)
      end do
   end subroutine merge_factors

   !> Chooses from the left. Until C and D are known, A and B stand for them.
   pure subroutine plan_groups(signs, profiles, groups, planned)
      integer, intent(in) :: signs(:)
      type(profile), intent(in) :: profiles(2:)
      type(group), intent(out) :: groups(:)
      integer, intent(out) :: planned
      type(group) :: next
      integer :: free, k

      planned = 0
      free = 2
      do k = 2, size(signs) - 1
         if (k < free .or. min(profiles(k)%scale, profiles(k + 1)%scale) == 0) cycle
         next = group(k, k, k + 1)
         if (signs(k) == signs(k + 1)) then
            if (.not. go_together(k, k + 1)) cycle
         else
            if (signs(k) > 0 .or. go_together(k + 1, k + 2)) cycle
            if (go_together(k - 1, k + 1)) next%first = k - 1
            if (go_together(k, k + 2)) next%last = k + 2
            if (next%last - next%first == 1) cycle
         end if
         planned = planned + 1
         groups(planned) = next
         free = next%last + 1
      end do

   contains

      pure logical function go_together(left, right)
         integer, intent(in) :: left, right
         go_together = .false.
         if (left < free .or. right > size(signs)) return
         if (signs(left) == signs(right)) go_together = may_merge(profiles(left), profiles(right))
      end function go_together

   end subroutine plan_groups

   !> Merges as much of a group as proves safe.
   recursive subroutine merge_group(which, t, signs, profiles, kept, work, options)
      type(group), intent(in) :: which
      type(scalar), intent(inout), contiguous :: t(:, :, :), work(:, :, :)
      integer, intent(in) :: signs(:)
      type(profile), intent(in) :: profiles(2:)
      logical, intent(inout) :: kept(:)
      type(tuning), intent(in) :: options
      logical :: left, right
      integer :: k, outer, inner

      k = which%pair
      if (signs(k) == signs(k + 1)) then
         outer = merge(k, k + 1, signs(k) > 0)   ! an inverse reverses the order
         inner = 2*k + 1 - outer
         kept(k + 1) = .not. multiplied(t(:, :, outer), profiles(outer), t(:, :, inner), profiles(inner))
         if (.not. kept(k + 1)) t(:, :, k) = work(:, :, 1)
         return
      end if
      left = which%first < k
      right = which%last > k + 1
      associate (c => work(:, :, 2), d => work(:, :, 3))
         if (.not. exchanged(t(:, :, k), t(:, :, k + 1), profiles(k + 1)%scale/profiles(k)%scale, c, d, work(:, :, 1), &
                             options)) return
         if (left) left = multiplied(t(:, :, k - 1), profiles(k - 1), c, profile_of(c))
         if (left) t(:, :, k - 1) = work(:, :, 1)
         if (right) right = multiplied(t(:, :, k + 2), profiles(k + 2), d, profile_of(d))
         if (right) t(:, :, k + 2) = work(:, :, 1)
         if (left .and. .not. right) t(:, :, k) = d
         if (right .and. .not. left) t(:, :, k + 1) = c
      end associate
      kept(k:k + 1) = .not. [right, left]

   contains

      !> Whether a b, which is then in work(:, :, 1), can stand for them.
      recursive logical function multiplied(a, of_a, b, of_b)
         type(scalar), intent(in), contiguous :: a(:, :), b(:, :)
         type(profile), intent(in) :: of_a, of_b

         multiplied = may_merge(of_a, of_b)
         if (multiplied) call multiply_by_triangle(a, b, work(:, :, 1), options)
         if (multiplied) multiplied = stands_for(profile_of(work(:, :, 1)), of_a, of_b)
      end function multiplied

   end subroutine merge_group

   !> Triangles with B C = A D, if they can be found. With X = B^-1 A and X^H X + ratio^2 I = R^H R, D is R^-1.
   !> Its errors only spoil the orthogonality a little, since C is solved for from D as it is.
   logical function exchanged(b, a, ratio, c, d, r, options)
      type(scalar), intent(in) :: b(:, :), a(:, :)
      real(dp), intent(in) :: ratio   !< of the norms of A and B
      type(scalar), intent(out), contiguous :: c(:, :), d(:, :), r(:, :)
      type(tuning), intent(in) :: options
      real(dp), parameter :: largest_quotient = 2.0_dp**18   ! the errors of its square must stay far below 1

      c = a
      call divide_triangle(b, c, options)
      exchanged = root_mean_square(c)*sqrt(real(size(c, 1), dp)) <= largest_quotient*ratio
      if (.not. exchanged) return
      call factor_gram(c, ratio**2, r, options)
      call set_identity(d)
      call divide_triangle(r, d, options)
      call multiply_by_triangle(a, d, c, options)
      call divide_triangle(b, c, options)
   end function exchanged

end module starsylv_merging
