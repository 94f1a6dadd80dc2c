"""Readers of text and spreadsheets."""
