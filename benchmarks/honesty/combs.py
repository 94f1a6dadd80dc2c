"""Random experiments on Gaussian states, made without the package, for the tables of the covariance and of plans."""

from functools import partial

import numpy as np

from mmtomo_cli import plan
from mmtomo_cli.covariance import spectra
from mmtomo_cli.covariance.determined import free_entries
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.detector import Detector
from mmtomo_cli.estimators.gaussian.fit import Table, fit_table
from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.states.gaussian_fidelity import fidelities
from tests.optics import directions
from tests.random_combs import KINDS, miss, pure_target, random_design, true_values
from tests.references import quiet

ETA = 0.8
COMBS = ("three squeezers", "falling gains", "equal squeezers")
COLUMNS = {
    "squeezing": ("squeezing_db", 0),
    "second": ("squeezing_db", 1),
    "third": ("squeezing_db", 2),
    "antisqueezing": ("antisqueezing_db", 0),
    "lowest ν": ("symplectic_eigenvalues", 0),
    "PPT": ("ppt_eigenvalue", 0),
    "purity": ("purity", 0),
    "fidelity": ("fidelity", 0),
}


def gaussian(covariance, mean=0.0):
    return GaussianState(mean + np.zeros(len(covariance)), covariance)


def experiment(rng, kinds, sizes=(2, 3, 4, 6, 8, 12)):
    """A covariance of one of these kinds and sizes, its settings, their shots and η."""
    modes = rng.choice(sizes)
    return KINDS[rng.choice(kinds)](rng, modes), *random_design(rng, modes), rng.uniform(0.6, 0.95)


def planned(state, target, records, eta=ETA, **options):
    return plan(state, target=target, records=int(records), efficiency=eta, **quiet(**options))


def drawn_fit(covariance, z, shots, eta, rng):
    """The package's fit to each setting's count, sum and sum of squares, drawn from their distributions."""
    r, count = directions(z), np.broadcast_to(shots, len(z)).astype(float)
    variance = ((r @ covariance) * r).sum(axis=1) + (1 - eta) / (2 * eta)
    first = rng.normal(0, np.sqrt(count * variance))
    second = first**2 / count + variance * rng.chisquare(count - 1)
    table, modes = Table(r, np.zeros(r.shape[1]), np.array([count, first, second, 0 * count, 0 * count])), z.shape[1]
    return fit_table(table, Measurement(Detector(eta), modes), free_entries(modes, None))


def estimate_of(fit):
    return fit.regression.estimate(fit.mean, fit.mean_spread)


def spectrum(estimate, covariance):
    """The derived quantities. The fidelity is that with the pure state that has the true ⟨aa⟩."""
    fidelity = spectra.overlap(estimate, partial(fidelities, target=gaussian(pure_target(covariance))))
    found = spectra.spectral_quantities(estimate, estimate.covariance)
    return found | {"purity": spectra.purity(estimate), "fidelity": fidelity}


def misses(found, covariance):
    """(columns, 2): each of the `COLUMNS` from the truth in errors, by its value and by its interval; or NaN."""
    true = true_values(covariance) | {"fidelity": min(np.linalg.det(covariance + pure_target(covariance)) ** -0.5, 1)}
    return [
        miss(found[name], true[name], index) if name in found and index < found[name].value.size else (np.nan, np.nan)
        for name, index in COLUMNS.values()
    ]


def coverage_cells(table, runs):
    """For `misses` (runs, columns, 2): the share of intervals that hold the truth, and of values beyond three errors.

    The limits are 55% to 88%, and 3%, each widened by twice its sampling error.
    """
    cells = []
    for scores in np.abs(runs).transpose(1, 0, 2):
        plain, interval = scores[np.isfinite(scores[:, 0])].T
        if not len(plain):
            cells.append("")
            continue
        inside, beyond = np.mean(interval < 1), np.mean(plain > 3)
        low, high, far = (2 * np.sqrt(share * (1 - share) / len(plain)) for share in (0.55, 0.88, 0.03))
        text = f"{inside:.0%}" + f" ({beyond:.0%})" * bool(beyond >= 0.005)
        met = 0.55 - low <= inside <= 0.88 + high and beyond <= 0.03 + far
        cells.append(table.verdict(text, met).removesuffix(": met"))
    return cells
