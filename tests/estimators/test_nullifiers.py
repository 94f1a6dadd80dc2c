"""Nullifiers and steering. `benchmarks/honesty/bases.py` has the long runs."""

import numpy as np
import pytest

import mmtomo_cli as mmtomo
from tests import shell
from tests.clusters import cluster, nullifier_levels, records_of, twin_beams
from tests.optics import marginals, records_at
from tests.references import quiet, scores, write


def test_the_errors_of_nullifiers_cover():
    rng, away = np.random.default_rng(0), []
    for modes in rng.integers(2, 5, 30):
        graph, covariance = cluster(modes, rng)
        result = mmtomo.moments(records_of(covariance, 60_000, rng, 0.9), order=2, nullifiers=graph, **quiet())
        away.extend(scores(result.derived["nullifier_db"], nullifier_levels(graph, covariance)))
    assert 0.56 < np.mean(np.abs(away) < 1) < 0.8 and abs(np.nanmean(away)) < 0.35 and np.isnan(away).sum() < 3


def test_steering_has_a_direction_and_needs_more_than_half_of_the_light():
    rng = np.random.default_rng(1)

    def verdicts(kept, **options):
        records = records_of(twin_beams(6, kept, rng), 1e5, rng)
        derived = mmtomo.reconstruct_gaussian(records, bootstrap=2, **quiet(**options)).derived
        return derived["entangled_p"].value[0], *derived["steering_p"].value

    assert max(verdicts([0.9, 0.9])) < 1e-6
    assert min(verdicts([0.5, 0.5])[1:]) > 0.05
    # The lossy beam can be steered, but cannot steer.
    entangled, first, second = verdicts([1, 0.4])
    assert max(entangled, second) < 1e-3 and first > 0.05
    assert min(verdicts([0.6, 0.6], efficiency=0.9, eta_error=0.3)[1:]) > 0.05
    assert np.isnan(verdicts([0.9, 0.9], efficiency=0.6)).all()


def test_a_nullifier_needs_only_its_own_entries():
    rng, z = np.random.default_rng(2), np.array([[1, 0], [0, 1], [0.6, 0.8], [-0.8, 0.6]]) + 0j
    covariance = np.kron(np.eye(2), [[1, 0.7], [0.7, 1]])
    records = records_at(z, marginals(z, 5000, covariance, rng))
    derived = mmtomo.moments(records, order=2, nullifiers=[[1, -1, 0, 0], [0, 0, 1, 1]], **quiet()).derived
    level = derived["nullifier_db"]
    assert abs(level.value[0] - 10 * np.log10(0.6)) < 3 * level.stderr[0] < 1
    assert np.isnan([level.value[1], *derived["steering_p"].value]).all() and "determine" in level.note


@pytest.mark.parametrize("text", ["0 1\n1 0\n", "x1;x2;p1;p2\r\n0;-0,5;0,5;0\r\n-2;0;0;2\r\n"])
def test_files_tables_and_plots(text, here):
    rng = np.random.default_rng(3)
    graph, covariance = np.eye(2)[::-1], cluster(2, rng)[1]
    (here / "graph.txt").write_text(text, "utf-16")
    shell.mmtomo("moments", write("run.h5", records_of(covariance, 20_000, rng)), "--order", 2, "-o", "fit.h5")
    table = shell.mmtomo("export", "fit.h5", "--nullifiers", "graph.txt", "--format", "table", "-o", "null.h5").out
    assert "Nullifier variance (dB)" in table and "Steered by the others" in table
    result = mmtomo.load("null.h5")
    assert np.abs(scores(result.derived["nullifier_db"], nullifier_levels(graph, covariance))).max() < 3.5
    (axes,) = mmtomo.plot(result, panels=["nullifiers"]).axes
    assert np.allclose(axes.lines[0].get_ydata(), result.derived["nullifier_db"].value)
    assert not {"nullifier_db", "steering_p"} & mmtomo.load("null.h5", modes=[1]).derived.keys()
