"""One file for each algorithm of `model/methods.py`, and the parts that they share.

Its `step(space)` gives the graph that a kernel evaluates in every lane, and its `support(space)`
what the driver needs besides. It may leave either out.
"""
