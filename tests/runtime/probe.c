/* Writes what the vector headers compute, as doubles by index and lane, for the fixture `probe`. */
#include <stdio.h>
#include <stdlib.h>

#include "kernel.h"

static vd frame[64 * NETC_GROUPS];
static vu streams[4 * NETC_GROUPS];
static netc_ziggurats ziggurats;

int main(int count, char **arguments) {
  const char *what = arguments[count - 2];
  const uint64_t key[4] = {1, 2, 3, 4};
  netc_batch batch = {.frame = (double *)frame, .streams = (uint64_t *)streams, .ziggurats = &ziggurats};
  netc_shape shape = {.exponentials = !strcmp(what, "exponential"), .uniforms = !strcmp(what, "uniform"),
                      .normals = !strcmp(what, "normal")};
  netc_build_ziggurats(&ziggurats);
  for (int lane = 0; lane < NETC_LANES; lane++) netc_seed(batch.streams + lane, NETC_LANES, key, lane);
  if (!strcmp(what, "seeds")) return !fwrite(streams, sizeof streams, 1, stdout);
  for (int left = atoi(arguments[count - 1]); left--;) {
    if (!strcmp(what, "minus_log")) {
      if (!fread(frame, sizeof(double), 3 * NETC_LANES, stdin)) return 1;
      for (int group = 0; group < NETC_GROUPS; group++) frame[group] = v_minus_log(frame[group]);
    } else if (*what <= '9') { /* The number of an operation. */
      if (!fread(frame, sizeof(double), 3 * NETC_LANES, stdin)) return 1;
      netc_instruction one = {atoi(what), 0, 0, 1, 2};
      netc_interpret((netc_tape){&one, 1}, frame, NETC_GROUPS, NETC_GROUPS);
    } else {
      for (int group = 0; group < NETC_GROUPS; group++) {
        netc_draw_words(&batch, shape, group);
        netc_finish_draws(&batch, shape, group);
      }
    }
    fwrite(frame, sizeof(double), NETC_LANES, stdout);
  }
  return 0;
}
