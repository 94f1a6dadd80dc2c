"""Results in other modes, against The Walrus and QuTiP. The bases are complex, and the modes unlike."""

import copy
import json
import pickle
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
import qutip
from scipy.stats import unitary_group
from thewalrus.symplectic import interferometer

import mmtomo_cli as mmtomo
from mmtomo_cli.engine.turning import Turn, only_in_span
from mmtomo_cli.sphere.rows import VacuumNoise
from mmtomo_cli.states.fock import FockState
from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.records import Source
from tests import shell
from tests.fock_optics import Table
from tests.optics import directions, measure, pixels_and_pairs, random_settings, records_at, steps
from tests.references import (
    Gaussian,
    assert_same,
    coefficients,
    one_row_each,
    product_grid,
    quiet,
    raises,
    scores,
    uniform_settings,
    write,
)


def turned(state, rows):
    other, matrix = copy.copy(state), interferometer(rows)
    other.modes, other.mean, other.cov = len(rows), matrix @ state.mean, matrix @ state.cov @ matrix.T
    return other


def basis(modes, seed=0):
    return unitary_group.rvs(modes, random_state=seed)


def save_rows(name, rows):
    header = ",".join(f"z{j + 1}_{part}" for j in range(rows.shape[1]) for part in ("re", "im"))
    np.savetxt(name, np.ascontiguousarray(rows, complex).view(float), "%.12g", ",", header=header, comments="")
    return name


def on_a_grid(state, shots, seed=0, angles=6, phases=9):
    """Its equal steps in θ need unequal weights."""
    theta, psi = product_grid(
        [(np.arange(angles) + 0.5) * np.pi / 2 / angles], [np.arange(phases) / phases * 2 * np.pi] * 2
    )
    return state.draw(theta, psi, shots, 0.9, np.random.default_rng(seed))


def on_pairs(state, shots, seed=0, eta=0.8):
    z = pixels_and_pairs(state.modes)
    return measure(z, shots, state.cov, np.random.default_rng(seed), mean=state.mean, eta=eta)


def assert_near(result, exact):
    away = scores(result, exact)
    assert np.abs(away).max() < 4 and 0.4 < np.sqrt(np.mean(away**2)) < 1.6, away


@pytest.mark.parametrize("design", ["grid", "flat in theta", "uniform"])
def test_q_and_rho_keep_the_weights_of_the_design_as_measured(design):
    state, rng = Gaussian(3 if design == "uniform" else 2), np.random.default_rng(1)
    rows, (theta, psi) = basis(state.modes), uniform_settings(state.modes, 3000, rng)
    theta = rng.uniform(0, np.pi / 2, theta.shape) if design == "flat in theta" else theta
    records = on_a_grid(state, 100) if design == "grid" else state.draw(theta, psi, 10, 0.9, rng)
    options, points = quiet(basis=rows), 0.7 * random_settings(state.modes, 20, rng)
    q = mmtomo.reconstruct_q(records, at=points, **options)
    assert_near(q, turned(state, rows).quasi(points))
    # Q only moves its argument, so the same records give the same numbers.
    in_pixels = mmtomo.reconstruct_q(records, at=points @ rows.conj(), **quiet())
    assert np.allclose([q.value, q.stderr], [in_pixels.value, in_pixels.stderr], rtol=0.01, atol=1e-5)
    assert_near(mmtomo.reconstruct_rho(records, cutoff=2, **options), turned(state, rows).density(2))
    assert options["observer"].warnings == []


def test_a_grid_in_the_new_modes_gets_its_own_weights():
    rows, own = basis(2), on_a_grid(Gaussian(2), 20, angles=4, phases=5)
    in_pixels = records_at(coefficients(own.theta, own.psi) @ rows, own.x, efficiency=0.9)
    q = mmtomo.reconstruct_q(in_pixels, at=[[0.3, 0.2j]], basis=rows, **quiet())
    assert_same(q, mmtomo.reconstruct_q(own, at=[[0.3, 0.2j]], **quiet()), 1e-4)


