! The flat routines that f2py wraps. generate.py makes a real and a complex copy, in which `field` is replaced.
!
! Arrays arrive as contiguous buffers that Python has validated. Bit k of `mask` says that the k-th of
! a, b, c, d, scalars is present. `blocks` holds a `tuning`, and `report` receives a `verdict`.
! A handle is the address of a factorization, which Python owns.

subroutine field_solve(m, n, r, star, form, mask, a, b, c, d, scalars, e, x, blocks, report, info)
   use starsylv_buffers, only: dp, verdict, stack, pairs, to_tuning, to_report
   use starsylv_driver_field, only: problem, solve_system
   implicit none (type, external)
   integer, intent(in) :: m, n, r, star, form, mask, blocks(7)
   type(scalar), intent(in), target :: a(*), b(*), c(*), d(*), scalars(*), e(*)
   type(scalar), intent(inout), target :: x(*)
   real(dp), intent(out) :: report(12)
   integer, intent(out) :: info
   type(verdict) :: finding

   call solve_system(problem(m, n, r, star, form), stack(e(1), m, n, r), stack(x(1), m, n, r), to_tuning(blocks), &
                     finding, info, stack(a(1), m, m, r, btest(mask, 0)), stack(b(1), n, n, r, btest(mask, 1)), &
                     stack(c(1), m, m, r, btest(mask, 2)), stack(d(1), n, n, r, btest(mask, 3)), &
                     pairs(scalars(1), r, btest(mask, 4)))
   report = to_report(finding)
end subroutine field_solve

! Gathers the formal products, and with `native` takes them to periodic Schur form. If `balanced` is asked for but
! changes little, the handle is 0.
subroutine field_begin(m, n, r, star, form, mask, a, b, c, d, scalars, blocks, native, balanced, handle, info)
   use, intrinsic :: iso_c_binding, only: c_loc
   use starsylv_buffers, only: dp, int64, stack, pairs, to_tuning, status_out_of_memory
   use starsylv_driver_field, only: problem, factorization, gather_chains, balance_chains, triangularize_chains
   implicit none (type, external)
   integer, intent(in) :: m, n, r, star, form, mask, blocks(7), native, balanced
   type(scalar), intent(in), target :: a(*), b(*), c(*), d(*), scalars(*)
   integer(int64), intent(out) :: handle
   integer, intent(out) :: info
   type(factorization), pointer :: self

   handle = 0
   allocate (self, stat=info)
   if (info /= 0) info = status_out_of_memory
   if (info /= 0) return
   self%options = to_tuning(blocks)
   call gather_chains(self%chains, problem(m, n, r, star, form), info, stack(a(1), m, m, r, btest(mask, 0)), &
                      stack(b(1), n, n, r, btest(mask, 1)), stack(c(1), m, m, r, btest(mask, 2)), &
                      stack(d(1), n, n, r, btest(mask, 3)), pairs(scalars(1), r, btest(mask, 4)))
   if (info == 0 .and. balanced /= 0) call balance_chains(self%chains, info)
   if (info == 0 .and. (self%chains%balanced .eqv. balanced /= 0)) then
      if (native /= 0) call triangularize_chains(self%chains, self%options, info)
      if (info == 0) handle = transfer(c_loc(self), handle)
   end if
   if (handle == 0) deallocate (self)
end subroutine field_begin

subroutine field_count_factors(handle, side, count)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_null_ptr
   use starsylv_buffers, only: int64
   use starsylv_driver_field, only: factorization
   implicit none (type, external)
   integer(int64), intent(in) :: handle
   integer, intent(in) :: side
   integer, intent(out) :: count
   type(factorization), pointer :: self

   call c_f_pointer(transfer(handle, c_null_ptr), self)
   count = size(self%chains%products(side)%signs)
end subroutine field_count_factors

! Hands a formal product to another Schur engine, or with `store` takes back its result.
subroutine field_exchange_product(handle, side, store, t, z, signs)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_null_ptr
   use starsylv_buffers, only: dp, int64, stack
   use starsylv_driver_field, only: factorization
   implicit none (type, external)
   integer(int64), intent(in) :: handle
   integer, intent(in) :: side, store
   type(scalar), intent(inout), target :: t(*), z(*)
   integer, intent(inout) :: signs(*)
   type(factorization), pointer :: self
   type(scalar), pointer, contiguous :: factors(:, :, :), bases(:, :, :)

   call c_f_pointer(transfer(handle, c_null_ptr), self)
   associate (p => self%chains%products(side))
      factors => stack(t(1), size(p%t, 1), size(p%t, 1), size(p%signs))
      bases => stack(z(1), size(p%t, 1), size(p%t, 1), size(p%signs))
      signs(:size(p%signs)) = p%signs
      if (store == 0) factors = p%t
      if (store /= 0) p%t(:, :, :) = factors
      if (store /= 0) p%z(:, :, :) = bases
   end associate
end subroutine field_exchange_product

subroutine field_complete(handle, precise, report, info)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_null_ptr
   use starsylv_buffers, only: dp, int64, to_report
   use starsylv_driver_field, only: factorization, arrange, judge
   implicit none (type, external)
   integer(int64), intent(in) :: handle
   integer, intent(in) :: precise
   real(dp), intent(out) :: report(12)
   integer, intent(out) :: info
   type(factorization), pointer :: self

   call c_f_pointer(transfer(handle, c_null_ptr), self)
   call arrange(self%chains)
   call judge(self, precise /= 0, info)
   report = to_report(self%finding)
end subroutine field_complete

