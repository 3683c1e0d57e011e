/* Multiplies a vector by the principal square root of a covariance, in every lane at once.
 *
 * Cyclic Jacobi rotations need no pivoting, so lanes stay in step. A lane that has converged is
 * left exactly as it is, so its result does not depend on its neighbours. */
#ifndef NETC_PRINCIPAL_ROOT_H
#define NETC_PRINCIPAL_ROOT_H

#include "simd.h"

NETC_INLINE void v_rotate_pair(vd *p, vd *q, vd cosine, vd sine) {
  vd first = *p, second = *q;
  *p = cosine * first - sine * second, *q = sine * first + cosine * second;
}

/* The slots hold the n by n matrix, then the vector, then n (n + 1) more to work in.
 * The product replaces the vector. */
NETC_OUTLINE void netc_principal_root(vd *slots, int n) {
#define A(i, j) slots[((ptrdiff_t)(i) * n + (j)) * NETC_GROUPS]
#define VECTOR(i) A(n, i)
#define WEIGHT(i) A(n + 1, i)
#define BASIS(i, j) A(n + 2 + (i), j)
  vd trace = v_all(0);
  for (int i = 0; i < n; i++) {
    trace += A(i, i);
    for (int j = 0; j < n; j++) BASIS(i, j) = v_all(i == j);
  }
  for (int sweep = 0, rotated = 1; rotated && sweep < 50; sweep++) {
    rotated = 0;
    for (int p = 0; p < n; p++)
      for (int q = p + 1; q < n; q++) {
        vm large = v_lt(trace * 1e-17, v_abs(A(p, q)));
        if (!v_bits(large)) continue;
        rotated = 1;
        vd theta = (A(q, q) - A(p, p)) / (A(p, q) + A(p, q));
        vd size = 1 / (v_abs(theta) + v_sqrt(theta * theta + 1));
        vd tangent = v_select(large, v_select(v_lt(theta, v_all(0)), -size, size), v_all(0));
        vd cosine = 1 / v_sqrt(tangent * tangent + 1), sine = tangent * cosine;
        for (int k = 0; k < n; k++) v_rotate_pair(&A(k, p), &A(k, q), cosine, sine);
        for (int k = 0; k < n; k++) v_rotate_pair(&A(p, k), &A(q, k), cosine, sine);
        for (int k = 0; k < n; k++) v_rotate_pair(&BASIS(k, p), &BASIS(k, q), cosine, sine);
        A(p, q) = A(q, p) = v_select(large, v_all(0), A(p, q));
      }
  }
  for (int j = 0; j < n; j++) {
    vd along = v_all(0);
    for (int i = 0; i < n; i++) along += BASIS(i, j) * VECTOR(i);
    /* The root of a round-off error is not small, so such an eigenvalue counts as zero. */
    WEIGHT(j) = v_select(v_lt(trace * 1e-14, A(j, j)), v_sqrt(A(j, j)) * along, v_all(0));
  }
  for (int i = 0; i < n; i++) {
    VECTOR(i) = v_all(0);
    for (int j = 0; j < n; j++) VECTOR(i) += BASIS(i, j) * WEIGHT(j);
  }
#undef A
#undef VECTOR
#undef WEIGHT
#undef BASIS
}

#endif
