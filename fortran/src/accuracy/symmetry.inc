!> Lyapunov and Stein equations, however they are written: the adjoint of each term is another term, or itself.
!> With Hermitian right-hand sides their solution is Hermitian.
module starsylv_symmetry
   use, intrinsic :: iso_c_binding, only: c_associated
   use starsylv_base, only: dp, eps
   use starsylv_scalar, only: is_complex, conj, widen, is_hermitian, make_hermitian, zero, one
   use starsylv_norms, only: whole, upper, is_scalar_matrix
   use starsylv_terms, only: coefficient, term, matrix_of
   implicit none (type, external)
   private
   public :: symmetry, narrow_symmetry, impose_symmetry, partner

   !> The symmetries that a solution may still have. A real one may be skew, as the imaginary part of a Hermitian matrix
   !> is.
   type :: symmetry
      logical :: is_hermitian = .true., is_skew = .not. is_complex
   contains
      procedure :: exists
   end type symmetry

contains

   pure logical function exists(self)
      class(symmetry), intent(in) :: self
      exists = self%is_hermitian .or. self%is_skew
   end function exists

   !> Keeps the symmetries that one more equation allows, with these terms and the right-hand side e.
   subroutine narrow_symmetry(found, terms, e)
      type(symmetry), intent(inout) :: found
      type(term), intent(in) :: terms(:)
      type(scalar), intent(in) :: e(:, :)
      if (found%is_hermitian) found%is_hermitian = is_hermitian(e, 1)
      if (found%is_skew) found%is_skew = is_hermitian(e, -1)
      if (.not. found%exists()) return
      if (.not. is_self_adjoint(terms)) found = symmetry(.false., .false.)
   end subroutine narrow_symmetry

   !> Removes from an unknown the rounding errors that break the symmetry of the true solution.
   pure subroutine impose_symmetry(found, x)
      type(symmetry), intent(in) :: found
      type(scalar), intent(inout) :: x(:, :)
      if (found%exists()) call make_hermitian(x, merge(1, -1, found%is_hermitian))
   end subroutine impose_symmetry

   !> The term of an equation that is the adjoint of its term i, or 0.
   integer function partner(terms, i)
      type(term), intent(in) :: terms(:)
      integer, intent(in) :: i
      type(scalar) :: first, second

      do partner = size(terms), 1, -1
         if (terms(partner)%unknown /= terms(i)%unknown .or. terms(partner)%star /= terms(i)%star) cycle
         first = adjoint_ratio(terms(partner)%left, terms(i)%right)
         if (first == zero) cycle
         if (partner == i) then   ! the term is then c L X L^H, and c must be real
            if (is_product(conj(conj(first)*terms(i)%factor), conj(first), terms(i)%factor)) return
         else
            second = adjoint_ratio(terms(partner)%right, terms(i)%left)*terms(partner)%factor
            if (is_product(conj(terms(i)%factor), first, second)) return
         end if
      end do
   end function partner

   !> Whether z = x y to rounding, in the real and in the imaginary part, each beside its own terms. A tiny imaginary
   !> part may be a complex step, which carries a derivative.
   elemental logical function is_product(z, x, y)
      type(scalar), intent(in) :: z, x, y
      complex(dp) :: a, b, error

      a = widen(x)
      b = widen(y)
      error = widen(z) - a*b
      is_product = abs(error%re) <= 4*eps*(abs(a%re*b%re) + abs(a%im*b%im)) .and. &
                   abs(error%im) <= 4*eps*(abs(a%re*b%im) + abs(a%im*b%re))
   end function is_product

   logical function is_self_adjoint(terms)
      type(term), intent(in) :: terms(:)
      integer :: i, other

      is_self_adjoint = .false.
      do i = 1, size(terms)
         other = partner(terms, i)
         if (other == 0) return
         if (other == i) cycle
         if (size(terms) > 2 .and. partner(terms, other) /= i) return
      end do
      is_self_adjoint = .true.
   end function is_self_adjoint

   !> The c with a = c b^H, or 0. A c other than +-1 has rounded the entries, and is allowed that much.
   function adjoint_ratio(a, b) result(c)
      type(coefficient), intent(in) :: a, b
      type(scalar) :: c
      type(scalar), pointer, contiguous :: u(:, :), v(:, :)
      integer :: i, j

      u => matrix_of(a)
      v => matrix_of(b)
      c = zero
      if (c_associated(a%pattern) .or. c_associated(b%pattern)) return   ! only thin unknowns have sparse ones
      if (.not. (associated(u) .and. associated(v))) then
         if (multiple_of_identity(b) /= zero) c = multiple_of_identity(a)/conj(multiple_of_identity(b))
         return
      end if
      if (size(u, 1) /= size(v, 2) .or. size(u, 2) /= size(v, 1) .or. a%star /= b%star) return
      c = one   ! if both vanish
      search: do j = 1, size(u, 2)
         do i = 1, size(u, 1)
            if (v(j, i) == zero .or. is_unread(i, j)) cycle
            if (u(i, j) /= conj(v(j, i))) c = u(i, j)/conj(v(j, i))
            exit search
         end do
      end do search
      if (fits(real(c, dp)*one)) then   ! the division may have left an imaginary part
         c = real(c, dp)
      else if (c == conj(c) .or. .not. fits(c)) then
         c = zero
      end if

   contains

      pure logical function is_unread(i, j)
         integer, intent(in) :: i, j
         is_unread = a%part /= whole .and. i /= j .and. ((i > j) .eqv. (a%part == upper))
      end function is_unread

      pure logical function fits(ratio)
         type(scalar), intent(in) :: ratio
         integer :: i, j, top

         fits = .false.
         do top = 1, size(u, 1), 8
            do j = 1, size(u, 2)
               do i = top, min(size(u, 1), top + 7)
                  if (u(i, j) == ratio*conj(v(j, i))) cycle
                  if (is_unread(i, j)) cycle
                  if (ratio == one .or. ratio == -one .or. .not. is_product(u(i, j), ratio, conj(v(j, i)))) return
               end do
            end do
         end do
         fits = .true.
      end function fits

   end function adjoint_ratio

   function multiple_of_identity(a) result(c)
      type(coefficient), intent(in) :: a
      type(scalar) :: c
      type(scalar), pointer, contiguous :: u(:, :)

      u => matrix_of(a)
      c = one
      if (.not. associated(u)) return
      c = zero
      if (size(u, 1) /= size(u, 2) .or. size(u) == 0) return
      if (is_scalar_matrix(u, a%part)) c = u(1, 1)
   end function multiple_of_identity

end module starsylv_symmetry
