!> The periodic Schur form of a formal product F_1^{s_1} ... F_K^{s_K}, with Z_{K+1} = Z_1:
!>
!>    Z_k^H F_k Z_{k+1} = T_k  if s_k = +1,     Z_{k+1}^H F_k Z_k = T_k  if s_k = -1.
!>
!> The algorithms want a first factor with sign +1 and norms near 1. This module brings any product to that
!> form and back: it scales by powers of two and turns the cycle, or reverses it if all factors are inverted.
module starsylv_decomposition
   use starsylv_base, only: dp, int64, eps, tuning, status_success, status_out_of_memory, status_overflow, &
      status_invalid_argument
   use starsylv_threads, only: team, borrow_threads, return_threads
   use starsylv_scalar, only: conj, abs1, abs2, largest, peak, scale_by, set_identity, prefer_huge_pages, zero, one
   use starsylv_lapack, only: multiply, factor_qr, lapack_schur
   use starsylv_eigenvalues, only: block_order
   use starsylv_dispatch, only: engine, select_engine
   implicit none (type, external)
   private
   public :: decompose, reorder, quasi_factor

   !> Below this order, threads cost more than they gain.
   integer, parameter, public :: parallel_order = 128

   !> A product in the form that the algorithms want.
   type :: standard_form
      integer, allocatable :: signs(:), powers(:)
      integer :: lead = 1
      logical :: reversed = .false.
   end type standard_form

