import json
import shutil

import h5py
import numpy as np
import pytest

from mmtomo_cli import __version__, merge
from tests.references import Heard
from tests.shell import ROOT, mmtomo, refusal

KEPT = ROOT / "tests" / "formats"


@pytest.fixture
def parts(here):
    for seed in (1, 2):
        mmtomo("simulate", "squeezed", "--shots", 100, "--seed", seed, "-o", f"data{seed}.h5")
    for index in range(4):
        mmtomo("moments", "data1.h5", "--order", 2, "--shard", f"{index}/4", "-o", f"part{index}.h5")
    return [f"part{index}.h5" for index in range(4)]


def test_missing_shards_are_named(parts):
    assert "rerun shard(s) 1/4, 2/4 (sbatch --array=1-2)" in refusal("merge", parts[0], parts[3])


def test_a_repeated_shard_is_refused(parts):
    shutil.copy(parts[1], "again.h5")
    assert "again.h5 repeats shard 1/4" in refusal("merge", *parts, "again.h5")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["data2.h5", "--order", 2, "--shard", "0/4"], "data"),
        (["data1.h5", "--order", 3, "--shard", "0/4"], "options"),
        (["data1.h5", "--order", 2, "--eta", 0.9, "--shard", "0/4"], "eta"),
        (["data1.h5", "--order", 2, "--shard", "0/5"], "number of shards"),
    ],
)
def test_a_mismatched_part_is_named_with_the_shard_to_rerun(parts, arguments, words, here):
    mmtomo("moments", *arguments, "-o", parts[0], "--force")
    line = refusal("merge", *parts, "-o", "result.h5")
    assert f"part0.h5 differs from the others in its {words}" in line and "rerun shard(s) 0/4" in line
    assert not (here / "result.h5").exists()


def test_a_copy_of_the_data_elsewhere_is_the_same_data(parts):
    shutil.copy("data1.h5", "staged.h5")
    mmtomo("moments", "staged.h5", "--order", 2, "--shard", "2/4", "-o", parts[2], "--force")
    assert "exact_real" in mmtomo("merge", *parts).out


def test_what_is_no_part_or_has_no_shards(parts):
    assert "not a part" in refusal("merge", "data1.h5")
    assert "no shards" in refusal(
        "reconstruct-rho", "data1.h5", "--method", "ml", "--shard", "0/2", "-o", "p.h5", code=2
    )
    assert "give -o FILE" in refusal("moments", "data1.h5", "--shard", "0/2", code=2)
    assert "0 <= I < K" in refusal("moments", "data1.h5", "--shard", "2/2", "-o", "p.h5", code=2)


@pytest.fixture
def released(here):
    """Two parts of moments of light that is squeezed by 13 dB."""
    return [shutil.copy(KEPT / "4fce027" / f"moments-part{index}.h5", f"part{index}.h5") for index in range(2)]


def rewrite(part, attribute, **changes):
    """Change entries of a JSON attribute, each by a function of its value."""
    with h5py.File(part, "r+") as file:
        stored = json.loads(file.attrs[attribute])
        file.attrs[attribute] = json.dumps(stored | {key: change(stored.get(key)) for key, change in changes.items()})


def moved(shift=0.0, stretch=0.0):
    """Moves a model along its squeezed direction, in units of its width there."""

    def change(model):
        variances, directions = np.linalg.eigh(model["covariance"])
        narrow = np.sqrt(variances[0]) * directions[:, 0]
        mean, covariance = model["mean"] + shift * narrow, model["covariance"] + stretch * np.outer(narrow, narrow)
        return {"mean": mean.tolist(), "covariance": covariance.tolist()}

    return change


def test_parts_of_two_releases_are_not_added(released):
    line = refusal("merge", released[0], KEPT / "c7e05dc" / "moments-part1.h5")
    assert "moments-part1.h5 differs from the others in its summary version (run all shards with one" in line
    assert "rerun shard(s) 1/2" in line
    rewrite(released[1], "provenance", version=lambda _: "0.2.0")
    assert "part1.h5 differs from the others in its mmtomo version" in refusal("merge", *released)


def test_a_summary_version_is_stored_compared_and_must_be_known(parts):
    for number, part in enumerate(parts):
        with h5py.File(part, "r+") as file:
            file.attrs["summary_version"] += 97
        if number == 0:
            assert "part0.h5 differs from the others in its summary version" in refusal("merge", *parts)
    line = refusal("merge", *parts)
    assert "cannot finish summary version" in line and "or rerun all shards" in line
    with h5py.File(parts[0], "r+") as file:
        del file.attrs["summary_version"]
    assert "part0.h5" in refusal("merge", *parts)


def test_an_option_of_a_later_release_is_refused(released):
    for part in released:
        rewrite(part, "provenance", options=lambda options: options | {"later": 1})
    assert "cannot finish the option 'later' of moments" in refusal("merge", *released)


@pytest.mark.parametrize(
    "changes",
    [
        {"model": moved(shift=1e-3)},
        {"model": moved(stretch=1e-3)},
        {"reach": lambda reach: reach + 1},
        {"settings": lambda settings: settings + 1},
        {"kind": lambda _: "sweep"},
        {"nodes": lambda _: [[0.0, 1.0]]},
        {"shape": lambda _: [0.5]},
    ],
)
def test_parts_of_different_surveys_are_not_added(released, changes):
    rewrite(released[1], "facts", **changes)
    assert "part1.h5 differs from the others in its survey model (run all shards" in refusal("merge", *released)


def test_a_survey_that_was_made_with_another_constant_is_noticed(parts, monkeypatch):
    monkeypatch.setattr("mmtomo_cli.covariance.gaussian_model._LEAST_VARIANCE", 0.3)
    mmtomo("moments", "data1.h5", "--order", 2, "--shard", "0/4", "-o", parts[0], "--force")
    line = refusal("merge", *parts)
    assert "part0.h5 differs from the others in its survey model" in line and "rerun shard(s) 0/4 " in line


@pytest.mark.parametrize("change", [moved(shift=1.5e-4), moved(stretch=1.5e-4)])
def test_what_is_allowed_for_rounding_does_not_move_the_result(released, change):
    before = merge(released, observer=Heard())
    # The result is finished with the first part's model. With 3,000 records, 1.8e-4 is the most that is allowed.
    rewrite(released[0], "facts", model=change, largest=lambda largest: largest * (1 + 1e-12))
    after = merge(released, observer=Heard())
    assert 0 < (np.abs(after.value - before.value) / np.hypot(*before.errors())).max() < 0.02


def test_a_merged_result_names_the_release_that_finished_it(released):
    assert merge(released, observer=Heard()).provenance.version == __version__ != "0.1.0"
