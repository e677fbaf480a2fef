   use starsylv_hessenberg, only: reduce_to_hessenberg
   use starsylv_qz, only: periodic_qz
   use starsylv_reorder, only: reorder_form
   use starsylv_substitution, only: back_substitute
