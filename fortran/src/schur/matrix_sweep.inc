!> The double-shift sweep of a single Hessenberg matrix (Francis). With no triangular factor to pass through, a step of
!> the bulge can be one reflection, which takes five multiplications where two rotations take eight.
module starsylv_matrix_sweep
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use starsylv_base, only: dp, power_of_two
   use starsylv_scalar, only: conj, abs1, abs2, divided, quotient, zero, one
   implicit none (type, external)
   private
   public :: matrix_sweep

   !> The steps whose reflections are applied together, away from the diagonal.
   integer, parameter :: stride = 8
   integer, parameter :: strip = VECTOR_LENGTH/REALS_PER_SCALAR

   !> G = I - (1, u2, u3)^T (t1, t2, t3). Columns are multiplied by G and rows by G^H.
   type, bind(c) :: reflection
      type(scalar) :: u2, u3, t1, t2, t3
   end type reflection

   interface   ! to reflections.c
      !> So many steps on the first steps + 2 columns of a, in `length` rows; or if `across`, on those rows, in whole
      !> strips of columns. If the bulge `leaves`, one more reflection acts on the last two.
      pure subroutine reflect_lines(across, length, steps, leaves, q, a, lda) &
         bind(c, name="ssv_reflect_lines"//FIELD_TEXT//UNIT_TEXT)
         import :: c_bool, c_int, dp, reflection
         implicit none (type, external)
         logical(c_bool), value, intent(in) :: across, leaves
         integer(c_int), value, intent(in) :: length, steps, lda
         type(reflection), intent(in) :: q(*)
         type(scalar), intent(inout) :: a(lda, *)
      end subroutine reflect_lines
   end interface

contains

   !> One sweep over the block ilo..ihi, whose first transformation maps `column` to a multiple of e_1. Within a stride,
   !> only a window on the diagonal is kept up.
   pure subroutine matrix_sweep(n, nz, h, z, ilo, ihi, column)
      integer, value, intent(in) :: n, nz, ilo, ihi
      type(scalar), intent(inout) :: h(n, n), z(nz, n)
      type(scalar), intent(in) :: column(3)
      type(reflection) :: made(0:stride), q
      type(scalar) :: v1, v2, v3, beta
      logical(c_bool) :: leaves
      integer :: first, steps, right, p, i

      v1 = column(1)
      v2 = column(2)
      v3 = column(3)
      do first = ilo, max(ilo, ihi - 2), stride
         steps = min(stride, ihi - 1 - first)
         leaves = first + steps == ihi - 1
         right = n - strip*((n - first - steps - 1)/strip)
         do p = first, first + steps - 1
            call make_reflection(v1, v2, v3, q, beta)
            made(p - first) = q
            if (p > ilo) h(p:p + 2, p - 1) = [beta, zero, zero]
            do i = 0, 2
               call reflect_rows(q, h(p, p + i), h(p + 1, p + i), h(p + 2, p + i))
            end do
            ! What the next step waits for comes first. Vector loads would wait for the scalar stores.
            do i = 1, 2
               call reflect_columns(q, h(p + i, p), h(p + i, p + 1), h(p + i, p + 2))
            end do
            v1 = h(p + 1, p)
            v2 = h(p + 2, p)
            v3 = zero
            if (p + 3 <= ihi) then
               v3 = -h(p + 3, p + 2)*q%u3*q%t1
               h(p + 3, p + 1) = -h(p + 3, p + 2)*q%u3*q%t2
               h(p + 3, p + 2) = h(p + 3, p + 2) - h(p + 3, p + 2)*q%u3*q%t3
            end if
            !GCC$ novector
            do i = p + 3, right
               call reflect_rows(q, h(p, i), h(p + 1, i), h(p + 2, i))
            end do
            !GCC$ novector
            do i = first, p
               call reflect_columns(q, h(i, p), h(i, p + 1), h(i, p + 2))
            end do
         end do
         if (leaves) then
            call make_reflection(v1, v2, zero, made(steps), beta)
            if (ihi - 1 > ilo) h(ihi - 1:ihi, ihi - 2) = [beta, zero]
            do i = ihi - 1, right
               v3 = zero
               call reflect_rows(made(steps), h(ihi - 1, i), h(ihi, i), v3)
            end do
            !GCC$ novector
            do i = first, ihi
               v3 = zero
               call reflect_columns(made(steps), h(i, ihi - 1), h(i, ihi), v3)
            end do
         end if
         if (right < n) call reflect_lines(.true._c_bool, n - right, steps, leaves, made, h(first, right + 1), n)
         if (first > 1) call reflect_lines(.false._c_bool, first - 1, steps, leaves, made, h(1, first), n)
         call reflect_lines(.false._c_bool, nz, steps, leaves, made, z(1, first), nz)
      end do
   end subroutine matrix_sweep

   !> The reflection with G^H (f, g, h) = (beta, 0, 0).
   pure subroutine make_reflection(f, g, h, q, beta)
      type(scalar), intent(in) :: f, g, h
      type(reflection), intent(out) :: q
      type(scalar), intent(out) :: beta
      real(dp), parameter :: safe_square = 1.0e-280_dp
      type(scalar) :: v1, v2, v3, head, reciprocal
      real(dp) :: square, norm, drop

      q = reflection(zero, zero, zero, zero, zero)
      beta = f
      if (g == 0 .and. h == 0) return
      v1 = f
      v2 = g
      v3 = h
      square = abs2(v3) + abs2(v2) + abs2(v1)
      drop = 1
      if (square < safe_square .or. square > 1/safe_square) then
         drop = power_of_two(max(-1000, exponent(max(abs1(v1), abs1(v2), abs1(v3)))))
         v1 = divided(v1, drop)
         v2 = divided(v2, drop)
         v3 = divided(v3, drop)
         square = abs2(v3) + abs2(v2) + abs2(v1)
      end if
      norm = sign(sqrt(square), real(v1, dp))
      head = v1 + norm
      reciprocal = quotient(one, head)
      q%u2 = v2*reciprocal
      q%u3 = v3*reciprocal
      q%t1 = divided(head, norm)
      q%t2 = q%t1*conj(q%u2)
      q%t3 = q%t1*conj(q%u3)
      beta = -norm*drop
   end subroutine make_reflection

   !> (w, x, y) <- (w, x, y) G
   pure subroutine reflect_columns(q, w, x, y)
      type(reflection), intent(in) :: q
      type(scalar), intent(inout) :: w, x, y
      type(scalar) :: total
      total = w + q%u2*x + q%u3*y
      w = w - total*q%t1
      x = x - total*q%t2
      y = y - total*q%t3
   end subroutine reflect_columns

   !> (w; x; y) <- G^H (w; x; y)
   pure subroutine reflect_rows(q, w, x, y)
      type(reflection), intent(in) :: q
      type(scalar), intent(inout) :: w, x, y
      call reflect_columns(reflection(conj(q%u2), conj(q%u3), conj(q%t1), conj(q%t2), conj(q%t3)), w, x, y)
   end subroutine reflect_rows

end module starsylv_matrix_sweep
