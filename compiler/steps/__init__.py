"""One step of each method, as a graph that a kernel evaluates in every lane."""
