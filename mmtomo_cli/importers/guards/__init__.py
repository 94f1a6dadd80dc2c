"""Checks that what was read is what the user takes it for."""
