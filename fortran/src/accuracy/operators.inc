!> All that a verdict knows of a problem: an operator M on lists of matrices, and ways to invert it.
module starsylv_operators
   use starsylv_base, only: dp, int64, power_of_two, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: abs2, peak, scale_by, fill_random
   implicit none (type, external)
   private
   public :: layout, scaled_vector, matrix_operator, inverse, pivots, alternatives
   public :: find_starts, member, load_vector, to_powers, euclidean_norm, log_norms, largest_ratio

   !> The power of two of a zero.
   integer, parameter, public :: no_size = -100000

   !> The number of the alternative that is a second opinion.
   integer, parameter, public :: second_opinion = 0

   !> What the pivots of an inverse say of the determinant of M.
   type :: pivots
      real(dp) :: modulus = 1   !< up to a power of two; 0 if rounding errors could account for a pivot, 1 if unknown
      real(dp) :: step = 0      !< the least relative change that the coarsest pivot can make
   end type pivots

   !> Matrices that follow each other in a vector: number k fills start(k) + 1 to start(k + 1).
   type :: layout
      integer, allocatable :: rows(:), columns(:)
      integer(int64), allocatable :: start(:)
   end type layout

   !> Right-hand sides that cannot leave the floating-point range: that of equation k is multiplied by 2**powers(k).
   type :: scaled_vector
      type(scalar), pointer, contiguous :: v(:) => null()   !< `store`, or what the caller has given
      type(scalar), allocatable :: store(:)
      integer, allocatable :: powers(:)
   end type scaled_vector

   type, abstract :: matrix_operator
      type(layout) :: unknowns, equations
      logical :: is_adjoint = .false.   !< whether it is the adjoint of the operator that its inverses were made for
      logical :: is_linear = .true.     !< if not, M is its derivative, and it has only one right-hand side
   contains
      procedure(product), deferred :: multiply
      procedure(remainder), deferred :: residual
      procedure(perturbation), deferred :: rounding_effect
      procedure(projection), deferred :: symmetrize
      procedure(measurement), deferred :: reference_sizes
   end type matrix_operator

   !> Solves with M, well or badly. Its own units are those in which its errors are of one size. By default the
   !> unknowns keep the given ones.
   type, abstract :: inverse
      real(dp) :: growth = 0   !< for the screen
      !> For a second opinion: the least distance that means anything. Closer ones may have rounded a pivot alike.
      real(dp) :: resolution = 0
      !> True for dense coefficients, where the solver's error is like that of rounding the data.
      logical :: is_dense = .false.
   contains
      procedure(application), deferred :: apply
      procedure :: draw_generic, to_own_units, determinant
   end type inverse

   !> What else may be tried if the first inverse is in doubt. Number 0 is a second opinion, as in opinion.inc.
   !> Numbers 1 to `count` are other methods.
   type, abstract :: alternatives
      integer :: count = 0
      logical :: opinion_is_cheap = .false.   !< beside refinement. It needs inverses that know their determinants.
      logical :: is_unique = .false.          !< whether M is known to be nonsingular, because its diagonal blocks are
   contains
      procedure(preparation), deferred :: prepare
   end type alternatives

   abstract interface
      !> r = M x, or if `absolute`, the sum of the moduli of the products in each entry.
      subroutine product(system, x, r, context, info, absolute)
         import
         implicit none (type, external)
         class(matrix_operator), intent(in) :: system
         type(scalar), intent(in), contiguous :: x(:)
         type(scaled_vector), intent(inout), target :: r
         type(call_context), intent(in) :: context
         integer, intent(out) :: info
         logical, intent(in), optional :: absolute
      end subroutine product

      !> r + r_tail = e - M (x + x_tail), with errors near eps**2 times the terms of each entry. If `triple`, they are
      !> near eps**3, and only r is set.
      subroutine remainder(system, x, r, r_tail, context, info, e, x_tail, triple)
         import
         implicit none (type, external)
         class(matrix_operator), intent(in) :: system
         type(scalar), intent(in), contiguous :: x(:)
         type(scaled_vector), intent(inout), target :: r
         type(scalar), intent(out), contiguous :: r_tail(:)
         type(call_context), intent(in) :: context
         integer, intent(out) :: info
         type(scaled_vector), intent(in), optional :: e
         type(scalar), intent(in), contiguous, optional :: x_tail(:)
         logical, intent(in), optional :: triple
      end subroutine remainder

      !> r = dE - dM x to first order, where each entry of the data moves by a random relative eps.
      subroutine perturbation(system, x, sample, r, context, info, e, x_tail, r_tail)
         import
         implicit none (type, external)
         class(matrix_operator), intent(in) :: system
         type(scalar), intent(in), contiguous :: x(:)
         integer, intent(in) :: sample
         type(scaled_vector), intent(inout), target :: r
         type(call_context), intent(in) :: context
         integer, intent(out) :: info
         type(scaled_vector), intent(in), optional :: e
         type(scalar), intent(in), contiguous, optional :: x_tail(:)   !< both tails, for extra precision, or neither
         type(scalar), intent(out), optional :: r_tail(*)
      end subroutine perturbation

      !> Gives x the symmetry that the true solution for e has, if any.
      subroutine projection(system, e, x)
         import
         implicit none (type, external)
         class(matrix_operator), intent(in) :: system
         type(scalar), intent(in), contiguous, target :: e(:)
         type(scalar), intent(inout), contiguous, target :: x(:)
      end subroutine projection

      !> The sizes against which errors are measured, given each unknown's own and its noise. All are log_norms.
      subroutine measurement(system, e, own, noise, sizes)
         import
         implicit none (type, external)
         class(matrix_operator), intent(in) :: system
         type(scaled_vector), intent(in), target :: e
         real(dp), intent(in) :: own(:), noise(:)
         real(dp), intent(out) :: sizes(:)
      end subroutine measurement

      !> A solution that is too large gives status_overflow. One that underflows is no failure.
      subroutine application(self, e, x, adjoint, context, info)
         import
         implicit none (type, external)
         class(inverse), intent(in), target :: self
         type(scaled_vector), intent(in), target :: e
         type(scalar), intent(out), contiguous, target :: x(:)
         logical, intent(in) :: adjoint
         type(call_context), intent(in) :: context
         integer, intent(out) :: info
      end subroutine application

      !> `solver` stays unallocated if that way does not apply.
      subroutine preparation(self, way, first, solver, context, info)
         import
         implicit none (type, external)
         class(alternatives), intent(in) :: self
         integer, intent(in) :: way
         class(inverse), intent(in) :: first
         class(inverse), allocatable, intent(out) :: solver
         type(call_context), intent(in) :: context
         integer, intent(out) :: info
      end subroutine preparation
   end interface

