!> Chooses, at run time, the copy of the engine that is compiled for this processor.
module starsylv_dispatch
   use, intrinsic :: iso_c_binding, only: c_int
   use starsylv_base, only: tuning, isa_avx2, isa_avx512
   use starsylv_engine, only: reduce_to_hessenberg, periodic_qz, reorder_form, back_substitute
#ifdef STARSYLV_X86_ENGINES
   use starsylv_engine_avx2, only: hessenberg_avx2 => reduce_to_hessenberg, qz_avx2 => periodic_qz, &
      reorder_avx2 => reorder_form, substitute_avx2 => back_substitute
   use starsylv_engine_avx512, only: hessenberg_avx512 => reduce_to_hessenberg, qz_avx512 => periodic_qz, &
      reorder_avx512 => reorder_form, substitute_avx512 => back_substitute
#endif
   implicit none (type, external)
   private
   public :: engine, select_engine

   type :: engine
      procedure(reduce_to_hessenberg), pointer, nopass :: hessenberg => null()
      procedure(periodic_qz), pointer, nopass :: qz => null()
      procedure(reorder_form), pointer, nopass :: reorder => null()
      procedure(back_substitute), pointer, nopass :: substitute => null()
   end type engine

   interface
      integer(c_int) function processor_isa() bind(c, name="starsylv_processor_isa")
         import :: c_int
         implicit none (type, external)
      end function processor_isa
   end interface

contains

   type(engine) function select_engine(options) result(kernels)
      type(tuning), intent(in) :: options

      select case (min(options%isa, processor_isa()))
#ifdef STARSYLV_X86_ENGINES
      case (isa_avx512)
         kernels = engine(hessenberg_avx512, qz_avx512, reorder_avx512, substitute_avx512)
      case (isa_avx2)
         kernels = engine(hessenberg_avx2, qz_avx2, reorder_avx2, substitute_avx2)
#endif
      case default
         kernels = engine(reduce_to_hessenberg, periodic_qz, reorder_form, back_substitute)
      end select
   end function select_engine

end module starsylv_dispatch
