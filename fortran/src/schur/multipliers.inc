!> Whether the eigenvalues of a graded product have the digits that their sensitivity allows, and a slow way to them.
!>
!> Rotations fill in the zeros of a factor with rounding errors, and no scaling keeps those from an eigenvalue that is
!> tiny because of the zeros. So the eigenvalues are found again, with fresh errors of that kind. If they move, and the
!> data are not to blame, the product is decomposed in wide numbers, which grow until the eigenvalues stay.
module starsylv_multipliers
   use starsylv_base, only: dp, int64, eps, status_out_of_memory, status_success, status_no_convergence, &
      status_ill_conditioned
   use starsylv_tuning, only: chosen
   use starsylv_context, only: call_context, part_of
   use starsylv_scaled, only: scaled, is_zero, relative_to, log2_modulus
   use starsylv_verdict, only: demands, doubt
   use starsylv_scalar, only: abs1, adjoint_copy, fill_random, prefer_huge_pages
   use starsylv_own_driver, only: long_product, split_factors, decompose, to_eigenvalues, schur_eigenvalues, &
      quasi_factor, find_blocks, find_scales, count_forced, bits_between, nudged
   use starsylv_wide_qz, only: wide_schur, trusted_bits
   implicit none (type, external)
   private
   public :: find_eigenvalues, secure_eigenvalues

   !> The lengths of wide numbers that are tried in turn.
   integer, parameter :: lengths(*) = [15, 23, 31, 47, 63, 95, 127]
   !> The most work that a decomposition in wide numbers may take, which is a few seconds.
   integer, parameter :: affordable = 10**9
   !> Errors below this leave ten digits.
   real(dp), parameter :: agreement = 3.0e-11_dp
   !> A ring costs its neighbours some digits, in any form that is computed in double precision.
   real(dp), parameter :: beside_a_ring = 1.0e-6_dp

