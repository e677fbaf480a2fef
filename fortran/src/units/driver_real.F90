#include "real.h"
#include "driver.h"

module starsylv_driver_real
   use starsylv_conjugate_pair, only:
   use starsylv_support, only:
   use starsylv_verdict, only:
   use starsylv_record, only:
   use starsylv_decision, only:
   use starsylv_baseline_real, only:
#ifdef STARSYLV_X86_KERNELS
   use starsylv_avx2_real, only:
   use starsylv_avx512_real, only:
#endif
#include "driver_exports.h"
   implicit none (type, external)
   public
end module starsylv_driver_real
