/* Exact binomial, Poisson and gamma draws in lanes. Each is a function of one uniform, so a lane's
 * stream advances alike whatever its neighbours draw. A draw whose arguments are impossible is NaN.
 *
 * A count is the inverse of its distribution function. For a small mean the terms are added up. For
 * a larger one an expansion in the normal quantile gives it, unless that falls within its error of
 * a whole number: Giles (2016), doi:10.1145/2699466. */
#ifndef NETC_DRAWS_H
#define NETC_DRAWS_H

#include "random.h"

#define NETC_SMALL_MEAN 6

NETC_INLINE vm v_between(double low, vd x, double high) {
  return v_and(v_le(v_all(low), x), v_le(x, v_all(high)));
}

/* Another uniform, independent of u and of those for other whole numbers k. */
NETC_INLINE vd v_split(vd u, vd k) {
  vu z = (vu)u + (vu)(k + 0x1p52) * NETC_GOLDEN;
  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
  z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
  return v_to_uniform(z ^ (z >> 31));
}

/* exp(-x) is scale * (1 + rest), for x from 0. Beyond 700 it stays at its value there. */
NETC_INLINE vd v_exp_parts(vd x, vd *scale) {
  x = v_select(v_lt(v_all(700), x), v_all(700), x);
  vd shifted = 0x1.8p52 - x * 1.4426950408889634, k = shifted - 0x1.8p52;
  vd r = (-x - k * 0.6931471803691238) - k * 1.9082149292705877e-10, r2 = r * r, r4 = r2 * r2;
  *scale = (vd)(((vu)shifted << 52) + NETC_ONE);
  vd low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
  vd middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
  vd high = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
  return r + r2 * (low + r4 * (middle + r4 * high));
}

NETC_INLINE vd v_exp_minus(vd x) {
  vd scale, rest = v_exp_parts(x, &scale);
  return scale + scale * rest;
}

/* 1 - exp(-x): the chance to leave under the hazard x. */
NETC_INLINE vd v_chance(vd x) {
  vd scale, rest = v_exp_parts(x, &scale);
  return (1 - scale) - scale * rest;
}

NETC_OUTLINE double netc_normal_tail(double u) {
  double tail = u < 0.5 ? u : 1 - u, t = sqrt(-2 * log(tail)), x = t - (log(t) + 0.92) / t;
  for (int i = 0; i < 3; i++) { /* Newton's method on the logarithm. */
    double found = erfc(x * 0.7071067811865476) / 2;
    x += log(found / tail) * found * 2.5066282746310002 * exp(x * x / 2);
  }
  return u < 0.5 ? -x : x;
}

