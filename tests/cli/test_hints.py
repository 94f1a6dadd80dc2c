"""A hint that names a command is followed to the letter, and gives what was asked for."""

import json
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest

from mmtomo_cli import load, simulate
from tests.optics import marginals, pixels_and_pairs, records_at, steps, variances
from tests.references import write
from tests.shell import mmtomo

ALPHA = 1 + 0.5j


def coherent(z=None, shots=400):
    z = steps(12) if z is None else z
    mean = np.sqrt(2) * np.array([ALPHA.real, ALPHA.imag])
    return records_at(z, marginals(z, shots, variances(0, 0), np.random.default_rng(0), mean=mean), efficiency=1.0)


def hint(outcome, pattern):
    advice = "\n".join(line for line in outcome.err.splitlines() if " taken as " not in line)
    return re.search(pattern, advice + " ".join(outcome.out.split()))[0].split()


def document(*arguments):
    return json.loads(mmtomo(*arguments, "--format", "json").out)


def with_placeholder(records):
    return replace(records, psi=np.vstack([records.psi, [[-999.0]]]), x=np.vstack([records.x, records.x[:1]]))


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (lambda r: replace(r, x=r.x + 0.6), 0),
        (lambda r: replace(r, x=r.x / 2**0.5), 0),
        (lambda r: replace(r, x=r.x * 2**0.5), 0),
        (lambda r: replace(r, x=r.x * 300), 0),
        (lambda r: replace(r, x=r.x * 1e12), 1),
        (lambda r: replace(r, psi=np.degrees(r.psi)), 0),
        (with_placeholder, 0),
    ],
)
def test_advice_to_import_gives_clean_records_of_the_true_state(spoil, code, here):
    records = coherent(steps(12, 2 * np.pi), 4000)
    write("bad.h5", spoil(records))
    vacuum = np.random.default_rng(1).normal(0, 0.5**0.5, (12, 4000))
    np.save("trace.npy", spoil(replace(records, x=vacuum)).x.ravel())
    flags = hint(mmtomo("moments", "bad.h5", "--order", 2, code=code), r"(?<=mmtomo import )--[a-z-]+( [\d.]+)?")
    mmtomo("import", "bad.h5", *flags, *["trace.npy"] * (flags == ["--vacuum"]), "-o", "good.h5")
    mean = document("moments", "good.h5", "--order", 2, "--strict")["derived"]["mean"]["value"]
    assert complex(*mean) / 2**0.5 == pytest.approx(ALPHA, abs=0.025)


@pytest.mark.parametrize("layout", ["other names", "a phase for every shot", "no header"])
def test_advice_to_convert_a_layout(layout, here):
    records = coherent()
    every, name = np.repeat(records.psi, 400, axis=1), "lab.npz" if layout == "no header" else "lab.h5"
    if layout == "no header":
        np.savez(name, psi=records.psi, x=records.x)
    else:
        with h5py.File(name, "w") as file:
            file.update(
                {"phase": records.psi, "quadratures": records.x}
                if layout == "other names"
                else {"psi": every, "x": records.x}
            )
    assert hint(mmtomo("moments", name, code=1), "mmtomo import")
    mmtomo("import", name, "-o", "good.h5")
    assert complex(*document("moments", "good.h5")["derived"]["mean"]["value"]) / 2**0.5 == pytest.approx(
        ALPHA, abs=0.05
    )


@pytest.mark.parametrize(
    ("asked", "ordering"), [(["--s", "wigner"], 0), (["--phase-jitter", 0.05], -1), (["--modes", 1, "--s", -0.5], -0.5)]
)
def test_advice_to_use_likelihood_gives_the_ordering_that_was_asked_for(asked, ordering, here):
    command = ["reconstruct-q", write("d.h5", coherent()), "--at", ALPHA, *asked]
    advice = hint(mmtomo(*command, code=2 if "--modes" in asked else 1), r"--method ml( --s [-\w]+)?")
    found = document(*command, *advice)
    assert found["s"] == ordering and found["value"][0] == pytest.approx(2 / np.pi / (1 - ordering), rel=0.05)
    assert found["stderr"][0] > 0


@pytest.mark.parametrize(
    ("records", "options"),
    [(coherent(), ["--eta", 0.5]), (coherent(steps(12, 1.5)), [])],
    ids=["half the light lost", "half the phases missing"],
)
def test_advice_where_pattern_functions_are_refused(records, options, here):
    command = ["reconstruct-rho", write("d.h5", records), "--cutoff", 10, *options]
    found = document(*command, *hint(mmtomo(*command, code=1), "--method ml"))
    assert found["derived"]["mean_photons"]["value"][0] == pytest.approx(
        abs(ALPHA) ** 2 * (2 if options else 1), rel=0.06
    )


def test_advice_for_a_verdict_and_for_what_a_pattern_rho_leaves_open(here):
    records = simulate("noon:n=1", angles=3, phases=5, shots=100, seed=1)
    command = ["reconstruct-rho", write("d.h5", records), "--cutoff", 2, "--compare", "noon:n=1"]
    derived = document(*command, *hint(mmtomo(*command, "--format", "table"), "--method ml"))["derived"]
    assert derived["entangled_p"]["value"][0] < 1e-3 and derived["purity"]["value"] > 0.8 < derived["fidelity"]["value"]


def test_advice_where_a_gaussian_state_is_not_determined(here):
    z, covariance = pixels_and_pairs(2, (0, 90), (1,)), variances(-3, 0, 3, 0)
    write("d.h5", records_at(z, marginals(z, 4000, covariance, np.random.default_rng(0))))
    mmtomo(*hint(mmtomo("reconstruct-gaussian", "d.h5", code=1), r"moments --order 2"), "d.h5", "-o", "m.h5")
    assert np.diag(load("m.h5").derived["covariance"].value) == pytest.approx(np.diag(covariance), rel=0.1)


def test_advice_where_the_analytic_method_is_refused(here):
    command = [
        "moments",
        write("d.h5", simulate("thermal:nbar=2,1", design="random", settings=4000, seed=1)),
        "--order",
        2,
    ]
    found = document(*command, *hint(mmtomo(*command, "--method", "analytic", code=1), "--method fit"))
    assert found["derived"]["mean_photons"]["value"] == pytest.approx([2, 1], abs=0.25)


@pytest.mark.parametrize("target", [["squeezing"], ["order=2"], ["rho", "--cutoff", 2], ["q"]], ids=lambda t: t[0])
def test_the_command_that_a_plan_names_analyses_its_records(target, here):
    planned = mmtomo("plan", "squeezed:r=0.3", "--target", *target, "--records", 20_000, "-o", "s.csv")
    mmtomo("simulate", "squeezed:r=0.3", "--settings-file", "s.csv", "--seed", 1, "-o", "DATA")
    found = document(*re.search(r"Analyse with +mmtomo (.*)", planned.out)[1].split(), "--strict")
    key = "" if "value" in found else "_real"
    assert np.abs(np.subtract(found[f"value{key}"], found[f"exact{key}"])).max() < 4.5 * np.max(found[f"stderr{key}"])
