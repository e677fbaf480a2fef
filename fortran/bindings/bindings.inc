! The flat routines that f2py wraps. generate.py makes a real and a complex copy, in which `field` is replaced.
!
! Arrays arrive as contiguous buffers that Python has validated. `sizes` is explained at to_problem, and `flags`,
! `watch`, `blocks` and `report` in buffers.f90. `engine` and `solver` are the addresses of Python functions.
! A handle is the address of a factorization, which Python owns. Results go through pointer variables, since GCC 10
! does not take a function's pointer in their place.

! The saved Schur forms are used if bit 5 of the mask is set.
subroutine field_solve(sizes, a, b, c, d, scalars, forms, e, x, flags, watch, engine, blocks, report, info)
   use starsylv_buffers, only: dp, int64, verdict, python_observer, stack, to_context, to_demands, to_report
   use starsylv_callbacks_field, only: python_engine, to_problem
   use starsylv_driver_field, only: problem, solve_system
   implicit none (type, external)
   integer, intent(in) :: sizes(6), flags, blocks(10)
   type(scalar), intent(in), target :: a(*), b(*), c(*), d(*), scalars(*), forms(*), e(*)
   type(scalar), intent(inout), target :: x(*)
   integer(int64), intent(in) :: watch, engine
   real(dp), intent(out) :: report(24)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: saved(:, :, :), found(:, :, :)
   type(python_observer), target :: observer
   type(python_engine), target :: other
   type(problem) :: given
   type(verdict) :: finding

   given = to_problem(sizes, a(1), b(1), c(1), d(1), scalars(1))
   other = python_engine(engine)
   if (engine /= 0) given%engine => other
   nullify (saved)
   if (btest(sizes(6), 5)) saved => stack(forms(1), 1, 1, 1)
   found => stack(x(1), given%m, given%n, given%r)
   call solve_system(given, stack(e(1), given%m, given%n, given%r), found, &
                     to_demands(flags), to_context(blocks, watch, observer), finding, info, saved)
   report = to_report(finding)
end subroutine field_solve

! The verdict is in `info`, as for a solve. The flag `estimate` asks for a close one.
subroutine field_factor(sizes, a, b, c, d, scalars, forms, flags, watch, engine, blocks, handle, report, info)
   use, intrinsic :: iso_c_binding, only: c_loc
   use starsylv_buffers, only: dp, int64, call_context, demands, python_observer, stack, to_context, to_demands, &
      to_report, address, status_out_of_memory
   use starsylv_callbacks_field, only: python_engine, to_problem
   use starsylv_handles_field, only: holder
   use starsylv_driver_field, only: problem, factorize, judge, judge_closely
   implicit none (type, external)
   integer, intent(in) :: sizes(6), flags, blocks(10)
   type(scalar), intent(in), target :: a(*), b(*), c(*), d(*), scalars(*), forms(*)
   integer(int64), intent(in) :: watch, engine
   integer(int64), intent(out) :: handle
   real(dp), intent(out) :: report(24)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: saved(:, :, :)
   type(python_observer), target :: observer
   type(python_engine), target :: other
   type(holder), pointer :: self
   type(problem) :: given
   type(call_context) :: context
   type(demands) :: wanted

   handle = 0
   report = 0
   allocate (self, stat=info)
   if (info /= 0) info = status_out_of_memory
   if (info /= 0) return
   given = to_problem(sizes, a(1), b(1), c(1), d(1), scalars(1))
   other = python_engine(engine)
   if (engine /= 0) given%engine => other
   nullify (saved)
   if (btest(sizes(6), 5)) saved => stack(forms(1), 1, 1, 1)
   context = to_context(blocks, watch, observer)
   wanted = to_demands(flags)
   call factorize(self%factors, given, context, info, forms=saved)
   if (info == 0 .and. wanted%check) call judge(self%factors, given, context, info)
   if (info == 0 .and. wanted%estimate) call judge_closely(self%factors, given, context, info)
   if (info /= 0 .or. observer%cancelled) then
      deallocate (self)
      return
   end if
   handle = address(c_loc(self))
   report = to_report(self%factors%finding)
   info = self%factors%outcome
