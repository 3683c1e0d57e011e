"""Thresholds, equilibria, fits and sweeps. Internal to netc."""
