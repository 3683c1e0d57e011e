"""From a step to a program and its kernel: Cython, then the C compiler."""
