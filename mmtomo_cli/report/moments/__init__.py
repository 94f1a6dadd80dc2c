"""How moments are shown."""
