!> Any linear system of matrix equations, as a view of coefficients that live elsewhere, and what solves it.
!> Residuals, refinement and the verdict work on these alone, so they serve periodic systems and all others.
module starsylv_terms
   use, intrinsic :: iso_c_binding, only: c_ptr, c_null_ptr, c_associated, c_f_pointer
   use starsylv_base, only: dp, int64, star_none, star_adjoint, transposes, conjugates, status_success, &
      status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: conj, abs1, largest, scale_by, starred_copy, fill_random, zero, one
   use starsylv_norms, only: whole, upper, lower
   implicit none (type, external)
   private
   public :: coefficient, term, layout, linear_system, scaled_vector, inverse
   public :: allocate_linear_system, measure_terms, adjoint_system, matrix_of, member, load, load_vector
   public :: log_sizes, log_gain

   !> The power of two of a zero.
   integer, parameter, public :: no_size = -100000

   !> star(v), of which only a part is read. A null v is the identity. A long system has very many, and an address
   !> is much smaller than an array pointer.
   type :: coefficient
      type(c_ptr) :: address = c_null_ptr
      integer :: extents(2) = 0
      integer :: part = whole, star = star_none
      integer :: power = 0   !< the exponent of its largest entry, once it is measured
   end type coefficient

   !> factor left star(X_unknown) right
   type :: term
      integer :: unknown = 1, star = star_none
      type(scalar) :: factor = one
      type(coefficient) :: left, right
   end type term

   !> Matrices that follow each other in a vector: number k fills start(k) + 1 to start(k + 1).
   type :: layout
      integer, allocatable :: rows(:), columns(:)
      integer(int64), allocatable :: start(:)
   end type layout

   !> Equation k has the terms first(k) to first(k + 1) - 1.
   type :: linear_system
      type(layout) :: unknowns, equations
      integer, allocatable :: first(:)
      type(term), allocatable :: terms(:)
   end type linear_system

   !> Right-hand sides that cannot leave the floating-point range: that of equation k is multiplied by 2**powers(k).
   type :: scaled_vector
      type(scalar), pointer, contiguous :: v(:) => null()   !< `store`, or what the caller has given
      type(scalar), allocatable :: store(:)
      integer, allocatable :: powers(:)
   end type scaled_vector

   !> Solves a system, up to the errors that refinement removes.
   type, abstract :: inverse
   contains
      procedure(application), deferred :: apply
      procedure :: draw_generic, to_own_units
   end type inverse

   abstract interface
      subroutine application(self, e, x, context, info)
         import :: inverse, scaled_vector, call_context, dp
         implicit none (type, external)
         class(inverse), intent(in) :: self
         type(scaled_vector), intent(in), target :: e
         type(scalar), intent(out), contiguous, target :: x(:)
         type(call_context), intent(in) :: context
         integer, intent(out) :: info
      end subroutine application
   end interface

