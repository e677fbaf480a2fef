!> The routines that a unit of arithmetic offers to the driver. The baseline's copy of this module defines the table.
module starsylv_table
   use starsylv_products, only: multiply, flip
   use starsylv_extended, only: extended_product, extended_add, extended_add_real, triple_add
   use starsylv_lu, only: factor_lu, divide_by_lu
   use starsylv_householder, only: factor_qr, factor_r, factor_hessenberg, expand_reflections
   use starsylv_triangles, only: triangularize, triangularize_alone
   use starsylv_hessenberg, only: reduce_to_hessenberg
   use starsylv_qz, only: periodic_qz
   use starsylv_reorder, only: reorder_form
   use starsylv_substitution, only: back_substitute
   use starsylv_shifted_hessenberg, only: solve_shifted
   use starsylv_small_systems, only: solve_small_systems
#ifdef WIDER_THAN_BASELINE
   use starsylv_kernels_baseline, only: kernel_table
#endif
   implicit none (type, external)
   private
   public :: kernel_table, fill_table

#ifndef WIDER_THAN_BASELINE
   type :: kernel_table
      procedure(multiply), pointer, nopass :: multiply
      procedure(flip), pointer, nopass :: flip
      procedure(extended_product), pointer, nopass :: extended_product
      procedure(extended_add), pointer, nopass :: extended_add
      procedure(extended_add_real), pointer, nopass :: extended_add_real
      procedure(triple_add), pointer, nopass :: triple_add
      procedure(factor_qr), pointer, nopass :: factor_qr
      procedure(factor_r), pointer, nopass :: factor_r
      procedure(factor_hessenberg), pointer, nopass :: factor_hessenberg
      procedure(expand_reflections), pointer, nopass :: expand_reflections
      procedure(triangularize), pointer, nopass :: triangularize
      procedure(triangularize_alone), pointer, nopass :: triangularize_alone
      procedure(reduce_to_hessenberg), pointer, nopass :: hessenberg
      procedure(periodic_qz), pointer, nopass :: qz
      procedure(reorder_form), pointer, nopass :: reorder
      procedure(back_substitute), pointer, nopass :: substitute
      procedure(solve_shifted), pointer, nopass :: solve_shifted
      procedure(solve_small_systems), pointer, nopass :: solve_small_systems
      procedure(factor_lu), pointer, nopass :: factor_lu
      procedure(divide_by_lu), pointer, nopass :: divide_by_lu
   end type kernel_table
#endif

contains

   subroutine fill_table(kernels)
      type(kernel_table), intent(out) :: kernels
      kernels = kernel_table(multiply, flip, extended_product, extended_add, extended_add_real, triple_add, factor_qr, &
                             factor_r, factor_hessenberg, expand_reflections, triangularize, triangularize_alone, &
                             reduce_to_hessenberg, periodic_qz, reorder_form, back_substitute, solve_shifted, &
                             solve_small_systems, factor_lu, divide_by_lu)
   end subroutine fill_table

end module starsylv_table