def test_rows_that_repeat_a_scattered_setting_share_its_weight():
    rng = np.random.default_rng(0)
    records = Gaussian(2).draw(*uniform_settings(2, 300, rng), 8, 0.9, rng)
    shuffled = one_row_each(records, rng.permutation(2400)[:1800])
    q = mmtomo.reconstruct_q(shuffled, at=[[0.3, 0.2j]], basis=basis(2), **quiet())
    assert_same(q, mmtomo.reconstruct_q(shuffled, at=[[0.3, 0.2j] @ basis(2).conj()], **quiet()), 1e-4)


def test_a_grid_that_is_too_coarse_is_still_noticed():
    options = quiet(basis=basis(2))
    mmtomo.reconstruct_rho(on_a_grid(Gaussian(2, 0.7, 1.0), 1500, angles=4, phases=5), cutoff=3, **options)
    assert any("aliasing" in warning for warning in options["observer"].warnings)


@pytest.mark.parametrize("count", [3, 2, 1])
def test_moments_and_v_use_all_the_records(count):
    state, rows, rng = Gaussian(3), basis(3)[:count], np.random.default_rng(count)
    records, exact = state.draw(*uniform_settings(3, 300, rng), 60, 0.8, rng), turned(state, rows)
    known = GaussianState(state.mean, state.cov)
    found = mmtomo.moments(
        records, order=3, moment=[((2,) + (0,) * (count - 1),) * 2], basis=rows, compare=known, **quiet()
    )
    assert_near(found, exact.moments(found.m, found.n))
    assert np.allclose(found.exact, exact.moments(found.m, found.n)) and found.m.max(axis=0)[0] == 3
    fit = mmtomo.reconstruct_gaussian(records, basis=rows, compare=known, bootstrap=30, **quiet())
    assert np.abs(scores(fit, exact.cov)).max() < 4 and np.allclose(fit.exact, exact.cov)
    assert fit.provenance.records == found.provenance.records == 18_000
    assert np.allclose(fit.provenance.basis, rows)


def test_the_likelihood_takes_the_records_in_the_span_and_agrees_with_qutip():
    rng, mode = np.random.default_rng(0), basis(2)[:1]
    ket = np.zeros((2, 2), complex)
    ket[0, 0], ket[0, 1], ket[1, 0] = 0.5, 0.7j, 0.4 - 0.3j
    ket = qutip.Qobj(ket.ravel(), dims=[[2, 2], [1, 1]]).unit()
    z = np.vstack([steps(8) * mode, random_settings(2, 4, rng)])
    records = Table(ket.proj().full().reshape(2, 2, 2, 2), z, eta=0.8).measure(1000, rng)
    rho = mmtomo.reconstruct_rho(records, method="ml", cutoff=2, basis=z[:8].round(3), compare=ket, **quiet())
    a = mode[0, 0] * qutip.tensor(qutip.destroy(2), qutip.qeye(2)) + mode[0, 1] * qutip.tensor(
        qutip.qeye(2), qutip.destroy(2)
    )
    mean, photons = qutip.expect(a, ket), qutip.expect(a.dag() * a, ket)
    assert np.allclose(rho.exact, [[1 - photons, mean.conjugate()], [mean, photons]], atol=2e-3)
    assert np.abs(scores(rho, rho.exact)).max() < 3.5
    assert rho.provenance.records == 8000 and any("8,000 of 12,000" in note for note in rho.provenance.notes)
    with raises(mmtomo.DataError, "no setting lies in the span"):
        mmtomo.reconstruct_rho(records, method="ml", basis=basis(2)[1:], **quiet())


