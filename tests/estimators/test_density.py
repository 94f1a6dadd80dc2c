import numpy as np
import pytest
import qutip

from mmtomo_cli import DataError, UsageError, reconstruct_rho, simulate
from mmtomo_cli.sphere.designs import make_design
from tests.references import (
    Gaussian,
    assert_honest,
    coefficients,
    pattern_function,
    quiet,
    raises,
    scores,
    sphere_area,
    uniform_settings,
)


def gauss(modes, angles, phases):
    design = make_design("gauss", modes, angles=angles, phases=phases)
    settings = design.settings(0, design.size)
    return lambda rng: (settings.theta, settings.psi)


@pytest.mark.parametrize("eta", [1.0, 0.8])
@pytest.mark.parametrize(
    ("modes", "cutoff", "settings", "shots", "seeds"),
    [
        (1, 5, gauss(1, 1, 12), 500, 50),
        (1, 5, lambda rng: uniform_settings(1, 6000, rng), 1, 50),
        (2, 3, gauss(2, 6, 11), 10, 25),
        (2, 3, lambda rng: uniform_settings(2, 400, rng), 40, 25),
        (3, 2, gauss(3, 4, 7), 3, 20),
        (3, 2, lambda rng: uniform_settings(3, 8000, rng), 1, 20),
    ],
)
def test_rho_agrees_with_the_walrus_and_covers_68_percent(modes, cutoff, settings, shots, seeds, eta):
    state, runs = Gaussian(modes), []
    exact = state.density(cutoff)
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        result = reconstruct_rho(state.draw(*settings(rng), shots, eta, rng), cutoff=cutoff, **quiet())
        runs.append(scores(result, exact))
    assert abs(exact[1, 0].imag) > 2 * result.stderr_imag[1, 0] / np.sqrt(seeds)
    assert_honest(runs)


def test_rho_is_the_direct_sum_of_the_papers_functions():
    rng = np.random.default_rng(0)
    records = Gaussian(2).draw(*uniform_settings(2, 150, rng), 1, 0.8, rng)
    result = reconstruct_rho(records, cutoff=3, **quiet())
    m, n = np.array([2, 0]), np.array([1, 2])
    u = np.abs(coefficients(records.theta, records.psi))
    f = [pattern_function(m, n, x, size, 0.8) for x, size in zip(records.x[:, 0], u, strict=True)]
    terms = sphere_area(2) * np.array(f) * np.exp(1j * records.psi @ (m - n))
    assert result.value[6, 5] == pytest.approx(terms.mean(), rel=1e-4)
    assert result.stderr_imag[6, 5] == pytest.approx(terms.imag.std() / np.sqrt(150), rel=1e-4)


def test_trace_and_photon_statistics_have_honest_errors():
    state, runs = Gaussian(2), []
    joint = np.diag(state.density(3)).real.reshape(3, 3)
    marginals = np.array([joint.sum(axis=1), joint.sum(axis=0)])
    totals = [joint[0, 0], joint[0, 1] + joint[1, 0], np.trace(joint[::-1])]
    exact = {
        "trace": joint.sum(),
        "photon_distribution": marginals,
        "total_photon_distribution": totals,
        "mean_photons": marginals @ [0, 1, 2],
    }
    for seed in range(100):
        rng = np.random.default_rng(seed)
        derived = reconstruct_rho(
            state.draw(*gauss(2, 5, 7)(rng), 10, 0.9, rng), cutoff=3, diagonal=True, **quiet()
        ).derived
        runs.append(np.concatenate([np.ravel((derived[k].value - v) / derived[k].stderr) for k, v in exact.items()]))
    assert_honest(runs)