end subroutine field_factor

subroutine field_solve_again(handle, sizes, a, b, c, d, scalars, e, x, flags, watch, blocks, report, info)
   use starsylv_buffers, only: dp, int64, verdict, python_observer, stack, to_context, to_demands, to_report, &
      adjoint_bit, imaginary_bit
   use starsylv_callbacks_field, only: to_problem
   use starsylv_handles_field, only: holder, held
   use starsylv_driver_field, only: solve_again
   implicit none (type, external)
   integer(int64), intent(in) :: handle, watch
   integer, intent(in) :: sizes(6), flags, blocks(10)
   type(scalar), intent(in), target :: a(*), b(*), c(*), d(*), scalars(*), e(*)
   type(scalar), intent(inout), target :: x(*)
   real(dp), intent(out) :: report(24)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: found(:, :, :)
   type(python_observer), target :: observer
   type(holder), pointer :: self
   type(verdict) :: finding

   self => held(handle)
   found => stack(x(1), sizes(1), sizes(2), sizes(3))
   call solve_again(self%factors, to_problem(sizes, a(1), b(1), c(1), d(1), scalars(1)), &
                    stack(e(1), sizes(1), sizes(2), sizes(3)), found, &
                    btest(flags, adjoint_bit), btest(flags, imaginary_bit), to_demands(flags), &
                    to_context(blocks, watch, observer), finding, info)
   report = to_report(finding)
end subroutine field_solve_again

! The left spectrum followed by the right one.
subroutine field_spectra(handle, values, report, info)
   use starsylv_buffers, only: dp, int64, scaled, verdict, numbers, to_report
   use starsylv_handles_field, only: holder, held
   use starsylv_driver_field, only: read_spectra, outline_of
   implicit none (type, external)
   integer(int64), intent(in) :: handle
   real(dp), intent(inout), target :: values(*)
   real(dp), intent(out) :: report(24)
   integer, intent(out) :: info
   type(holder), pointer :: self
   type(scaled), pointer :: both(:)
   type(verdict) :: finding

   self => held(handle)
   finding = self%factors%finding
   associate (given => outline_of(self%factors))
      both => numbers(values(1), given%m + given%n)
      call read_spectra(self%factors, finding, info, both(:given%m), both(given%m + 1:))
   end associate
   report = to_report(finding)
end subroutine field_spectra

subroutine field_save_forms(handle, forms)
   use starsylv_buffers, only: dp, int64
   use starsylv_handles_field, only: holder, held
   use starsylv_driver_field, only: save_forms
   implicit none (type, external)
   integer(int64), intent(in) :: handle
   type(scalar), intent(inout) :: forms(*)
   type(holder), pointer :: self

   self => held(handle)
   call save_forms(self%factors, forms)
end subroutine field_save_forms

subroutine field_release(handle)
   use starsylv_buffers, only: int64
   use starsylv_handles_field, only: holder, held
   implicit none (type, external)
   integer(int64), intent(in) :: handle
   type(holder), pointer :: self

   self => held(handle)
   deallocate (self)
end subroutine field_release

! `members` has the numbers of members in a, b, c, d and e, and then in the batch.
subroutine field_solve_batch(sizes, a, b, c, d, scalars, members, which, e, x, flags, watch, blocks, outcomes, info)
   use, intrinsic :: iso_c_binding, only: c_loc, c_f_pointer
   use starsylv_buffers, only: dp, int64, python_observer, to_context, to_demands
   use starsylv_callbacks_field, only: to_problem
   use starsylv_driver_field, only: solve_members
   implicit none (type, external)
   integer, intent(in) :: sizes(6), members(6), flags, blocks(10)
   integer, intent(in), target :: which(*)
   type(scalar), intent(in), target :: a(*), b(*), c(*), d(*), scalars(*), e(*)
   type(scalar), intent(inout), target :: x(*)
   integer(int64), intent(in) :: watch
   integer, intent(inout) :: outcomes(*)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: given(:, :, :, :), found(:, :, :, :)
   integer, pointer, contiguous :: table(:, :)
   type(python_observer), target :: observer

   call c_f_pointer(c_loc(e), given, [sizes(:3), members(5)])
   call c_f_pointer(c_loc(x), found, [sizes(:3), members(6)])
   call c_f_pointer(c_loc(which), table, [5, members(6)])
   call solve_members(to_problem(sizes, a(1), b(1), c(1), d(1), scalars(1), members(:4)), table, given, found, &
                      to_demands(flags), to_context(blocks, watch, observer), outcomes(:members(6)), info)
