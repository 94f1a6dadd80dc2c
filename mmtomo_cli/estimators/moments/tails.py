"""Whether a high moment rests on a few records, so that its error cannot be trusted.

The error of order M comes from the mean of h_M(y)², which is carried by records about 2√M standard deviations out.
Too few records rarely reach that far, and then both the moment and its error come out too small.
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.diagnostics.consistency.sums import FAR_BINS, FAR_OUT
from mmtomo_cli.inference.finding import Finding

_FEWEST_EFFECTIVE = 30
_LOWEST_ORDER = 3


def records_needed(order: int) -> float:
    """The kurtosis E[He_M⁴]/E[He_M²]² of a Gaussian: with that many records, the variance is known to its own size."""
    return float(sum(math.comb(order, k) ** 2 * math.comb(2 * k, k) for k in range(order + 1)))


def thin_orders(records: int, far: Array, highest: int) -> list[Finding]:
    """A finding for the lowest order, up to `highest`, that is at risk. far: the histogram of records far out."""
    sizes = FAR_OUT * 2 ** ((np.arange(FAR_BINS) + 0.5) / 4)
    for order in range(_LOWEST_ORDER, highest + 1):
        needed = records_needed(order)
        # The far records' part of Σ e^2M, against the (2M − 1)!! a record that a Gaussian gives.
        dominate = far @ sizes ** (2.0 * order) > records * float(math.prod(range(1, 2 * order, 2)))
        if (
            dominate
            and far.sum() > 1
            and (far @ sizes**order) ** 2 < _FEWEST_EFFECTIVE * (far @ sizes ** (2.0 * order))
        ):
            cause = f"{far.sum():.0f} records more than {FAR_OUT:.0f} standard deviations out dominate them"
        elif records < needed:
            roughly = round(needed, -int(math.log10(needed)))
            cause = f"they rest on the rarest records, and need about {roughly:,.0f} of them in all"
        else:
            continue
        message = f"moments of order {order} and above may be off by more than their errors: {cause}"
        return [Finding("thin-tails", f"{message}; take more records, or lower --order")]
    return []
