"""Quantities, findings, verdicts, systematic errors, and the few thresholds that all of them use."""