end subroutine field_solve_batch

! One task on a general system, or on its adjoint: see to_linear_system and run_task.
subroutine field_examine_terms(task, counts, shapes, table, factors, pool, e, x, flags, links, watch, values, info)
   use starsylv_buffers, only: dp, int64, call_context, python_observer, to_context, adjoint_bit
   use starsylv_callbacks_field, only: to_linear_system
   use starsylv_handles_field, only: run_task
   use starsylv_driver_field, only: linear_system, adjoint_system
   implicit none (type, external)
   integer, intent(in) :: task, counts(3), shapes(*), flags
   integer(int64), intent(in) :: table(*), watch
   integer(int64), intent(inout) :: links(3)
   type(scalar), intent(in), target :: factors(*), pool(*)
   type(scalar), intent(inout) :: e(*), x(*)
   real(dp), intent(inout) :: values(2)
   integer, intent(out) :: info
   type(python_observer), target :: observer
   type(linear_system), target :: systems(2)
   type(call_context) :: context
   integer :: used

   used = merge(2, 1, btest(flags, adjoint_bit))
   context = to_context([0, 0, 0, 0, 0, 0, context%blocks%isa, 0, 0, 0], watch, observer)
   call to_linear_system(counts, shapes, table, factors, pool, systems(1), info)
   if (info == 0 .and. used == 2) call adjoint_system(systems(1), systems(2), info)
   if (info == 0) call run_task(task, systems(used), systems(1), links, e, x, flags, context, values, info)
end subroutine field_examine_terms

! Overwrites the scalars and the coefficients of a general system with those for a second opinion.
subroutine field_move_afresh(counts, shapes, table, factors, pool, info)
   use starsylv_buffers, only: dp, int64
   use starsylv_callbacks_field, only: to_linear_system
   use starsylv_driver_field, only: linear_system, move_afresh
   implicit none (type, external)
   integer, intent(in) :: counts(3), shapes(*)
   integer(int64), intent(in) :: table(*)
   type(scalar), intent(inout), target :: factors(*), pool(*)
   integer, intent(out) :: info
   type(linear_system) :: system

   call to_linear_system(counts, shapes, table, factors, pool, system, info)
   if (info /= 0) return
   call move_afresh(system)
   factors(:counts(3)) = system%terms%factor
end subroutine field_move_afresh

! The goal 0 is the Hessenberg form, and 1 the Schur form.
subroutine field_decompose(n, count, t, z, signs, goal, flags, watch, blocks, report, info)
   use starsylv_buffers, only: dp, int64, python_observer, stack, to_context, to_demands, to_doubt_report
   use starsylv_verdict, only: doubt
   use starsylv_driver_field, only: decompose
   use starsylv_derived_field, only: decompose_graded
   implicit none (type, external)
   integer, intent(in) :: n, count, signs(*), goal, flags, blocks(10)
   type(scalar), intent(inout), target :: t(*), z(*)
   integer(int64), intent(in) :: watch
   real(dp), intent(out) :: report(9)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: factors(:, :, :), bases(:, :, :)
   type(python_observer), target :: observer
   type(doubt) :: left

   factors => stack(t(1), n, n, count)
   bases => stack(z(1), n, n, count)
   if (goal == 0) then
      call decompose(factors, bases, signs(:count), to_context(blocks, watch, observer), info, goal)
   else
      call decompose_graded(factors, bases, signs(:count), to_demands(flags), to_context(blocks, watch, observer), &
                            left, info)
   end if
   report = to_doubt_report(left)
