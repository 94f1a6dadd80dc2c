"""`reconstruct-q` takes a Gaussian result as it takes ρ."""

import numpy as np

from mmtomo_cli import load, reconstruct_gaussian, reconstruct_q, save
from tests.optics import measure, pixels_and_pairs
from tests.references import Gaussian, quiet, scores
from tests.shell import mmtomo


def test_the_wigner_function_of_all_modes_and_of_one(here):
    state = Gaussian(2)
    state.cov = state.cov + 0.1 * np.eye(4)
    records = measure(pixels_and_pairs(2), 4000, state.cov, np.random.default_rng(0), mean=state.mean, eta=0.8)
    fitted = reconstruct_gaussian(records, **quiet())
    whole = reconstruct_q(fitted, ordering="wigner", re=(-1, 1, 5), im=(-1, 1, 5), **quiet())
    assert 0.3 < np.abs(scores(whole, state.quasi(whole.alpha, 0.0))).max() < 4
    assert np.isnan(whole.derived["negative_p"].value)
    save(fitted, "g.h5")
    mmtomo("reconstruct-q", "g.h5", "--s", "wigner", "--modes", 2, "--at", "0.2j", "-o", "w.h5")
    state.modes, state.mean, state.cov = 1, state.mean[1::2], state.cov[1::2, 1::2]
    assert abs(scores(load("w.h5"), state.quasi(np.array([[0.2j]]), 0.0))) < 4
