!> Step 2 of the paper: the periodic Schur forms of the chains.
module starsylv_triangularization
   use starsylv_base, only: dp, tuning, status_success
   use starsylv_threads, only: team, borrow_threads, return_threads
   use starsylv_decomposition, only: decompose, parallel_order
   use starsylv_coefficients, only: chains, formal_product, dense
   implicit none (type, external)
   private
   public :: triangularize_chains

   !> Factor k of one product is factor shift + direction * k of another, cyclically. Direction 0: unrelated.
   type :: relation
      integer :: direction = 0, shift = 0
   end type relation

contains

   subroutine triangularize_chains(self, options, info)
      type(chains), intent(inout) :: self
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      type(relation) :: link
      type(team) :: crew
      integer :: outcome(2), side

      info = status_success
      if (self%given%form /= dense) return
      associate (p => self%products)
         link = find_relation(p(1), p(2))
         if (link%direction /= 0) then
            call decompose(p(1)%t, p(1)%z, p(1)%signs, options, info)
            call copy_related(p(1), link, p(2))
            return
         end if
         ! Two products of like cost take a thread each, unless there are threads for more than that.
         crew = borrow_threads(merge(4, 1, min(self%given%m, self%given%n) >= parallel_order .and. &
                                     2*minval(cost(p)) > maxval(cost(p))))
         if (crew%size > 3 .and. size(p(1)%signs) > 2) then
            call return_threads(crew)
            crew = team()
         end if
         if (crew%size > 1) then
            !$omp parallel do num_threads(2)
            do side = 1, 2
               call decompose(p(side)%t, p(side)%z, p(side)%signs, options, outcome(side))
            end do
         else   ! within a parallel region, even an inactive one, OpenMP starts new threads for every team
            do side = 1, 2
               call decompose(p(side)%t, p(side)%z, p(side)%signs, options, outcome(side))
            end do
         end if
         call return_threads(crew)
      end associate
      info = maxval(outcome)
   end subroutine triangularize_chains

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
               link = relation(direction, offset + merge(0, count + 1, direction > 0))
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

   pure integer function source(link, k, count)
      type(relation), intent(in) :: link
      integer, intent(in) :: k, count
      source = modulo(link%shift + link%direction*k - 1, count) + 1
   end function source

   pure subroutine copy_related(left, link, right)
      type(formal_product), intent(in) :: left
      type(relation), intent(in) :: link
      type(formal_product), intent(inout) :: right
      integer :: count, k

      count = size(left%signs)
      do k = 1, count
         right%t(:, :, k) = left%t(:, :, source(link, k, count))
         ! Going backwards, the basis before a factor is the one that followed it.
         right%z(:, :, k) = left%z(:, :, source(link, k - merge(1, 0, link%direction < 0), count))
      end do
   end subroutine copy_related

end module starsylv_triangularization