end subroutine field_decompose

subroutine field_reorder(n, count, t, z, signs, selected, watch, blocks, info)
   use starsylv_buffers, only: dp, int64, python_observer, stack, to_context
   use starsylv_driver_field, only: reorder
   implicit none (type, external)
   integer, intent(in) :: n, count, signs(*), selected(*), blocks(10)
   type(scalar), intent(inout), target :: t(*), z(*)
   integer(int64), intent(in) :: watch
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: factors(:, :, :), bases(:, :, :)
   type(python_observer), target :: observer

   factors => stack(t(1), n, n, count)
   bases => stack(z(1), n, n, count)
   call reorder(factors, bases, signs(:count), selected(:n) /= 0, to_context(blocks, watch, observer), info)
end subroutine field_reorder

! The form of one matrix or of a pencil, as LAPACK has it. With `is_ready`, that form is given, and is reordered.
subroutine field_lapack_form(n, count, t, z, is_ready, selected, alpha, beta, watch, blocks, info)
   use starsylv_buffers, only: dp, int64, python_observer, stack, to_context
   use starsylv_driver_field, only: decompose, reorder
   use starsylv_derived_field, only: to_lapack_form
   implicit none (type, external)
   integer, intent(in) :: n, count, is_ready, selected(*), blocks(10)
   type(scalar), intent(inout), target :: t(*), z(*)
   complex(dp), intent(inout) :: alpha(*)
   real(dp), intent(inout) :: beta(*)
   integer(int64), intent(in) :: watch
   integer, intent(out) :: info
   integer, parameter :: signs(2) = [1, -1]
   type(scalar), pointer, contiguous :: factors(:, :, :), bases(:, :, :)
   type(python_observer), target :: observer

   factors => stack(t(1), n, n, count)
   bases => stack(z(1), n, n, count)
   if (is_ready == 0) then
      call decompose(factors, bases, signs(:count), to_context(blocks, watch, observer), info)
   else
      call reorder(factors, bases, signs(:count), selected(:n) /= 0, to_context(blocks, watch, observer), info)
   end if
   if (info == 0) call to_lapack_form(factors, bases, alpha(:n), beta(:n))
end subroutine field_lapack_form

subroutine field_eigenvalues(n, count, t, signs, values)
   use starsylv_buffers, only: dp, scaled, stack, numbers
   use starsylv_driver_field, only: schur_eigenvalues, quasi_factor
   implicit none (type, external)
   integer, intent(in) :: n, count, signs(*)
   type(scalar), intent(in), target :: t(*)
   real(dp), intent(inout), target :: values(*)
   type(scaled), pointer :: lambda(:)

   lambda => numbers(values(1), n)
   call schur_eigenvalues(stack(t(1), n, n, count), signs(:count), quasi_factor(signs(:count)), lambda)
end subroutine field_eigenvalues

subroutine field_product_eigenvalues(n, count, t, signs, values, flags, watch, blocks, report, info)
   use starsylv_buffers, only: dp, int64, scaled, python_observer, stack, numbers, to_context, to_demands, &
      to_doubt_report
   use starsylv_verdict, only: doubt
   use starsylv_derived_field, only: product_eigenvalues
   implicit none (type, external)
   integer, intent(in) :: n, count, signs(*), flags, blocks(10)
   type(scalar), intent(inout), target :: t(*)
   real(dp), intent(inout), target :: values(*)
   integer(int64), intent(in) :: watch
   real(dp), intent(out) :: report(9)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: factors(:, :, :)
   type(scaled), pointer :: lambda(:)
   type(python_observer), target :: observer
   type(doubt) :: left

   factors => stack(t(1), n, n, count)
   lambda => numbers(values(1), n)
   call product_eigenvalues(factors, signs(:count), lambda, to_context(blocks, watch, observer), info, &
                            to_demands(flags), left)
   report = to_doubt_report(left)
end subroutine field_product_eigenvalues

