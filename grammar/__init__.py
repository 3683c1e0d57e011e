"""Text to a syntax tree with positions, and diagnostics. Internal to netc."""
