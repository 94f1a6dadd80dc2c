"""Verdicts, error bars and warnings over many seeds."""
