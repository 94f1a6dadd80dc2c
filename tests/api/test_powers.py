"""Noise powers and a shaper's shots, from the import to the state."""

import json

import numpy as np
import pytest

from mmtomo_cli import (
    import_records,
    inspect,
    load,
    merge,
    moments,
    plan,
    plot,
    reconstruct_gaussian,
    run_shard,
)
from tests.analyser_bench import BALANCED, detected, random_comb, random_design, save_table
from tests.combs import comb, product
from tests.optics import pixels_and_pairs, records_at, steps
from tests.real_data import SQUEEZING
from tests.references import Heard, quiet
from tests.shell import mmtomo, refusal

pytestmark = pytest.mark.usefixtures("here")


def imported(z, noise_db, error_db=None, **options):
    errors = {} if error_db is None else {"error_db": np.full(len(z), error_db)}
    source = save_table("table.csv", z, noise_db=noise_db, **errors)
    import_records(source, "powers.h5", noise_powers=True, force=True, **options)
    return "powers.h5"


def decibels(z, covariance, eta=1.0):
    return 10 * np.log10(detected(z, covariance, eta))


@pytest.mark.skipif(not SQUEEZING.exists(), reason="the measured spectra are absent")
def test_measured_spectra_give_the_published_squeezing():
    options = [
        "--noise-powers",
        "--band",
        "43000:47000",
        "--power-unit",
        "amplitude",
        "--phase-from-name",
        "-o",
        "run.h5",
    ]
    mmtomo("import", *SQUEEZING.glob("signal*"), "--vacuum", SQUEEZING / "shot.dat", "-o", "run.h5", *options)
    said = mmtomo("reconstruct-gaussian", "run.h5", "-o", "state.h5").err
    derived = load("state.h5").derived
    assert abs(derived["squeezing_db"].value[0] + 0.71) < 0.05 and 0.02 < derived["squeezing_db"].stderr[0] < 0.15
    assert abs(derived["antisqueezing_db"].value[0] - 14.9) < 0.1
    assert "widened by a factor of 4." in said and "mean is taken as zero, and the state as Gaussian" in said


def test_exact_powers_give_the_state_and_its_moments():
    truth, z = comb(2, excess=0.1), pixels_and_pairs(2)
    path = imported(z, decibels(z, truth, 0.8), 0.01, efficiency=0.8, vacuum_error=0.01)
    state, found = reconstruct_gaussian(path, **quiet(bootstrap=20)), moments(path, **quiet(ordering=0))
    assert np.allclose([state.value, found.derived["covariance"].value], truth, atol=1e-6)
    ladder = np.array([[1, 0, -1j, 0], [0, 1, 0, 1j]]) / 2**0.5
    assert found.value[found.index([1, 0], [0, 1])] == pytest.approx(ladder[0] @ truth @ ladder[1])
    assert moments(path, **quiet(ordering="symmetric")).provenance.options["ordering"] == 0
    number = found.index([1, 0], [1, 0])
    assert found.value[number] == pytest.approx((truth[0, 0] + truth[2, 2]) / 2)
    assert found.systematic_real[number] == pytest.approx(0.01 * (found.value[number].real + 0.125), rel=0.02)
    assert state.derived["entangled_p"].value.max() < 1e-3 and not state.mean.any()
    reduced = moments(path, **quiet(modes=[2], compare="vacuum:modes=2"))
    assert np.allclose(reduced.derived["covariance"].value, truth[1::2, 1::2], atol=1e-6)


@pytest.mark.parametrize(("stated", "told"), [(1, False), (0.25, True), (None, False)])
def test_errors_hold_whether_they_are_stated_understated_or_absent(stated, told):
    inside, warned = [], []
    for rng in map(np.random.default_rng, range(25)):
        truth, z, error = random_comb(2, rng), random_design(2, rng), rng.uniform(0.02, 0.2)
        z = np.vstack([z, z])
        path = imported(z, decibels(z, truth) + rng.normal(0, error, len(z)), stated and stated * error)
        result = moments(path, **quiet())
        inside.append(np.abs(result.derived["covariance"].value - truth) < result.derived["covariance"].stderr)
        warned.append("widened by a factor" in "".join(result.provenance.warnings))
    assert 0.6 < np.mean(inside) < 0.8 and np.mean(warned) == told


def test_two_powers_give_what_they_determine():
    path = imported(np.array([[1], [1j]]), [-3, 6], 0.1)
    assert "do not determine 1 of the 3" in mmtomo("reconstruct-gaussian", path, code=1).err
    state, part = reconstruct_gaussian(path, **quiet(assume="no-xp")), moments(path, **quiet())
    assert state.derived["squeezing_db"].value[0] == pytest.approx(-3, abs=0.02)
    assert state.derived["squeezing_db"].stderr[0] == pytest.approx(0.1, rel=0.15)
    assert part.undetermined == ("2:0", "0:2") and np.isnan(part.derived["covariance"].value[0, 1])
    assert part.derived["covariance"].stderr[0, 0] == pytest.approx(0.023 * 10**-0.3 / 2, rel=0.02)
    assert not inspect(path, observer=Heard())[0].complete


