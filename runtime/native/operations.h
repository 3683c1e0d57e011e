/* The operations that expressions are made of, and the interpreter for a tape of them. */
#ifndef NETC_OPERATIONS_H
#define NETC_OPERATIONS_H

#include "densities.h"
#include "draws.h"
#include "series.h"

NETC_INLINE double factorial(double n) { return tgamma(n + 1); }

/* The functions of compiler/model/functions.py, and log1p: those with vector code of their own, and those that
 * call C's one lane at a time. */
#define NETC_FUNCTIONS(X, OWN, C) \
  OWN(X, abs) OWN(X, sqrt) OWN(X, floor) OWN(X, ceil) \
  C(X, exp) C(X, log) C(X, log10) C(X, factorial) \
  C(X, sin) C(X, cos) C(X, tan) C(X, asin) C(X, acos) C(X, atan) \
  C(X, sinh) C(X, cosh) C(X, tanh) C(X, asinh) C(X, acosh) C(X, atanh) \
  C(X, erf) OWN(X, lgamma) C(X, log1p)

#define NETC_SKIP(X, name)
#define NETC_DEFINE(X, name) NETC_LANEWISE(v_##name, name)
#define NETC_CALL(X, name) X(name, v_##name(a))
NETC_FUNCTIONS(, NETC_SKIP, NETC_DEFINE)

/* Lanes often hold the same arguments, such as the time or an observation, and share one call. */
#define NETC_SHARING(name, call) \
  NETC_OUTLINE vd name(vd a, vd b) { \
    vd found = a; \
    NETC_EACH_LANE(i) found[i] = i && a[i] == a[i - 1] && b[i] == b[i - 1] ? found[i - 1] : call; \
    return found; \
  }
NETC_SHARING(v_linear, netc_linear(a[i], b[i]))
NETC_SHARING(v_steps, netc_steps(a[i], b[i]))
NETC_SHARING(v_log_rising, netc_log_rising(a[i], b[i]))
NETC_SHARING(v_log_between, netc_log_between(a[i], b[i]))
NETC_SHARING(v_shared_lgamma, netc_lgamma(a[i]))
NETC_INLINE vd v_lgamma(vd a) { return v_shared_lgamma(a, a); }
NETC_INLINE vd v_least(vd table, vd from, vd to) { return v_extreme(table, from, to, -1); }
NETC_INLINE vd v_most(vd table, vd from, vd to) { return v_extreme(table, from, to, 1); }

NETC_OUTLINE vd v_pow(vd a, vd b) {
  NETC_EACH_LANE(lane) a[lane] = pow(a[lane], b[lane]);
  return a;
}

/* On a tape, a truth is the number 0 or 1. */
#define NETC_OPERATIONS(X) \
  X(copy, a) X(add, a + b) X(sub, a - b) X(mul, a * b) X(div, a / b) X(neg, -a) \
  X(add_product, a + b * c) X(min, v_min(a, b)) X(max, v_max(a, b)) X(pow, v_pow(a, b)) \
  X(lt, v_number(v_lt(a, b))) X(le, v_number(v_le(a, b))) \
  X(eq, v_number(v_eq(a, b))) X(ne, v_number(v_ne(a, b))) X(isnan, v_number(v_isnan(a))) \
  X(and, v_number(v_and(v_truth(a), v_truth(b)))) X(or, v_number(v_or(v_truth(a), v_truth(b)))) \
  X(not, v_number(v_not(v_truth(a)))) \
  X(select, v_select(v_truth(a), b, c)) X(add_if, v_add_if(v_truth(a), b, c)) \
  NETC_FUNCTIONS(X, NETC_CALL, NETC_CALL) \
  X(linear, v_linear(a, b)) X(steps, v_steps(a, b)) X(least, v_least(a, b, c)) X(most, v_most(a, b, c)) \
  X(log_rising, v_log_rising(a, b)) X(log_between, v_log_between(a, b)) X(chance, v_chance(a)) \
  X(split, v_split(a, b)) X(normal, v_normal(a)) X(poisson, v_poisson(a, b)) \
  X(binomial, v_binomial(a, b, c)) X(gamma, v_gamma(a, b))

#define NETC_ENUMERATE(name, value) NETC_OP_##name,
enum { NETC_OPERATIONS(NETC_ENUMERATE) };
#define NETC_SPELL(name, value) #name " "
#define NETC_OPERATION_NAMES NETC_OPERATIONS(NETC_SPELL)

typedef struct { int32_t operation, result, a, b, c; } netc_instruction;
typedef struct { const netc_instruction *code; ptrdiff_t length; } netc_tape;

/* Slot s of the frame is the `count` vectors that start at frame[s * stride]. */
NETC_INLINE void netc_interpret(netc_tape tape, vd *frame, ptrdiff_t stride, ptrdiff_t count) {
  for (const netc_instruction *at = tape.code; at != tape.code + tape.length; at++) {
    vd *result = frame + at->result * stride;
    const vd *first = frame + at->a * stride, *second = frame + at->b * stride;
    const vd *third = frame + at->c * stride;
#define NETC_COMPUTE(value) \
  _Pragma("GCC unroll 2") for (ptrdiff_t i = 0; i < count; i++) { \
    __attribute__((unused)) vd a = first[i], b = second[i], c = third[i]; \
    result[i] = value; \
  }
#define NETC_CASE(name, value) case NETC_OP_##name: NETC_COMPUTE(value) break;
    /* Processors foresee plain branches far better than a table's, so the commonest come first.
     * The empty asm keeps the compiler from making a table of them again. */
#define NETC_COMMON(name, value) \
  if (operation == NETC_OP_##name) { \
    NETC_COMPUTE(value) \
    continue; \
  } \
  __asm__("" : "+r"(operation));
    int operation = at->operation;
    NETC_COMMON(mul, a * b)
    NETC_COMMON(add_product, a + b * c)
    NETC_COMMON(add, a + b)
    NETC_COMMON(sub, a - b)
    switch (operation) { NETC_OPERATIONS(NETC_CASE) }
  }
}

#endif
