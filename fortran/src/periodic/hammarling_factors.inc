!> The factors of Gramians from the Schur form of a stable Lyapunov equation, by Hammarling's method.
module starsylv_hammarling_factors
   use starsylv_base, only: dp, int64, eps, status_success, status_overflow, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scaled, only: relative_to
   use starsylv_hammarling_real, only: factor_any_form, compress
   use starsylv_scalar, only: narrow, peak, largest, scale_by, adjoint_copy, set_identity, fill_random, &
      prefer_huge_pages, one
   use starsylv_own_driver, only: kernel_table, select_kernels, euclidean_norm, chains, lyapunov_form
   implicit none (type, external)
   private
   public :: bound_inverse, find_factors, make_lower

contains

   !> A stable equation without E has the inverse M^-1 = integral of exp(T t) (x) exp(T^H t). So the trace of its
   !> solution for the identity bounds the Frobenius norm of M^-1, and a random B estimates that trace. This costs
   !> half as much as the usual probe. The bound is huge for any other equation.
   subroutine bound_inverse(c, context, bound, info)
      type(chains), intent(in) :: c
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: bound
      integer, intent(out) :: info
      integer, parameter :: samples = 4
      type(lyapunov_form) :: form
      integer :: n

      bound = huge(bound)
      info = status_success
      if (c%factor(1, 1) == 0 .or. c%factor(2, 1) > 0) return
      n = c%given%n
      allocate (form%t(n, n, 1), form%g(samples, n, 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(form%t, size(form%t, kind=int64))
      form%discrete = .false.
      associate (weight => c%scaling%weights(1, 1)%mantissa)
         form%t(:, :, :) = narrow(weight/(abs(weight)*c%scaling%norms(1, 1)))*c%products(1)%t
      end associate
      call fill_random(form%g, size(form%g, kind=int64))
      call factor_any_form(form, context, info)
      if (info /= status_success) return
      bound = euclidean_norm(form%u(:, :, 1), 0)**2/samples
   end subroutine bound_inverse

   subroutine find_factors(c, b, discrete, l, context, info)
      type(chains), intent(in) :: c
      type(scalar), intent(in), contiguous :: b(:, :, :)
      logical, intent(in) :: discrete
      type(scalar), intent(out), contiguous :: l(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: rows(:, :)
      type(lyapunov_form) :: form
      type(kernel_table) :: kernels
      integer, allocatable :: halves(:)   ! equation k is divided by 4**halves(k)
      integer :: n, r, k, shift

      n = size(l, 1)
      r = size(l, 3)
      l = 0
      kernels = select_kernels(context)
      form%discrete = discrete
      info = status_success
      if (all(b == 0)) return
      allocate (form%t(n, n, r), form%g(min(n, size(b, 2)), n, r), halves(r), rows(size(b, 2), n), stat=info)
      if (info == 0 .and. any(c%factor(2::2, 1) > 0)) allocate (form%p(n, n, r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(form%t, size(form%t, kind=int64))
      halves(:) = int(c%scaling%weights(merge(2, 1, discrete), :)%exponent/2)
      shift = maxval([(exponent(largest(b(:, :, k))) - halves(k), k=1, r)], [(any(b(:, :, k) /= 0), k=1, r)])
      do k = 1, r
         call load_equation(k)
         if (info /= status_success) return
      end do
      call factor_any_form(form, context, info)
      do k = 1, r
         if (info == status_success) call store_factor(k)
      end do

   contains

      !> The weights of the two terms go into T and G.
      subroutine load_equation(k)
         integer, intent(in) :: k
         complex(dp) :: weights(2)
         integer :: p

         weights = relative_to(c%scaling%weights(:, k), 2_int64*halves(k))
         call load_coefficient(c%factor(2*k - 1, 1), form%t(:, :, k))
         if (allocated(form%p)) call load_coefficient(c%factor(2*k, 1), form%p(:, :, k))
         if (discrete) weights(1) = sqrt(abs(weights(1)/weights(2)))
         form%t(:, :, k) = narrow(weights(1))*form%t(:, :, k)
         associate (g => rows, basis => c%basis(2*k, 1))
            call adjoint_copy(b(:, :, k), g, .true.)
            call scale_by(g, -halves(k) - shift)
            if (allocated(c%products(1)%d)) g = g/spread(c%products(1)%d(:, basis), 1, size(g, 1))
            if (size(g, 1) > n) call compress(g, context, info)
            p = size(form%g, 1)
            if (discrete) g = g/sqrt(abs(weights(2)))
            form%g(:, :, k) = g(:p, :)
            if (basis > 0) then
               call kernels%multiply("N", "N", g(:p, :), c%products(1)%z(:, :, basis), form%g(:, :, k), context)
            end if
         end associate
      end subroutine load_equation

      subroutine load_coefficient(slot, copy)
         integer, intent(in) :: slot
         type(scalar), intent(out) :: copy(:, :)
         if (slot == 0) call set_identity(copy)
         if (slot > 0) copy = c%products(1)%t(:, :, slot)
      end subroutine load_coefficient

      !> L is Z U, made lower triangular.
      subroutine store_factor(k)
         integer, intent(in) :: k
         integer, parameter :: width = 128
         integer :: j, last

         associate (basis => c%basis(2*k - 1, 1), u => form%u(:, :, k))
            if (basis == 0) l(:, :, k) = u
            if (basis > 0) then
               do j = 1, n, width
                  last = min(n, j + width - 1)
                  call kernels%multiply("N", "N", c%products(1)%z(:, :last, basis), u(:last, j:last), l(:, j:last, k), &
                                        context)
               end do
            end if
            call make_lower(l(:, :, k), u, context, info)
            if (allocated(c%products(1)%d)) l(:, :, k) = l(:, :, k)*spread(c%products(1)%d(:, basis), 2, n)
         end associate
         call scale_by(l(:, :, k), shift)
         if (.not. peak(l(:, :, k)) <= huge(eps)) info = status_overflow
      end subroutine store_factor

   end subroutine find_factors

   !> l <- the lower triangular matrix with a real diagonal, none of it negative, that has the same l l^H.
   subroutine make_lower(l, work, context, info)
      type(scalar), intent(inout) :: l(:, :)
      type(scalar), intent(out) :: work(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar) :: phase
      integer :: j

      call adjoint_copy(l, work, .true.)
      call compress(work, context, info)
      call adjoint_copy(work, l, .true.)
      do j = 1, size(l, 1)
         phase = one
         if (work(j, j) /= 0) phase = work(j, j)/abs(work(j, j))
         l(j + 1:, j) = l(j + 1:, j)*phase
         l(j, j) = abs(work(j, j))
      end do
   end subroutine make_lower

end module starsylv_hammarling_factors
