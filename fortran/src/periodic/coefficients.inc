!> From the coefficients of a periodic system to the formal products that triangularize it.
!>
!> The left chain is A_1^-1 C_1 ... A_r^-1 C_r, and the right chain the same in B_k^H and D_k^H (transposes for
!> T). Without a star they are two products; T and H join them into one. Multiples of the identity are left
!> out: the bases on their two sides coincide. The other matrices are copied and scaled to norms near 1.
module starsylv_coefficients
   use starsylv_base, only: dp, int64, power_of_two, star_none, star_transpose, star_adjoint, star_conjugate, &
      status_success, status_invalid_argument, status_out_of_memory
   use starsylv_scaled, only: scaled, to_scaled, conjugate, operator(*), operator(/)
   use starsylv_scalar, only: is_complex, conj, abs1, widen, peak, scale_by, adjoint_copy, prefer_huge_pages, zero, &
      conj_if
   use starsylv_norms, only: whole, upper, lower, is_scalar_matrix, fills_other_triangle, column_norm
   use starsylv_equilibration, only: equilibration, allocate_equilibration, scale_equations
   use starsylv_problem, only: problem, outline, dense, strict_triangles, schur_forms
   implicit none (type, external)
   private
   public :: formal_product, chains, gather_chains, copy_chains, measure_chains, working_star, set_scalars, apply_scalar

   !> In a factor of even size, few entries are below this share of the largest, and no row or column.
   real(dp), parameter, public :: usual = 2.0_dp**(-10)

   type :: formal_product
      type(scalar), allocatable :: t(:, :, :), z(:, :, :)
      integer, allocatable :: signs(:)
      real(dp), allocatable :: d(:, :)   !< if allocated, the bases are diag(d(:, k)) Z_k
   end type formal_product

   !> Side 1 is the left chain and side 2 the right one. Link 2k - 1 is A_k or B_k, and link 2k is C_k or D_k.
   type :: chains
      type(outline) :: given
      !> Complex data closed by conj become a star-free system of period 2r in (X, conj X).
      integer :: period = 0
      type(formal_product) :: products(2)
      integer :: holder(2) = [1, 2]         !< the product that a side belongs to
      integer, allocatable :: factor(:, :)  !< (link, side): its index in that product, 0 for a multiple of the identity
      logical, allocatable :: is_zero(:, :)  !< (link, side): whether that multiple is 0
      integer, allocatable :: basis(:, :)   !< (link, side): the index of the basis before it, 0 for none
      logical :: is_full = .true.           !< whether the factors look dense, and of even size throughout
      logical :: balanced = .false.         !< whether the rows and columns of the unknowns are scaled
      type(equilibration) :: scaling
      type(scaled) :: scales(2)             !< what the weights contribute to the left and the right product
   end type chains

