#define UNIT _avx512
#define UNIT_TEXT "_avx512"
#include "../src/units/real.h"
#include "../src/units/engine.h"

module starsylv_avx512_real
   use starsylv_scaled, only:
   use starsylv_threads, only:
   use starsylv_types_real, only:
#include "../src/units/engine_exports.h"
   implicit none (type, external)
   public
end module starsylv_avx512_real
