#define UNIT _baseline
#define UNIT_TEXT "_baseline"
#include "complex.h"
#include "arithmetic.h"

module starsylv_baseline_complex
   use starsylv_support, only:
   use starsylv_types_complex, only:
   use starsylv_table, only: kernel_table, fill_table
   implicit none (type, external)
   public
end module starsylv_baseline_complex
