/* Series of time. A table is its length n, its times, its values, and two trees of 2 n entries that
 * hold the least and the greatest value under each node. A slot holds its address, as a number. */
#ifndef NETC_SERIES_H
#define NETC_SERIES_H

#include "simd.h"

typedef struct { ptrdiff_t n; const double *times, *values; } netc_table;

NETC_INLINE netc_table netc_table_at(double address) {
  const double *at = (const double *)(uintptr_t)address;
  return (netc_table){(ptrdiff_t)at[0], at + 1, at + 1 + (ptrdiff_t)at[0]};
}

/* The last knot that is not after t, or else the first. On an even grid the first guess holds. */
NETC_INLINE ptrdiff_t netc_knot(netc_table s, double t) {
  ptrdiff_t low = 0, high = s.n - 1;
  if (!(t > s.times[0])) return 0;
  if (t >= s.times[high]) return high;
  ptrdiff_t guess = (ptrdiff_t)((t - s.times[0]) / (s.times[high] - s.times[0]) * (double)high);
  if (guess > 0 && s.times[guess - 1] <= t) low = guess - 1;
  if (guess + 2 < high && s.times[guess + 2] > t) high = guess + 2;
  while (high - low > 1) {
    ptrdiff_t middle = (low + high) / 2;
    *(s.times[middle] <= t ? &low : &high) = middle;
  }
  return low;
}

NETC_INLINE double netc_steps(double address, double t) {
  netc_table s = netc_table_at(address);
  return s.values[netc_knot(s, t)];
}

/* Level outside the table. It stays between its two knots, which the bounds rely on. */
NETC_INLINE double netc_linear(double address, double t) {
  netc_table s = netc_table_at(address);
  ptrdiff_t i = netc_knot(s, t);
  if (i == s.n - 1 || !(t > s.times[i])) return s.values[i];
  double a = s.values[i], b = s.values[i + 1];
  double value = a + (b - a) * ((t - s.times[i]) / (s.times[i + 1] - s.times[i]));
  return (a < b ? value < b : value > b) ? value : b;
}

/* Of sign times the values at the knots in (from, to]. Infinite if there is none. */
NETC_INLINE double netc_extreme(double address, double from, double to, double sign) {
  netc_table s = netc_table_at(address);
  const double *tree = s.values + (sign > 0 ? 3 : 1) * s.n;
  double most = -INFINITY;
  for (ptrdiff_t a = netc_knot(s, from) + 1 + s.n, b = netc_knot(s, to) + 1 + s.n; a < b;
       a = (a + 1) / 2, b /= 2) {
    if (a % 2 && sign * tree[a] > most) most = sign * tree[a];
    if (b % 2 && sign * tree[b - 1] > most) most = sign * tree[b - 1];
  }
  return sign * most;
}

NETC_OUTLINE vd v_extreme(vd address, vd from, vd to, double sign) {
  NETC_EACH_LANE(lane) from[lane] = netc_extreme(address[lane], from[lane], to[lane], sign);
  return from;
}

#endif
