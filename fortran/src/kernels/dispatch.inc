!> Chooses, at run time, the copy of the kernels that is compiled for this processor.
module starsylv_dispatch
   use, intrinsic :: iso_c_binding, only: c_int
   use starsylv_tuning, only: isa_avx2, isa_avx512
   use starsylv_context, only: call_context
   use starsylv_kernels_baseline, only: kernel_table, fill_table
#ifdef STARSYLV_X86_KERNELS
   use starsylv_kernels_avx2, only: fill_avx2 => fill_table
   use starsylv_kernels_avx512, only: fill_avx512 => fill_table
#endif
   implicit none (type, external)
   private
   public :: kernel_table, select_kernels

   interface
      integer(c_int) function processor_isa() bind(c, name="starsylv_processor_isa")
         import :: c_int
         implicit none (type, external)
      end function processor_isa
   end interface

contains

   type(kernel_table) function select_kernels(context) result(kernels)
      type(call_context), intent(in) :: context

      select case (min(context%blocks%isa, processor_isa()))
#ifdef STARSYLV_X86_KERNELS
      case (isa_avx512)
         call fill_avx512(kernels)
      case (isa_avx2)
         call fill_avx2(kernels)
#endif
      case default
         call fill_table(kernels)
      end select
   end function select_kernels

end module starsylv_dispatch
