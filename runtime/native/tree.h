/* A tree of sums with eight children to a node, for picking a leaf by its weight.
 *
 * Weights are whole numbers and their total is below 2^53, so updates never gather round-off. Node
 * i has the children 8i + 1 to 8i + 8, and holds for each the weight of the children before it. */
#ifndef NETC_TREE_H
#define NETC_TREE_H

#include "simd.h"

typedef double netc_pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef int64_t netc_truths __attribute__((vector_size(16)));

typedef struct {
  double *nodes, total;
  size_t first_leaf; /* Also the number of nodes. */
} netc_tree;

NETC_INLINE void netc_tree_add(netc_tree *tree, size_t leaf, double weight) {
  static const double later[15] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1};
  tree->total += weight;
  for (size_t i = tree->first_leaf + leaf; i--; i /= 8) {
    netc_pair *node = (netc_pair *)(tree->nodes + (i & ~(size_t)7));
    const netc_pair *shares = (const netc_pair *)(later + 7 - i % 8);
    node[0] += weight * shares[0], node[1] += weight * shares[1];
    node[2] += weight * shares[2], node[3] += weight * shares[3];
  }
}

/* The leaf that holds a point below the total. The point is then measured from the leaf's start. */
NETC_INLINE size_t netc_tree_find(const netc_tree *tree, double *point) {
  size_t i = 0;
  double rest = *point;
  while (i < tree->first_leaf) {
    const netc_pair *node = (const netc_pair *)(tree->nodes + 8 * i);
    netc_truths passed = ((netc_truths)(node[0] <= rest) + (netc_truths)(node[1] <= rest)) +
                         ((netc_truths)(node[2] <= rest) + (netc_truths)(node[3] <= rest));
    i = 8 * i - (size_t)(passed[0] + passed[1]); /* A truth is -1. */
    rest -= tree->nodes[i - 1];
  }
  *point = rest;
  return i - tree->first_leaf;
}

#endif