contains

   !> The star of the triangular system. On real data H is T, and conj is no star.
   pure integer function working_star(star)
      integer, intent(in) :: star
      working_star = star
      if (star == star_conjugate) working_star = star_none
      if (star == star_adjoint .and. .not. is_complex) working_star = star_transpose
   end function working_star

   !> Starts the weights from the scalars alpha_k and gamma_k of the two terms, 1 if absent.
   subroutine set_scalars(scaling, scales, r, scalars)
      type(equilibration), intent(inout) :: scaling
      type(scaled), intent(out) :: scales(2)
      integer, intent(in) :: r
      type(scalar), intent(in), optional :: scalars(:, :)
      type(scaled) :: value(2)
      integer :: k

      if (.not. present(scalars)) return
      do k = 1, size(scaling%weights, 2)
         value = to_scaled(widen(scalars(:, modulo(k - 1, r) + 1)))
         if (k > r) value = conjugate(value)
         call apply_scalar(scaling, scales, k, 1, 2, value(1))
         call apply_scalar(scaling, scales, k, 2, 1, value(2))
         ! An equation that is merely negated keeps the signs of its eigenvalues.
         if (all(real(value%mantissa, dp) < 0 .and. aimag(value%mantissa) == 0)) scales%mantissa = -scales%mantissa
      end do
   end subroutine set_scalars

   !> Multiplies a term of equation k by `value`, which comes out of its coefficient on the given side.
   pure subroutine apply_scalar(scaling, scales, k, term, side, value)
      type(equilibration), intent(inout) :: scaling
      type(scaled), intent(inout) :: scales(2)
      integer, intent(in) :: k, term, side
      type(scaled), intent(in) :: value
      scaling%weights(term, k) = scaling%weights(term, k)*value
      if (term == 1) then
         scales(side) = scales(side)*value
      else
         scales(side) = scales(side)/value
      end if
   end subroutine apply_scalar

   !> An absent coefficient is the identity. Entries that are not finite make the arguments invalid.
   subroutine gather_chains(self, given, info)
      type(chains), intent(out) :: self
      type(problem), intent(in) :: given
      integer, intent(out) :: info

      self%given = given%outline
      self%period = given%r
      if (is_complex .and. given%star == star_conjugate) self%period = 2*given%r
      if (working_star(given%star) /= star_none) self%holder = 1
      call allocate_equilibration(self%scaling, self%period, info)
      if (info == 0) allocate (self%factor(2*self%period, 2), self%basis(2*self%period, 2), source=0, stat=info)
      if (info == 0) allocate (self%is_zero(2*self%period, 2), source=.false., stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call set_scalars(self%scaling, self%scales, given%r, given%scalars)
      call each_coefficient(.false.)
      if (info == status_success) call allocate_products(self, info)
      if (info == status_success) call each_coefficient(.true.)

   contains

      subroutine each_coefficient(copy)
         logical, intent(in) :: copy
         if (associated(given%a)) call take(self, given%a, 1, 1, copy, info)
         if (associated(given%c)) call take(self, given%c, 2, 1, copy, info)
         if (associated(given%b)) call take(self, given%b, 1, 2, copy, info)
         if (associated(given%d)) call take(self, given%d, 2, 2, copy, info)
      end subroutine each_coefficient

   end subroutine gather_chains

   !> It is called twice for each stack. The first pass marks the matrices that are no multiples of the identity, so
   !> that room can be made for them. The second, with `copy`, stores them.
   subroutine take(self, stack, term, side, copy, info)
      type(chains), intent(inout) :: self
      type(scalar), intent(in) :: stack(:, :, :)
      integer, intent(in) :: term, side
      logical, intent(in) :: copy
      integer, intent(inout) :: info
      type(scaled) :: value
      integer :: k, part

      part = merge(upper, lower, side == 1)
      if (any(self%given%form == [dense, schur_forms])) part = whole
      do k = 1, self%period
         associate (a => stack(:, :, modulo(k - 1, self%given%r) + 1), slot => self%factor(2*k - 2 + term, side))
            if (.not. copy) then
               if (.not. is_scalar_matrix(a, part)) slot = 1
               if (self%given%form /= strict_triangles) cycle
               if (fills_other_triangle(a, part)) info = status_invalid_argument
            else if (slot == 0) then
               self%is_zero(2*k - 2 + term, side) = a(1, 1) == 0
               value = to_scaled(widen(conj_if(a(1, 1), k > self%given%r)))
               call apply_scalar(self%scaling, self%scales, k, term, side, value)
            else
               associate (t => self%products(self%holder(side))%t(:, :, slot))
                  if (side == 1) t = a
                  if (side == 2) call adjoint_copy(a, t, self%given%star /= star_transpose)
                  if (k > self%given%r) t = conj(t)
                  call normalize(t, part /= whole, value, info)
                  if (self%is_full) self%is_full = has_full_corners(t)
               end associate
               call apply_scalar(self%scaling, self%scales, k, term, side, value)
            end if
         end associate
      end do
   end subroutine take

   !> A cheap sign that t, whose largest entry is near 1, is dense: its top right and bottom left corners are not small.
   pure logical function has_full_corners(t)
      type(scalar), intent(in) :: t(:, :)
      integer :: n, width

      n = size(t, 1)
      width = min(3, n/2)
      has_full_corners = min(count(abs1(t(:width, n - width + 1:)) > usual), &
                             count(abs1(t(n - width + 1:, :width)) > usual)) >= width**2 - 2 .and. &
                         t(1, n) /= 0 .and. t(n, 1) /= 0
   end function has_full_corners

   !> Divides t by `value`, a power of two with a sign, so that its largest entry is near 1 and its first nonzero one
   !> is positive. Then A and -A become the same matrix, and a Lyapunov equation shows by plain comparison.
   subroutine normalize(t, triangular, value, info)
      type(scalar), intent(inout) :: t(:, :)
      logical, intent(in) :: triangular
      type(scaled), intent(out) :: value
      integer, intent(inout) :: info
      complex(dp) :: lead
      real(dp) :: top
      integer :: i, j

      if (triangular) then
         do j = 1, size(t, 2)
            t(j + 1:, j) = zero
         end do
      end if
      top = peak(t)
      if (.not. top <= huge(top)) then
         info = status_invalid_argument
         return
      end if
      search: do j = 1, size(t, 2)
         do i = 1, size(t, 1)
            lead = t(i, j)
            if (lead /= 0) exit search
         end do
      end do search
      if (lead%re == 0) lead = lead%im
      value = to_scaled(sign(1.0_dp, lead%re), int(exponent(top), int64))
      if (abs(exponent(top)) < 1000) then
         t = t*sign(power_of_two(-exponent(top)), value%mantissa%re)
      else
         if (value%mantissa%re < 0) t = -t
         call scale_by(t, -exponent(top))
      end if
   end subroutine normalize

   !> Numbers the factors and the bases, and makes room for them.
   subroutine allocate_products(self, info)
      type(chains), intent(inout) :: self
      integer, intent(out) :: info
      integer :: counts(2), side, link, n, bases

      counts = 0
      do side = 1, 2
         associate (count => counts(self%holder(side)))
            do link = 1, 2*self%period
               self%basis(link, side) = count + 1
               count = count + self%factor(link, side)
               self%factor(link, side) = count*self%factor(link, side)
            end do
         end associate
      end do
      do side = 1, 2
         associate (p => self%products(side), count => counts(self%holder(side)))
            where (self%basis(:, side) > count) self%basis(:, side) = min(1, count)
            if (self%given%form /= dense) self%basis(:, side) = 0
            n = merge(self%given%m, self%given%n, side == 1)
            bases = counts(side)
            if (self%given%form /= dense) bases = 0
            allocate (p%t(n, n, counts(side)), p%z(n, n, bases), p%signs(counts(side)), stat=info)
            if (info /= 0) info = status_out_of_memory
            if (info /= status_success) return
            call prefer_huge_pages(p%t, size(p%t, kind=int64))
            call prefer_huge_pages(p%z, size(p%z, kind=int64))
         end associate
         do link = 1, 2*self%period
            if (self%factor(link, side) == 0) cycle
            self%products(self%holder(side))%signs(self%factor(link, side)) = 1 - 2*mod(link, 2)
         end do
      end do
   end subroutine allocate_products

   !> An assignment could not report a lack of memory.
   subroutine copy_chains(from, to, info)
      type(chains), intent(in) :: from
      type(chains), intent(out) :: to
      integer, intent(out) :: info
      integer :: side

      to%given = from%given
      to%period = from%period
      to%holder = from%holder
      to%factor = from%factor
      to%is_zero = from%is_zero
      to%basis = from%basis
      to%is_full = from%is_full
      to%balanced = from%balanced
      to%scaling = from%scaling
      to%scales = from%scales
      do side = 1, 2
         associate (old => from%products(side), new => to%products(side))
            new%signs = old%signs
            allocate (new%t, source=old%t, stat=info)
            if (info == 0) allocate (new%z, source=old%z, stat=info)
            if (info == 0 .and. allocated(old%d)) allocate (new%d, source=old%d, stat=info)
         end associate
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
      end do
   end subroutine copy_chains

   !> Finds the norms of the coefficients, and scales the equations by them.
   subroutine measure_chains(self)
      type(chains), intent(inout) :: self
      integer :: side, link

      do side = 1, 2
         do link = 1, 2*self%period
            if (self%factor(link, side) == 0) cycle
            self%scaling%norms(side + 2*mod(link + 1, 2), (link + 1)/2) = &
               column_norm(self%products(self%holder(side))%t(:, :, self%factor(link, side)), whole)
         end do
      end do
      call scale_equations(self%scaling)
   end subroutine measure_chains

end module starsylv_coefficients
