"""The Gaussian model of the data, with the loss of every mode undone."""

import numpy as np

from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.summaries.contract import Facts


def true_state(facts: Facts) -> GaussianState:
    """The state that gives `facts.state` after each mode's remaining loss t_j = η_j/η. Jitter is not undone.

    That loss multiplies the mean, and each side of the covariance less the vacuum's, by √t_j.
    """
    seen, kept = facts.state, np.sqrt(np.resize(facts.detector.relative, 2 * facts.modes))
    if facts.detector.is_uniform:
        return seen
    vacuum = np.eye(2 * facts.modes) / 2
    return GaussianState(seen.mean / kept, (seen.covariance - vacuum) / np.outer(kept, kept) + vacuum)
