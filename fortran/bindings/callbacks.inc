! What Python hands to Fortran for one field: a Schur engine, and the solver of a general system.
module starsylv_callbacks_field
   use, intrinsic :: iso_c_binding, only: c_loc
   use starsylv_buffers, only: dp, int64, call_context, stack, pairs, call_python, address
   use starsylv_driver_field, only: problem, schur_engine, inverse, alternatives, scaled_vector, linear_system, &
      term, coefficient, allocate_linear_system, measure_terms, make_opinion, other_grid
   implicit none (type, external)
   private
   public :: python_engine, python_inverse, python_alternatives, to_problem, to_linear_system

   type, extends(schur_engine) :: python_engine
      integer(int64) :: function
   contains
      procedure :: decompose
   end type python_engine

   type, extends(inverse) :: python_inverse
      integer(int64) :: function
   contains
      procedure :: apply
   end type python_inverse

   !> A second opinion, if its function is not 0. That solves what `move_afresh` makes of the system.
   type, extends(alternatives) :: python_alternatives
      integer(int64) :: function
      type(linear_system), pointer :: system => null()
   contains
      procedure :: prepare
   end type python_alternatives

contains

   subroutine decompose(self, t, z, signs, info)
      class(python_engine), intent(in) :: self
      type(scalar), intent(inout), contiguous, target :: t(:, :, :)
      type(scalar), intent(out), contiguous, target :: z(:, :, :)
      integer, intent(in), contiguous, target :: signs(:)
      integer, intent(out) :: info
      integer(int64), target :: extents(2)
      extents = [size(signs), size(t, 1)]
      info = call_python(self%function, address([c_loc(extents), c_loc(t), c_loc(z), c_loc(signs)]))
   end subroutine decompose

   subroutine apply(self, e, x, adjoint, context, info)
      class(python_inverse), intent(in), target :: self
      type(scaled_vector), intent(in), target :: e
      type(scalar), intent(out), contiguous, target :: x(:)
      logical, intent(in) :: adjoint
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      info = call_python(self%function, [address([c_loc(e%v), c_loc(e%powers), c_loc(x)]), &
                                         merge(1_int64, 0_int64, adjoint)])
   end subroutine apply

   subroutine prepare(self, way, first, solver, context, info)
      class(python_alternatives), intent(in) :: self
      integer, intent(in) :: way
      class(inverse), intent(in) :: first
      class(inverse), allocatable, intent(out) :: solver
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      info = 0
      if (self%function == 0) return
      solver = python_inverse(function=self%function)
      call make_opinion(self%system, other_grid, solver)
   end subroutine prepare

   !> `sizes` holds m, n, r, the star, the form, and a mask whose bits say which of a, b, c, d, scalars are present.
   !> In a batch, the stacks hold the given numbers of members.
   type(problem) function to_problem(sizes, a, b, c, d, scalars, members) result(given)
      integer, intent(in) :: sizes(6)
      type(scalar), intent(in), target :: a, b, c, d, scalars
      integer, intent(in), optional :: members(4)
      integer :: counts(4)

      counts = sizes(3)
      if (present(members)) counts = counts*members
      given = problem(sizes(1), sizes(2), sizes(3), sizes(4), sizes(5))
      if (btest(sizes(6), 0)) given%a => stack(a, given%m, given%m, counts(1))
      if (btest(sizes(6), 1)) given%b => stack(b, given%n, given%n, counts(2))
      if (btest(sizes(6), 2)) given%c => stack(c, given%m, given%m, counts(3))
      if (btest(sizes(6), 3)) given%d => stack(d, given%n, given%n, counts(4))
      if (btest(sizes(6), 4)) given%scalars => pairs(scalars, given%r)
   end function to_problem

   !> `shapes` has the rows and columns of the unknowns, then of the equations. Each column of `table` has a term's
   !> equation, unknown and star, counted from 0, and where its two coefficients start in `pool`, or -1. Then for
   !> each, the address of its pattern and the number of its entries if it is sparse.
   subroutine to_linear_system(counts, shapes, table, factors, pool, system, info)
      integer, intent(in) :: counts(3), shapes(2, *)
      integer(int64), intent(in) :: table(9, *)
      type(scalar), intent(in), target :: factors(*), pool(*)
      type(linear_system), intent(out) :: system
      integer, intent(out) :: info
      integer :: t, k, inner(2)

      call allocate_linear_system(system, counts(1), counts(2), counts(3), info)
      if (info /= 0) return
      system%unknowns%rows = shapes(1, :counts(1))
      system%unknowns%columns = shapes(2, :counts(1))
      system%equations%rows = shapes(1, counts(1) + 1:counts(1) + counts(2))
      system%equations%columns = shapes(2, counts(1) + 1:counts(1) + counts(2))
      system%first = counts(3) + 1
      do t = counts(3), 1, -1
         k = int(table(1, t)) + 1
         system%first(k) = t
         system%terms(t) = term(int(table(2, t)) + 1, int(table(3, t)), factors(t))
         inner = shapes(:, system%terms(t)%unknown)
         if (btest(table(3, t), 0)) inner = inner(2:1:-1)
         associate (left => system%terms(t)%left, right => system%terms(t)%right)
            if (table(4, t) >= 0) left = coefficient(c_loc(pool(table(4, t) + 1)), [system%equations%rows(k), inner(1)])
            if (table(5, t) >= 0) right = coefficient(c_loc(pool(table(5, t) + 1)), &
                                                      [inner(2), system%equations%columns(k)])
            if (table(6, t) /= 0) call make_sparse(left, table(6:7, t))
            if (table(8, t) /= 0) call make_sparse(right, table(8:9, t))
         end associate
      end do
      do k = counts(2), 1, -1
         system%first(k) = min(system%first(k), system%first(k + 1))
      end do
      call measure_terms(system)
   end subroutine to_linear_system

   subroutine make_sparse(a, description)
      type(coefficient), intent(inout) :: a
      integer(int64), intent(in) :: description(2)
      a%pattern = transfer(description(1), a%pattern)
      a%extents = [int(description(2)), 1]
   end subroutine make_sparse

