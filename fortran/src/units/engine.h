/* The modules that do the arithmetic. They are compiled once for each instruction set. */

/* The block of a matrix product that fits the vector registers. */
#ifndef TILE_HEIGHT
#define TILE_HEIGHT 4
#define TILE_WIDTH 6
#endif

#include "../support/scalar.inc"
#include "../support/lapack.inc"
#include "../support/cyclic.inc"
#include "../schur/eigenvalues.inc"
#include "../schur/rotations.inc"
#include "../schur/updates.inc"
#include "../schur/hessenberg.inc"
#include "../schur/sweeps.inc"
#include "../schur/reorder.inc"
#include "../schur/deflation.inc"
#include "../schur/qz.inc"
#include "../triangular/tiles.inc"
#include "../triangular/leaf.inc"
#include "../triangular/block_leaf.inc"
#include "../triangular/long_period.inc"
#include "../triangular/substitution.inc"
