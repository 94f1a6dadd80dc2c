"""Recovering a phase that was swept but not recorded, from the records themselves."""
