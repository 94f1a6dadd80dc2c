"""Multimode homodyne tomography with a single local oscillator."""
