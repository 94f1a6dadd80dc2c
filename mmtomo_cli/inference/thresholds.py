"""Every significance level of the package, each with its reason."""

SHOWN_BELOW = 1e-3
"""Negativity or entanglement is significant when its p-value is below this, about three standard errors."""

SHOWN_SIGMAS = 3.09
"""The same level in standard errors, on one side of a normal distribution."""

# A fault of the data is looked for in every run, nearly all of them sound, so its levels are far stricter.

FAULT_BELOW = 1e-4
"""The p-value of a test that is made once for a data set. Sound data then pass all checks in 999 runs of 1,000."""

LO_POWER_BELOW = 1e-3
"""The same for an LO power that depends on the setting. It forges verdicts, so it is told at their level."""

FAULT_AMONG_MANY_BELOW = FAULT_BELOW / 10
"""The same for a test that is repeated: for each cause, on each time scale, or for each file of an import."""

FAULT_IN_A_ROW_BELOW = FAULT_BELOW / 10_000
"""The same for a test of single rows, of which an import has many thousands."""

FAULT_SIGMAS = 5.0
"""Standard errors, for a statistic that is only roughly normal. The nominal p of 6e-7 leaves room for its tails."""

DECISIVE_SIGMAS = 5.5
"""Standard errors (p = 4e-8) where chance must be ruled out: to refuse a design, settle a unit, or search a plane."""

OUTLIER_SIGMAS = 7.0
"""Standard deviations that Gaussian noise does not reach: p = 3e-12 a shot, or 3e-4 in 10⁸ shots."""

KEPT_SIGMAS = 9.0
"""Standard deviations of the widest quadrature within which no record is dropped. It allows for non-Gaussian tails."""

CLEAR_SIGMAS = 4
"""A value stands clear of its noise. Among hundreds of values, some that loss has made huge pass 2 or 3 by chance."""

NOISE_SIGMAS = 2
"""An element this near zero is marked as noise. It claims nothing, so the customary 95% will do."""
