"""Gaussian and Fock states: exact values, and drawing quadratures."""
