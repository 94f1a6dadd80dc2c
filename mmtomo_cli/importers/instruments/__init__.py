"""Readers of the formats that oscilloscopes and digitisers write."""
