"""From the `equations` section to the table that its author meant."""