end module starsylv_callbacks_field

! What Python holds, and the tasks on a general system.
module starsylv_handles_field
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_null_ptr, c_loc
   use starsylv_base, only: dp, int64, status_success, status_out_of_memory
   use starsylv_context, only: call_context, with_team
   use starsylv_verdict, only: error_bound
   use starsylv_buffers, only: address, to_demands, unique_bit
   use starsylv_callbacks_field, only: python_inverse, python_alternatives
   use starsylv_driver_field, only: factorization, linear_system, scaled_vector, load_vector, to_powers, &
      relative_residual, standing, judge_system, judge_solution
   implicit none (type, external)
   private
   public :: holder, held, run_task

   integer, parameter :: find_residual = 0, multiply = 1, symmetrize = 2, judge_one_solution = 3

   !> One of the two is used.
   type :: holder
      type(factorization) :: factors
      type(standing) :: known
   end type holder

contains

   function held(handle) result(self)
      integer(int64), intent(in) :: handle
      type(holder), pointer :: self
      call c_f_pointer(transfer(handle, c_null_ptr), self)
   end function held

   !> `links` has the addresses of the solver, of the second opinion, and of the system's standing; the last two may be
   !> 0. `values` brings in what a task needs, and takes out what it finds:
   !>
   !>    find_residual         out: the residual
   !>    multiply              in: the power of two to divide by. It overwrites e.
   !>    judge_one_solution    in: a normwise bound. out: the bound on the error.
   !>    any other: a verdict  in: the growth, and a bound on the error that is known already. out: that bound, and 1
   !>                          for a witness. It sets links(3), which Python must release.
   subroutine run_task(task, system, forward, links, e, x, flags, given_context, values, info)
      integer, intent(in) :: task, flags
      type(linear_system), intent(in) :: system
      type(linear_system), intent(in), target :: forward   !< the same, unless that is an adjoint
      integer(int64), intent(inout) :: links(3)
      type(scalar), intent(inout), target :: e(system%equations%start(size(system%equations%start)))
      type(scalar), intent(inout) :: x(system%unknowns%start(size(system%unknowns%start)))
      type(call_context), intent(in) :: given_context
      real(dp), intent(inout) :: values(2)
      integer, intent(out) :: info
      type(scaled_vector), target :: vector
      type(holder), target :: cleared
      type(holder), pointer :: self
      type(python_alternatives) :: others
      type(call_context) :: context
      real(dp) :: given

      context = with_team(given_context, maxval([1, system%unknowns%rows, system%unknowns%columns]))
      others = python_alternatives(is_unique=btest(flags, unique_bit), function=links(2), system=forward)
      given = values(1)
      call load_vector(system%equations, vector, info, e)
      if (info /= status_success) return
      select case (task)
      case (find_residual)
         call relative_residual(system, vector, x, values(1), context, info)
      case (multiply)
         call system%multiply(x, vector, context, info)
         call to_powers(system%equations, vector%v, vector%powers - nint(given))
      case (symmetrize)
         call system%symmetrize(e, x)
      case (judge_one_solution)
         self => cleared
         if (links(3) /= 0) self => held(links(3))
         call judge_solution(system, python_inverse(function=links(1)), others, self%known, vector, x, &
                             error_bound(given, given), to_demands(flags), context, values(1), info)
      case default
         allocate (self, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         links(3) = address(c_loc(self))
         call judge_system(system, python_inverse(growth=given, function=links(1)), others, context, self%known, info)
         self%known%error = max(self%known%error, values(2))
         values = [self%known%error, merge(1.0_dp, 0.0_dp, self%known%has_witness)]
         if (info == status_success) info = self%known%outcome
      end select
   end subroutine run_task

end module starsylv_handles_field

