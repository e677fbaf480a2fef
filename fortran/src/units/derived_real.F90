#include "real.h"
#include "derived.h"

module starsylv_derived_real
   use starsylv_support, only:
   use starsylv_verdict, only:
   use starsylv_reports, only:
   use starsylv_calls, only:
   use starsylv_riccati_finding, only:
   use starsylv_c_status, only:
   use starsylv_driver_real, only:
   use starsylv_eigenvectors, only:
#include "derived_exports.h"
   implicit none (type, external)
   public
end module starsylv_derived_real