@pytest.mark.parametrize("count", [3, 2])
def test_a_mixed_fock_state_is_turned_as_qutip_turns_its_operators(count):
    rho, rows = qutip.rand_dm([2, 3, 2], rank=2, seed=1), basis(3)[:count]
    a = [qutip.expand_operator(qutip.destroy(size), [2, 3, 2], j) for j, size in enumerate((2, 3, 2))]
    first, second = (sum(z * lower for z, lower in zip(row, a, strict=True)) for row in rows[:2])
    m, n = np.pad([[[1, 0], [0, 0], [0, 2]], [[0, 1], [2, 1], [1, 0]]], ((0, 0), (0, 0), (0, count - 2)))
    words = [first.dag() * second, first * first * second, second.dag() * second.dag() * first]
    found = FockState(rho.full(), [2, 3, 2]).turned(rows).moments(m, n, 1.0)
    assert np.allclose(found, [qutip.expect(word, rho) for word in words])


@pytest.mark.parametrize("verb", [mmtomo.reconstruct_gaussian, mmtomo.moments])
def test_unlike_losses_are_undone_before_the_modes_are_mixed(verb, here):
    state, rows, eta = Gaussian(3, 0.6), basis(3)[:2], np.array([0.9, 0.5, 0.7])
    records, null = on_pairs(state, 3000, eta=eta), [[1, 0.5, -1, 0]]
    result = verb(records, basis=rows, eta_error=0.02, nullifiers=null, **quiet())
    covariance = result.derived["covariance"]
    assert np.abs(scores(covariance, turned(state, rows).cov)).max() < 4
    # A stored result still knows how its calibration enters, though one efficiency no longer describes it.
    mmtomo.save(result, "turned.h5")
    shifted = verb(records, basis=rows, efficiency=eta + 0.01, nullifiers=null, **quiet()).derived["nullifier_db"]
    level = mmtomo.load("turned.h5", nullifiers=null).derived["nullifier_db"]
    assert level.systematic == pytest.approx(2 * abs(shifted.value - level.value), rel=0.05)


@pytest.mark.parametrize("count", [3, 2])
def test_each_setting_keeps_the_noise_of_its_own_vacuum(count, here):
    rows = basis(3)
    z = np.vstack([pixels_and_pairs(2) @ rows[:2], pixels_and_pairs(3)])
    dataset = Dataset([Source.open(write("run.h5", records_at(z, np.random.default_rng(0).normal(size=(len(z), 3)))))])
    errors = np.linspace(0.01, 0.02, len(z))
    dataset.vacuum_noise = VacuumNoise(directions(z), np.full(len(z), 3.0), errors, errors)
    with ExitStack() as stack:
        # Workers on a cluster get the data set by pickle.
        part = pickle.loads(pickle.dumps(Turn(rows[:count]).of(only_in_span(dataset, rows[:count], stack))))
        (settings,) = part.settings()
    assert len(settings) == (len(z) if count == 3 else 12)
    assert np.allclose(part.vacuum_noise.squared_errors(settings.directions), errors[: len(settings)] ** 2)


def test_what_cannot_be_turned_is_refused(here):
    records, rows = on_a_grid(Gaussian(2), 5), basis(2)
    for verb in (mmtomo.reconstruct_q, mmtomo.reconstruct_rho):
        with raises(mmtomo.UsageError, "unlike efficiencies"):
            verb(records, basis=rows, efficiency=[0.9, 0.8], **quiet())
    with raises(mmtomo.DataError, "needs the phases"):
        mmtomo.moments(records, basis=rows, phase_averaged=True, **quiet())
    mmtomo.save(mmtomo.reconstruct_rho(records, cutoff=2, **quiet()), "rho.h5")
    with raises(mmtomo.UsageError, "needs the records"):
        mmtomo.load("rho.h5", basis=rows)


def test_angles_are_checked_as_they_were_recorded():
    records, options = on_a_grid(Gaussian(2), 5), quiet(basis=basis(2))
    mmtomo.moments(replace(records, psi=np.degrees(records.psi)), order=1, **options)
    assert any("degrees" in warning for warning in options["observer"].warnings)


