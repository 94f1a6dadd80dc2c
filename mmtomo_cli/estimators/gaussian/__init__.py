"""The most likely physical Gaussian state: sums, regression, the uncertainty relation, errors and verdicts."""
