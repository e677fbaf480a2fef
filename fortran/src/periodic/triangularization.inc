!> Step 2 of the paper: the chains are balanced, and taken to their periodic Schur forms.
module starsylv_triangularization
   use starsylv_base, only: dp, star_none, status_success, status_out_of_memory
   use starsylv_tuning, only: side_by_side_order
   use starsylv_context, only: call_context, part_of, interrupted
   use starsylv_threads, only: team_size, my_place, announce, has_reached
   use starsylv_scalar, only: is_hermitian
   use starsylv_decomposition, only: decompose
   use starsylv_balancing, only: even_out_rows, balance, balance_logarithms
   use starsylv_problem, only: schur_engine
   use starsylv_coefficients, only: chains, formal_product, usual
   implicit none (type, external)
   private
   public :: relation, balance_chains, triangularize_chains, match_terms

   !> How the rows and columns of the unknowns are scaled.
   integer, parameter, public :: by_norms = 0, by_logarithms = 1, as_given = 2

   !> How the adjoint of an equation compares with it, but for its scalars. Each term is its own adjoint, as in Stein's
   !> equation, or the two change places, as in Lyapunov's.
   integer, parameter, public :: unmatched = 0, each_its_own = 1, exchanged = 2

   !> Factor k of one product is factor shift + direction * k of another, cyclically. Direction 0: unrelated.
   type :: relation
      integer :: direction = 0, shift = 0
   end type relation