def test_every_command_takes_powers_or_names_one_that_does():
    z = steps(6)
    path = imported(z, decibels(z, comb(1)), 0.05)
    for command in ("reconstruct-q", "reconstruct-rho --method ml", "moments --shard 0/2 -o part.h5"):
        assert "noise powers" in (line := refusal(*command.split(), path)) and "mmtomo reconstruct-gaussian" in line
    assert "--order 2" in mmtomo("moments", path, "--order", "4", code=1).err
    assert json.loads(mmtomo("inspect", path, "--format", "json").out)["powers"] == 6
    assert "6 noise powers" in mmtomo("reconstruct-gaussian", path, "--format", "table", "-o", "state.h5").out
    assert plan(path, target="squeezing", records=10**5, observer=Heard()).expected.value == pytest.approx(-6, abs=0.1)
    lines = {line.get_label(): line.get_ydata() for line in plot(load("state.h5"), panels="powers").axes[0].lines}
    assert min(lines["fit"]) == pytest.approx(-6, abs=0.01) and list(lines["shot noise"]) == [0, 0]


@pytest.mark.parametrize("loss", [0, 0.05])
def test_unequal_lo_power_is_named_on_balanced_pairs(loss):
    rng, z = np.random.default_rng(1), pixels_and_pairs(3, factors=BALANCED)
    level = detected(z, product(3), 0.8) * (1 - loss * (np.count_nonzero(z, axis=1) == 2))
    shots = records_at(z, np.sqrt(level / 2)[:, None] * rng.normal(size=(len(z), 8000)), efficiency=0.8)
    powers = imported(z, 10 * np.log10(level) + rng.normal(0, 0.05, len(z)), 0.05, efficiency=0.8)
    for result in (moments(shots, **quiet(order=2)), reconstruct_gaussian(powers, **quiet(bootstrap=5))):
        warnings = "".join(result.provenance.warnings)
        assert ("% lower with two pixels" in warnings) == bool(warnings) == bool(loss)
        assert not (result.derived["entangled_p"].value < 1e-3).any()
        assert not loss or abs(float(warnings.partition("variances are ")[2].partition("%")[0]) - 5) < 1.5


def test_a_plan_comes_back_from_files_in_volts_with_unequal_lo_powers(here):
    rng, truth = np.random.default_rng(2), comb(2, loss=0.2)
    np.savez("guess.npz", cov=truth, mean=np.zeros(4))
    found = plan("guess.npz", target="squeezing", records=200_000, efficiency=0.8, output="plan.csv")
    for k, (level, shots) in enumerate(zip(detected(found.settings, truth, 0.8), found.shots, strict=True)):
        volts = 0.02 * rng.uniform(0.8, 1.2)
        np.save(f"run{k:03}.npy", rng.normal(0.1, volts * level**0.5, shots))
        np.save(f"vac{k}.npy", rng.normal(0.1, volts, shots))
    files = sorted(here.glob("run*.npy"))
    mmtomo(
        "import",
        *files,
        *["--settings-file", "plan.csv", "--vacuum", "vac*.npy", "--eta", "0.8", "--strict", "-o", "data.h5"],
    )
    state = reconstruct_gaussian("data.h5", **quiet(bootstrap=40))
    squeezing, exact = state.derived["squeezing_db"], 10 * np.log10(2 * np.linalg.eigvalsh(truth)[0])
    assert np.abs((state.value - truth) / state.stderr).max() < 3 and not state.provenance.warnings
    assert abs(squeezing.value[0] - exact) < 3 * squeezing.stderr[0] < 3 * 2 * found.error


def test_the_noise_of_each_vacuum_enters_the_errors():
    rng, z = np.random.default_rng(3), pixels_and_pairs(2, factors=BALANCED)
    x = np.sqrt(detected(z, comb(2, loss=0.3), 1) / 2)[:, None] * rng.normal(size=(len(z), 3000))
    np.save("x.npy", x)
    np.save("vacuum.npy", rng.normal(0, 0.5**0.5, (len(z), 1000)))
    import_records("x.npy", "data.h5", settings_file=save_table("plan.csv", z), vacuum="vacuum.npy")
    for method, options in ((reconstruct_gaussian, {"bootstrap": 5}), (moments, {"order": 2})):
        own, exact = (method(data, **quiet(**options)) for data in ("data.h5", records_at(z, x)))
        errors = [result.estimate.noise.std(axis=0) for result in (own, exact)]
        assert np.allclose(errors[0] / errors[1], np.sqrt(1 + 3000 / 1000), rtol=0.15) and not own.provenance.warnings
    run_shard("moments", "data.h5", "part.h5", shard=(0, 1), **quiet(order=2))
    assert np.allclose(merge(["part.h5"], observer=Heard()).stderr_real, own.stderr_real)


def test_methods_that_leave_that_noise_out_say_so():
    rng = np.random.default_rng(4)
    for name in ("x.npy", "vacuum.npy"):
        np.save(name, rng.normal(size=(8, 500)))
    import_records("x.npy", "data.h5", settings_file=save_table("plan.csv", steps(8)), vacuum="vacuum.npy")
    assert "too small by a factor of 1.4" in mmtomo("reconstruct-q", "data.h5", "--at", "0").err


@pytest.mark.parametrize("scatter, judged", [(0.1, True), (0.02, False)])
def test_errors_far_above_the_scatter_are_no_test_of_the_fit(scatter, judged):
    z = steps(60)
    noise_db = decibels(z, np.diag([0.25, 1.2])) + np.random.default_rng(0).normal(0, scatter, len(z))
    p = reconstruct_gaussian(imported(z, noise_db, 0.1), **quiet()).derived["fit_p_value"]
    assert (0.01 < p.value < 0.99) if judged else (np.isnan(p.value) and "scatter far less" in p.note)
