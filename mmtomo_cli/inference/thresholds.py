"""Every significance level of the package, each with its reason."""

SHOWN_BELOW = 1e-3
"""A claim counts as shown when its p-value is below this, about three standard errors."""

# A fault of the data is looked for in every run, nearly all of them sound, so its levels are far stricter.

FAULT_BELOW = 1e-4
"""The p-value of a test that is made once for a data set. Sound data then pass all checks in 999 runs of 1,000."""

FAULT_AMONG_MANY_BELOW = FAULT_BELOW / 10
"""The same for a test that is repeated: for each cause, on each time scale, or for each file of an import."""

FAULT_IN_A_ROW_BELOW = FAULT_BELOW / 10_000
"""The same for a test of single rows, of which an import has many thousands."""

FAULT_SIGMAS = 5.0
"""Standard errors, for a statistic that is only roughly normal. The nominal p of 6e-7 leaves room for its tails."""

OUTLIER_SIGMAS = 7.0
"""Standard deviations that Gaussian noise does not reach: p = 3e-12 a shot, or 3e-4 in 10⁸ shots."""

CLEAR_SIGMAS = 4
"""A value stands clear of its noise. Among hundreds of values some pass 2 or 3 standard errors by chance."""
