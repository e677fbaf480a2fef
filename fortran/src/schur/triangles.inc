!> The first step to a periodic Schur form: all factors but the first become triangular.
!>
!> Starting from an identity basis halfway round the cycle, two independent chains of QR or RQ factorizations run
!> towards the first factor.
module starsylv_triangles
   use starsylv_base, only: dp, int64, status_success, status_out_of_memory
   use starsylv_context, only: call_context, batch_threads, interrupted
   use starsylv_tuning, only: cubic_work
   use starsylv_scalar, only: adjoint_copy, set_identity, prefer_huge_pages
   use starsylv_products, only: multiply
   use starsylv_householder, only: factor_qr, factor_r
   implicit none (type, external)
   private
   public :: triangularize, triangularize_alone

contains

   subroutine triangularize(t, z, signs, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: work(:, :, :)
      type(call_context) :: each
      integer :: count, middle, start, lengths(2), outcome(2), chain

      count = size(signs)
      middle = count/2 + 2
      lengths = [middle - 2, count - middle + 1]
      start = modulo(middle - 1, count) + 1
      call set_identity(z(:, :, start))
      info = status_success
      if (count == 1) return
      allocate (work(size(t, 1), size(t, 1), 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(work, size(work, kind=int64))
      outcome = status_success
      each = context
      if (.not. chains_share(context, size(t, 1), count)) then   ! entering OpenMP slows a tiny product on any team
         call run_chain(1)
         call run_chain(2)
      else
         each%threads = 1
         !$omp parallel do num_threads(2)
         do chain = 1, 2
            call run_chain(chain)
         end do
      end if
      info = maxval(outcome)
      if (info == status_success) call multiply("N", "N", work(:, :, 2), z(:, :, 2), t(:, :, 1), context)

   contains

      !> The first chain goes down from the middle to Z_2. The second goes up to Z_1, and is never the longer one.
      recursive subroutine run_chain(chain)
         integer, intent(in) :: chain
         integer :: step, k, known, found

         do step = 1, lengths(chain)
            if (chain == 1) then
               k = middle - step
               known = mod(k, count) + 1
               found = k
            else
               k = middle + step - 1
               known = k
               found = mod(k, count) + 1
            end if
            if (interrupted(each, real(step - 1, dp)/middle) .or. outcome(chain) /= status_success) return
            call triangularize_factor(t(:, :, k), (signs(k) > 0) .eqv. (chain == 1), z(:, :, known), known == start, &
                                      z(:, :, found), work(:, :, chain), each, outcome(chain))
         end do
         if (chain == 1) return
         if (start == 1) then
            work(:, :, 2) = t(:, :, 1)
         else
            call multiply("C", "N", z(:, :, 1), t(:, :, 1), work(:, :, 2), each)
         end if
      end subroutine run_chain

   end subroutine triangularize

   !> Whether the two chains take a thread each. They meet only once, so a long product of small factors gains too.
   logical function chains_share(context, n, count)
      type(call_context), intent(in) :: context
      integer, intent(in) :: n, count
      chains_share = .false.
      if (count > 2) chains_share = max(context%threads, batch_threads(count, cubic_work(n))) > 1
   end function chains_share

   !> Given the basis of the columns of f (or of its rows), finds the other one, which makes f triangular.
   subroutine triangularize_factor(f, columns_known, known, known_is_identity, found, work, context, info)
      type(scalar), intent(inout), contiguous :: f(:, :)
      logical, intent(in) :: columns_known, known_is_identity
      type(scalar), intent(in), contiguous :: known(:, :)
      type(scalar), intent(out), contiguous :: found(:, :), work(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer :: n

      n = size(f, 1)
      if (columns_known) then
         if (.not. known_is_identity) then
            call multiply("N", "N", f, known, work, context)
            f = work
         end if
         call factor_qr(n, f, found, context, info)
         return
      end if
      ! With M = known^H f and the reversal J, J M^H J = Q R gives M (J Q J) = J R^H J, which is upper triangular.
      if (known_is_identity) then
         call adjoint_copy(f, work, .true.)
      else
         call multiply("C", "N", f, known, work, context)
      end if
      found = work(n:1:-1, n:1:-1)
      call factor_qr(n, found, work, context, info)
      call adjoint_copy(found(n:1:-1, n:1:-1), f, .true.)
      found = work(n:1:-1, n:1:-1)
   end subroutine triangularize_factor

   !> The same without the bases: the reflections of each factor go straight to the next. Both chains write to the first
   !> factor at their end, so one of those two steps is left until the threads have joined.
   subroutine triangularize_alone(t, signs, work, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scalar), intent(out), contiguous :: work(:, :, :)   !< as large as t
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(call_context) :: each
      integer :: count, middle, lengths(2), outcome(2), chain
      logical :: is_shared

      count = size(signs)
      middle = count/2 + 2
      if (count < 4) middle = count + 1   ! one chain only, since each takes the workspace of two factors
      lengths = [middle - 3, count - middle + 1]
      outcome = status_success
      each = context
      is_shared = middle <= count
      if (is_shared) is_shared = chains_share(context, size(t, 1), count)
      if (is_shared) each%threads = 1
      !$omp parallel do num_threads(2) if (is_shared)
      do chain = 1, 2
         call run_chain(chain)
      end do
      info = maxval(outcome)
      if (info == status_success) call pass_on(2, 1, 1, context, info)

   contains

      recursive subroutine run_chain(chain)
         integer, intent(in) :: chain
         integer :: step, k

         do step = 1, lengths(chain)
            if (interrupted(each, real(step - 1, dp)/middle) .or. outcome(chain) /= status_success) return
            if (chain == 1) then
               k = middle - step
               call pass_on(k, k - 1, chain, each, outcome(chain))
            else
               k = middle + step - 1
               call pass_on(k, mod(k, count) + 1, chain, each, outcome(chain))
            end if
         end do
      end subroutine run_chain

      !> Makes factor k triangular. If that takes a basis for its columns, it is factored as `turned` = J F^H J, so
      !> that the basis, which J reverses, acts on rows.
      recursive subroutine pass_on(k, next, chain, context, info)
         integer, intent(in) :: k, next, chain
         type(call_context), intent(in) :: context
         integer, intent(out) :: info
         logical :: is_turned(2)
         integer :: n

         n = size(t, 1)
         is_turned = (signs([k, next]) > 0) .neqv. (chain == 1)
         associate (turned => work(n:1:-1, n:1:-1, 2*chain), reversed => work(n:1:-1, :, 2*chain - 1), &
                    other => work(:, :, 2*chain - 1))
            if (is_turned(1)) then
               call adjoint_copy(t(:, :, k), turned, .true.)
               if (is_turned(2)) reversed = t(:, :, next)
               if (.not. is_turned(2)) call adjoint_copy(t(:, :, next), reversed, .true.)
               call factor_r(work(:, :, 2*chain), context, info, other)
               call adjoint_copy(turned, t(:, :, k), .true.)
               if (is_turned(2)) t(:, :, next) = reversed
               if (.not. is_turned(2)) call adjoint_copy(reversed, t(:, :, next), .true.)
            else if (is_turned(2)) then
               call factor_r(t(:, :, k), context, info, t(:, :, next))
            else
               call adjoint_copy(t(:, :, next), other, .true.)
               call factor_r(t(:, :, k), context, info, other)
               call adjoint_copy(other, t(:, :, next), .true.)
            end if
         end associate
      end subroutine pass_on

   end subroutine triangularize_alone

end module starsylv_triangles
