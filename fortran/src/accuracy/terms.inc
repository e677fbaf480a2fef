!> Any linear system of matrix equations, as a view of coefficients that live elsewhere.
module starsylv_terms
   use, intrinsic :: iso_c_binding, only: c_ptr, c_null_ptr, c_associated, c_f_pointer
   use starsylv_base, only: dp, star_none, star_adjoint, transposes, conjugates, status_success, &
      status_out_of_memory
   use starsylv_scalar, only: conj, abs1, largest, peak, zero, one
   use starsylv_norms, only: whole, upper, lower
   use starsylv_operators, only: layout, scaled_vector, matrix_operator, find_starts, member, no_size
   implicit none (type, external)
   private
   public :: coefficient, term, term_list, allocate_linear_system, measure_terms, adjoint_system, matrix_of
   public :: log_sizes, log_gain

   !> star(v), of which only a part is read. A null v is the identity. A long system has very many, and an address
   !> is much smaller than an array pointer.
   type :: coefficient
      type(c_ptr) :: address = c_null_ptr
      integer :: extents(2) = 0
      integer :: part = whole, star = star_none
      integer :: power = 0   !< the exponent of its largest entry, once it is measured
      !> For a sparse one, v is the column of its entries. This has the two sides of the matrix, then the row of each
      !> entry, and then its column.
      type(c_ptr) :: pattern = c_null_ptr
   end type coefficient

   !> factor left star(X_unknown) right
   type :: term
      integer :: unknown = 1, star = star_none
      type(scalar) :: factor = one
      type(coefficient) :: left, right
   end type term

   !> Equation k has the terms first(k) to first(k + 1) - 1. `linear_system` adds the arithmetic.
   type, abstract, extends(matrix_operator) :: term_list
      integer, allocatable :: first(:)
      type(term), allocatable :: terms(:)
   contains
      procedure :: reference_sizes
   end type term_list

