"""Every significance level of the package, each with its reason."""

SHOWN_BELOW = 1e-3
"""A claim counts as shown when its p-value is below this, about three standard errors."""
