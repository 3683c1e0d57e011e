"""Formulas as machine operations, and the passes over them."""

from netc._moved import Discarded

Graph = Node = Discarded  # Stored pickles look for these here. The true ones are in `nodes.py`.
