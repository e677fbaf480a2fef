!> Chooses, at run time, the copy of the engine that is compiled for this processor.
module starsylv_dispatch
   use, intrinsic :: iso_c_binding, only: c_int
   use starsylv_tuning, only: tuning, isa_avx2, isa_avx512
   use starsylv_engine, only: engine, fill_table
#ifdef STARSYLV_X86_ENGINES
   use starsylv_engine_avx2, only: fill_avx2 => fill_table
   use starsylv_engine_avx512, only: fill_avx512 => fill_table
#endif
   implicit none (type, external)
   private
   public :: engine, select_engine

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
         call fill_avx512(kernels)
      case (isa_avx2)
         call fill_avx2(kernels)
#endif
      case default
         call fill_table(kernels)
      end select
   end function select_engine

end module starsylv_dispatch
