"""The most likely density matrix."""
