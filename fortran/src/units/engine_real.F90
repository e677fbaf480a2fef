#define UNIT _baseline
#define UNIT_TEXT "_baseline"
#include "real.h"
#include "engine.h"

module starsylv_baseline_real
   use starsylv_scaled, only:
   use starsylv_threads, only:
   use starsylv_types_real, only:
#include "engine_exports.h"
   implicit none (type, external)
   public
end module starsylv_baseline_real