contains

   !> Room for so many unknowns, equations and terms. Once their sizes are set, measure_terms completes the system.
   subroutine allocate_linear_system(system, unknowns, equations, terms, info)
      class(term_list), intent(out) :: system
      integer, intent(in) :: unknowns, equations, terms
      integer, intent(out) :: info
      allocate (system%unknowns%rows(unknowns), system%unknowns%columns(unknowns), &
                system%unknowns%start(unknowns + 1), system%equations%rows(equations), &
                system%equations%columns(equations), system%equations%start(equations + 1), &
                system%first(equations + 1), system%terms(terms), stat=info)
      if (info /= 0) info = status_out_of_memory
   end subroutine allocate_linear_system

   subroutine measure_terms(system)
      class(term_list), intent(inout) :: system
      integer :: t

      call find_starts(system%unknowns)
      call find_starts(system%equations)
      do t = 1, size(system%terms)
         call measure(system%terms(t)%left)
         call measure(system%terms(t)%right)
      end do
   end subroutine measure_terms

   function matrix_of(a) result(v)
      type(coefficient), intent(in) :: a
      type(scalar), pointer, contiguous :: v(:, :)
      v => null()
      if (c_associated(a%address)) call c_f_pointer(a%address, v, a%extents)
   end function matrix_of

   subroutine measure(a)
      type(coefficient), intent(inout) :: a
      type(scalar), pointer, contiguous :: v(:, :)
      real(dp) :: top
      integer :: j

      v => matrix_of(a)
      if (.not. associated(v)) return
      top = 0
      if (a%part == whole) then
         top = largest(v)
      else
         do j = 1, size(v, 2)
            if (a%part == upper) top = max(top, largest(v(:j, j:j)))
            if (a%part == lower) top = max(top, largest(v(j:, j:j)))
         end do
      end if
      a%power = no_size
      if (top > 0) a%power = exponent(top)
   end subroutine measure

   !> About log2 of the largest entry of a term's Kronecker matrix.
   elemental integer function log_gain(t)
      type(term), intent(in) :: t
      log_gain = no_size
      if (t%factor /= zero) log_gain = max(no_size, exponent(abs1(t%factor)) + t%left%power + t%right%power)
   end function log_gain

   !> The adjoint in the real inner product. A term s L star(X) R gives star(conj(s) L^H Y R^H).
   subroutine adjoint_system(system, adjoint, info)
      class(term_list), intent(in) :: system
      class(term_list), intent(out) :: adjoint
      integer, intent(out) :: info
      type(term) :: t
      integer :: k, i

      call allocate_linear_system(adjoint, size(system%equations%rows), size(system%unknowns%rows), &
                                  size(system%terms), info)
      if (info /= status_success) return
      adjoint%unknowns = system%equations
      adjoint%equations = system%unknowns
      adjoint%is_adjoint = .true.
      adjoint%first = 0
      do i = 1, size(system%terms)
         adjoint%first(system%terms(i)%unknown) = adjoint%first(system%terms(i)%unknown) + 1
      end do
      adjoint%first(1) = adjoint%first(1) + 1
      do k = 2, size(adjoint%first)
         adjoint%first(k) = adjoint%first(k) + adjoint%first(k - 1)
      end do
      do k = size(system%first) - 1, 1, -1
         do i = system%first(k + 1) - 1, system%first(k), -1
            t = system%terms(i)
            if (transposes(t%star)) t = term(t%unknown, t%star, t%factor, t%right, t%left)
            if (.not. conjugates(t%star)) t%factor = conj(t%factor)
            t%left%star = ieor(t%left%star, ieor(star_adjoint, t%star))
            t%right%star = ieor(t%right%star, ieor(star_adjoint, t%star))
            adjoint%first(t%unknown) = adjoint%first(t%unknown) - 1
            adjoint%terms(adjoint%first(t%unknown)) = term(k, t%star, t%factor, t%left, t%right)
         end do
      end do
   end subroutine adjoint_system

   !> The exponent of the largest entry of each matrix.
   subroutine log_sizes(list, v, logs)
      type(layout), intent(in) :: list
      type(scalar), intent(in), contiguous, target :: v(:)
      integer, intent(out) :: logs(:)
      real(dp) :: top
      integer :: k
      do k = 1, size(list%rows)
         top = largest(member(list, v, k))
         logs(k) = no_size
         if (top > 0) logs(k) = exponent(min(top, huge(top)))
      end do
   end subroutine log_sizes

   !> `own`, but for an unknown that is lost in its `noise`: the least size at which it would rival the other terms
   !> of an equation. Where these all vanish too, their reference sizes count.
   subroutine reference_sizes(system, e, own, noise, sizes)
      class(term_list), intent(in) :: system
      type(scaled_vector), intent(in), target :: e
      real(dp), intent(in) :: own(:), noise(:)
      real(dp), intent(out) :: sizes(:)
      real(dp), parameter :: vanishing_bits = 7   ! above its noise, at the most
      real(dp), parameter :: unset = huge(1.0_dp)
      real(dp) :: others, top
      integer :: sweep, step, k, t, left
      logical :: inherits

      sizes = merge(unset, own, own <= noise + vanishing_bits .and. noise > no_size)
      left = huge(left)
      sweep = 0
      do while (count(sizes == unset) < left .or. sweep <= 1)
         left = count(sizes == unset)
         if (left == 0) exit
         inherits = sweep > 0
         do step = 1, size(e%powers)
            k = step
            if (mod(sweep, 2) == 0) k = size(e%powers) + 1 - step
            associate (terms => system%terms(system%first(k):system%first(k + 1) - 1))
               top = peak(member(system%equations, e%v, k))
               others = 2*no_size
               if (top > 0) others = exponent(top) + e%powers(k)
               do t = 1, size(terms)
                  associate (u => terms(t)%unknown)
                     if (sizes(u) == own(u) .or. (inherits .and. sizes(u) /= unset)) then
                        others = max(others, log_gain(terms(t)) + sizes(u))
                     end if
                  end associate
               end do
               if (others <= no_size/2) cycle
               do t = 1, size(terms)
                  associate (u => terms(t)%unknown)
                     if (log_gain(terms(t)) == no_size .or. (inherits .and. sizes(u) /= unset)) cycle
                     sizes(u) = min(sizes(u), max(own(u), others - log_gain(terms(t))))
                  end associate
               end do
            end associate
         end do
         sweep = sweep + 1
      end do
      where (sizes == unset) sizes = own
   end subroutine reference_sizes

end module starsylv_terms
