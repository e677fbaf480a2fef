!> The tuned numbers that choose among algorithms for speed. Those that decide on accuracy are in verdict.f90.
module starsylv_tuning
   use starsylv_base, only: dp
   implicit none (type, external)
   private
   public :: tuning, chosen
   public :: cubic_work, least_team_order, unblocked_qz_order, deflation_window_order

   !> The instruction sets for which the kernels may be compiled.
   integer, parameter, public :: isa_baseline = 0, isa_avx2 = 1, isa_avx512 = 2

   !> A block size of 0 selects the tuned value. Tests lower them so that small cases reach the blocked code.
   type :: tuning
      integer :: crossover = 0      !< the largest order for the unblocked Schur algorithms
      integer :: panel = 0          !< columns per panel of the Hessenberg-triangular reduction
      integer :: bulges = 0         !< bulges per chain in a multishift sweep
      integer :: window = 0         !< order of the early deflation window
      integer :: tile = 0           !< order of the outer tiles of the back substitution, in diagonal blocks
      integer :: leaf = 0           !< order of its leaves
      integer :: isa = isa_avx512   !< the widest instruction set allowed
      integer :: stalls = 0         !< QZ iterations without a deflation before giving up
      integer :: team = 0           !< the least order at which threads share the work
      integer :: wide_work = 0      !< the most operations for a Schur form in wide numbers
   end type tuning

   !> Operations for each thread, from which independent pieces of work are shared. They take some 100 microseconds.
   integer, parameter, public :: shared_work = 2000000
   !> Two Schur forms side by side meet only once, so they pay as soon as each costs as much as one of this order.
   integer, parameter, public :: side_by_side_order = 96

   !> Up to this order the Hessenberg-triangular reduction is faster without panels.
   integer, parameter, public :: unblocked_hessenberg_order = 80
   !> From this order on, one matrix is reduced by blocks of reflections rather than by rotations.
   integer, parameter, public :: householder_order = 80
   !> Up to this order the factors are made triangular through their bases, even if those are not wanted.
   integer, parameter, public :: formed_basis_order = 48
   !> Columns per block of reflections. Up to this order a QR factorization is faster with half as many.
   integer, parameter, public :: reflector_block = 48, narrow_block_order = 600
   !> Shifts are refined from this order times the number of factors on. Below it, that costs more than it saves.
   integer, parameter, public :: refined_shifts_size = 40
   !> Early deflation is repeated without a sweep if it removes this percentage of its window.
   integer, parameter, public :: skip_sweep_percent = 33

   !> Vectors along the period beat matrix products from this period on, up to this order.
   integer, parameter, public :: long_period = 48, long_period_order = 128
   !> An unknown is tall if one side is this long, and this many times the other. Then the shifted Hessenberg solves,
   !> one for each index of the short side, cost less than the Schur iteration that they replace.
   integer, parameter, public :: tall_order = 64, tall_ratio = 12
   !> Between these orders, doubling solves a Stein equation sooner than a Schur form does.
   integer, parameter, public :: doubling_orders(2) = [4, 500]
   !> Up to this many entries, the unknowns of a batch are fastest found from their Kronecker matrices.
   integer, parameter, public :: small_entries = 36

contains

   !> A block size of `tuning`, or the tuned one if that is 0.
   pure integer function chosen(given, tuned)
      integer, intent(in) :: given, tuned
      chosen = tuned
      if (given > 0) chosen = given
   end function chosen

   !> The operations of a product or a factorization of order n, with an allowance for the cost of a call.
   pure real(dp) function cubic_work(n)
      integer, intent(in) :: n
      cubic_work = 2*real(n + 8, dp)**3
   end function cubic_work

   !> Threads that wait for each other at every panel or window pay from this order on. Below it they gain little on an
   !> idle machine, and lose much on a busy one. Several `factors` make more work between two meetings.
   pure integer function least_team_order(factors)
      integer, intent(in) :: factors
      least_team_order = merge(160, 384, factors >= 4)
   end function least_team_order

   !> The largest block for unblocked sweeps, in a product of `count` factors of order n. There the two paths cost
   !> the same.
   pure integer function unblocked_qz_order(n, count, is_complex) result(order)
      integer, intent(in) :: n, count
      logical, intent(in) :: is_complex
      integer, parameter :: one_real = 220, one_complex = 140, several_real = 112, several_complex = 76
      integer, parameter :: many_factors = 16, long_base = 80, per_factor = 3, max_factors = 80
      integer, parameter :: within_large = 32, within_large_matrix = 96

      if (count >= many_factors) then   ! a long product is graded, and needs few sweeps
         order = long_base + per_factor*min(count, max_factors)
      else if (count == 1) then
         order = merge(one_complex, one_real, is_complex)
      else
         order = merge(several_complex, several_real, is_complex)
      end if
      ! In a large product each rotation has far to go.
      if (n > order) order = merge(within_large_matrix, within_large, count == 1)
   end function unblocked_qz_order

   !> The window of early deflation. Its own cost is cubic, so it grows ever more slowly. Many factors make a graded
   !> product, which converges within a smaller window. Without bases a sweep is cheap, and less worth saving.
   pure integer function deflation_window_order(n, count, has_bases) result(order)
      integer, intent(in) :: n, count
      logical, intent(in) :: has_bases
      integer, parameter :: many_factors = 8
      order = min(8 + n/16, 32 + n/32, 96)
      if (count >= many_factors) order = min(order, 20 + n/40)
      if (count > 1 .and. .not. has_bases) order = min(order, 16 + n/40)
   end function deflation_window_order

end module starsylv_tuning
