"""The free values: their ranges, their transforms and their priors."""