def test_export_gives_the_values_and_errors_of_a_direct_analysis(here):
    state, rows = Gaussian(3, 0.8, 2.0), basis(3)
    records = on_pairs(state, 1000)
    mmtomo.save(mmtomo.moments(records, order=2, ordering=0, eta_error=0.02, **quiet()), "pixels.h5")
    direct = mmtomo.moments(records, order=2, ordering=0, eta_error=0.02, basis=rows, **quiet())
    stored = mmtomo.load("pixels.h5", basis=rows)
    assert np.abs(scores(stored, direct.value)).max() < 0.3
    for key in ("stderr_real", "stderr_imag", "systematic_real"):
        assert np.allclose(getattr(stored, key), getattr(direct, key), rtol=0.15, atol=1e-4), key


def test_a_basis_is_always_written_in_the_measured_modes(here):
    state, first, second = Gaussian(3), basis(3, 1), basis(3, 2)
    known, options = GaussianState(state.mean, state.cov), quiet(bootstrap=10)
    pixels = mmtomo.reconstruct_gaussian(on_pairs(state, 500), **options)
    mmtomo.save(pixels, "pixels.h5")
    mmtomo.save(once := mmtomo.load("pixels.h5", basis=first), "once.h5")
    twice = mmtomo.load("once.h5", basis=second, modes=[3, 1], compare=known)
    assert np.allclose(twice.value, interferometer(second[[2, 0]]) @ pixels.value @ interferometer(second[[2, 0]]).T)
    assert np.allclose(twice.exact, turned(state, second[[2, 0]]).cov)
    assert np.allclose(mmtomo.load("once.h5", compare=once).exact, once.value)
    with raises(mmtomo.UsageError, "another basis"):
        mmtomo.load("once.h5", basis=second, compare=once)
    mmtomo.save(twice, "part.h5")
    with raises(mmtomo.DataError, "beyond the modes"):
        mmtomo.load("part.h5", basis=first)
    with raises(mmtomo.UsageError, "measured modes"):
        mmtomo.plan("once.h5", target="squeezing", records=1e5, **quiet())
    # The supermodes of a turned result are the same modes of the light.
    own = mmtomo.load("pixels.h5", basis="once.h5", observer=options["observer"])
    assert np.allclose(10 * np.log10(2 * np.diag(own.value)[:3]), pixels.derived["squeezing_db"].fitted)


def test_a_basis_from_the_same_records_is_warned_of_under_any_name(here):
    state = Gaussian(2)
    for name, seed in (("run.h5", 0), ("copy.h5", 0), ("other.h5", 1)):
        write(name, on_pairs(state, 300, seed))
    shell.mmtomo("reconstruct-gaussian", "run.h5", "--bootstrap", 5, "-o", "fit.h5")
    assert "same records" in shell.mmtomo("moments", "other.h5", "copy.h5", "--order", 2, "--basis", "fit.h5").err
    assert shell.mmtomo("export", "fit.h5", "--basis", "fit.h5").err.count("same records") == 1
    out = shell.mmtomo("moments", "other.h5", "--order", 2, "--basis", "fit.h5", "--strict", "--format", "json").out
    assert np.shape(json.loads(out)["provenance"]["options"]["basis"]["imag"]) == (2, 2)


