#define UNIT _avx512
#define WIDER_THAN_BASELINE
#define UNIT_TEXT "_avx512"
#include "../src/units/real.h"
#include "../src/units/arithmetic.h"

module starsylv_avx512_real
   use starsylv_support, only:
   use starsylv_types_real, only:
   use starsylv_baseline_real, only:
   use starsylv_table, only: fill_table
   implicit none (type, external)
   public
end module starsylv_avx512_real
