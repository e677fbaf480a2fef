#include "real.h"
#include "driver.h"

module starsylv_driver_real
   use starsylv_threads, only:
   use starsylv_reports, only:
   use starsylv_baseline_real, only:
#include "driver_exports.h"
   implicit none (type, external)
   public
end module starsylv_driver_real
