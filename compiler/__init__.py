"""From the syntax tree to a checked network, its derived forms and its kernels. Internal."""