subroutine field_eigenvectors(n, count, wanted, t, z, signs, selected, v, watch, blocks, info)
   use starsylv_buffers, only: dp, int64, python_observer, stack, to_context
   use starsylv_derived_field, only: to_complex_form
   use starsylv_eigenvectors, only: find_eigenvectors
   implicit none (type, external)
   integer, intent(in) :: n, count, wanted, signs(*), selected(*), blocks(10)
   type(scalar), intent(in), target :: t(*), z(*)
   complex(dp), intent(inout), target :: v(*)
   integer(int64), intent(in) :: watch
   integer, intent(out) :: info
   complex(dp), pointer, contiguous :: vectors(:, :, :)
   complex(dp), allocatable :: complex_t(:, :, :), complex_z(:, :, :)
   type(python_observer), target :: observer

   vectors => stack(v(1), n, wanted, count)
   call to_complex_form(stack(t(1), n, n, count), stack(z(1), n, n, count), signs(:count), complex_t, complex_z, info)
   if (info == 0) call find_eigenvectors(complex_t, complex_z, signs(:count), selected(:n) /= 0, &
                                         vectors, to_context(blocks, watch, observer), info)
end subroutine field_eigenvectors

subroutine field_gramian(n, inputs, r, discrete, checked, has_e, a, b, e, l, watch, blocks, report, info)
   use starsylv_buffers, only: dp, int64, verdict, python_observer, stack, to_context, to_report
   use starsylv_derived_field, only: gramian_factors
   implicit none (type, external)
   integer, intent(in) :: n, inputs, r, discrete, checked, has_e, blocks(10)
   type(scalar), intent(in), target :: a(*), b(*), e(*)
   type(scalar), intent(inout), target :: l(*)
   integer(int64), intent(in) :: watch
   real(dp), intent(out) :: report(24)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: descriptor(:, :, :), factors(:, :, :)
   type(python_observer), target :: observer
   type(verdict) :: finding

   nullify (descriptor)
   if (has_e /= 0) descriptor => stack(e(1), n, n, r)
   factors => stack(l(1), n, n, r)
   call gramian_factors(stack(a(1), n, n, r), stack(b(1), n, inputs, r), factors, discrete /= 0, checked /= 0, &
                        to_context(blocks, watch, observer), finding, info, descriptor)
   report = to_report(finding)
end subroutine field_gramian

! A batch of Lyapunov equations that must be stable.
subroutine field_solve_if_stable(n, count, discrete, a, e, x, flags, watch, blocks, outcomes, reports)
   use starsylv_buffers, only: dp, int64, call_context, verdict, python_observer, stack, to_context, to_demands, &
      to_report
   use starsylv_base, only: status_cancelled
   use starsylv_context, only: member_context, batch_threads, interrupted
   use starsylv_derived_field, only: solve_if_stable
   implicit none (type, external)
   integer, intent(in) :: n, count, discrete, flags, blocks(10)
   type(scalar), intent(in), target :: a(*), e(*)
   type(scalar), intent(inout), target :: x(*)
   integer(int64), intent(in) :: watch
   integer, intent(inout) :: outcomes(*)
   real(dp), intent(inout) :: reports(*)
   type(scalar), pointer, contiguous :: found(:, :, :)
   type(python_observer), target :: observer
   type(call_context) :: context
   type(verdict) :: finding
   integer(int64) :: first
   integer :: threads, i

   context = to_context(blocks, watch, observer)
   threads = batch_threads(count, 100*real(n + 4, dp)**3)
   !$omp parallel do schedule(dynamic) num_threads(threads) if (threads > 1) private(found, finding, first)
   do i = 1, count
      outcomes(i) = status_cancelled
      if (interrupted(member_context(context, i, i, count), 0.0_dp)) cycle
      first = int(i - 1, int64)*n*n + 1
      found => stack(x(first), n, n, 1)
      call solve_if_stable(stack(a(first), n, n, 1), stack(e(first), n, n, 1), found, discrete /= 0, &
                           to_demands(flags), &
                           member_context(context, i, i, count), finding, outcomes(i))
      reports(24_int64*i - 23:24_int64*i) = to_report(finding)
   end do
