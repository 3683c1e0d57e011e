"""From a syntax tree to a `Network`, or to the list of what is wrong with it."""
