#include "real.h"
#include "../triangular/system.inc"

!> Build tools do not see into included files: this module tells them what the unit needs.
module starsylv_types_real
   use starsylv_tuning, only:
   implicit none (type, external)
   private
end module starsylv_types_real
