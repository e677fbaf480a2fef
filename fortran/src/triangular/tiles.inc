!> What the recursive back substitution hands to its leaves.
module starsylv_tiles
   use, intrinsic :: iso_c_binding, only: c_bool
   use starsylv_base, only: dp
   implicit none (type, external)
   private
   public :: tile, leaf_workspace

   !> The most columns of diagonal blocks in a leaf.
   integer, parameter, public :: max_leaf = 32

   !> The entries (top:bottom, left:right) of every X_k, with their panels w(:, :, 1, k) = X_k B_k and
   !> w(:, :, 2, k) = X_{k+1} D_k, indexed like X.
   !>
   !> Before the tile is solved, X holds E less the contribution of the rows below, and the panels hold the
   !> contribution of the columns to the right. Afterwards X holds the solution and the panels are complete.
   type :: tile
      integer :: top, bottom, left, right
      type(scalar), pointer, contiguous :: w(:, :, :, :)
   end type tile

   type :: leaf_workspace
      integer :: width = 0   !< the most columns of blocks in a leaf with 2 x 2 blocks
      type(scalar), allocatable :: packed(:), cycles(:)
      logical(c_bool), allocatable :: coupled(:)
      real(dp), allocatable :: scales(:, :)   !< for grade_cycles, with its workspace
      !> Packed diagonal blocks, kept for later leaves: keys(:, slot, side) is the first and last index of one.
      type(scalar), allocatable :: coefficients(:)
      integer, allocatable :: keys(:, :, :)
   end type leaf_workspace

end module starsylv_tiles