@pytest.mark.parametrize(
    ("command", "count", "options"),
    [
        ("reconstruct-q", 2, {"at": [[0, 0.5j]]}),
        ("reconstruct-rho", 2, {"cutoff": 2}),
        ("moments", 1, {"order": 2, "nullifiers": [[1, 2]]}),
        ("reconstruct-gaussian", 1, {"bootstrap": 5}),
    ],
)
def test_shards_give_one_run_and_must_share_their_basis(command, count, options, here):
    mmtomo.simulate_to_file("two-mode-squeezed:r=0.3", "run.h5", angles=4, phases=7, shots=50, seed=1)
    for name, index, seed in (("a.h5", 0, 0), ("b.h5", 1, 0), ("odd.h5", 1, 1)):
        mmtomo.run_shard(command, "run.h5", name, shard=(index, 2), basis=basis(2, seed)[:count], **quiet(**options))
    whole = getattr(mmtomo, command.replace("-", "_"))("run.h5", basis=basis(2)[:count], **quiet(**options))
    merged = mmtomo.merge(["a.h5", "b.h5"], observer=quiet()["observer"])
    assert_same(merged, whole, 1e-6)
    assert np.allclose(merged.exact, whole.exact) and merged.provenance.options == whole.provenance.options
    with raises(mmtomo.DataError, "differs from the others in its basis"):
        mmtomo.merge(["a.h5", "odd.h5"])


@pytest.mark.parametrize("command", ["reconstruct-gaussian", "moments"])
def test_noise_powers_take_a_basis_and_nullifiers(command, here):
    state, rows, z = Gaussian(3), basis(3)[:2], pixels_and_pairs(3)
    levels = 10 * np.log10(2 * np.sum(directions(z) @ state.cov * directions(z), axis=1))
    header, *lines = (here / save_rows("z.csv", z)).read_text().splitlines()
    table = [
        f"{header},noise_db,error_db",
        *(f"{line},{level},0.01" for line, level in zip(lines, levels, strict=True)),
    ]
    (here / "powers.csv").write_text("\n".join(table) + "\n")
    shell.mmtomo("import", "powers.csv", "--noise-powers", "-o", "powers.h5")
    result = getattr(mmtomo, command.replace("-", "_"))("powers.h5", basis=rows, nullifiers=[[0, 0, 0, 1]], **quiet())
    exact = turned(state, rows).cov
    assert np.allclose(result.derived["covariance"].value, exact, atol=1e-3)
    assert result.derived["nullifier_db"].value == pytest.approx(10 * np.log10(2 * exact[3, 3]), abs=1e-3)


@pytest.mark.parametrize(
    ("flag", "text", "said"),
    [
        ("--basis", "z1_re,z1_im\n1,0\n", r"bad.csv: has coefficients for 1 mode"),
        ("--basis", "z1_re,z1_im,z2_re,z2_im\n1,0,0,0\n0,0,0,0\n", "bad.csv, line 3: every coefficient is zero"),
        ("--basis", "z1_re,z1_im,z2_re,z2_im\n1,0,0,0\n0,0,one,0\n", "bad.csv, line 3: 'one' is not a number"),
        ("--basis", "z1_re,z1_im,z2_re,z2_im\none,0,0,0\n0,0,1,0\n", "bad.csv, line 2"),
        ("--nullifiers", "1,0,1\n", "bad.csv, line 1: has 3 numbers"),
        ("--nullifiers", "1,0,1,0\n1,0\n", "bad.csv, line 2: has 2 numbers"),
        ("--nullifiers", "# mine\n1,0,1,0\n0,0,0,0\n", "bad.csv, line 3: every coefficient is zero"),
        ("--nullifiers", "1,one,1,0\n0,1,0,1\n", "bad.csv, line 1: 'one' is not a number"),
        ("--nullifiers", "1,0,1,0\n#REF!,1,0,1\n", "bad.csv, line 2: column 1 is missing"),
        ("--nullifiers", "0,1\n0,0\n", "bad.csv, line 1: column 2 differs"),
        ("--nullifiers", "x1,p1,x2,p2\n1,0,1,0\n", "bad.csv, line 1: the columns must be in the order"),
        ("--nullifiers", "", "bad.csv: "),
    ],
)
def test_a_bad_file_gets_one_line_that_names_the_place(flag, text, said, here):
    (here / "bad.csv").write_text(text)
    assert said in shell.refusal("moments", shell.ROOT / "sample_data/two_mode.h5", flag, "bad.csv", "--quiet")