@pytest.mark.parametrize(
    ("name", "ket", "design"),
    [
        (
            "cat:alpha=1+0.7j",
            (qutip.coherent(30, 1 + 0.7j) + qutip.coherent(30, -1 - 0.7j)).unit().full()[:5],
            {"shots": 150},
        ),
        (
            "noon:n=2,phi=0.7",
            np.array([0, 0, np.exp(0.7j), 0, 0, 0, 1, 0, 0])[:, None] / np.sqrt(2),
            {"angles": 5, "phases": 7, "shots": 20},
        ),
    ],
)
def test_non_gaussian_states(name, ket, design):
    runs = []
    for seed in range(40):
        records = simulate(name, efficiency=0.85, seed=seed, **design)
        runs.append(scores(reconstruct_rho(records, cutoff=5 if len(ket) == 5 else 3, **quiet()), ket @ ket.conj().T))
    assert_honest(runs)


@pytest.mark.parametrize("design", [{"angles": 24, "shots": 4000}, {"design": "random", "settings": 8000}])
def test_phase_averaged_data_give_the_diagonal_to_a_high_cutoff(design):
    records = simulate("two-mode-squeezed:r=0.6", phase_averaged=True, seed=1, **design)
    result = reconstruct_rho(records, cutoff=16, **quiet())
    exact = np.diag(np.tanh(0.6) ** (2 * np.arange(16)) / np.cosh(0.6) ** 2).ravel()
    assert result.value.shape == (256,)
    assert 0.75 < scores(result, exact).std() < 1.25


def test_the_diagonal_alone_is_the_diagonal_of_the_matrix():
    records = simulate("two-mode-squeezed", design="random", settings=2000, seed=1)
    whole, alone = (reconstruct_rho(records, cutoff=9, diagonal=flag, **quiet()) for flag in (False, True))
    np.testing.assert_allclose(alone.value, np.diag(whole.value).real, atol=1e-9)
    np.testing.assert_allclose(alone.stderr_real, np.diag(whole.stderr_real), rtol=1e-9)


def test_measured_gkp_data(gkp):
    result = reconstruct_rho(gkp, cutoff=4, **quiet())
    np.testing.assert_allclose(np.diag(result.value), [0.39045, 0.21239, 0.21680, 0.09729], atol=3e-5)
    np.testing.assert_allclose(np.diag(result.stderr_real), [0.0026, 0.0034, 0.0038, 0.0039], atol=6e-5)
    assert result.value[2, 0] == pytest.approx(0.11126 + 0.08309j, abs=3e-5)


def test_the_chosen_cutoff_holds_the_state_and_is_announced():
    result = reconstruct_rho(simulate("coherent:alpha=2", shots=5000, seed=1), **quiet())
    assert 10 <= result.cutoff <= 14
    assert result.derived["trace"].value == pytest.approx(1, abs=0.02)
    assert any(f"cutoff {result.cutoff}, chosen" in note for note in result.provenance.notes)


def test_noise_is_marked_and_what_needs_positivity_is_undefined():
    result = reconstruct_rho(
        simulate("fock:n=1", efficiency=0.7, shots=300, seed=1), cutoff=12, compare="thermal", **quiet()
    )
    assert not result.noise[1, 1] and result.noise.mean() > 0.9
    assert any("pure noise" in warning for warning in result.provenance.warnings)
    for name in ("purity", "fidelity"):
        assert np.isnan(result.derived[name].value) and "not positive" in result.derived[name].note


def test_refusals():
    records = simulate("vacuum:modes=3", design="random", settings=500, seed=1)
    with raises(DataError, match="use --method ml"):
        reconstruct_rho(records, efficiency=0.5)
    with raises(UsageError, match=r"would need about .* GB"):
        reconstruct_rho(records, cutoff=60)
    with raises(UsageError, match="belongs to --method ml"):
        reconstruct_rho(records, max_photons=2)


def test_a_reduced_state_records_that_its_errors_are_upper_bounds():
    records = simulate("vacuum:modes=2", design="random", settings=2000, seed=1)
    whole, part = (reconstruct_rho(records, cutoff=2, **quiet(modes=modes)) for modes in (None, [2]))
    assert ["upper bounds" in " ".join(rho.provenance.notes) for rho in (whole, part)] == [False, True]