contains

   !> Scales the rows of the equations, and then all rows and columns in the given `manner`. If the right product
   !> follows from the left one by `link`, only its scales are set.
   subroutine balance_chains(self, manner, link, info)
      type(chains), intent(inout) :: self
      integer, intent(in) :: manner
      type(relation), intent(out) :: link
      integer, intent(out) :: info
      integer :: sides, side, k

      info = status_success
      link = find_relation(self%products(1), self%products(2))
      sides = merge(2, 1, link%direction == 0)
      do side = 1, sides
         associate (p => self%products(self%holder(side)))
            do k = 1, self%period
               if (info /= status_success .or. any(self%factor(2*k - 1:2*k, side) == 0)) cycle
               call even_out_rows(p%t, self%factor(2*k, side), p%d, info)
            end do
         end associate
      end do
      do side = 1, sides
         associate (p => self%products(side))
            if (info /= status_success .or. size(p%signs) == 0) cycle
            if (manner == by_norms) call balance(p%t, p%signs, p%d, self%balanced, info)
            if (manner == by_logarithms) call balance_logarithms(p%t, p%signs, p%d, info)
            if (allocated(p%d)) self%is_full = self%is_full .and. all(usual*maxval(p%d, 1) < minval(p%d, 1))
         end associate
      end do
      if (sides == 2 .or. info /= status_success .or. .not. allocated(self%products(1)%d)) return
      allocate (self%products(2)%d, mold=self%products(1)%d, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(self%products(1)%signs)
         self%products(2)%d(:, k) = self%products(1)%d(:, basis_source(link, k, size(self%products(1)%signs)))
      end do
   end subroutine balance_chains

   subroutine triangularize_chains(p, link, context, info, engine)
      type(formal_product), intent(inout) :: p(2)
      type(relation), intent(in) :: link
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      class(schur_engine), intent(in), optional :: engine
      real(dp) :: share

      if (link%direction /= 0) then
         call reduce(p(1), context, info)
         call copy_related(p(1), link, p(2))
      else if (.not. present(engine) .and. go_side_by_side(p)) then
         call reduce_side_by_side(p, context, info)
      else
         share = cost(p(1))/max(sum(cost(p)), 1.0_dp)
         call reduce(p(1), part_of(context, 0.0_dp, share), info)
         if (info == status_success) call reduce(p(2), part_of(context, share, 1.0_dp), info)
      end if

   contains

      subroutine reduce(product, context, info)
         type(formal_product), intent(inout) :: product
         type(call_context), intent(in) :: context
         integer, intent(out) :: info
         info = status_success
         if (size(product%signs) == 0) return
         if (present(engine)) then
            call engine%decompose(product%t, product%z, product%signs, info)
         else
            call decompose(product%t, product%z, product%signs, context, info)
         end if
      end subroutine reduce

   end subroutine triangularize_chains

   !> Two products of like cost take a thread each, unless there are threads for more than that, or LAPACK brings its
   !> own for a Hermitian matrix.
   logical function go_side_by_side(p)
      type(formal_product), intent(in) :: p(2)
      integer :: side, threads

      go_side_by_side = .false.
      if (minval(cost(p)) < real(side_by_side_order, dp)**3 .or. 2*minval(cost(p)) <= maxval(cost(p))) return
      do side = 1, 2
         if (size(p(side)%signs) == 1 .and. is_hermitian(p(side)%t(:, :, 1))) return
      end do
      threads = team_size(4)
      go_side_by_side = threads > 1 .and. (threads < 4 .or. size(p(1)%signs) <= 2)
   end function go_side_by_side

   subroutine reduce_side_by_side(p, context, info)
      type(formal_product), intent(inout) :: p(2)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer :: outcome(2), finished, side, me, members

      finished = 0
      !$omp parallel num_threads(2) private(side, me, members)
      call my_place(me, members)
      do side = me + 1, 2, members
         call decompose(p(side)%t, p(side)%z, p(side)%signs, context, outcome(side))
         if (side == 2) call announce(finished, 1)
      end do
      do while (associated(context%watch))   ! only the first thread can hear a cancellation, so it keeps listening
         if (has_reached(finished, 1)) exit
         if (interrupted(context)) exit
      end do
      !$omp end parallel
      info = maxval(outcome)
   end subroutine reduce_side_by_side

   elemental real(dp) function cost(p)
      type(formal_product), intent(in) :: p
      cost = real(size(p%t, 1), dp)**3*size(p%signs)
   end function cost

   !> Lyapunov-type systems have a right product that is the left one (discrete time) or its inverse
   !> (continuous time), perhaps started one factor earlier or later.
   pure type(relation) function find_relation(left, right) result(link)
      type(formal_product), intent(in) :: left, right
      integer :: count, direction, offset, k

      count = size(left%signs)
      if (all(shape(left%t) == shape(right%t)) .and. count > 0) then
         do direction = 1, -1, -2
            do offset = -1, 1
               link = relation(direction, offset)
               if (direction < 0) link%shift = offset + count + 1
               do k = 1, count
                  if (right%signs(k) /= direction*left%signs(source(link, k, count))) exit
                  if (any(right%t(:, :, k) /= left%t(:, :, source(link, k, count)))) exit
               end do
               if (k > count) return
            end do
         end do
      end if
      link = relation()
   end function find_relation

   !> It is `unmatched` unless the bases on the two sides are the same, too.
   pure integer function match_terms(c, link) result(match)
      type(chains), intent(in) :: c
      type(relation), intent(in) :: link
      integer :: count, k

      match = unmatched
      count = size(c%products(1)%signs)
      if (link%direction == 0 .or. c%given%star /= star_none) return
      do k = 1, 2*c%period
         if (basis_source(link, c%basis(k, 2), count) /= c%basis(k, 1)) return
      end do
      if (all([(on_the_left(k) == c%factor(k, 1), k=1, 2*c%period)])) then
         match = each_its_own
      else if (c%period == 1 .and. on_the_left(1) == c%factor(2, 1) .and. on_the_left(2) == c%factor(1, 1)) then
         match = exchanged
      end if

   contains

      pure integer function on_the_left(k)
         integer, intent(in) :: k
         on_the_left = 0
         if (c%factor(k, 2) > 0) on_the_left = source(link, c%factor(k, 2), count)
      end function on_the_left

   end function match_terms

   pure integer function source(link, k, count)
      type(relation), intent(in) :: link
      integer, intent(in) :: k, count
      source = modulo(link%shift + link%direction*k - 1, count) + 1
   end function source

   !> Going backwards, the basis before a factor is the one that followed it.
   pure integer function basis_source(link, k, count)
      type(relation), intent(in) :: link
      integer, intent(in) :: k, count
      basis_source = source(link, k, count)
      if (link%direction < 0) basis_source = source(link, k - 1, count)
   end function basis_source

   pure subroutine copy_related(left, link, right)
      type(formal_product), intent(in) :: left
      type(relation), intent(in) :: link
      type(formal_product), intent(inout) :: right
      integer :: count, k

      count = size(left%signs)
      do k = 1, count
         right%t(:, :, k) = left%t(:, :, source(link, k, count))
         right%z(:, :, k) = left%z(:, :, basis_source(link, k, count))
      end do
   end subroutine copy_related

end module starsylv_triangularization
