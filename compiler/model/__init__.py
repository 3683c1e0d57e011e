"""The checked model, as plain data."""
