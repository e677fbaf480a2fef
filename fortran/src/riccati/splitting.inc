!> The modes that the cost cannot see and that are not unstable. The maximal solution vanishes on them, so X = P^H Y P,
!> where Y solves a smaller equation for the coordinates P x. Here they are found from the zeros of the data, which is
!> exact; staircase.inc finds those that no single state shows.
module starsylv_splitting
   use starsylv_base, only: dp, status_out_of_memory, status_success
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled, to_scaled, log2_modulus
   use starsylv_product_eigenvalues, only: product_eigenvalues
   use starsylv_plant, only: plant, allocate_plant, following
   use starsylv_modes, only: classify, onto_boundary, on_boundary, unstable
   use starsylv_certificate, only: solution
   use starsylv_scalar, only: zero, one
   use starsylv_own_driver, only: find_blocks, multiply, make_hermitian
   implicit none (type, external)
   private
   public :: splitting, split_by_zeros, list_states, restrict, lift

   !> It exists once `kept` is allocated.
   type :: splitting
      !> For each X_j, the states in which P is the identity. Where there are fewer, 0 stands for one that does nothing.
      integer, allocatable :: kept(:, :)
      !> P, and the gain that keeps the split modes unseen. Without them, P only selects.
      type(scalar), allocatable :: projection(:, :, :), feedback(:, :, :)
      type(scaled), allocatable :: modes(:)
      logical, allocatable :: is_on_boundary(:)
   end type splitting

