"""An oscilloscope's traces as records: reading segments, and choosing the temporal mode."""
