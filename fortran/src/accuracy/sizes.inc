!> The sizes against which errors are measured: each unknown's own, or if it vanishes by cancellation, that of the
!> terms that cancel. All are base 2 logarithms of Frobenius norms.
module starsylv_sizes
   use starsylv_base, only: dp
   use starsylv_scalar, only: peak
   use starsylv_terms, only: layout, linear_system, scaled_vector, member, log_gain, no_size
   use starsylv_residual, only: euclidean_norm
   implicit none (type, external)
   private
   public :: log_norms, reference_sizes, largest_ratio

   !> An unknown vanishes if it is at most this many bits above its uncertainty.
   real(dp), parameter :: vanishing_bits = 7

contains

   !> Huge for a matrix that is not finite.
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

   pure real(dp) function largest_ratio(above, below) result(ratio)
      real(dp), intent(in) :: above(:), below(:)
      ratio = 0
      if (any(above > no_size)) ratio = 2.0_dp**max(-1000.0_dp, min(1000.0_dp, maxval(above - below, above > no_size)))
      if (any(above >= -no_size)) ratio = huge(ratio)/1024
   end function largest_ratio

   !> `own`, but for an unknown that is lost in its `noise`: the least size at which it would rival the other terms
   !> of an equation. Where these all vanish too, their reference sizes count.
   subroutine reference_sizes(system, e, own, noise, sizes)
      type(linear_system), intent(in) :: system
      type(scaled_vector), intent(in), target :: e
      real(dp), intent(in) :: own(:), noise(:)
      real(dp), intent(out) :: sizes(:)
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
            k = merge(step, size(e%powers) + 1 - step, mod(sweep, 2) == 1)
            associate (terms => system%terms(system%first(k):system%first(k + 1) - 1))
               top = peak(member(system%equations, e%v, k))
               others = merge(exponent(top) + e%powers(k), 2*no_size, top > 0)
               do t = 1, size(terms)
                  associate (u => terms(t)%unknown)
                     if (sizes(u) == own(u) .or. (inherits .and. sizes(u) /= unset)) then
                        others = max(others, log_gain(terms(t)) + sizes(u))
                     end if
                  end associate
               end do
               do t = 1, merge(size(terms), 0, others > no_size/2)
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

end module starsylv_sizes
