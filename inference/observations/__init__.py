"""Data on the model's clock."""
