"""The parts of a forecast: its values, its starts, its changes and its windows."""
