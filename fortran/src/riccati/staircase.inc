!> The states from which some input keeps the cost at zero for ever, for a plant without E.
!>
!> Such a state x and input u annihilate the rows of the cost. Elimination sorts those rows into two kinds: one that
!> involves u only fixes an input, and one that does not is a combination of x that is seen. That must vanish at the
!> next step too, which gives a new row. An entry counts as zero if it is at rounding level beside its own terms, so
!> exact zeros stay, and small weights count.
module starsylv_staircase
   use starsylv_base, only: dp, eps, status_out_of_memory, status_success, status_swap_refused
   use starsylv_context, only: call_context, interrupted
   use starsylv_scaled, only: scaled
   use starsylv_plant, only: plant, following, preceding
   use starsylv_modes, only: classify, margin_of, on_boundary, unstable
   use starsylv_splitting, only: splitting, list_states
   use starsylv_scalar, only: abs1, conj, peak, zero, one
   use starsylv_own_driver, only: decompose, reorder, schur_eigenvalues, quasi_factor
   implicit none (type, external)
   private
   public :: staircase, unseen_part, climb, has_free_input, find_unseen_part, to_states, split_by_staircase
   public :: error_of_split

   !> The rows of one step, in (x, u), each stored as a column. The first `rank` are in reduced echelon form, and the
   !> others up to `count` are waiting. The variables are sorted: the pivots, whose entries are not stored, then the
   !> inputs that have none, and then such states.
   type :: echelon
      type(scalar), allocatable :: rows(:, :)
      real(dp), allocatable :: terms(:, :)   !< the largest that went into each entry
      integer, allocatable :: variables(:)
      integer :: rank = 0, count = 0, free_inputs = 0
      real(dp) :: dropped = eps   !< the largest entry that was taken for zero, beside its terms
   end type echelon

   !> Step j has the seen combinations of the states of X_{j+1}.
   type :: staircase
      type(echelon), allocatable :: steps(:)
   end type staircase

   !> The unseen states of each X_j, in the coordinates of the states that are `free`, and the Schur form of their
   !> motion.
   type :: unseen_part
      integer, allocatable :: free(:, :), signs(:), sides(:)
      type(scalar), allocatable :: t(:, :, :), z(:, :, :)
      type(scaled), allocatable :: modes(:)
   end type unseen_part

   real(dp), parameter :: negligible = 2.0_dp**10*eps
   !> A mode this near the boundary would hold up doubling and Newton's method. Others do no harm where they are.
   real(dp), parameter :: slow = 1.0e-3_dp

