/* Each .inc file is a module in type(scalar). A unit compiles it under a name that ends in the field and in
   UNIT, so that the copies do not clash. The triangular system is shared by all units of a field. */
#define SAME(x) x
#define PER_FIELD(x) SAME(x)FIELD
#define PER_UNIT(x) SAME(PER_FIELD(x))UNIT

#define starsylv_system PER_FIELD(starsylv_view)
#define starsylv_own_driver PER_FIELD(starsylv_driver)
#define starsylv_kernels_baseline PER_FIELD(starsylv_baseline)
#define starsylv_kernels_avx2 PER_FIELD(starsylv_avx2)
#define starsylv_kernels_avx512 PER_FIELD(starsylv_avx512)
