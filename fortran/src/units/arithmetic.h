/* The modules that do the arithmetic. They are compiled once for each instruction set. */

#include "registers.h"
#include "leaves.h"
#define starsylv_scalar PER_UNIT(ssv_scalar)
#include "../support/scalar.inc"
#define starsylv_lapack PER_UNIT(ssv_lapack)
#include "../support/lapack.inc"
#define starsylv_sparse_products PER_UNIT(ssv_sparse_products)
#include "../kernels/sparse_products.inc"
#define starsylv_products PER_UNIT(ssv_products)
#include "../kernels/products.inc"
#define starsylv_extended PER_UNIT(ssv_extended)
#include "../kernels/extended.inc"
#define starsylv_lu PER_UNIT(ssv_lu)
#include "../kernels/lu.inc"
#define starsylv_rotations PER_UNIT(ssv_rotations)
#include "../kernels/rotations.inc"
#define starsylv_wavefront PER_UNIT(ssv_wavefront)
#include "../kernels/wavefront.inc"
#define starsylv_two_sided PER_UNIT(ssv_two_sided)
#include "../kernels/two_sided.inc"
#define starsylv_cyclic PER_UNIT(ssv_cyclic)
#include "../triangular/cyclic.inc"
#define starsylv_block_cyclic PER_UNIT(ssv_block_cyclic)
#include "../triangular/block_cyclic.inc"
#define starsylv_small_systems PER_UNIT(ssv_small_systems)
#include "../kernels/small_systems.inc"
#define starsylv_eigenvalues PER_UNIT(ssv_eigenvalues)
#include "../schur/eigenvalues.inc"
#define starsylv_updates PER_UNIT(ssv_updates)
#include "../schur/updates.inc"
#define starsylv_householder PER_UNIT(ssv_householder)
#include "../schur/householder.inc"
#define starsylv_triangles PER_UNIT(ssv_triangles)
#include "../schur/triangles.inc"
#define starsylv_hessenberg PER_UNIT(ssv_hessenberg)
#include "../schur/hessenberg.inc"
#define starsylv_shifts PER_UNIT(ssv_shifts)
#include "../schur/shifts.inc"
#define starsylv_sweeps PER_UNIT(ssv_sweeps)
#include "../schur/sweeps.inc"
#define starsylv_matrix_sweep PER_UNIT(ssv_matrix_sweep)
#include "../schur/matrix_sweep.inc"
#define starsylv_multishift PER_UNIT(ssv_multishift)
#include "../schur/multishift.inc"
#define starsylv_swaps PER_UNIT(ssv_swaps)
#include "../schur/swaps.inc"
#define starsylv_reorder PER_UNIT(ssv_reorder)
#include "../schur/reorder.inc"
#define starsylv_deflation PER_UNIT(ssv_deflation)
#include "../schur/deflation.inc"
#define starsylv_qz PER_UNIT(ssv_qz)
#include "../schur/qz.inc"
#define starsylv_tiles PER_UNIT(ssv_tiles)
#include "../triangular/tiles.inc"
#define starsylv_leaf PER_UNIT(ssv_leaf)
#include "../triangular/leaf.inc"
#define starsylv_block_leaf PER_UNIT(ssv_block_leaf)
#include "../triangular/block_leaf.inc"
#define starsylv_long_period PER_UNIT(ssv_long_period)
#include "../triangular/long_period.inc"
#define starsylv_diagonal PER_UNIT(ssv_diagonal)
#include "../triangular/diagonal.inc"
#define starsylv_substitution PER_UNIT(ssv_substitution)
#include "../triangular/substitution.inc"
#define starsylv_shifted_hessenberg PER_UNIT(ssv_shifted_hessenberg)
#include "../triangular/shifted_hessenberg.inc"
#define starsylv_table PER_UNIT(ssv_table)
#include "../kernels/table.inc"