end subroutine field_solve_if_stable

subroutine field_solve_by_entries(m, n, r, star, a, b, c, d, e, x, info)
   use starsylv_buffers, only: dp, stack
   use starsylv_driver_field, only: solve_by_entries
   implicit none (type, external)
   integer, intent(in) :: m, n, r, star
   type(scalar), intent(in), target :: a(*), b(*), c(*), d(*), e(*)
   type(scalar), intent(inout), target :: x(*)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: found(:, :, :)

   found => stack(x(1), m, n, r)
   call solve_by_entries(stack(a(1), m, m, r), stack(b(1), n, n, r), stack(c(1), m, m, r), stack(d(1), n, n, r), &
                         stack(e(1), m, n, r), star, found, info)
end subroutine field_solve_by_entries

! A batch of Riccati equations. `sizes` holds n, m, the period, the members, and a mask whose bits say: discrete,
! balanced, E is given, S is given, the poles are wanted, and dual. Each member's report has 18 numbers: its status,
! and then the fields of its riccati_finding.
subroutine field_riccati(sizes, a, b, q, r, e, s, rounding, flags, watch, blocks, x, gain, poles, reports)
   use starsylv_buffers, only: dp, int64, call_context, scaled, python_observer, stack, numbers, to_context, to_demands
   use starsylv_base, only: status_cancelled
   use starsylv_context, only: member_context, batch_threads, interrupted
   use starsylv_riccati_finding, only: riccati_options, riccati_finding
   use starsylv_derived_field, only: solve_riccati
   implicit none (type, external)
   integer, intent(in) :: sizes(5), flags, blocks(10)
   type(scalar), intent(in), target :: a(*), b(*), q(*), r(*), e(*), s(*)
   real(dp), intent(in) :: rounding
   integer(int64), intent(in) :: watch
   type(scalar), intent(inout), target :: x(*), gain(*)
   real(dp), intent(inout), target :: poles(*), reports(*)
   type(python_observer), target :: observer
   type(call_context) :: context
   integer :: n, m, period, threads, i

   n = sizes(1)
   m = sizes(2)
   period = sizes(3)
   context = to_context(blocks, watch, observer)
   threads = batch_threads(sizes(4), 100*period*real(n + m + 4, dp)**3)
   !$omp parallel do schedule(dynamic) num_threads(threads) if (threads > 1)
   do i = 1, sizes(4)
      call solve_member(int(i - 1, int64), member_context(context, i, i, sizes(4)))
   end do

contains

   recursive subroutine solve_member(before, context)
      integer(int64), intent(in) :: before
      type(call_context), intent(in) :: context
      type(scalar), pointer, contiguous :: descriptor(:, :, :), cross(:, :, :), found(:, :, :), feedback(:, :, :)
      type(scaled), pointer, contiguous :: values(:)
      type(riccati_finding) :: finding
      integer(int64) :: square, oblong
      integer :: sides(2), info

      reports(18*before + 1) = status_cancelled
      if (interrupted(context, 0.0_dp)) return
      square = before*period*n*n + 1
      oblong = before*period*n*m + 1
      nullify (descriptor, cross, values)
      if (btest(sizes(5), 2)) descriptor => stack(e(square), n, n, period)
      if (btest(sizes(5), 3)) cross => stack(s(oblong), n, m, period)
      if (btest(sizes(5), 4)) values => numbers(poles(4*n*before + 1), n)
      found => stack(x(square), n, n, period)
      sides = merge([m, n], [n, m], btest(sizes(5), 5))
      feedback => stack(gain(oblong), sides(2), sides(1), period)
      call solve_riccati(stack(a(square), n, n, period), stack(b(oblong), sides(1), sides(2), period), &
                         stack(q(square), n, n, period), stack(r(before*period*m*m + 1), m, m, period), found, &
                         riccati_options(btest(sizes(5), 0), btest(sizes(5), 1), rounding, btest(sizes(5), 5)), &
                         to_demands(flags), context, finding, info, descriptor, cross, feedback, values)
      reports(18*before + 1:18*before + 18) = [real(dp) :: info, finding%cause, finding%fault, finding%step, &
         finding%error, transfer(finding%value, rounding, 4), finding%state_count, finding%states]
   end subroutine solve_member