contains

   !> Room for so many unknowns, equations and terms. Once their sizes are set, measure_terms completes the system.
   subroutine allocate_linear_system(system, unknowns, equations, terms, info)
      type(linear_system), intent(out) :: system
      integer, intent(in) :: unknowns, equations, terms
      integer, intent(out) :: info
      allocate (system%unknowns%rows(unknowns), system%unknowns%columns(unknowns), &
                system%unknowns%start(unknowns + 1), system%equations%rows(equations), &
                system%equations%columns(equations), system%equations%start(equations + 1), &
                system%first(equations + 1), system%terms(terms), stat=info)
      if (info /= 0) info = status_out_of_memory
   end subroutine allocate_linear_system

   subroutine measure_terms(system)
      type(linear_system), intent(inout) :: system
      integer :: t

      call find_starts(system%unknowns)
      call find_starts(system%equations)
      do t = 1, size(system%terms)
         call measure(system%terms(t)%left)
         call measure(system%terms(t)%right)
      end do
   end subroutine measure_terms

   pure subroutine find_starts(list)
      type(layout), intent(inout) :: list
      integer :: k
      list%start(1) = 0
      do k = 1, size(list%rows)
         list%start(k + 1) = list%start(k) + int(list%rows(k), int64)*list%columns(k)
      end do
   end subroutine find_starts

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
      if (a%part == whole) top = largest(v)
      do j = 1, merge(0, size(v, 2), a%part == whole)
         if (a%part == upper) top = max(top, largest(v(:j, j:j)))
         if (a%part == lower) top = max(top, largest(v(j:, j:j)))
      end do
      a%power = merge(exponent(top), no_size, top > 0)
   end subroutine measure

   !> About log2 of the largest entry of a term's Kronecker matrix.
   elemental integer function log_gain(t)
      type(term), intent(in) :: t
      log_gain = no_size
      if (t%factor /= zero) log_gain = max(no_size, exponent(abs1(t%factor)) + t%left%power + t%right%power)
   end function log_gain

   !> The adjoint in the real inner product. A term s L star(X) R gives star(conj(s) L^H Y R^H).
   subroutine adjoint_system(system, adjoint, info)
      type(linear_system), intent(in) :: system
      type(linear_system), intent(out) :: adjoint
      integer, intent(out) :: info
      type(term) :: t
      integer :: k, i

      call allocate_linear_system(adjoint, size(system%equations%rows), size(system%unknowns%rows), &
                                  size(system%terms), info)
      if (info /= status_success) return
      adjoint%unknowns = system%equations
      adjoint%equations = system%unknowns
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

   !> Matrix k of a vector.
   function member(list, v, k) result(a)
      type(layout), intent(in) :: list
      type(scalar), intent(in), contiguous, target :: v(:)
      integer, intent(in) :: k
      type(scalar), pointer, contiguous :: a(:, :)
      a(1:list%rows(k), 1:list%columns(k)) => v(list%start(k) + 1:list%start(k + 1))
   end function member

   !> A copy of a coefficient, divided by 2**power. It stays unallocated for the identity.
   subroutine load(a, copy, stat)
      type(coefficient), intent(in) :: a
      type(scalar), allocatable, intent(out) :: copy(:, :)
      integer, intent(inout) :: stat
      type(scalar), pointer, contiguous :: v(:, :)
      integer :: j

      v => matrix_of(a)
      if (.not. associated(v) .or. stat /= 0) return
      allocate (copy(size(v, merge(2, 1, transposes(a%star))), size(v, merge(1, 2, transposes(a%star)))), stat=stat)
      if (stat /= 0) return
      call starred_copy(v, a%star, copy)
      do j = 1, merge(0, size(copy, 2), a%part == whole)
         if ((a%part == upper) .neqv. transposes(a%star)) then
            copy(j + 1:, j) = zero
         else
            copy(:j - 1, j) = zero
         end if
      end do
      if (a%power > no_size) call scale_by(copy, -a%power)
   end subroutine load

   !> Room for right-hand sides, or if they are given, a view of them.
   subroutine load_vector(list, vector, info, given)
      type(layout), intent(in) :: list
      type(scaled_vector), intent(out), target :: vector
      integer, intent(out) :: info
      type(scalar), intent(in), pointer, contiguous, optional :: given(:)

      allocate (vector%store(merge(0_int64, list%start(size(list%start)), present(given))), &
                vector%powers(size(list%rows)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      vector%powers = 0
      vector%v => vector%store
      if (present(given)) vector%v => given(:list%start(size(list%start)))
   end subroutine load_vector

   !> The exponent of the largest entry of each matrix.
   subroutine log_sizes(list, v, logs)
      type(layout), intent(in) :: list
      type(scalar), intent(in), contiguous, target :: v(:)
      integer, intent(out) :: logs(:)
      real(dp) :: top
      integer :: k
      do k = 1, size(list%rows)
         top = largest(member(list, v, k))
         logs(k) = merge(exponent(min(top, huge(top))), no_size, top > 0)
      end do
   end subroutine log_sizes

   !> Random right-hand sides in the units in which the solver is accurate: unless it knows better, of the size of the
   !> coefficients.
   subroutine draw_generic(self, system, g)
      class(inverse), intent(in) :: self
      type(linear_system), intent(in) :: system
      type(scaled_vector), intent(inout), target :: g
      integer :: k
      call fill_random(g%v, size(g%v, kind=int64))
      do k = 1, size(g%powers)
         g%powers(k) = maxval([no_size, log_gain(system%terms(system%first(k):system%first(k + 1) - 1))])
         if (g%powers(k) < no_size/2) g%powers(k) = 0
      end do
   end subroutine draw_generic

   !> Takes unknowns to those units.
   subroutine to_own_units(self, x)
      class(inverse), intent(in) :: self
      type(scalar), intent(inout), contiguous, target :: x(:)
   end subroutine to_own_units

end module starsylv_terms