contains

   !> In double precision, with no regard for a grading. The factors t are destroyed.
   subroutine find_eigenvalues(t, signs, lambda, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled), intent(out) :: lambda(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: z(:, :, :)

      allocate (z, mold=t, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(z, size(z, kind=int64))
      call decompose(t, z, signs, context, info, to_eigenvalues)
      if (info == status_success) call schur_eigenvalues(t, signs, quasi_factor(signs), lambda)
   end subroutine find_eigenvalues

   !> `forced` has the numbers of zeros and of infinities that need no check.
   subroutine confirm(lambda, t, signs, forced, context, in_doubt, info)
      type(scaled), intent(in) :: lambda(:)
      integer, intent(in) :: forced(2)
      type(scalar), intent(in), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      logical, intent(out) :: in_doubt(:)
      integer, intent(inout) :: info
      !> Perturb by 2**20 eps, well above rounding and the deflation threshold.
      real(dp), parameter :: loud = 2.0_dp**20
      !> An eigenvalue that is too sensitive for ten digits may be off by a multiple of its sensitivity.
      real(dp), parameter :: too_sensitive = 1.0e-11_dp, tolerated_sensitivities = 100
      type(scaled), allocatable :: again(:), loudly_filled(:), loudly_rounded(:)
      real(dp), allocatable :: errors(:), moves(:)
      logical, allocatable :: is_multiple(:)
      type(long_product) :: undisturbed
      integer, allocatable :: order(:), ends(:)
      integer :: blocks

      in_doubt = .not. are_extreme(lambda, forced)
      if (.not. any(in_doubt)) return
      call find_blocks(t, order, ends, blocks, info)
      if (info /= status_success) return
      if (has_ring(lambda, forced)) then   ! the samples need no more digits than they are to confirm
         call split_factors(t, signs, .true., undisturbed, info, bits=exponent(beside_a_ring/eps) - 3)
      else
         call split_factors(t, signs, .true., undisturbed, info)
      end if
      if (info /= status_success) return
      if (maxval(forced) > 1) then
         call sample_the_sweeps()
      else
         call sample_fill_in()
      end if
      if (info == status_success .and. any(in_doubt)) call disturb(loud*eps, .false., loudly_rounded)
      if (info /= status_success .or. .not. any(in_doubt)) return
      moves = distances(lambda, loudly_rounded, in_doubt)
      in_doubt = in_doubt .and. .not. (moves/loud > too_sensitive .and. errors <= tolerated_sensitivities*moves/loud)
      if (all(forced == 0)) return
      in_doubt = in_doubt .and. .not. are_cancelled(lambda, again, loudly_rounded)
      ! Beside forced ones, many eigenvalues are multiple. Those move by a root of the errors, so only moves for errors
      ! of one size can be compared.
      is_multiple = in_doubt .and. moves < 0.1_dp .and. errors <= moves/10 .and. &
                    distances_to_neighbours(lambda) <= 10*errors
      if (.not. any(is_multiple)) return
      if (.not. allocated(loudly_filled)) call disturb(loud*eps, .true., loudly_filled)
      if (info /= status_success) return
      in_doubt = in_doubt .and. .not. (is_multiple .and. distances(lambda, loudly_filled, in_doubt) <= 10*moves)

   contains

      subroutine sample_fill_in()
         call disturb(eps, .true., again)
         if (info == status_success) call disturb(loud*eps, .true., loudly_filled)
         if (info /= status_success) return
         errors = max(distances(lambda, again, in_doubt), distances(lambda, loudly_filled, in_doubt)/loud)
         in_doubt = in_doubt .and. errors > agreement
      end subroutine sample_fill_in

      !> Errors in all entries would break up the forced eigenvalues that the sweeps deflate exactly, and those would
      !> push the others about. So the sweeps' own errors are sampled instead, without the grading and then with it:
      !> either sample may be much worse than the form in hand.
      subroutine sample_the_sweeps()
         type(scalar), allocatable :: copy(:, :, :)

         allocate (copy, mold=t, stat=info)
         if (info == 0) allocate (again(size(lambda)), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         copy(:, :, :) = nudged(t)
         call find_eigenvalues(copy, signs, again, part_of(context, 1.0_dp, 1.0_dp), info)
         if (info == status_no_convergence) again = scaled(0, 0, 0)
         if (info == status_no_convergence) info = status_success
         if (info /= status_success) return
         errors = distances(lambda, again, .not. is_exact(lambda))
         in_doubt = are_unexplained(lambda, errors, forced)
         if (any(in_doubt)) call disturb(eps, .false., again)
         if (info /= status_success .or. .not. any(in_doubt)) return
         errors = min(errors, distances(lambda, again, .not. is_exact(lambda)))
         in_doubt = are_unexplained(lambda, errors, forced)
         where (is_exact(lambda)) errors = 1   ! a second form may drop a tiny one too
      end subroutine sample_the_sweeps

      !> The eigenvalues with relative errors of the size `level`. The product is transposed, since the
      !> same sweeps would drop the same small entries again.
      subroutine disturb(level, fill_in, other)
         real(dp), intent(in) :: level
         logical, intent(in) :: fill_in
         type(scaled), allocatable, intent(out) :: other(:)
         type(scalar), allocatable :: transposed(:, :, :), moved(:, :), noise(:)
         integer :: count, block, low, k

         count = size(undisturbed%signs)
         allocate (transposed, mold=undisturbed%pieces, stat=info)
         if (info == 0) allocate (moved, mold=t(:, :, 1), stat=info)
         if (info == 0) allocate (noise(size(moved)), other(size(lambda)), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         do k = 1, count
            call adjoint_copy(undisturbed%pieces(:, :, k), transposed(:, :, count + 1 - k), .false.)
         end do
         do k = 1, size(signs)
            moved(:, :) = undisturbed%pieces(:, :, undisturbed%middles(k))
            low = 1
            do block = 1, blocks
               call fill_random(noise, int(ends(block) - low + 1, int64)**2, k + size(signs)*block)
               call disturb_block(moved, order(low:ends(block)), level, fill_in, noise)
               low = ends(block) + 1
            end do
            call adjoint_copy(moved, transposed(:, :, count + 1 - undisturbed%middles(k)), .false.)
         end do
         call find_eigenvalues(transposed, undisturbed%signs(count:1:-1), other, part_of(context, 1.0_dp, 1.0_dp), info)
         if (info == status_no_convergence) other = scaled(0, 0, 0)   ! near nothing
         if (info == status_no_convergence) info = status_success
      end subroutine disturb

   end subroutine confirm

   elemental logical function is_exact(lambda)
      type(scaled), intent(in) :: lambda
      is_exact = is_zero(lambda) .or. lambda%denominator == 0
   end function is_exact

   !> Forced eigenvalues that are not deflated exactly form a ring.
   pure logical function has_ring(lambda, forced)
      type(scaled), intent(in) :: lambda(:)
      integer, intent(in) :: forced(2)
      has_ring = maxval(forced) > 1 .and. sum(forced) > count(is_exact(lambda)) + 1
   end function has_ring

   !> Those that have large errors, or are exactly zero or infinite, and are not forced. A ring may enclose other
   !> eigenvalues, so the forced ones are the most extreme of those with errors.
   pure function are_unexplained(lambda, errors, forced)
      type(scaled), intent(in) :: lambda(:)
      real(dp), intent(in) :: errors(:)
      integer, intent(in) :: forced(2)
      logical, allocatable :: are_unexplained(:), may_be_forced(:)

      allocate (may_be_forced, source=is_exact(lambda) .or. errors > agreement)
      are_unexplained = unpack(.not. are_extreme(pack(lambda, may_be_forced), forced), may_be_forced, .false.)
      if (.not. has_ring(lambda, forced)) return
      are_unexplained = are_unexplained .and. (is_exact(lambda) .or. errors > beside_a_ring)
   end function are_unexplained

   !> Adds errors to the diagonal block of b with the given indices. If they `fill_in`, as those of rotations do, they
   !> are relative to the largest entry of the block, and spare only its zero rows and columns. Otherwise they are
   !> relative to each entry.
   subroutine disturb_block(b, indices, level, fill_in, noise)
      type(scalar), intent(inout) :: b(:, :)
      integer, intent(in) :: indices(:)
      real(dp), intent(in) :: level
      logical, intent(in) :: fill_in
      type(scalar), intent(in) :: noise(size(indices), size(indices))
      real(dp), allocatable :: row_sizes(:)
      integer :: j

      allocate (row_sizes(size(indices)), source=0.0_dp)
      do j = 1, size(indices)
         row_sizes(:) = max(row_sizes, abs1(b(indices, indices(j))))
      end do
      do j = 1, size(indices)
         associate (column => b(:, indices(j)))
            if (.not. fill_in .or. size(indices) == 1) then
               column(indices) = column(indices) + level*column(indices)*noise(:, j)
            else if (any(column(indices) /= 0)) then
               where (row_sizes > 0) column(indices) = column(indices) + level*maxval(row_sizes)*noise(:, j)
            end if
         end associate
      end do
   end subroutine disturb_block

   !> The places of the eigenvalues by rising modulus.
   pure function ranks_of(lambda) result(ranks)
      type(scaled), intent(in) :: lambda(:)
      integer, allocatable :: ranks(:)
      real(dp), allocatable :: logs(:)
      integer :: i

      allocate (logs, source=log2_modulus(lambda))
      ranks = [(count(logs < logs(i)) + count(logs(:i) == logs(i)), i=1, size(logs))]
   end function ranks_of

   !> Whether each is among the counts(1) smallest, or the counts(2) largest.
   pure function are_extreme(lambda, counts)
      type(scaled), intent(in) :: lambda(:)
      integer, intent(in) :: counts(2)
      logical, allocatable :: are_extreme(:)
      associate (ranks => ranks_of(lambda))
         are_extreme = ranks <= counts(1) .or. ranks > size(lambda) - counts(2)
      end associate
   end function are_extreme

   !> Whether each is a zero or an infinity that comes from entries which cancel, so that the data leave it no digit.
   !> The eigenvalue of its rank then changes its size a thousandfold when the entries are `loudly_rounded`, far more
   !> than it does when it is only found `again`.
   pure function are_cancelled(lambda, again, loudly_rounded)
      type(scaled), intent(in) :: lambda(:), again(:), loudly_rounded(:)
      logical, allocatable :: are_cancelled(:)
      real(dp), parameter :: thousandfold = 10
      real(dp), allocatable :: logs(:, :)

      allocate (logs(size(lambda), 3))
      logs(ranks_of(lambda), 1) = log2_modulus(lambda)
      logs(ranks_of(again), 2) = log2_modulus(again)
      logs(ranks_of(loudly_rounded), 3) = log2_modulus(loudly_rounded)
      logs(:, :) = max(-1.0e15_dp, min(1.0e15_dp, logs))
      associate (own => logs(ranks_of(lambda), :))
         are_cancelled = abs(own(:, 3)) < 1.0e15_dp .and. (own(:, 3) > max(own(:, 1), own(:, 2)) + thousandfold .or. &
                                                          own(:, 3) < min(own(:, 1), own(:, 2)) - thousandfold)
      end associate
   end function are_cancelled

   pure function distances_to_neighbours(lambda) result(gaps)
      type(scaled), intent(in) :: lambda(:)
      real(dp), allocatable :: gaps(:)
      integer :: i
      gaps = [(minval([1.0_dp, distance(lambda(i), lambda(:i - 1)), distance(lambda(i), lambda(i + 1:))]), &
               i=1, size(lambda))]
   end function distances_to_neighbours

   !> The relative distance of each `chosen` one of a from the nearest of b that is not yet taken, or 1 if that is less.
   pure function distances(a, b, chosen)
      type(scaled), intent(in) :: a(:), b(:)
      logical, intent(in) :: chosen(:)
      real(dp), allocatable :: distances(:), all_distances(:)
      logical, allocatable :: is_free(:)
      integer :: i, nearest

      allocate (distances(size(a)), source=0.0_dp)
      allocate (is_free(size(b)), source=.true.)
      do i = 1, size(a)
         if (.not. chosen(i)) cycle
         all_distances = distance(a(i), b)
         nearest = minloc(all_distances, 1, is_free)
         distances(i) = all_distances(nearest)
         is_free(nearest) = distances(i) == 1
      end do
   end function distances

   elemental real(dp) function distance(a, b)
      type(scaled), intent(in) :: a, b

      distance = 1
      if (a%denominator /= b%denominator .or. (is_zero(a) .neqv. is_zero(b))) return
      if (a%denominator == 0 .or. is_zero(a)) then
         distance = 0
      else if (abs(a%exponent - b%exponent) < 2) then
         distance = min(1.0_dp, abs(relative_to(b, a%exponent) - a%mantissa)/abs(a%mantissa))
      end if
   end function distance

   !> A rotation costs as much to find as to apply to some ten entries.
   pure logical function is_affordable(t, length, context)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: length
      type(call_context), intent(in) :: context
      is_affordable = size(t, kind=int64)*real(size(t, 1) + 10, dp)*(length + 10)**2*REALS_PER_SCALAR <= &
                      chosen(context%blocks%wide_work, affordable)
   end function is_affordable

   !> Checks the eigenvalues, and replaces those in doubt, and their Schur form if it is given, with those from wide
   !> numbers. If that is too costly and no refinement is `wanted`, they stay as they are. What is `left` in doubt makes
   !> the status ill-conditioned.
   subroutine secure_eigenvalues(factors, signs, wanted, lambda, context, left, info, t, z)
      type(scalar), intent(in), contiguous :: factors(:, :, :)
      integer, intent(in) :: signs(:)
      type(demands), intent(in) :: wanted
      type(scaled), intent(inout) :: lambda(:)
      type(call_context), intent(in) :: context
      type(doubt), intent(out) :: left
      integer, intent(out) :: info
      type(scalar), intent(inout), optional :: t(:, :, :), z(:, :, :)
      logical, allocatable :: in_doubt(:)
      integer :: forced(2)

      allocate (in_doubt(size(lambda)))
      call count_forced(factors, signs, forced(1), forced(2), info)
      if (info == status_success) call confirm(lambda, factors, signs, forced, context, in_doubt, info)
      if (info == status_success .and. any(in_doubt)) call repair()
      if (info /= status_success .or. .not. any(in_doubt)) return
      associate (logs => log2_modulus(lambda))
         left = doubt(count(in_doubt), lambda(max(1, minloc(logs, 1, in_doubt))), lambda(maxloc(logs, 1, in_doubt)))
      end associate
      info = status_ill_conditioned

   contains

      !> Once it has begun, it may take one step past what is affordable, to confirm its result.
      subroutine repair()
         !> Stop when two precisions agree to this.
         real(dp), parameter :: some_digits = 1.0e-4_dp
         type(scaled), allocatable :: before(:)
         type(scalar), allocatable :: sorted(:, :, :)
         integer, allocatable :: order(:), ends(:)
         integer :: blocks, needed, first, attempt, j, k

         call measure_grading(factors, needed, info)
         needed = needed + 2*digits(eps)
         first = 1 + count([(trusted_bits(lengths(j)) < needed, j=1, size(lengths) - 2)])
         if (info == status_success) call find_blocks(factors, order, ends, blocks, info)
         if (info == status_success) allocate (sorted, mold=factors, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         do concurrent(j=1:size(order), k=1:size(signs))
            sorted(:, j, k) = factors(order, order(j), k)
         end do
         do attempt = first, size(lengths)
            if (.not. (wanted%refine .or. is_affordable(factors, lengths(max(first, attempt - 1)), context))) exit
            before = lambda
            call wide_schur(sorted, signs, lengths(attempt), lambda, part_of(context, 1.0_dp, 1.0_dp), info, t, z)
            if (info /= status_success) lambda = before
            if (info == status_no_convergence) cycle
            if (info /= status_success) return
            if (present(z)) then
               do k = 1, size(signs)
                  do j = 1, size(order)
                     z(order, j, k) = z(:, j, k)
                  end do
               end do
            end if
            in_doubt = distances(lambda, before, .not. are_extreme(lambda, forced)) > some_digits
            if (.not. any(in_doubt)) exit
         end do
         info = status_success
      end subroutine repair

   end subroutine secure_eigenvalues

   !> How many bits below the norm of a factor its scaled entries may lie.
   subroutine measure_grading(t, bits, info)
      type(scalar), intent(in), contiguous :: t(:, :, :)
      integer, intent(out) :: bits, info
      integer, allocatable :: scales(:, :)
      integer :: k

      allocate (scales(size(t, 1), 2))
      bits = 0
      do k = 1, size(t, 3)
         call find_scales(t(:, :, k), .true., scales, info)
         if (info /= status_success) return
         bits = max(bits, bits_between(scales(:, 1)) + bits_between(scales(:, 2)))
      end do
   end subroutine measure_grading

end module starsylv_multipliers
