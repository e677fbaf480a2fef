#define scalar complex(dp)
#define REALS_PER_SCALAR 2
#define FIELD _complex
#define FIELD_TEXT "_complex"
#define C_SUFFIX "_z"
#define xgemm zgemm
#include "names.h"
