"""Ordered moments."""
