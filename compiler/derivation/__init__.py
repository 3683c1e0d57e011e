"""From the stoichiometry to the drift, the covariance and its root, by SymPy."""
