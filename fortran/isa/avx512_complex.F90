#define UNIT _avx512
#define WIDER_THAN_BASELINE
#define UNIT_TEXT "_avx512"
#include "../src/units/complex.h"
#include "../src/units/arithmetic.h"

module starsylv_avx512_complex
   use starsylv_support, only:
   use starsylv_types_complex, only:
   use starsylv_baseline_complex, only:
   use starsylv_table, only: fill_table
   implicit none (type, external)
   public
end module starsylv_avx512_complex
