"""The sums of a summary version never change, so parts that state the same one can be added and finished."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from mmtomo_cli import inspect, load, merge
from mmtomo_cli.api.shards import _ANALYSES
from tests.formats.sums import PINS, ROUTES, summarised
from tests.references import Heard

HERE = Path(__file__).parent
PINNED = json.loads(PINS.read_text("utf-8"))
ADVICE = (
    "the sums have changed: add a version to the analysis's summary_versions, keep the older ones finishing, "
    "and run python -m tests.formats.sums"
)


def changed(now, then):
    """The names of the sums that are new, gone, or different beyond rounding."""
    return sorted(
        key
        for key in now.keys() | then.keys()
        if key not in now.keys() & then.keys()
        or now[key][0] != then[key][0]
        or not np.allclose(now[key][1:], then[key][1:], rtol=0, atol=1e-6 * then[key][1] + 1e-12)
    )


@pytest.mark.parametrize(("command", "data"), [(command, data) for command in ROUTES for data in ROUTES[command]])
def test_the_sums_are_those_of_their_version(command, data):
    name, sums = summarised(command, data)
    assert name in PINNED, "a new version: run python -m tests.formats.sums"
    assert changed(sums, PINNED[name]) == [], ADVICE


def test_every_command_with_shards_is_pinned():
    assert ROUTES.keys() == _ANALYSES.keys()


@pytest.mark.parametrize(("folder", "version"), [("c7e05dc", 1), ("4fce027", 2)])
def test_older_parts_have_the_version_of_their_format(folder, version):
    assert inspect(HERE / folder / "moments-part0.h5")[0].summary_version == version


def test_parts_of_format_3():
    parts = sorted((HERE / "v3").glob("q-part?.h5"))
    with h5py.File(parts[0]) as file:
        assert (file.attrs["format_version"], file.attrs["summary_version"]) == (3, 2)
    merged, kept = merge(parts, observer=Heard()), load(HERE / "v3" / "q.h5")
    np.testing.assert_allclose([merged.value, merged.stderr], [kept.value, kept.stderr], rtol=1e-9)
