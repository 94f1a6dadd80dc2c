"""Maximum likelihood behind a real detector, reduced states, and the Wigner function in one command."""

import json
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
import qutip

from mmtomo_cli import UsageError, reconstruct_q, reconstruct_rho
from mmtomo_cli.detector import Detector
from mmtomo_cli.estimators.likelihood import chunks
from mmtomo_cli.estimators.likelihood.cutoff import truncated_basis
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.kernels.oscillator import fock_basis, moved
from mmtomo_cli.states.phase_space import quasi_of_density, quasi_operators
from tests import optics
from tests.fock_optics import Table, after_loss, measured_mode, mixture, waves
from tests.references import quiet, raises
from tests.shell import ROOT, mmtomo, refusal

EMPTY, ONE = np.eye(2)
DETECTOR = {"eta": (0.9, 0.6), "clearance": 12, "jitter": 0.3}
# Mode 1 holds 0.72 of a photon, so its own Wigner function is negative.
STATE = mixture((0.9, 2 * np.outer(ONE, EMPTY) + 1j * np.outer(EMPTY, ONE)), (0.1, np.outer(EMPTY, EMPTY + ONE)))


def ml(records, **options):
    return reconstruct_rho(records, method="ml", **quiet(**options))


def random_state(size, seed):
    return qutip.rand_dm(size, density=1, seed=seed).full()


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(1)
    return Table(STATE, optics.random_settings(2, 50, rng), **DETECTOR).measure(1200, rng)


@pytest.fixture(scope="module")
def rho(records):
    return ml(records, cutoff=2, eta_error=0.01, vacuum_error=0.005)


@pytest.mark.parametrize("eta", [(0.7,), (0.9, 0.6), (0.9, 0.6, 0.75)])
def test_the_model_has_each_modes_loss_the_electronic_noise_and_the_jitter(eta):
    modes, x = len(eta), np.linspace(-3, 3, 9)
    model = Measurement(truncated_basis(modes, 3, 3), Detector(eta, 12, 0.2), False)
    state, z = random_state(model.size, modes), optics.random_settings(modes, 1, np.random.default_rng(modes))[0]
    tensor = moved(state, model.basis, fock_basis(modes, 3)).reshape([3] * 2 * modes)
    lossy = after_loss(tensor, np.multiply(eta, 1 - 10**-1.2))
    errors, chances = np.polynomial.hermite_e.hermegauss(12)
    seen = sum(p * measured_mode(lossy, z * np.exp(0.2j * error)) for error, p in zip(errors, chances, strict=True))
    exact = np.einsum("ax,ab,bx->x", waves(x, len(seen)), seen, waves(x, len(seen))).real / chances.sum()
    c = model.coefficients(model.moments(state), model.amplitudes(np.concatenate([z.real, -z.imag])[:, None]))[0]
    np.testing.assert_allclose(c[:, 0] @ model.functions(x), exact, atol=1e-10)


def test_the_sum_in_powers_is_the_sum_in_wavefunctions_at_its_highest_degree():
    model = Measurement(truncated_basis(1, 17, 16), Detector(), False)
    assert model.terms == chunks.MOST_TERMS
    rng = np.random.default_rng(0)
    c = model.coefficients(model.moments(random_state(17, 0)), model.amplitudes(np.array([[1.0, 0.6], [0, 0.8]])))[0]
    x = rng.uniform(-6, 6, (2, 200))
    p = np.einsum("ks,ksn->sn", c, model.functions(x))
    total, slope = chunks.log_density_sum(c, x)
    assert total == pytest.approx(np.log(p).sum(), abs=1e-6)
    np.testing.assert_allclose(slope, (model.functions(x) / p).sum(axis=2), atol=1e-5)


def test_the_detector_is_undone_within_the_errors(rho):
    real, imaginary = rho.independent()
    miss = rho.value - STATE.reshape(4, 4)
    scores = np.concatenate(
        [miss.real[real] / rho.stderr_real[real], miss.imag[imaginary] / rho.stderr_imag[imaginary]]
    )
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.6 and not rho.provenance.warnings


def test_systematic_errors_are_the_changes_of_a_shifted_calibration():
    records = Table(mixture((0.4, EMPTY), (0.6, ONE)), optics.steps(8), eta=0.8).measure(8000, np.random.default_rng(0))

    def found(data, **detector):
        state = ml(data, cutoff=2, **detector)
        return state, reconstruct_q(state, ordering=0, at=[0], **quiet())

    (state, wigner), (plain, sure) = found(records, eta_error=0.02, vacuum_error=0.01), found(records)
    shifted = found(records, efficiency=0.82), found(replace(records, x=records.x * 1.01**0.5))
    states, wigners = zip((plain, sure), *shifted, strict=True)
    photons = [each.derived["photon_distribution"].value[0, 1] for each in states]
    assert state.systematic_real[1, 1] == pytest.approx(np.linalg.norm(photons - photons[0]), rel=0.05)
    # Loss scales the photon number, and the vacuum's level scales ⟨X²⟩ = η ⟨n⟩ + 1/2.
    expected = np.hypot(0.6 * 0.02 / 0.8, 0.01 * (0.6 + 0.5 / 0.8))
    assert state.derived["mean_photons"].systematic == pytest.approx(expected, rel=0.05)
    values = [each.derived["minimum"].value for each in wigners]
    assert wigner.systematic == pytest.approx(np.linalg.norm(values - values[0]), rel=0.1)
    np.testing.assert_allclose(state.stderr_real, plain.stderr_real, rtol=1e-14)
    assert plain.systematic_real is None and sure.derived["negative_p"].value < 1e-3
    assert found(records, eta_error=0.08)[1].derived["negative_p"].value > 0.01


