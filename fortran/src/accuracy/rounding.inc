!> The model of rounding: each entry of the data moves by a random relative amount near eps, and a zero stays zero.
module starsylv_rounding
   use starsylv_base, only: dp, int64, eps, status_success, status_out_of_memory
   use starsylv_scalar, only: abs1, fill_random
   implicit none (type, external)
   private
   public :: seed_of, to_rounding_errors, nudged

contains

   !> A seed of its own for each term or step, each of up to four kinds of matrix in it, and each sample.
   pure integer function seed_of(index, kind, sample)
      integer, intent(in) :: index, kind, sample
      seed_of = 64*mod(index, 2**24) + 4*sample + kind
   end function seed_of

   !> Replaces a by its rounding errors over eps. With `mirrored`, the random numbers are those that a^H would get.
   subroutine to_rounding_errors(a, seed, mirrored, info)
      type(scalar), intent(inout) :: a(:, :)
      integer, intent(in) :: seed
      logical, intent(in) :: mirrored
      integer, intent(inout) :: info
      real(dp), parameter :: unit_variance = sqrt(real(REALS_PER_SCALAR, dp))
      type(scalar), allocatable :: random(:, :)

      if (info /= status_success) return
      allocate (random(size(a, merge(2, 1, mirrored)), size(a, merge(1, 2, mirrored))), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call fill_random(random, size(a, kind=int64), seed)
      if (mirrored) then
         a = a*real(transpose(random), dp)*unit_variance
      else
         a = a*real(random, dp)*unit_variance
      end if
   end subroutine to_rounding_errors

   !> x (1 +- eps), for data that are really solved with. The sign is random, but follows from the modulus, so that A
   !> and A^H stay adjoints of each other.
   elemental function nudged(x)
      type(scalar), intent(in) :: x
      type(scalar) :: nudged
      nudged = x*(1 + merge(eps, -eps, btest(transfer(abs1(x)*0.7853981633974483_dp, 0_int64), 3)))
   end function nudged

end module starsylv_rounding
