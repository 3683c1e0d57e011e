"""Random streams, engines, threads and results. Internal to netc."""