contains

   !> The plant should be balanced, since the pivots are chosen by size. The columns of `outputs` may stand in for
   !> those of its cost.
   subroutine climb(p, context, self, info, outputs)
      type(plant), intent(in), target :: p
      type(call_context), intent(in) :: context
      type(staircase), intent(out) :: self
      integer, intent(out) :: info
      type(scalar), intent(in), target, optional :: outputs(:, :, :)
      type(scalar), pointer :: given(:, :, :)
      type(scalar), allocatable :: row(:)
      real(dp), allocatable :: terms(:)
      integer :: n, width, known, i, j, l

      n = p%n
      width = n + p%m
      if (present(outputs)) then
         given => outputs
      else
         given => p%cost
      end if
      allocate (self%steps(p%r), row(width), terms(width), stat=info)
      do j = 1, p%r
         if (info /= 0) exit
         associate (own => self%steps(j))
            allocate (own%rows(width, size(given, 2) + n), own%terms(width, size(given, 2) + n), own%variables(width), &
                      stat=info)
            if (info /= 0) exit
            own%variables(:) = [(i, i=n + 1, width), (i, i=1, n)]
            own%free_inputs = p%m
            do i = 1, size(given, 2)
               call add_row(own, conj(given(:, i, j)), abs1(given(:, i, j)))
            end do
         end associate
      end do
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do while (any(self%steps%count > self%steps%rank))
         if (interrupted(context)) return
         do j = 1, p%r
            known = self%steps(j)%rank
            call reduce_rows(self%steps(j))
            do l = known + 1, self%steps(j)%rank
               if (self%steps(j)%variables(l) > n) cycle
               call advance_row(self%steps(j), l, p%ab(:, :, following(p, j)))
               call add_row(self%steps(following(p, j)), row, terms)
            end do
         end do
      end do

   contains

      !> The seen combination l, one step later.
      subroutine advance_row(own, l, ab)
         type(echelon), intent(in) :: own
         integer, intent(in) :: l
         type(scalar), intent(in) :: ab(:, :)
         integer :: i

         row(:) = ab(own%variables(l), :)
         terms(:) = abs1(row)
         do i = own%rank + own%free_inputs + 1, width
            if (own%rows(i, l) == 0) cycle
            call subtract(-own%rows(i, l), abs1(own%rows(i, l)), ab(own%variables(i), :), row, terms)
         end do
      end subroutine advance_row

   end subroutine climb

   !> The row waits, once the pivots are eliminated from it.
   subroutine add_row(self, row, terms)
      type(echelon), intent(inout) :: self
      type(scalar), intent(in) :: row(:)
      real(dp), intent(in) :: terms(:)
      real(dp) :: top
      integer :: k

      top = maxval(terms)
      if (.not. top > 0 .or. self%rank == size(row)) return
      self%count = self%count + 1
      self%rows(:, self%count) = row(self%variables)*(1/top)
      self%terms(:, self%count) = terms(self%variables)*(1/top)
      do k = 1, self%rank
         call eliminate(self, k, self%count)
      end do
   end subroutine add_row

   !> Clears the pivot of row k from row l.
   subroutine eliminate(self, k, l)
      type(echelon), intent(inout) :: self
      integer, intent(in) :: k, l

      if (self%rows(k, l) == 0) return
      associate (free => self%rank + 1)
         if (abs1(self%rows(k, l)) > negligible*self%terms(k, l)) then
            call subtract(self%rows(k, l), self%terms(k, l), self%rows(free:, k), self%rows(free:, l), &
                          self%terms(free:, l))
         else
            self%dropped = max(self%dropped, abs1(self%rows(k, l))/self%terms(k, l))
         end if
      end associate
   end subroutine eliminate

   pure subroutine subtract(multiplier, extent, pivot_row, row, terms)
      type(scalar), value, intent(in) :: multiplier
      real(dp), value, intent(in) :: extent
      type(scalar), intent(in), contiguous :: pivot_row(:)
      type(scalar), intent(inout), contiguous :: row(:)
      real(dp), intent(inout), contiguous :: terms(:)
      integer :: i
      !$omp simd
      do i = 1, size(row)
         row(i) = row(i) - multiplier*pivot_row(i)
         terms(i) = max(terms(i), extent*abs1(pivot_row(i)))
      end do
   end subroutine subtract

   !> Gives a pivot to each waiting row that does not vanish: the largest entry, and first among the inputs.
   subroutine reduce_rows(self)
      type(echelon), intent(inout) :: self
      real(dp) :: tops(2), best(2)   ! among the inputs, and among the states
      integer :: chosen(2), first_state, pivot, l

      do while (self%count > self%rank)
         best = 0
         chosen = 0
         first_state = self%rank + self%free_inputs + 1
         l = self%rank + 1
         do while (l <= self%count)
            tops(1) = largest_entry(self%rows(self%rank + 1:first_state - 1, l), self%terms(self%rank + 1:, l))
            tops(2) = largest_entry(self%rows(first_state:, l), self%terms(first_state:, l))
            if (all(tops == 0)) then
               call clean(self, l)
               call exchange_rows(self, l, self%count)
               self%count = self%count - 1
               cycle
            end if
            where (tops > best) chosen = l
            best = max(best, tops)
            l = l + 1
         end do
         if (all(chosen == 0)) exit
         l = self%rank + 1
         call exchange_rows(self, l, merge(chosen(1), chosen(2), chosen(1) > 0))
         call clean(self, l)
         if (chosen(1) > 0) then
            pivot = l - 1 + maxloc(abs1(self%rows(l:first_state - 1, l)), 1)
            self%free_inputs = self%free_inputs - 1
         else
            call exchange_variables(self, first_state, first_state - 1 + maxloc(abs1(self%rows(first_state:, l)), 1))
            pivot = first_state
         end if
         call exchange_variables(self, l, pivot)
         self%rank = l
         self%rows(l + 1:, l) = self%rows(l + 1:, l)*(1/self%rows(l, l))
         self%terms(l + 1:, l) = abs1(self%rows(l + 1:, l))
         do l = 1, self%count
            if (l /= self%rank) call eliminate(self, self%rank, l)
         end do
      end do
      do l = 1, self%rank
         call clean(self, l)
      end do
   end subroutine reduce_rows

   !> Of those that are not negligible.
   pure real(dp) function largest_entry(row, terms) result(top)
      type(scalar), intent(in), contiguous :: row(:)
      real(dp), intent(in), contiguous :: terms(:)
      real(dp) :: modulus
      integer :: i

      top = 0
      !$omp simd reduction(max:top) private(modulus)
      do i = 1, size(row)
         modulus = abs1(row(i))
         if (modulus <= negligible*terms(i)) modulus = 0
         top = max(top, modulus)
      end do
   end function largest_entry

   subroutine clean(self, l)
      type(echelon), intent(inout) :: self
      integer, intent(in) :: l
      integer :: i
      do i = self%rank + 1, size(self%rows, 1)
         if (self%rows(i, l) == 0 .or. abs1(self%rows(i, l)) > negligible*self%terms(i, l)) cycle
         self%dropped = max(self%dropped, abs1(self%rows(i, l))/self%terms(i, l))
         self%rows(i, l) = zero
      end do
   end subroutine clean

   subroutine exchange_rows(self, k, l)
      type(echelon), intent(inout) :: self
      integer, intent(in) :: k, l
      if (k == l) return
      self%rows(self%rank + 1:, [k, l]) = self%rows(self%rank + 1:, [l, k])
      self%terms(self%rank + 1:, [k, l]) = self%terms(self%rank + 1:, [l, k])
   end subroutine exchange_rows

   subroutine exchange_variables(self, k, l)
      type(echelon), intent(inout) :: self
      integer, intent(in) :: k, l
      if (k == l) return
      self%rows([k, l], :self%count) = self%rows([l, k], :self%count)
      self%terms([k, l], :self%count) = self%terms([l, k], :self%count)
      self%variables([k, l]) = self%variables([l, k])
   end subroutine exchange_variables

   !> Whether some input costs nothing, now or later. It is then a null vector of R, and of R + B^H X B.
   pure logical function has_free_input(self)
      type(staircase), intent(in) :: self
      has_free_input = any(self%steps%free_inputs > 0)
   end function has_free_input

   !> For the states of each X_j.
   function are_pivots(p, self)
      type(plant), intent(in) :: p
      type(staircase), intent(in) :: self
      logical, allocatable :: are_pivots(:, :)
      integer :: j

      allocate (are_pivots(p%n, p%r), source=.false.)
      do j = 1, p%r
         associate (pivots => self%steps(j)%variables(:self%steps(j)%rank))
            are_pivots(pack(pivots, pivots <= p%n), following(p, j)) = .true.
         end associate
      end do
   end function are_pivots

   !> `modes` stays unallocated if every state is seen. No input may be free.
   subroutine find_unseen_part(p, self, context, unseen, info)
      type(plant), intent(in) :: p
      type(staircase), intent(in) :: self
      type(call_context), intent(in) :: context
      type(unseen_part), intent(out) :: unseen
      integer, intent(out) :: info
      type(scalar), allocatable :: dynamics(:, :, :)
      real(dp), allocatable :: sizes(:, :, :)
      integer :: k

      info = status_success
      call list_states(.not. are_pivots(p, self), unseen%free)
      k = size(unseen%free, 1)
      if (k == 0) return
      allocate (unseen%signs(p%r), source=1)
      allocate (dynamics(k, k, p%r), sizes(k, k, p%r), unseen%t(k, k, p%r), unseen%z(k, k, p%r), unseen%modes(k), &
                unseen%sides(k), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call find_dynamics(p, self, unseen%free, dynamics, sizes)
      sizes(:, :, :) = sizes*(maxval(self%steps%dropped)/eps)
      unseen%t(:, :, :) = dynamics
      call decompose(unseen%t, unseen%z, unseen%signs, context, info)
      if (info /= status_success) return
      call schur_eigenvalues(unseen%t, unseen%signs, quasi_factor(unseen%signs), unseen%modes)
      call classify(dynamics, unseen%signs, p%discrete, unseen%modes, context, unseen%sides, info, sizes)
   end subroutine find_unseen_part

   !> The unseen state of X_1 that has these free coordinates, for a plant without inputs.
   function to_states(self, unseen, coordinates) result(x)
      type(staircase), intent(in) :: self
      type(unseen_part), intent(in) :: unseen
      complex(dp), intent(in) :: coordinates(:)
      complex(dp), allocatable :: x(:)
      integer :: l

      associate (own => self%steps(size(self%steps)), free => unseen%free(:, 1))
         allocate (x(size(own%variables)), source=(0.0_dp, 0.0_dp))
         x(pack(free, free > 0)) = pack(coordinates, free > 0)
         do l = 1, own%rank
            x(own%variables(l)) = -sum(own%rows(own%rank + 1:, l)*x(own%variables(own%rank + 1:)))
         end do
      end associate
   end function to_states

   !> There is a split only if an unseen mode lies on or near the boundary. `blur` is the relative error of the smaller
   !> plant.
   subroutine split_by_staircase(p, self, context, split, blur, info)
      type(plant), intent(in) :: p
      type(staircase), intent(inout) :: self
      type(call_context), intent(in) :: context
      type(splitting), intent(out) :: split
      real(dp), intent(out) :: blur
      integer, intent(out) :: info
      type(unseen_part) :: unseen
      type(scalar), allocatable :: row(:)
      logical, allocatable :: is_split(:)
      integer :: i, j

      blur = 0
      call find_unseen_part(p, self, context, unseen, info)
      if (info /= status_success .or. .not. allocated(unseen%modes)) return
      is_split = unseen%sides /= unstable
      if (.not. any(unseen%sides == on_boundary .or. (is_split .and. relative_margins(p, unseen%modes) < slow))) return
      if (.not. all(is_split)) call reorder(unseen%t, unseen%z, unseen%signs, is_split, context, info)
      if (info /= status_success) then
         if (info == status_swap_refused) info = status_success
         return
      end if
      allocate (row(p%n + p%m))
      do j = 1, p%r   ! the unstable modes count as seen
         associate (free => unseen%free(:, j), own => self%steps(preceding(p, j)))
            do i = count(is_split) + 1, size(is_split)
               row(:) = zero
               row(pack(free, free > 0)) = conj(pack(unseen%z(:, i, j), free > 0))
               call add_row(own, row, merge(1.0_dp, 0.0_dp, row /= 0))
            end do
            call reduce_rows(own)
         end associate
      end do
      split%modes = pack(unseen%modes, is_split)
      split%is_on_boundary = pack(unseen%sides == on_boundary, is_split)
      blur = maxval(self%steps%dropped)
      call read_projection(p, self, split, info)
   end subroutine split_by_staircase

   function relative_margins(p, modes) result(margins)
      type(plant), intent(in) :: p
      type(scaled), intent(in) :: modes(:)
      real(dp) :: margins(size(modes))
      margins = abs(margin_of(modes, p%discrete))
      if (.not. p%discrete) margins = margins/max(peak(p%ab(:, :p%n, 1)), tiny(eps))
   end function relative_margins

   !> What the entries that were taken for zeros could do to X, beside its size. A stable mode would add up their cost
   !> for as long as it lasts, unless the inputs stop it. One on the boundary might need stabilizing, by inputs that
   !> have so much `reach`.
   real(dp) function error_of_split(p, split, blur, reach) result(error)
      type(plant), intent(in) :: p
      type(splitting), intent(in) :: split
      real(dp), intent(in) :: blur, reach
      associate (margin => minval([1.0_dp, pack(relative_margins(p, split%modes), .not. split%is_on_boundary)]))
         error = max(blur/max(margin, sqrt(blur)), blur/max(reach**2, blur))
      end associate
   end function error_of_split

   !> How the unseen states move, in their `free` coordinates, and the sizes of the terms of that.
   subroutine find_dynamics(p, self, free, dynamics, sizes)
      type(plant), intent(in) :: p
      type(staircase), intent(in) :: self
      integer, intent(in) :: free(:, :)
      type(scalar), intent(out) :: dynamics(:, :, :)
      real(dp), intent(out) :: sizes(:, :, :)
      integer :: rows, place, i, j, l

      dynamics = zero
      sizes = 0
      do j = 1, p%r
         rows = count(free(:, j) > 0)
         do i = 1, count(free(:, following(p, j)) > 0)
            associate (own => self%steps(j), state => free(i, following(p, j)), next => free(:rows, j))
               place = findloc(own%variables, state, 1)
               dynamics(:rows, i, j) = p%ab(next, state, j)
               sizes(:rows, i, j) = abs1(dynamics(:rows, i, j))
               do l = 1, own%rank
                  if (own%terms(place, l) == 0) cycle
                  dynamics(:rows, i, j) = dynamics(:rows, i, j) - own%rows(place, l)*p%ab(next, own%variables(l), j)
                  sizes(:rows, i, j) = sizes(:rows, i, j) + own%terms(place, l)*abs1(p%ab(next, own%variables(l), j))
               end do
            end associate
         end do
      end do
   end subroutine find_dynamics

   subroutine read_projection(p, self, split, info)
      type(plant), intent(in) :: p
      type(staircase), intent(in) :: self
      type(splitting), intent(inout) :: split
      integer, intent(out) :: info
      integer :: place, j, l

      call list_states(are_pivots(p, self), split%kept)
      allocate (split%projection(size(split%kept, 1), p%n, p%r), split%feedback(p%m, p%n, p%r), source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, p%r
         associate (own => self%steps(j), next => following(p, j))
            do l = 1, own%rank
               associate (free => own%variables(own%rank + 1:), pivot => own%variables(l))
                  if (pivot > p%n) then
                     split%feedback(pivot - p%n, free, j) = own%rows(own%rank + 1:, l)
                  else
                     place = findloc(split%kept(:, next), pivot, 1)
                     split%projection(place, free, next) = own%rows(own%rank + 1:, l)
                     split%projection(place, pivot, next) = one
                  end if
               end associate
            end do
         end associate
      end do
   end subroutine read_projection

end module starsylv_staircase
