"""Which settings to measure, and how often, for a guessed state."""