def test_a_reduced_state_keeps_its_errors_and_its_verdict(rho):
    first, swapped = rho.reduced([0]), rho.reduced([1, 0])
    np.testing.assert_allclose(first.value, rho.to_qobj().ptrace(0).full(), atol=1e-14)
    np.testing.assert_allclose(swapped.value, rho.to_qobj().permute([1, 0]).full(), atol=1e-14)
    for part in ("value", "stderr", "systematic", "low", "high"):
        assert getattr(first.derived["purity"], part) == pytest.approx(getattr(rho.derived["reduced_purity"], part)[0])
    assert swapped.derived["entangled_p"].value == pytest.approx(rho.derived["entangled_p"].value, rel=1e-6)
    assert "entangled_p" not in first.derived and first.derived["fit_p_value"] is rho.derived["fit_p_value"]
    wigners = [reconstruct_q(rho, ordering="wigner", modes=[mode], **quiet()) for mode in (1, 2)]
    assert wigners[0].derived["negative_p"].value < 1e-3 and wigners[1].derived["negative_p"].value > 0.05
    assert wigners[0].derived["minimum"].value == pytest.approx(2 / np.pi * (1 - 2 * 0.72), abs=0.05)
    assert wigners[0].value.shape == (121, 121) and wigners[1].provenance.options["modes"] == [2]


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_sparse_basis_gives_the_same_wigner_function(diagonal):
    basis, points = truncated_basis(2, 4, 3), np.array([[0.3 + 0.5j, -0.4j], [1, 0.2 - 0.7j]])
    state = random_state(len(basis), 1)
    states = [np.diag(each).real if diagonal else each for each in (state, moved(state, basis, fock_basis(2, 4)))]
    operators = quasi_operators(basis, points, 0, diagonal).reshape(len(points), -1)
    np.testing.assert_allclose(operators.conj() @ states[0].ravel(), quasi_of_density(states[1], [4, 4], points, 0))


def test_reduced_errors_of_pattern_functions_are_never_too_small():
    def run(seed):
        rng = np.random.default_rng(seed)
        data = optics.measure(optics.random_settings(2, 3000, rng), 1, np.eye(4) * 0.55, rng, mean=0.2)
        return reconstruct_rho(data, cutoff=2, modes=[2], **quiet())

    found = [run(seed) for seed in range(30)]
    ratio = np.mean([each.stderr_real for each in found], axis=0) / np.std([each.value.real for each in found], axis=0)
    assert 0.75 < ratio.diagonal().min() <= ratio.diagonal().max() < 1.6 and 0.9 < ratio[0, 1] < 2.2
    assert found[0].derived["mean_photons"].value == pytest.approx(found[0].value[1, 1].real)


def test_a_stored_rho_refuses_what_cannot_apply_to_it(rho):
    at = quiet(at=[[0, 0]])
    same = reconstruct_q(rho, efficiency=(0.9, 0.6), clearance=12, phase_jitter=0.3, eta_error=0.01, **at)
    assert same.value == reconstruct_q(rho, **at).value
    others = {"efficiency": 0.75, "clearance": 15, "phase_jitter": 0, "eta_error": 0.02, "vacuum_error": 0.01}
    others |= {"keep_wild": True, "drop_invalid": True, "phase_averaged": True, "method": "ml", "cutoff": 3}
    for key, value in others.items():
        with raises(UsageError, match="--eta" if key == "efficiency" else f"--{key.replace('_', '-')}"):
            reconstruct_q(rho, **{key: value}, **at)


def test_the_hints_lead_to_the_wigner_function_with_its_verdict(records, tmp_path):
    def follow(data, *arguments, code):
        message = mmtomo("reconstruct-q", data, *arguments, code=code).err
        hint = re.search(r"--method ml( --s \w+)?", message)[0]
        return mmtomo("reconstruct-q", data, *arguments, *hint.split(), "--strict", "--format", "json", "--jobs", 1).out

    cat = json.loads(follow(ROOT / "sample_data" / "cat.h5", "--s", "wigner", "--at", "0.5j", code=1))
    assert cat["s"] == 0 and cat["derived"]["negative_p"]["value"] < 1e-3 and 0 < cat["stderr"][0] < 0.02
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.update({"x": records.x, "theta": records.theta, "psi": records.psi})
    one = json.loads(
        follow(
            tmp_path / "data.h5",
            "--modes",
            1,
            "--at",
            0,
            "--eta",
            "0.9,0.6",
            "--clearance",
            12,
            "--phase-jitter",
            0.3,
            code=2,
        )
    )
    assert one["modes"] == 1 and one["value"][0] == pytest.approx(0.28 / np.pi, abs=0.02)
    assert "or wigner, symmetric" in refusal("reconstruct-q", tmp_path / "data.h5", "--s", "glauber", code=2)
