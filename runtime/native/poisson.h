/* Poisson draws: inversion for a mean below 10, and otherwise the transformed rejection of
 * Hörmann (1993), doi:10.1016/0167-6687(93)90997-4. Each takes exactly two uniforms from its
 * stream. A lane that needs more hashes them from those two. */
#ifndef NETC_POISSON_H
#define NETC_POISSON_H

#include "ziggurat.h"

NETC_INLINE vd v_small_poisson(vd mean, vd uniform) {
  vd x = mean * (-1.0 / 128), term = v_all(1); /* exp(-mean) is exp(x) squared seven times. */
  for (int k = 9; k > 0; k--) term = 1 + term * x * (1.0 / k);
  for (int k = 0; k < 7; k++) term *= term;
  vd count = v_all(0), below = term;
  for (int k = 1; k < 64; k++) {
    vm beyond = v_and(v_lt(below, uniform), v_lt(v_all(1e-17), term));
    if (!v_bits(beyond)) break;
    count = v_add_if(beyond, count, v_all(1));
    term *= mean * (1.0 / k), below += term;
  }
  return count;
}

/* In a form that does not cancel, however large the mean. */
NETC_INLINE double netc_log_poisson(double k, double mean) {
  if (k < 16) {
    double ratio = 1;
    for (int i = 1; i <= k; i++) ratio *= mean / i;
    return log(ratio) - mean;
  }
  double r = 1 / k, stirling = r * (1.0 / 12 - r * r * (1.0 / 360 - r * r * (1.0 / 1260 - r * r / 1680)));
  return (k - mean) - k * log1p((k - mean) / mean) - log(6.283185307179586 * k) / 2 - stirling;
}

NETC_OUTLINE double netc_settle_poisson(double mean, double b, double u, double v) {
  double a = 0.02483 * b - 0.059, hat = 1.1239 + 1.1328 / (b - 3.4);
  uint64_t counter = netc_mix(((vu)v_all(u))[0]) ^ ((vu)v_all(v))[0];
  for (;;) {
    double edge = 0.5 - fabs(u - 0.5), k = floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43);
    if (k >= 0 && (edge >= 0.013 || v <= edge) &&
        log(v * hat / (a / (edge * edge) + b)) <= netc_log_poisson(k, mean))
      return k;
    u = netc_to_uniform(netc_mix(counter += NETC_GOLDEN));
    v = netc_to_uniform(netc_mix(counter += NETC_GOLDEN));
  }
}

/* A mean that is no number gives 0. One too large to count is handed on, for the driver to refuse. */
NETC_INLINE vd v_poisson(vd mean, vd u, vd v) {
  vm small = v_and(v_lt(v_all(0), mean), v_lt(mean, v_all(10)));
  vm huge = v_le(v_all(0x1p54), mean), large = v_and(v_le(v_all(10), mean), v_not(huge));
  vd count = v_select(huge, mean, v_all(0));
  if (v_bits(small)) count += v_small_poisson(v_select(small, mean, v_all(0)), u);
  if (!v_bits(large)) return count;
  vd b = 0.931 + 2.53 * v_sqrt(mean), a = 0.02483 * b - 0.059, edge = 0.5 - v_abs(u - 0.5);
  count = v_select(large, v_floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43), count);
  vm sure = v_and(v_le(v_all(0.07), edge), v_le(v_all(3.6224), (0.9277 - v) * (b - 2)));
  for (uint32_t lanes = v_bits(v_and(large, v_not(sure))); lanes; lanes &= lanes - 1) {
    int lane = __builtin_ctz(lanes);
    count[lane] = netc_settle_poisson(mean[lane], b[lane], u[lane], v[lane]);
  }
  return count;
}

/* Replaces n means by draws. */
NETC_OUTLINE void netc_poisson(vd *slots, const vd *uniforms, int n) {
  for (; n > 0; n--, slots += NETC_GROUPS, uniforms += 2 * NETC_GROUPS)
    *slots = v_poisson(*slots, uniforms[0], uniforms[NETC_GROUPS]);
}

#endif
