"""Sampling functions and the numerics under them: arrays in, arrays out."""
