#include "complex.h"
#include "../triangular/system.inc"

!> Build tools do not see into included files: this module tells them what the unit needs.
module starsylv_types_complex
   use starsylv_support, only:
   use starsylv_system, only: triangular_system, has_long_period, couples, diagonal_entry, allocate_system
   implicit none (type, external)
   public
end module starsylv_types_complex
