"""Formulas as machine operations, and the passes over them."""
