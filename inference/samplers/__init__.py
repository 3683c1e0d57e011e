"""Markov chains on a log density."""