contains

   pure subroutine find_starts(list)
      type(layout), intent(inout) :: list
      integer :: k
      list%start(1) = 0
      do k = 1, size(list%rows)
         list%start(k + 1) = list%start(k) + int(list%rows(k), int64)*list%columns(k)
      end do
   end subroutine find_starts

   !> Matrix k of a vector.
   function member(list, v, k) result(a)
      type(layout), intent(in) :: list
      type(scalar), intent(in), contiguous, target :: v(:)
      integer, intent(in) :: k
      type(scalar), pointer, contiguous :: a(:, :)
      a(1:list%rows(k), 1:list%columns(k)) => v(list%start(k) + 1:list%start(k + 1))
   end function member

   !> Room for right-hand sides, or if they are given, a view of them.
   subroutine load_vector(list, vector, info, given)
      type(layout), intent(in) :: list
      type(scaled_vector), intent(out), target :: vector
      integer, intent(out) :: info
      type(scalar), intent(in), pointer, contiguous, optional :: given(:)

      allocate (vector%powers(size(list%rows)), source=0, stat=info)
      if (info == 0 .and. .not. present(given)) allocate (vector%store(list%start(size(list%start))), stat=info)
      if (info /= 0) then
         info = status_out_of_memory
      else if (present(given)) then
         vector%v => given(:list%start(size(list%start)))
      else
         vector%v => vector%store
      end if
   end subroutine load_vector

   !> Multiplies matrix k of v by 2**powers(k).
   subroutine to_powers(list, v, powers)
      type(layout), intent(in) :: list
      type(scalar), intent(inout), contiguous, target :: v(:)
      integer, intent(in) :: powers(:)
      type(scalar), pointer, contiguous :: part(:, :)
      integer :: k
      do k = 1, size(list%rows)
         part => member(list, v, k)
         call scale_by(part, powers(k))
      end do
   end subroutine to_powers

   !> The Frobenius norm of a / 2**power.
   pure real(dp) function euclidean_norm(a, power) result(norm)
      type(scalar), intent(in) :: a(:, :)
      integer, intent(in) :: power
      norm = sqrt(sum(abs2(a*power_of_two(-power/2)*power_of_two(power/2 - power))))
   end function euclidean_norm

   !> log2 of the Frobenius norm of each matrix. It is huge for one that is not finite.
   subroutine log_norms(list, v, logs)
      type(layout), intent(in) :: list
      type(scalar), intent(in), contiguous, target :: v(:)
      real(dp), intent(out) :: logs(:)
      real(dp) :: top
      integer :: k

      do k = 1, size(logs)
         top = peak(member(list, v, k))
         logs(k) = no_size
         if (.not. top <= huge(top)) then
            logs(k) = -no_size
         else if (top > 0) then
            logs(k) = exponent(top) + log(euclidean_norm(member(list, v, k), exponent(top)))/log(2.0_dp)
         end if
      end do
   end subroutine log_norms

   !> The largest ratio of two lists of norms, given their logarithms.
   pure real(dp) function largest_ratio(above, below) result(ratio)
      real(dp), intent(in) :: above(:), below(:)
      ratio = 0
      if (any(above > no_size)) ratio = 2.0_dp**max(-1000.0_dp, min(1000.0_dp, maxval(above - below, above > no_size)))
      if (any(above >= -no_size)) ratio = huge(ratio)/1024
   end function largest_ratio

   !> Makes g random, with all entries of one size in the solver's own units. It comes in with the sums of the moduli in
   !> each row of M, which by default are those units. Otherwise a large row could hide a singular one.
   subroutine draw_generic(self, g)
      class(inverse), intent(in) :: self
      type(scaled_vector), intent(inout), target :: g
      integer(int64), parameter :: length = 512
      type(scalar) :: random(length)
      integer(int64) :: first

      where (g%v == 0) g%v = 1
      do first = 1, size(g%v, kind=int64), length
         call fill_random(random, length, int(first/length))
         associate (part => g%v(first:min(first + length - 1, size(g%v, kind=int64))))
            part = part*random(:size(part))
         end associate
      end do
   end subroutine draw_generic

   subroutine to_own_units(self, x)
      class(inverse), intent(in) :: self
      type(scalar), intent(inout), contiguous, target :: x(:)
   end subroutine to_own_units

   type(pivots) function determinant(self)
      class(inverse), intent(in), target :: self
      determinant = pivots()
   end function determinant

end module starsylv_operators
