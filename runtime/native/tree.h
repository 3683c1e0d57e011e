/* A tree of sums with sixteen children to a node, for picking a leaf by its weight.
 *
 * Weights are whole numbers, so updates never gather round-off, and a search needs their total to be
 * below 2^31. Node i has the children 16i + 1 to 16i + 16, and holds for each the weight of the
 * children before it. A node is one cache line. */
#ifndef NETC_TREE_H
#define NETC_TREE_H

#include "simd.h"

typedef int32_t netc_four __attribute__((vector_size(16)));
typedef uint32_t netc_sums __attribute__((vector_size(16)));
typedef uint32_t netc_mask __attribute__((vector_size(16), aligned(4)));

typedef struct {
  int32_t *nodes;
  int64_t total;
  size_t first_leaf; /* Also the number of nodes. */
} netc_tree;

NETC_INLINE void netc_tree_add(netc_tree *tree, size_t leaf, int32_t weight) {
  static const int32_t is_earlier[31] = {-1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1};
  netc_sums added = (uint32_t)weight + (netc_sums){0};
  int32_t *nodes = tree->nodes;
  tree->total += weight;
  for (size_t i = tree->first_leaf + leaf; i--; i /= 16) {
    netc_sums *node = (netc_sums *)(nodes + (i & ~(size_t)15));
    const netc_mask *skips = (const netc_mask *)(is_earlier + (~i & 15));
    node[0] += added & ~skips[0], node[1] += added & ~skips[1];
    node[2] += added & ~skips[2], node[3] += added & ~skips[3];
  }
}

/* The leaf that holds a point below the total. The point is then measured from the leaf's start. */
NETC_INLINE size_t netc_tree_find(const netc_tree *tree, int32_t *point) {
  size_t i = 0;
  netc_four rest = *point + (netc_four){0};
  do {
    const netc_four *node = (const netc_four *)(tree->nodes + 16 * i);
    netc_four beyond = ((node[0] > rest) + (node[1] > rest)) + ((node[2] > rest) + (node[3] > rest));
    beyond += (netc_four){beyond[2], beyond[3], beyond[0], beyond[1]};
    beyond += (netc_four){beyond[1], beyond[0], beyond[3], beyond[2]};
    i = 16 * i + 16 + beyond[0]; /* A truth is -1. */
    rest -= tree->nodes[i - 1];
  } while (i < tree->first_leaf);
  *point = rest[0];
  return i - tree->first_leaf;
}

/* Whether a leaf of this weight holds the point. If so, the point is measured from its start. */
NETC_INLINE int netc_tree_holds(const netc_tree *tree, size_t leaf, int32_t weight, int32_t *point) {
  int32_t rest = *point;
  for (size_t i = tree->first_leaf + leaf; i--; i /= 16) rest -= tree->nodes[i];
  if ((uint32_t)rest >= (uint32_t)weight) return 0;
  *point = rest;
  return 1;
}

/* The whole part of word / 2^64 * total. The fraction is the low half of the same product. */
NETC_INLINE int32_t netc_tree_point(const netc_tree *tree, uint64_t word) {
  return (unsigned __int128)word * (uint64_t)tree->total >> 64;
}

#endif
