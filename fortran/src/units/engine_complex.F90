#define UNIT _baseline
#define UNIT_TEXT "_baseline"
#include "complex.h"
#include "engine.h"

module starsylv_baseline_complex
   use starsylv_scaled, only:
   use starsylv_threads, only:
   use starsylv_types_complex, only:
#include "engine_exports.h"
   implicit none (type, external)
   public
end module starsylv_baseline_complex
