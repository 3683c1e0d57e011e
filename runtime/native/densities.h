/* The parts of log densities that would cancel or underflow if they were written out. */
#ifndef NETC_DENSITIES_H
#define NETC_DENSITIES_H

#include "simd.h"

extern double lgamma_r(double, int *); /* lgamma itself writes to a global. */

NETC_INLINE double netc_lgamma(double x) {
  int sign;
  return lgamma_r(x, &sign);
}

/* The logarithm of k (k + 1) ... (k + y - 1) / k^y. */
NETC_INLINE double netc_log_rising(double k, double y) {
  if (k < 1e4) return netc_lgamma(k + y) - netc_lgamma(k) - y * log(k);
  return k < INFINITY ? (k + y - 0.5) * log1p(y / k) - y - y / (12 * k * (k + y)) : 0;
}

NETC_INLINE double netc_log_normal_tail(double x) {
  if (x < 25) return log(erfc(x * 0.7071067811865476) / 2);
  double r = 1 / (x * x);
  return -x * x / 2 - log(x * 2.5066282746310002) + log1p(-r * (1 - r * (3 - r * (15 - r * 105))));
}

/* The logarithm of the standard normal's mass from a to b. */
NETC_INLINE double netc_log_between(double a, double b) {
  double near = a > -b ? a : -b, far = a > -b ? b : -a;
  if (near < 25) return log((erfc(near * 0.7071067811865476) - erfc(far * 0.7071067811865476)) / 2);
  double tail = netc_log_normal_tail(near);
  return tail > -INFINITY ? tail + log1p(-exp(netc_log_normal_tail(far) - tail)) : tail;
}

#endif