contains

   !> A state is seen if the cost weighs it, or if it drives one that is seen. An unstable mode counts as seen.
   subroutine split_by_zeros(p, context, split, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(splitting), intent(out) :: split
      integer, intent(out) :: info
      logical, allocatable :: is_seen(:, :)
      integer, allocatable :: waiting(:, :)   ! the seen states whose drivers are not yet marked, with their steps
      integer :: count, i, j

      info = status_success
      if (all([((p%cost(i, i, j) /= 0, i=1, p%n), j=1, p%r)])) return
      allocate (is_seen(p%n, p%r), waiting(2, p%n*p%r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      is_seen(:, :) = .false.
      count = 0
      do j = 1, p%r
         do i = 1, p%n
            if (any(p%cost(:, i, j) /= 0)) call mark(i, following(p, j))
         end do
      end do
      do
         call mark_drivers()
         if (all(is_seen)) return
         call examine_unseen()
         if (info /= status_success) return
         if (count == 0) exit
      end do
      call list_states(is_seen, split%kept)

   contains

      subroutine mark(i, j)
         integer, intent(in) :: i, j
         if (is_seen(i, j)) return
         is_seen(i, j) = .true.
         count = count + 1
         waiting(:, count) = [i, j]
      end subroutine mark

      subroutine mark_drivers()
         integer :: row, step, i
         do while (count > 0)
            row = waiting(1, count)
            step = waiting(2, count)
            count = count - 1
            do i = 1, p%n
               if (p%ab(row, i, step) /= 0) call mark(i, following(p, step))
               if (.not. allocated(p%e)) cycle
               if (p%e(row, i, step) /= 0) call mark(i, following(p, step))
            end do
         end do
      end subroutine mark_drivers

      !> Lists the modes of the unseen states, a diagonal block at a time, and marks the blocks that have an unstable
      !> one.
      subroutine examine_unseen()
         type(scalar), allocatable :: factors(:, :, :), own(:, :, :), copy(:, :, :)
         type(scaled), allocatable :: lambda(:)
         integer, allocatable :: states(:), signs(:), order(:), ends(:), sides(:)
         integer :: blocks, block, low, high, i, j

         states = pack([(i, i=1, p%n)], .not. all(is_seen, 2))
         signs = [(1, j=1, p%r), (-1, j=1, merge(1, 0, allocated(p%e)))]
         allocate (factors(size(states), size(states), size(signs)), lambda(size(states)), sides(size(states)), &
                   stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         do i = 1, size(states)
            if (allocated(p%e)) factors(:, i, 2) = p%e(states, states(i), 1)
            do j = 1, p%r
               factors(:, i, j) = p%ab(states, states(i), j)
               where (is_seen(states, j) .or. is_seen(states(i), following(p, j))) factors(:, i, j) = zero
            end do
         end do
         call find_blocks(factors, order, ends, blocks, info)
         high = 0
         do block = 1, blocks
            low = high + 1
            high = ends(block)
            if (info == status_success) call gather(factors, order(low:high), own, info)
            if (info == status_success) call gather(factors, order(low:high), copy, info)
            if (info == status_success) call product_eigenvalues(copy, signs, lambda(low:high), context, info)
            if (info == status_success) call classify(own, signs, p%discrete, lambda(low:high), context, &
                                                      sides(low:high), info)
            if (info /= status_success) return
            if (all(sides(low:high) /= unstable)) cycle
            do j = 1, p%r
               do i = low, high
                  call mark(states(order(i)), j)
               end do
            end do
         end do
         split%modes = lambda
         split%is_on_boundary = sides == on_boundary
      end subroutine examine_unseen

   end subroutine split_by_zeros

   subroutine gather(factors, indices, block, info)
      type(scalar), intent(in) :: factors(:, :, :)
      integer, intent(in) :: indices(:)
      type(scalar), allocatable, intent(out) :: block(:, :, :)
      integer, intent(out) :: info
      integer :: i, k

      allocate (block(size(indices), size(indices), size(factors, 3)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(factors, 3)
         do i = 1, size(indices)
            block(:, i, k) = factors(indices, indices(i), k)
         end do
      end do
   end subroutine gather

   !> The chosen states of each step, followed by zeros.
   subroutine list_states(is_chosen, states)
      logical, intent(in) :: is_chosen(:, :)
      integer, allocatable, intent(out) :: states(:, :)
      integer :: i, j

      allocate (states(maxval(count(is_chosen, 1)), size(is_chosen, 2)), source=0)
      do j = 1, size(states, 2)
         states(:count(is_chosen(:, j)), j) = pack([(i, i=1, size(is_chosen, 1))], is_chosen(:, j))
      end do
   end subroutine list_states

   !> The smaller plant. With a projection, p must have no E.
   subroutine restrict(p, split, context, part, info)
      type(plant), intent(in) :: p
      type(splitting), intent(in) :: split
      type(call_context), intent(in) :: context
      type(plant), intent(out) :: part
      integer, intent(out) :: info
      type(scalar), allocatable :: rows(:, :)
      integer, allocatable :: columns(:), places(:)
      integer :: n, i, j

      n = size(split%kept, 1)
      call allocate_plant(p, n, part, info)
      if (info == status_success) allocate (rows(n, p%n + p%m), stat=info)
      if (info == status_success .and. allocated(p%e)) allocate (part%e(n, n, 1), part%inverse_e(n, n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, p%r
         if (allocated(split%projection)) then
            call multiply(context, split%projection(:, :, j), p%ab(:, :, j), rows)
         else
            rows(:, :) = zero
            do i = 1, count(split%kept(:, j) > 0)
               rows(i, :) = p%ab(split%kept(i, j), :, j)
            end do
         end if
         columns = [split%kept(:, following(p, j)), (p%n + i, i=1, p%m)]
         places = pack([(i, i=1, size(columns))], columns > 0)
         do i = 1, size(places)
            part%ab(:, places(i), j) = rows(:, columns(places(i)))
            part%cost(places, places(i), j) = p%cost(columns(places), columns(places(i)), j)
         end do
      end do
      if (.not. allocated(p%e)) return
      do i = 1, n   ! E is block triangular
         part%e(:, i, 1) = p%e(split%kept(:, 1), split%kept(i, 1), 1)
         part%inverse_e(:, i) = p%inverse_e(split%kept(:, 1), split%kept(i, 1))
      end do
      part%e_is_mild = p%e_is_mild
   end subroutine restrict

   !> From the solution of the smaller plant to that of p. Its poles are joined by the split modes.
   subroutine lift(p, split, context, found, info)
      type(plant), intent(in) :: p
      type(splitting), intent(in) :: split
      type(call_context), intent(in) :: context
      type(solution), intent(inout) :: found
      integer, intent(out) :: info
      type(scalar), allocatable :: x(:, :, :), gain(:, :, :), half(:, :)
      type(scaled), allocatable :: modes(:)
      integer :: i, j, k

      allocate (x(p%n, p%n, p%r), gain(p%m, p%n, p%r), half(size(split%kept, 1), p%n), source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, p%r
         if (allocated(split%projection)) then
            call multiply(context, found%x(:, :, j), split%projection(:, :, j), half)
            call multiply(context, split%projection(:, :, j), half, x(:, :, j), "CN")
            call make_hermitian(x(:, :, j), 1)
            gain(:, :, j) = split%feedback(:, :, j)
            call multiply(context, found%gain(:, :, j), split%projection(:, :, following(p, j)), gain(:, :, j), add=one)
         else
            k = count(split%kept(:, j) > 0)
            do i = 1, k
               x(split%kept(:k, j), split%kept(i, j), j) = found%x(:k, i, j)
            end do
            do i = 1, count(split%kept(:, following(p, j)) > 0)
               gain(:, split%kept(i, following(p, j)), j) = found%gain(:, i, j)
            end do
         end if
      end do
      call move_alloc(x, found%x)
      call move_alloc(gain, found%gain)

      modes = split%modes
      where (split%is_on_boundary) modes = onto_boundary(modes, p%discrete)
      if (any(split%is_on_boundary)) then
         found%is_on_boundary = .true.
         found%is_in_doubt = .true.
         found%pole = modes(findloc(split%is_on_boundary, .true., 1))
      end if
      if (.not. allocated(found%poles)) return
      found%poles = [found%poles, modes, (to_scaled(0.0_dp), i=size(found%poles) + size(modes) + 1, p%n)]
      do while (size(found%poles) > p%n)   ! states that do nothing have added zeros
         k = minloc(log2_modulus(found%poles), 1)
         found%poles = [found%poles(:k - 1), found%poles(k + 1:)]
      end do
   end subroutine lift

end module starsylv_splitting