end subroutine field_riccati

! The closed loops of a batch of regulators. `sizes` is as for field_riccati.
subroutine field_closed_loops(sizes, a, b, r, s, x, gain, loop, blocks, info)
   use starsylv_buffers, only: dp, int64, call_context, python_observer, stack, to_context
   use starsylv_derived_field, only: find_loop
   implicit none (type, external)
   integer, intent(in) :: sizes(5), blocks(10)
   type(scalar), intent(in), target :: a(*), b(*), r(*), s(*), x(*), gain(*)
   type(scalar), intent(inout), target :: loop(*)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: next(:, :), cross(:, :), found(:, :)
   type(python_observer), target :: observer
   type(call_context) :: context
   integer :: n, m, k

   n = sizes(1)
   m = sizes(2)
   context = to_context(blocks, 0_int64, observer)
   nullify (next, cross)
   info = 0
   do k = 1, sizes(3)*sizes(4)
      if (btest(sizes(5), 0)) next => step(x(1), n, n, merge(k + 1 - sizes(3), k + 1, mod(k, sizes(3)) == 0))
      if (btest(sizes(5), 3)) cross => step(s(1), n, m, k)
      found => step(loop(1), n, n, k)
      if (info == 0) call find_loop(step(a(1), n, n, k), step(b(1), n, m, k), step(r(1), m, m, k), &
                                    step(gain(1), m, n, k), found, context, info, next, cross)
   end do

contains

   function step(first, rows, columns, k) result(matrix)
      type(scalar), intent(in), target :: first
      integer, intent(in) :: rows, columns, k
      type(scalar), pointer, contiguous :: matrices(:, :, :), matrix(:, :)
      matrices => stack(first, rows, columns, k)
      matrix => matrices(:, :, k)
   end function step

end subroutine field_closed_loops

! A batch of quadratic equations. Each member's report has 9 numbers: its status, and the fields of its finding. The
! roots are found if the flag `estimate` is set.
subroutine field_quadratic(n, count, lead, current, lag, threshold, flags, watch, blocks, p, roots, reports)
   use starsylv_buffers, only: dp, int64, call_context, scaled, python_observer, stack, numbers, to_context, to_demands
   use starsylv_base, only: status_cancelled
   use starsylv_context, only: member_context, batch_threads, interrupted
   use starsylv_derived_field, only: solve_model, quadratic_finding
   implicit none (type, external)
   integer, intent(in) :: n, count, flags, blocks(10)
   type(scalar), intent(in), target :: lead(*), current(*), lag(*)
   real(dp), intent(in) :: threshold
   integer(int64), intent(in) :: watch
   type(scalar), intent(inout), target :: p(*)
   real(dp), intent(inout), target :: roots(*), reports(*)
   type(python_observer), target :: observer
   type(call_context) :: context
   integer :: threads, i

   context = to_context(blocks, watch, observer)
   threads = batch_threads(count, 200*real(n + 4, dp)**3)
   !$omp parallel do schedule(dynamic) num_threads(threads) if (threads > 1)
   do i = 1, count
      associate (first => int(i - 1, int64)*n*n + 1)
         call solve_member(int(i - 1, int64), lead(first), current(first), lag(first), p(first), &
                           member_context(context, i, i, count))
      end associate
   end do

contains

   recursive subroutine solve_member(before, a, b, c, x, context)
      integer(int64), intent(in) :: before
      type(scalar), intent(in) :: a(n, n), b(n, n), c(n, n)
      type(scalar), intent(inout) :: x(n, n)
      type(call_context), intent(in) :: context
      type(scaled), pointer, contiguous :: values(:)
      type(quadratic_finding) :: finding
      integer :: info

      reports(9*before + 1) = status_cancelled
      if (interrupted(context, 0.0_dp)) return
      nullify (values)
      if (btest(flags, 2)) values => numbers(roots(8*n*before + 1), 2*n)
      call solve_model(a, b, c, threshold, x, to_demands(flags), context, finding, info, values)
      reports(9*before + 1:9*before + 9) = [real(dp) :: info, finding%cause, finding%unstable, finding%forward, &
         finding%error, transfer(finding%root, threshold, 4)]
   end subroutine solve_member