/* The normal quantile. The polynomial is a Chebyshev fit whose own error is below 1e-16. */
NETC_INLINE vd v_normal(vd u) {
  vd z = v_minus_log(4 * u * (1 - u)), s = z - 3.125, s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
#define FOUR(a, b, c, d) (((a) + (b) * s) + ((c) + (d) * s) * s2)
  vd low = FOUR(2.338620710026593, 0.3396349587011389, -0.008532899177268757, -0.001047511569485382) +
           FOUR(0.0002640820495474566, -1.9632852864329775e-05, -1.931065040514895e-06, 5.988894869140176e-07) * s4;
  vd middle = FOUR(-4.111172885960201e-08, -5.816180709117321e-09, 1.4866469703719082e-09, -7.65695838611443e-11) +
              FOUR(-1.8352087508984784e-11, 3.720065404608353e-12, -1.148115059715793e-13, -5.6586046712459645e-14) * s4;
  vd high = FOUR(9.328729249848027e-15, -5.69675689717853e-17, -1.8408716141787847e-16, 2.2025414916964945e-17) +
            FOUR(1.626377065902945e-18, -4.949188055590375e-19, -1.5747038487797289e-21, 4.583048198098026e-21) * s4;
#undef FOUR
  vd w = (2 * u - 1) * (low + s8 * (middle + s8 * high));
  for (uint32_t lanes = v_bits(v_lt(v_all(6.25), z)); lanes; lanes &= lanes - 1)
    w[__builtin_ctz(lanes)] = netc_normal_tail(u[__builtin_ctz(lanes)]);
  return w;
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

/* The exact quantile, from a guess k. With p = 0 the law is Poisson's. It sums the nearer tail. */
NETC_OUTLINE double netc_settle_count(double n, double p, double mean, double u, double k) {
  double a = mean / (1 - p), b = p / (1 - p), last = p ? n : INFINITY;
#define UP(j) ((a - b * (j)) / ((j) + 1)) /* The chance of j + 1 over that of j. */
  k = k < 0 ? 0 : k > last ? last : k;
  double own = netc_log_poisson(k, mean), sum = 0, term;
  own = exp(p ? own + netc_log_poisson(n - k, n - mean) - netc_log_poisson(n, n) : own);
  if (u < 0.5) {
    term = own;
    for (double j = k; j > 0 && term > 1e-18 * sum; j--) sum += term /= UP(j - 1);
    for (; k > 0 && sum >= u; k--) sum -= own /= UP(k - 1);
    for (; k < last && sum + own < u; k++) sum += own, own *= UP(k);
  } else {
    term = own;
    for (double j = k; j < last && term > 1e-18 * sum; j++) sum += term *= UP(j);
    for (; k < last && sum > 1 - u && own > 0; k++) sum -= own *= UP(k);
    for (; k > 0 && sum + own <= 1 - u; k--) sum += own, own /= UP(k - 1);
  }
#undef UP
  return k;
}

/* For p up to 1/2, and a mean of n p from 0. With `is_poisson`, n and p are 0. */
NETC_INLINE vd v_count(vd n, vd p, vd mean, vd u, int is_poisson) {
  vm large = v_le(v_all(NETC_SMALL_MEAN), mean);
  vm small = v_and(v_not(large), v_lt(1 - mean, u)); /* 0 has at least the chance 1 - mean. */
  vd count = v_all(0), q = 1 - p;
  if (v_bits(small)) {
    vd inverse = 1 / q, a = mean * inverse, b = p * inverse;
    /* The second term puts back what rounding took from q. */
    vd depth = mean;
    if (!is_poisson) depth = n * (v_minus_log(q) + (p - (1 - q)) * inverse);
    vd term = v_exp_minus(depth), rest = u - term;
    for (int k = 1; k < 64; k++) {
      small = v_and(small, v_and(v_lt(v_all(0), rest), v_lt(v_all(1e-17), term)));
      if (!v_bits(small)) break;
      count = v_add_if(small, count, v_all(1));
      term *= a * (1.0 / k), rest -= term, a -= b;
    }
    if (!is_poisson) count = v_select(v_lt(n, count), n, count);
  }
  if (!v_bits(large)) return count;
  vd w = v_normal(u), w2 = w * w, pq = p * q, sd = v_sqrt(mean * q), r = 1 / sd;
  vd second = ((14 * pq - 2) - (1 + 2 * pq) * w2) * w * (1.0 / 72);
  vd third = (p - q) * (2 + pq) * (16 - w2 * (7 + 3 * w2)) * (1.0 / 1620);
  vd x = mean + (sd * w + ((2 + 2 * p + (q - p) * w2) * (1.0 / 6) + r * (second + r * third)));
  /* Twice the largest error that there is where this trusts it. */
  vd error = (0.03 + 0.0075 * w2 * w2 * v_abs(w)) * (r * r * r), k = v_floor(x);
  vm is_trusted = v_or(v_lt(w2, v_all(11)), v_lt(v_all(300), sd));
  vm is_clear = v_or(v_lt(v_abs(x - k - 0.5), 0.5 - error), v_lt(v_all(1e5), sd));
  count = v_select(large, k, count);
  for (uint32_t lanes = v_bits(v_and(large, v_not(v_and(is_trusted, is_clear)))); lanes;
       lanes &= lanes - 1) {
    int i = __builtin_ctz(lanes);
    count[i] = netc_settle_count(n[i], p[i], mean[i], u[i], k[i]);
  }
  return count;
}

NETC_OUTLINE vd v_poisson(vd mean, vd u) {
  vm is_valid = v_between(0, mean, 1e300);
  vd count = v_count(v_all(0), v_all(0), v_select(is_valid, mean, v_all(0)), u, 1);
  return v_select(is_valid, count, v_all(NAN));
}

/* For a whole n. Of none it is 0, whatever p is. */
NETC_OUTLINE vd v_binomial(vd n, vd p, vd u) {
  vm is_valid = v_and(v_between(1, n, 1e300), v_between(0, p, 1)), flips = v_lt(v_all(0.5), p);
  vd own = v_select(is_valid, n, v_all(0));
  p = v_select(is_valid, v_select(flips, 1 - p, p), v_all(0));
  vd count = v_count(own, p, own * p, v_select(flips, 1 - u, u), 0);
  vd otherwise = v_select(v_eq(n, v_all(0)), v_all(0), v_all(NAN));
  return v_select(is_valid, v_select(flips, own - count, count), otherwise);
}

/* With the scale 1. Marsaglia and Tsang (2000), doi:10.1145/358407.358414. */
NETC_OUTLINE vd v_gamma(vd shape, vd u) {
  vm is_valid = v_between(1e-300, shape, 1e300);
  vd a = v_select(is_valid, shape, v_all(1)), found = v_all(0), boost = v_all(1);
  vm is_low = v_lt(a, v_all(1)), open = v_eq(a, a);
  if (v_bits(is_low))
    boost = v_select(is_low, v_exp_minus(v_minus_log(v_split(u, v_all(3))) / a), boost);
  vd d = v_select(is_low, a + 1, a) - 1.0 / 3, c = 1 / v_sqrt(9 * d);
  for (;; u = v_split(u, v_all(2))) {
    vd w = v_normal(u), w2 = w * w, root = 1 + c * w, v = root * root * root;
    vd test = v_split(u, v_all(1));
    vm takes = v_or(v_lt(test, 1 - 0.0331 * w2 * w2), v_lt(v_all(1e11), d));
    if (v_bits(v_and(open, v_not(takes))))
      takes = v_or(takes, v_lt(d * (v - 1 + v_minus_log(v_abs(v))) - 0.5 * w2, v_minus_log(test)));
    takes = v_and(v_and(takes, open), v_lt(v_all(1e-300), v));
    found = v_select(takes, d * v, found), open = v_and(open, v_not(takes));
    if (!v_bits(open)) return v_select(is_valid, found * boost, v_all(NAN));
  }
}

/* Replaces n means by draws. A mean that is no number gives 0. */
NETC_OUTLINE void netc_poisson(vd *slots, const vd *uniforms, int n) {
  for (; n > 0; n--, slots += NETC_GROUPS, uniforms += NETC_GROUPS) {
    vd mean = v_select(v_lt(v_all(0), *slots), v_min(*slots, v_all(1e300)), v_all(0));
    *slots = v_count(v_all(0), v_all(0), mean, *uniforms, 1);
  }
}

#endif
