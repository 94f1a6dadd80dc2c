"""A records file of version 2 still opens, whole. Never remake it."""

from pathlib import Path

import h5py
import numpy as np

from mmtomo_cli.storage.records import Source

PATH = Path(__file__).parent / "v2" / "records.h5"


def test_records_of_version_2():
    source = Source.open(PATH)
    assert (source.attributes["format_version"], source.modes, source.records) == (2, 2, 750)
    assert source.detector == {
        "eta": (0.9, 0.6),
        "clearance": 12,
        "phase_jitter": 0.15,
        "eta_error": 0.01,
        "vacuum_error": 0.02,
    }
    rows = source.read([(0, source.records)])
    with h5py.File(PATH) as file:
        assert np.array_equal(rows.x, file["x"][()]) and np.array_equal(rows.settings.psi, file["psi"][()])