end subroutine field_quadratic

! `factors` are the eigenvalues of c that the verdict names.
subroutine field_kronecker(n, m, order, a, b, c, d, x, flags, watch, blocks, factors, report, info)
   use starsylv_buffers, only: dp, int64, scaled, verdict, python_observer, numbers, to_context, to_demands, to_report
   use starsylv_derived_field, only: solve_kronecker
   implicit none (type, external)
   integer, intent(in) :: n, m, order, flags, blocks(10)
   type(scalar), intent(in) :: a(*), b(*), c(*), d(*)
   type(scalar), intent(inout) :: x(*)
   integer(int64), intent(in) :: watch
   real(dp), intent(inout), target :: factors(*)
   real(dp), intent(out) :: report(24)
   integer, intent(out) :: info
   type(scaled), pointer, contiguous :: values(:)
   type(python_observer), target :: observer
   type(verdict) :: finding

   values => numbers(factors(1), order)
   call solve_matrices(a, b, c, d, x)
   report = to_report(finding)

contains

   subroutine solve_matrices(a, b, c, d, x)
      type(scalar), intent(in) :: a(n, n), b(n, n), c(m, m), d(n, m**order)
      type(scalar), intent(out) :: x(n, m**order)
      call solve_kronecker(a, b, c, d, order, x, to_demands(flags), to_context(blocks, watch, observer), finding, &
                           values, info)
   end subroutine solve_matrices

end subroutine field_kronecker

! c_k = a_k b_k, for programs.c. `sizes` has the rows and columns of c_k, the columns of a_k, and the number of
! products.
subroutine field_multiply_stacks(sizes, a, b, c, blocks)
   use starsylv_buffers, only: dp, int64, call_context, python_observer, stack, to_context
   use starsylv_context, only: with_team
   use starsylv_driver_field, only: multiply
   implicit none (type, external)
   integer, intent(in) :: sizes(4), blocks(10)
   type(scalar), intent(in), target :: a(*), b(*)
   type(scalar), intent(inout), target :: c(*)
   type(scalar), pointer, contiguous :: left(:, :, :), right(:, :, :), products(:, :, :)
   type(python_observer), target :: observer
   type(call_context) :: context
   integer :: k

   context = with_team(to_context(blocks, 0_int64, observer), minval(sizes(:3)))
   left => stack(a(1), sizes(1), sizes(3), sizes(4))
   right => stack(b(1), sizes(3), sizes(2), sizes(4))
   products => stack(c(1), sizes(1), sizes(2), sizes(4))
   do k = 1, sizes(4)
      call multiply(context, left(:, :, k), right(:, :, k), products(:, :, k))
   end do
end subroutine field_multiply_stacks

! b_k = star(a_k), for programs.c. `sizes` has the rows and columns of a_k, their number, and the star.
subroutine field_star_stack(sizes, a, b)
   use starsylv_buffers, only: dp, stack
   use starsylv_base, only: transposes
   use starsylv_driver_field, only: starred_copy
   implicit none (type, external)
   integer, intent(in) :: sizes(4)
   type(scalar), intent(in), target :: a(*)
   type(scalar), intent(inout), target :: b(*)
   type(scalar), pointer, contiguous :: from(:, :, :), to(:, :, :)
   integer :: k

   from => stack(a(1), sizes(1), sizes(2), sizes(3))
   to => stack(b(1), sizes(1), sizes(2), sizes(3))
   if (transposes(sizes(4))) to => stack(b(1), sizes(2), sizes(1), sizes(3))
   do k = 1, sizes(3)
      call starred_copy(from(:, :, k), sizes(4), to(:, :, k))
   end do
end subroutine field_star_stack