contains

   !> The factor that holds the subdiagonal: the first with sign +1, or the last if there is none.
   pure integer function quasi_factor(signs)
      integer, intent(in) :: signs(:)
      quasi_factor = findloc(signs, 1, 1)
      if (quasi_factor == 0) quasi_factor = size(signs)
   end function quasi_factor

   !> Overwrites the factors t with their periodic Schur form, or stops at the Hessenberg-triangular form.
   subroutine decompose(t, z, signs, options, info, hessenberg_only)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:)
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      logical, intent(in), optional :: hessenberg_only
      type(standard_form) :: form
      logical :: iterate
      integer :: k

      iterate = .true.
      if (present(hessenberg_only)) iterate = .not. hessenberg_only
      info = status_invalid_argument
      do k = 1, size(signs)
         if (.not. peak(t(:, :, k)) <= huge(1.0_dp)) return
      end do
      info = status_success
      if (is_triangular(t)) then
         do k = 1, size(signs)
            call set_identity(z(:, :, k))
         end do
         return
      end if
      call standardize(t, signs, form, info)
      if (info /= status_success) return
      if (size(signs) == 1 .and. iterate .and. options%crossover == 0 .and. suits_lapack(t(:, :, 1))) then
         call lapack_schur(size(t, 1), t, z, info)
      else
         call reduce(t, z, form%signs, iterate, options, info)
      end if
      call restore(t, z, form, info)
   end subroutine decompose

   !> Moves the selected eigenvalues of a periodic Schur form to the front.
   subroutine reorder(t, z, signs, selected, options, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:)
      logical, intent(in), contiguous :: selected(:)
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      type(standard_form) :: form
      type(engine) :: kernels

      call standardize(t, signs, form, info, z)
      if (info /= status_success) return
      kernels = select_engine(options)
      call kernels%reorder(size(t, 1), size(signs), t, z, form%signs, selected, info)
      call restore(t, z, form, info)
   end subroutine reorder

   pure logical function is_triangular(t)
      type(scalar), intent(in) :: t(:, :, :)
      integer :: j, k
      is_triangular = .false.
      do k = 1, size(t, 3)
         do j = 1, size(t, 2) - 1
            if (any(t(j + 1:, j, k) /= 0)) return
         end do
      end do
      is_triangular = .true.
   end function is_triangular

   !> Whether a lone factor goes to LAPACK. Our iteration is faster, except for the smallest and the largest
   !> orders; and LAPACK finds exactly the eigenvalues that a row or a column of zeros isolates.
   pure logical function suits_lapack(a)
      type(scalar), intent(in) :: a(:, :)
      integer :: j
      suits_lapack = .true.
      if (size(a, 1) < 6 .or. size(a, 1) > 1500) return
      do j = 1, size(a, 1)
         if (all(a(:j - 1, j) == 0) .and. all(a(j + 1:, j) == 0)) return
         if (all(a(j, :j - 1) == 0) .and. all(a(j, j + 1:) == 0)) return
      end do
      suits_lapack = .false.
   end function suits_lapack

   subroutine reduce(t, z, signs, iterate, options, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in), contiguous :: signs(:)
      logical, intent(in) :: iterate
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      real(dp), allocatable :: negligible(:)
      type(engine) :: kernels
      type(tuning) :: plan
      type(team) :: crew
      integer :: n, k

      n = size(t, 1)
      allocate (negligible(size(signs)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         negligible(k) = eps*sqrt(sum(abs2(t(:, :, k))))
      end do
      kernels = select_engine(options)
      crew = borrow_threads(merge(size(signs), 1, n >= parallel_order))
      plan = options
      plan%threads = crew%size
      call triangularize(t, z, signs, crew%size, info)
      if (info == status_success) call kernels%hessenberg(n, size(signs), t, z, signs, n, plan, info)
      if (info == status_success .and. iterate) then
         call kernels%qz(n, size(signs), t, z, signs, 1, negligible, plan, info)
         if (size(signs) > 1) call clear_negligible(t, negligible)
      end if
      call return_threads(crew)
   end subroutine reduce

   !> Makes all factors but the first triangular. Starting from an identity basis halfway round the cycle,
   !> two independent chains of QR or RQ factorizations run towards the first factor.
   subroutine triangularize(t, z, signs, threads, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:), threads
      integer, intent(out) :: info
      type(scalar), allocatable :: work(:, :, :)
      integer :: count, middle, start, outcome(2), chain, part, left, right

      count = size(signs)
      middle = count/2 + 2
      start = modulo(middle - 1, count) + 1
      allocate (work(size(t, 1), size(t, 1), 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(work, size(work, kind=int64))
      call set_identity(z(:, :, start))
      outcome = status_success
      if (threads == 1) then   ! here and below, entering OpenMP would slow a tiny product even on one thread
         call run_chain(1)
         call run_chain(2)
      else
         !$omp parallel do num_threads(2)
         do chain = 1, 2
            call run_chain(chain)
         end do
      end if
      info = maxval(outcome)
      if (count == 1 .or. info /= status_success) return
      if (threads == 1) then
         call multiply("N", "N", one, work(:, :, 2), z(:, :, 2), zero, t(:, :, 1))
      else
         !$omp parallel do num_threads(threads) private(left, right)
         do part = 1, threads
            left = (part - 1)*size(t, 2)/threads + 1
            right = part*size(t, 2)/threads
            call multiply("N", "N", one, work(:, :, 2), z(:, left:right, 2), zero, t(:, left:right, 1))
         end do
      end if

   contains

      subroutine run_chain(chain)
         integer, intent(in) :: chain
         integer :: k
         do k = merge(middle - 1, middle, chain == 1), merge(2, count, chain == 1), 2*chain - 3
            associate (known => merge(mod(k, count) + 1, k, chain == 1), &
                       found => merge(k, mod(k, count) + 1, chain == 1))
               if (outcome(chain) == status_success) then
                  call triangularize_factor(t(:, :, k), (signs(k) > 0) .eqv. (chain == 1), z(:, :, known), &
                                            known == start, z(:, :, found), work(:, :, chain), outcome(chain))
               end if
            end associate
         end do
         if (chain == 1 .or. count == 1 .or. outcome(chain) /= status_success) return
         ! The second chain ends at Z_1, and is never the longer one.
         call multiply("C", "N", one, z(:, :, 1), t(:, :, 1), zero, work(:, :, 2))
      end subroutine run_chain

   end subroutine triangularize

   !> Given the basis of the columns of f (or of its rows), finds the other one, which makes f triangular.
   subroutine triangularize_factor(f, columns_known, known, known_is_identity, found, work, info)
      type(scalar), intent(inout), contiguous :: f(:, :)
      logical, intent(in) :: columns_known, known_is_identity
      type(scalar), intent(in), contiguous :: known(:, :)
      type(scalar), intent(out), contiguous :: found(:, :), work(:, :)
      integer, intent(out) :: info
      integer :: n, i, j

      n = size(f, 1)
      if (columns_known) then
         if (.not. known_is_identity) then
            call multiply("N", "N", one, f, known, zero, work)
            f = work
         end if
         call factor_qr(n, f, found, info)
         return
      end if
      ! With M = known^H f and the reversal J, J M^H J = Q R gives M (J Q J) = J R^H J, which is upper triangular.
      if (known_is_identity) then
         work = conj(transpose(f))
      else
         call multiply("C", "N", one, f, known, zero, work)
      end if
      found = work(n:1:-1, n:1:-1)
      call factor_qr(n, found, work, info)
      do concurrent(j=1:n, i=1:n)
         f(i, j) = conj(found(n + 1 - j, n + 1 - i))
      end do
      found = work(n:1:-1, n:1:-1)
   end subroutine triangularize_factor

   !> Sets 1 x 1 diagonal blocks at rounding level to zero, so that singular factors show as such.
   pure subroutine clear_negligible(t, negligible)
      type(scalar), intent(inout) :: t(:, :, :)
      real(dp), intent(in) :: negligible(:)
      integer :: j

      j = 1
      do while (j <= size(t, 1))
         if (block_order(t(:, :, 1), j) == 1) then
            where (abs1(t(j, j, :)) <= negligible) t(j, j, :) = zero
         end if
         j = j + block_order(t(:, :, 1), j)
      end do
   end subroutine clear_negligible

   subroutine standardize(t, signs, form, info, z)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(standard_form), intent(out) :: form
      integer, intent(out) :: info
      type(scalar), intent(inout), contiguous, optional :: z(:, :, :)
      integer :: count, k

      count = size(signs)
      allocate (form%signs(count), form%powers(count), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      form%lead = quasi_factor(signs)
      form%reversed = signs(form%lead) < 0
      do k = 1, count
         form%powers(k) = exponent(largest(t(:, :, k)))
         call scale_by(t(:, :, k), -form%powers(k))
         form%signs(k) = merge(1, signs(modulo(k + form%lead - 2, count) + 1), form%reversed)
      end do
      call turn(t, form, form%lead - 1, 1)
      if (present(z)) call turn(z, form, form%lead - 1, 2)
   end subroutine standardize

   subroutine restore(t, z, form, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      type(standard_form), intent(in) :: form
      integer, intent(inout) :: info
      integer :: k

      call turn(t, form, size(t, 3) - form%lead + 1, 1)
      call turn(z, form, size(t, 3) - form%lead + 1, 2)
      do k = 1, size(t, 3)
         call scale_by(t(:, :, k), form%powers(k))
         if (form%powers(k) > 1000 .and. info == status_success) then
            if (largest(t(:, :, k)) > huge(1.0_dp)) info = status_overflow
         end if
      end do
   end subroutine restore

   !> Moves the first `shift` matrices to the back, in place. A reversed form reverses those from `first` on.
   pure subroutine turn(a, form, shift, first)
      type(scalar), intent(inout), contiguous :: a(:, :, :)
      type(standard_form), intent(in) :: form
      integer, intent(in) :: shift, first

      if (form%reversed) then
         call reverse(a(:, :, first:))
      else if (form%lead > 1) then
         call reverse(a(:, :, :shift))
         call reverse(a(:, :, shift + 1:))
         call reverse(a)
      end if
   end subroutine turn

   pure subroutine reverse(a)
      type(scalar), intent(inout), contiguous :: a(:, :, :)
      type(scalar) :: held
      integer :: i, j, k
      do k = 1, size(a, 3)/2
         do j = 1, size(a, 2)
            do i = 1, size(a, 1)
               held = a(i, j, k)
               a(i, j, k) = a(i, j, size(a, 3) + 1 - k)
               a(i, j, size(a, 3) + 1 - k) = held
            end do
         end do
      end do
   end subroutine reverse

end module starsylv_decomposition
