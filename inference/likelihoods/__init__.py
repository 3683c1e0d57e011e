"""Log densities of the free values: along the ODE, or by a particle filter."""
