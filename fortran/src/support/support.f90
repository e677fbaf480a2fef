!> Stands for all of this folder's modules in the build. A unit uses it, and so is compiled again if one of their
!> interfaces changes.
module starsylv_support
   ! allow(use-all)
   use starsylv_base
   ! allow(use-all)
   use starsylv_scaled
   ! allow(use-all)
   use starsylv_observer
   ! allow(use-all)
   use starsylv_tuning
   ! allow(use-all)
   use starsylv_threads
   ! allow(use-all)
   use starsylv_context
   implicit none (type, external)
   public
end module starsylv_support
