"""Other formats, in and out. Internal to netc."""
