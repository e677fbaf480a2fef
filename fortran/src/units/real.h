#define scalar real(dp)
#define REALS_PER_SCALAR 1
#define FIELD _real
#define FIELD_TEXT "_real"
#define C_SUFFIX "_d"
#define xgemm dgemm
#include "names.h"
