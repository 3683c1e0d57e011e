"""Figures. Each module draws on a `Figure` that its caller makes."""
