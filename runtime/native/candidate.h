/* The random numbers of one candidate jump of the sparse engine. It follows scalar.h. */

typedef struct {
  double wait;        /* Exponential, with mean one. */
  uint64_t leaf, row; /* Uniform words. */
} netc_candidate;

NETC_INLINE netc_candidate netc_draw_candidate(uint64_t *words) {
  netc_stream s = netc_load_stream((vu *)words, 1);
  uint64_t leaf = v_next(&s)[0], row = v_next(&s)[0], bits = v_next(&s)[0];
  netc_store_stream(s, (vu *)words, 1);
  const double *edge = netc_tables.exponential.edge + bits % NETC_LAYERS;
  double wait = netc_to_uniform(bits) * edge[0];
  if (__builtin_expect(wait >= edge[1], 0)) wait = netc_settle(&netc_tables.exponential, 0, bits);
  return (netc_candidate){wait, leaf, row};
}
