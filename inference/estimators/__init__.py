"""Whole estimations: from a problem, through an optimiser or a sampler, to a result."""
