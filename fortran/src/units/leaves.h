/* The layout of a leaf of the back substitution, for Fortran and C. */

/* The short systems that are solved at a time, one in each lane of a vector. It is also the order of a leaf. */
#define LEAF_LANES 8
/* A vector of 2 x 2 blocks, and the right-hand sides that a leaf solves together. */
#define LEAF_BLOCK (4*LEAF_LANES)
#define LEAF_SIDES 2
/* What stands in for a pivot that vanishes. */
#ifdef __GFORTRAN__
#define ZERO_PIVOT 1.0e-150_dp
#else
#define ZERO_PIVOT 1.0e-150
#endif
