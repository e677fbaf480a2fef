   use starsylv_table
