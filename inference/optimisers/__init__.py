"""The top of a log density, and the intervals around it."""
