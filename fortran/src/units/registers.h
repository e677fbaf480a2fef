/* The blocks that fit the vector registers, for Fortran and C. The build gives their length in doubles, and their
   number. */
#ifndef VECTOR_LENGTH
#define VECTOR_LENGTH 2
#define VECTOR_COUNT 16
#endif

/* The real rows and the columns of a matrix product, and the sequences of real and of complex rotations that move
   together in a wavefront. */
#define TILE_HEIGHT (3*VECTOR_LENGTH)
#if VECTOR_COUNT == 32
#define TILE_WIDTH 8
#define WAVE_DEPTH 8
#define COMPLEX_WAVE_DEPTH 4
#else
#define TILE_WIDTH 4
#define WAVE_DEPTH 4
#define COMPLEX_WAVE_DEPTH 3
#endif

/* The most columns that a wavefront covers. */
#define WAVE_WINDOW 96