subroutine field_solve_again(handle, adjoint, imaginary, e, x, report, info)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_null_ptr
   use starsylv_buffers, only: dp, int64, verdict, stack, to_report
   use starsylv_driver_field, only: factorization, solve_factored
   implicit none (type, external)
   integer(int64), intent(in) :: handle
   integer, intent(in) :: adjoint, imaginary
   type(scalar), intent(in), target :: e(*)
   type(scalar), intent(inout), target :: x(*)
   real(dp), intent(out) :: report(12)
   integer, intent(out) :: info
   type(factorization), pointer :: self
   type(verdict) :: finding

   call c_f_pointer(transfer(handle, c_null_ptr), self)
   associate (m => self%chains%given%m, n => self%chains%given%n, r => self%chains%given%r)
      call solve_factored(self, stack(e(1), m, n, r), stack(x(1), m, n, r), adjoint /= 0, imaginary /= 0, finding, info)
   end associate
   report = to_report(finding)
end subroutine field_solve_again

! The left spectrum followed by the right one.
subroutine field_spectra(handle, values, report, info)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_null_ptr
   use starsylv_buffers, only: dp, int64, scaled, verdict, numbers, to_report
   use starsylv_driver_field, only: factorization, examine
   implicit none (type, external)
   integer(int64), intent(in) :: handle
   real(dp), intent(inout), target :: values(*)
   real(dp), intent(out) :: report(12)
   integer, intent(out) :: info
   type(factorization), pointer :: self
   type(scaled), pointer :: both(:)
   type(verdict) :: finding

   call c_f_pointer(transfer(handle, c_null_ptr), self)
   finding = self%finding
   both => numbers(values(1), self%chains%given%m + self%chains%given%n)
   call examine(self, finding, info, both(:self%chains%given%m), both(self%chains%given%m + 1:))
   report = to_report(finding)
end subroutine field_spectra

subroutine field_release(handle)
   use, intrinsic :: iso_c_binding, only: c_f_pointer, c_null_ptr
   use starsylv_buffers, only: int64
   use starsylv_driver_field, only: factorization
   implicit none (type, external)
   integer(int64), intent(in) :: handle
   type(factorization), pointer :: self

   call c_f_pointer(transfer(handle, c_null_ptr), self)
   deallocate (self)
end subroutine field_release

subroutine field_decompose(n, count, t, z, signs, hessenberg_only, blocks, info)
   use starsylv_buffers, only: dp, stack, to_tuning
   use starsylv_driver_field, only: decompose
   implicit none (type, external)
   integer, intent(in) :: n, count, signs(*), hessenberg_only, blocks(7)
   type(scalar), intent(inout), target :: t(*), z(*)
   integer, intent(out) :: info

   call decompose(stack(t(1), n, n, count), stack(z(1), n, n, count), signs(:count), to_tuning(blocks), info, &
                  hessenberg_only /= 0)
end subroutine field_decompose

subroutine field_reorder(n, count, t, z, signs, selected, blocks, info)
   use starsylv_buffers, only: dp, stack, to_tuning
   use starsylv_driver_field, only: reorder
   implicit none (type, external)
   integer, intent(in) :: n, count, signs(*), selected(*), blocks(7)
   type(scalar), intent(inout), target :: t(*), z(*)
   integer, intent(out) :: info

   call reorder(stack(t(1), n, n, count), stack(z(1), n, n, count), signs(:count), selected(:n) /= 0, &
                to_tuning(blocks), info)
end subroutine field_reorder

subroutine field_eigenvalues(n, count, t, signs, values)
   use starsylv_buffers, only: dp, stack, numbers
   use starsylv_driver_field, only: schur_eigenvalues, quasi_factor
   implicit none (type, external)
   integer, intent(in) :: n, count, signs(*)
   type(scalar), intent(in), target :: t(*)
   real(dp), intent(inout), target :: values(*)

   call schur_eigenvalues(stack(t(1), n, n, count), signs(:count), quasi_factor(signs(:count)), numbers(values(1), n))
end subroutine field_eigenvalues

subroutine field_solve_by_entries(m, n, r, star, a, b, c, d, e, x, info)
   use starsylv_buffers, only: dp, stack
   use starsylv_driver_field, only: solve_by_entries
   implicit none (type, external)
   integer, intent(in) :: m, n, r, star
   type(scalar), intent(in), target :: a(*), b(*), c(*), d(*), e(*)
   type(scalar), intent(inout), target :: x(*)
   integer, intent(out) :: info

   call solve_by_entries(stack(a(1), m, m, r), stack(b(1), n, n, r), stack(c(1), m, m, r), stack(d(1), n, n, r), &
                         stack(e(1), m, n, r), star, stack(x(1), m, n, r), info)
end subroutine field_solve_by_entries

! x_k <- a_k x_k b_k / 2**powers(k)
subroutine field_form_terms(m, n, r, mask, a, b, x, powers, info)
   use starsylv_buffers, only: dp, scaled, stack
   use starsylv_driver_field, only: form_term
   implicit none (type, external)
   integer, intent(in) :: m, n, r, mask
   type(scalar), intent(in), target :: a(*), b(*)
   type(scalar), intent(inout), target :: x(*)
   integer, intent(inout) :: powers(*)
   integer, intent(out) :: info
   type(scalar), pointer, contiguous :: lefts(:, :, :), rights(:, :, :), terms(:, :, :), left(:, :), right(:, :)
   type(scaled) :: gain
   integer :: k

   lefts => stack(a(1), m, m, r, btest(mask, 0))
   rights => stack(b(1), n, n, r, btest(mask, 1))
   terms => stack(x(1), m, n, r)
   nullify (left, right)
   info = 0
   do k = 1, r
      if (associated(lefts)) left => lefts(:, :, k)
      if (associated(rights)) right => rights(:, :, k)
      if (info == 0) call form_term(terms(:, :, k), powers(k), gain, info, left, right)
   end do
end subroutine field_form_terms
