/* What a kernel is: the loop that steps a batch of runs until one needs the driver's attention. */
#ifndef NETC_KERNEL_H
#define NETC_KERNEL_H

#include "operations.h"
#include "principal_root.h"
#include "random.h"

/* What happens between the two stages of a step. */
enum { NETC_NOTHING, NETC_PRINCIPAL_ROOT };

typedef struct {
  int draws, exponentials, uniforms, normal_pairs; /* The first slot of the draws, and how many. */
  int interlude, interlude_slot, interlude_size;
} netc_shape;

typedef struct {
  double *frame;     /* Slot s of lane l is frame[s * NETC_LANES + l]. */
  uint64_t *streams; /* Four slots, laid out in the same way. */
  uint32_t live;     /* One bit for each lane that holds a run. */
  int64_t steps, pause_at;
  /* Only the interpreter reads these: a compiled kernel has them built in. */
  netc_shape shape;
  netc_tape first, second;
  int attention_slot;
} netc_batch;

/* Returns the lanes that need attention, or none on reaching `pause_at`. */
typedef uint32_t (*netc_kernel)(netc_batch *);

NETC_INLINE uint32_t netc_live_in(uint32_t live, int group) {
  return (live >> (group * NETC_WIDTH)) & ((1u << NETC_WIDTH) - 1);
}

NETC_INLINE void netc_draw_group(const netc_batch *batch, netc_shape shape, int group) {
  vd *slot = (vd *)batch->frame + (ptrdiff_t)shape.draws * NETC_GROUPS + group;
  netc_draw((vu *)batch->streams + group, slot, NETC_GROUPS, shape.exponentials, shape.uniforms,
            shape.normal_pairs);
}

NETC_INLINE void netc_interlude(const netc_batch *batch, netc_shape shape, int group) {
  vd *slots = (vd *)batch->frame + (ptrdiff_t)shape.interlude_slot * NETC_GROUPS + group;
  if (shape.interlude == NETC_PRINCIPAL_ROOT) netc_principal_root(slots, shape.interlude_size);
}

/* The loop of a compiled kernel. Its arguments are constants, so both stages are inlined. */
NETC_INLINE uint32_t netc_advance(netc_batch *batch, netc_shape shape, void (*first)(vd *),
                                  vm (*second)(vd *)) {
  netc_batch own = *batch; /* Stores to the frame cannot alias a local copy. */
  uint32_t attention = 0;
  do {
    for (int group = 0; group < NETC_GROUPS; group++)
      if (netc_live_in(own.live, group)) netc_draw_group(&own, shape, group);
    for (int group = 0; group < NETC_GROUPS; group++) {
      if (!netc_live_in(own.live, group)) continue;
      first((vd *)own.frame + group);
      netc_interlude(&own, shape, group);
      attention |= v_bits(second((vd *)own.frame + group)) << (group * NETC_WIDTH);
    }
    attention &= own.live;
  } while (++own.steps < own.pause_at && !attention);
  batch->steps = own.steps;
  return attention;
}

#endif
