!> What the Riccati solver is asked, and what it reports beside its status.
module starsylv_riccati_finding
   use starsylv_base, only: dp, eps
   use starsylv_scaled, only: scaled
   implicit none (type, external)
   private
   public :: riccati_options, riccati_finding

   !> The causes of a status other than success. The first is that of an ill-conditioned solution.
   integer, parameter, public :: rounding_errors = 0, pole_on_boundary = 1
   !> Those of status_unstable. `no_start_found` means that the plant is unstabilizable or beyond our methods.
   integer, parameter, public :: unreachable_mode = 2, eigenvalue_on_boundary = 3, singular_weight = 4
   integer, parameter, public :: no_start_found = 5
   !> Those of status_invalid_argument.
   integer, parameter, public :: not_finite = 6, q_not_hermitian = 7, r_not_hermitian = 8
   integer, parameter, public :: e_singular = 9, r_singular = 10

   type :: riccati_options
      logical :: discrete = .true., balanced = .true.
      real(dp) :: rounding = eps   !< of the type in which Q and R were formed
   end type riccati_options

   type :: riccati_finding
      integer :: cause = rounding_errors
      integer :: step = 0       !< of the period, where an argument is invalid
      real(dp) :: error = 0     !< a bound on the relative error of each X_k
      type(scaled) :: value     !< the pole, mode or eigenvalue that the cause names
   end type riccati_finding

end module starsylv_riccati_finding
