"""Records files of version 3 still open, whole. Never remake them."""

from pathlib import Path

import numpy as np

from mmtomo_cli.storage.powers import read_powers
from mmtomo_cli.storage.records import Source
from mmtomo_cli.storage.streams import Input

HERE = Path(__file__).parent / "v3"


def test_noise_powers():
    powers = read_powers(Input(HERE / "noise-powers.h5", "kept"))
    assert (powers.attributes["format_version"], powers.detector) == (3, {"eta": 0.8, "clearance": 12})
    assert powers.noise_db.round(9).tolist() == [-3, 4.5, 5] and powers.error_db.round(9).tolist() == [0.05, 0.1, 0.2]
    assert np.allclose(powers.settings.directions, [[1, 0, 0, 0], [0.6, 0, 0, -0.8], [0, 1, 0, 0]])


def test_a_vacuum_for_each_setting():
    source = Source.open(HERE / "own-vacuums.h5")
    noise = source.vacuum_noise
    assert (source.attributes["format_version"], source.records, noise.records.tolist()) == (3, 60, [20, 20, 20])
    assert np.allclose(noise.direction, source.settings(0, 3).directions)
    assert np.allclose(noise.variance_error, np.sqrt(2 / 399)) and np.allclose(noise.mean_error, 800**-0.5, rtol=0.1)
