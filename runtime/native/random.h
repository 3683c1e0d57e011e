/* One xoshiro256++ stream for each lane, and uniform draws.
 *
 * Blackman and Vigna (2021), doi:10.1145/3460772. A stream is four slots, `stride` vectors apart. */
#ifndef NETC_RANDOM_H
#define NETC_RANDOM_H

#include "elementary.h"

#define NETC_GOLDEN 0x9e3779b97f4a7c15ULL

typedef struct { vu a, b, c, d; } netc_stream;

NETC_INLINE netc_stream netc_load_stream(const vu *at, ptrdiff_t stride) {
  return (netc_stream){at[0], at[stride], at[2 * stride], at[3 * stride]};
}

NETC_INLINE void netc_store_stream(netc_stream s, vu *at, ptrdiff_t stride) {
  at[0] = s.a, at[stride] = s.b, at[2 * stride] = s.c, at[3 * stride] = s.d;
}

/* The finaliser of SplitMix64: a bijection in which each bit in affects each bit out. */
NETC_INLINE uint64_t netc_mix(uint64_t z) {
  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
  z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
  return z ^ (z >> 31);
}

/* A run's stream depends on the key and on the run's number alone. */
NETC_INLINE void netc_seed(uint64_t *words, ptrdiff_t stride, const uint64_t *key, uint64_t run) {
  for (int k = 0; k < 4; k++)
    words[k * stride] = netc_mix(key[k] ^ netc_mix((4 * run + k + 1) * NETC_GOLDEN));
}

NETC_INLINE vu v_rotate(vu x, int by) { return (x << by) | (x >> (64 - by)); }

NETC_INLINE vu v_next(netc_stream *s) {
  vu result = v_rotate(s->a + s->d, 23) + s->a, shifted = s->b << 17;
  s->c ^= s->a, s->d ^= s->b, s->b ^= s->c, s->a ^= s->d;
  s->c ^= shifted, s->d = v_rotate(s->d, 45);
  return result;
}

/* An odd multiple of 2^-53: never 0, so it has a logarithm, and u * x < x for every normal x. */
NETC_INLINE vd v_to_uniform(vu bits) { return (vd)((bits >> 12) | NETC_ONE) - (1 - 0x1p-53); }
NETC_INLINE vd v_uniform(netc_stream *s) { return v_to_uniform(v_next(s)); }

#endif
