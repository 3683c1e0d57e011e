/* Prints the nanoseconds that one run's random numbers for one step take, with no model. */
#include <stdio.h>
#include <time.h>

#include "kernel.h"

static vd frame[64 * NETC_GROUPS];
static vu streams[4 * NETC_GROUPS];
static netc_ziggurats ziggurats;

static void nothing(vd *slots, const double *shared) { __asm__ volatile("" : : "r"(slots) : "memory"); }
static vm never(vd *slots, const double *shared) { return v_isnan(slots[0]); }

int main(void) {
  const uint64_t key[4] = {1, 2, 3, 4};
  netc_batch batch = {.frame = (double *)frame, .streams = (uint64_t *)streams,
                      .ziggurats = &ziggurats, .live = ~0u, .pause_at = 200000};
  netc_build_ziggurats(&ziggurats);
  for (int lane = 0; lane < NETC_LANES; lane++) netc_seed(batch.streams + lane, NETC_LANES, key, lane);
  clock_t start = clock();
  netc_advance(&batch, (netc_shape){0, EXPONENTIALS, UNIFORMS, NORMALS}, nothing, never, NULL);
  printf("%f\n", 1e9 * (clock() - start) / CLOCKS_PER_SEC / batch.steps / NETC_LANES);
  return 0;
}
