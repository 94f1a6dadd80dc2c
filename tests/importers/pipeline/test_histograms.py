import numpy as np
import pytest
from scipy.stats import norm

from mmtomo_cli import moments
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.pipeline import histograms
from tests.references import quiet, raises


def exact(mean, sigma, width, shots=40_000, start=0.3):
    """The centres and expected counts of a Gaussian."""
    edges = mean + width * (np.arange(-6 * sigma // width, 6 * sigma / width + 1) + start)
    return (edges[1:] + edges[:-1]) / 2, np.round(shots * np.diff(norm.cdf(edges, mean, sigma))).astype(int)


def table(header, *columns):
    return (
        header + "\n" + "".join(",".join(f"{value:.6g}" for value in row) + "\n" for row in zip(*columns, strict=True))
    )


@pytest.mark.parametrize("share", [0.1, 0.5, 0.74])
@pytest.mark.parametrize("block", [1 << 17, 7000])
def test_the_width_of_the_bins_is_allowed_for(lab, monkeypatch, share, block):
    monkeypatch.setattr(histograms, "BLOCK", block)
    centre, count = exact(0.4, 0.3, share * 0.3)
    found = lab.run(lab.text(table("x,counts", centre[count > 0], count[count > 0])), phases="0.5")
    assert found.count == [count.sum()] and not found.warnings
    assert found.x.mean() == pytest.approx(0.4, abs=2e-4)
    # The centres alone would give share²/12 too much: 2% and 4.6% for the coarser two.
    assert found.x.var() == pytest.approx(0.09, rel=0.006)
    assert np.mean((found.x - 0.4) ** 4) == pytest.approx(3 * 0.09**2, rel=0.02)


@pytest.mark.parametrize("form", ["header", "columns", "array", "named arrays"])
def test_histograms_in_any_order_give_the_state(lab, random, form):
    psi = np.arange(6) * np.pi / 6
    sigma = np.sqrt((0.25 * np.cos(psi) ** 2 + 4 * np.sin(psi) ** 2) / 2)
    parts = []
    for phase, size in zip(psi, sigma, strict=True):
        count, edges = np.histogram(random.normal(0, size, 20_000), max(18, int(30 * size)))
        parts.append(np.column_stack([np.full(len(count), phase), (edges[1:] + edges[:-1]) / 2, count]))
    rows = random.permutation(np.concatenate(parts))
    path = {
        "header": lambda: lab.text(table("Phase,Bin centre,Count", *rows.T)),
        "columns": lambda: lab.text(table("", *rows.T)),
        "array": lambda: lab.npy(rows),
        "named arrays": lambda: lab.arrays("npz", psi=rows[:, 0], x=rows[:, 1], counts=rows[:, 2]),
    }[form]()
    found = lab.run(path, columns="psi,x,count" if form in ("columns", "array") else None)
    result = moments(found.path, **quiet(order=2))
    square, photons = (result.value[result.index([m], [2 - m])].real for m in (0, 1))
    assert 0.5 + photons + square == pytest.approx(0.125, abs=0.004)
    assert len(found.x) == 120_000 and not found.warnings and not result.provenance.warnings


def test_a_vacuum_histogram_calibrates(lab):
    vacuum = lab.text(table("volts,count", *exact(2.0, 0.01, 0.005)))
    assert lab.run(lab.text("psi,x\n0,2\n"), vacuum=vacuum).report.scale == pytest.approx(0.5**0.5 / 0.01, rel=0.002)


def test_histograms_that_will_not_do(lab, random):
    centre, count = exact(0, 0.7, 0.2)
    for columns, message in (
        (exact(0, 0.3, 0.3), "too coarse"),
        ((centre, count / count.sum()), "whole number"),
        ((centre, count * 1e6), "limit"),
        ((random.normal(size=50), np.arange(50)), "one width"),
        ((np.tile(centre, 2), np.tile(count, 2)), "listed once"),
    ):
        with raises(DataError, match=message):
            lab.run(lab.text(table("x,count", *columns)), phases="0")
    with raises(DataError, match="bins of a histogram"):
        lab.run(lab.text(table("psi,x,count", 0 * centre, centre, count)), columns="psi,x,-")
    assert "cut off" in lab.run(lab.text(table("x,count", centre[14:], count[14:])), phases="0").warnings
    assert "blurred" in lab.run(lab.text(table("x,count", *exact(0, 2, 1))), phases="0").warnings
