import numpy as np
import pytest
import qutip

from mmtomo_cli import DataError, UsageError, reconstruct_q, reconstruct_rho, simulate
from mmtomo_cli.detector import Detector
from mmtomo_cli.estimators.likelihood import data as likelihood_data
from mmtomo_cli.estimators.likelihood.cutoff import truncated_basis
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from tests.fock_optics import waves
from tests.references import Gaussian, product_grid, quiet, raises


def ml(records, **options):
    return reconstruct_rho(records, method="ml", **quiet(**options))


def lossy(rho, eta):
    size = rho.shape[0]
    a, b = (qutip.tensor(qutip.destroy(size), qutip.qeye(size)), qutip.tensor(qutip.qeye(size), qutip.destroy(size)))
    splitter = (np.arccos(np.sqrt(eta)) * (a.dag() * b - a * b.dag())).expm()
    return (splitter * qutip.tensor(rho, qutip.fock_dm(size, 0)) * splitter.dag()).ptrace(0)


@pytest.mark.parametrize(("modes", "photons"), [(1, 9), (2, 4), (3, 2)])
def test_the_measurement_model_is_an_interferometer_and_a_beam_splitter(modes, photons):
    from scipy.linalg import logm

    rng, size = np.random.default_rng(modes), photons + 1
    model = Measurement(truncated_basis(modes, size, photons), Detector(0.4), False)
    root = rng.normal(size=(model.size,) * 2) + 1j * rng.normal(size=(model.size,) * 2)
    rho = root @ root.conj().T / np.linalg.norm(root) ** 2
    unitary = np.linalg.qr(rng.normal(size=(modes, modes)) + 1j * rng.normal(size=(modes, modes)))[0]
    a = [
        qutip.tensor([qutip.destroy(size) if j == k else qutip.qeye(size) for j in range(modes)]) for k in range(modes)
    ]
    mixer = sum(entry * a[j].dag() * a[k] for (j, k), entry in np.ndenumerate(logm(unitary))).expm()
    full, index = np.zeros((size**modes,) * 2, complex), np.ravel_multi_index(model.basis.T, [size] * modes)
    full[np.ix_(index, index)] = rho
    measured = lossy((mixer * qutip.Qobj(full, dims=mixer.dims) * mixer.dag()).ptrace(0), 0.4).full()
    x, z = np.linspace(-4, 4, 17), unitary[0]
    v = model.amplitudes(np.concatenate([z.real, -z.imag])[:, None])
    c, adjoint = model.coefficients(model.moments(rho), v)
    exact = np.einsum("ax,ab,bx->x", waves(x, size), measured, waves(x, size)).real
    np.testing.assert_allclose(c[:, 0] @ model.functions(x), exact, atol=1e-12)
    slope = model.functions(x)[:, 5:6]
    assert np.vdot(model.from_moments(adjoint(slope)), rho) == pytest.approx(exact[5])
    np.testing.assert_allclose(model.gradients(v, slope)[:, 0], adjoint(slope), atol=1e-6)
    np.testing.assert_allclose(model.to_moments(model.from_moments(model.pack(rho))), model.pack(rho), atol=1e-12)


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize("modes", [1, 2, 3])
def test_a_stack_of_states_gives_what_each_gives(modes, averaged):
    rng = np.random.default_rng(modes)
    model = Measurement(truncated_basis(modes, 3, 3), Detector(0.7, 12, 0.2), averaged)
    v, stack = model.amplitudes(rng.normal(size=(2 * modes, 7))), rng.normal(size=(4, model.parameters))
    c, adjoint = model.coefficients(stack, v)
    slopes = rng.normal(size=c.shape)
    for moments, slope, own, gradient in zip(stack, slopes, c, adjoint(slopes), strict=True):
        single, single_adjoint = model.coefficients(moments, v)
        np.testing.assert_allclose(own, single, atol=1e-10)
        np.testing.assert_allclose(gradient, single_adjoint(slope), atol=1e-10)
        assert gradient @ moments == pytest.approx(np.vdot(slope, own))


def plain_iteration(records, cutoff, steps):
    """Unbinned RρR at η = 1, with the bound on what is left."""
    psi = np.repeat(records.psi[:, 0], records.x.size // len(records.psi))
    kets = waves(records.x.ravel(), cutoff) * np.exp(1j * np.arange(cutoff)[:, None] * psi)

    def operator(rho):
        p = np.einsum("ai,ai->i", kets.conj(), rho @ kets).real
        return (kets / p) @ kets.conj().T / len(p), np.log(p).sum()

    rho = np.eye(cutoff) / cutoff
    for _ in range(steps):
        r = operator(rho)[0]
        rho = r @ rho @ r / np.trace(r @ rho @ r)
    return rho, operator


def test_small_data_match_the_unbinned_optimum_and_the_bound_is_true():
    records = simulate("cat:alpha=0.8+0.6j", design="random", settings=1500, seed=1)
    result, (rho, operator) = ml(records, cutoff=6), plain_iteration(records, 6, 3000)
    assert np.abs(result.value - rho).max() < 1e-3
    r, likelihood = operator(result.value)
    assert result.derived["log_likelihood"].value == pytest.approx(likelihood, abs=1e-6)
    assert result.derived["likelihood_gap"].value == pytest.approx(1500 * (np.linalg.eigvalsh(r)[-1] - 1), abs=1e-6)
    assert operator(rho)[1] - likelihood <= result.derived["likelihood_gap"].value <= 1.5e-3


@pytest.mark.parametrize(
    ("state", "cutoff", "design"),
    [
        ("thermal:nbar=0.4", 6, {"phases": 8, "shots": 5000}),
        ("coherent:alpha=0.6+0.5j", 5, {"design": "random", "settings": 40_000}),
        ("noon:n=1,phi=1", 2, {"angles": 3, "phases": 3, "shots": 1500}),
    ],
)
def test_binning_moves_the_result_by_less_than_a_twentieth_of_its_error(state, cutoff, design, monkeypatch):
    records = simulate(state, efficiency=0.8, seed=2, **design)
    binned = ml(records, cutoff=cutoff, tolerance=1e-3)
    monkeypatch.setattr(likelihood_data, "_NEVER_BINNED", 10**9)
    unbinned = ml(records, cutoff=cutoff, errors=False, tolerance=1e-3)
    shift = np.abs(binned.value - unbinned.value) / np.hypot(binned.stderr_real, binned.stderr_imag)
    assert 0 < shift.max() < 0.05
    assert binned.derived["log_likelihood"].value == pytest.approx(unbinned.derived["log_likelihood"].value, abs=2)


def test_a_noon_state_below_half_efficiency():
    records = simulate("noon:n=2,phi=0.7", efficiency=0.45, angles=5, phases=7, seed=1)
    result = ml(records, cutoff=3, compare="noon:n=2,phi=0.7")
    rho, ket = (result.to_qobj(), (qutip.basis([3, 3], [2, 0]) + np.exp(0.7j) * qutip.basis([3, 3], [0, 2])).unit())
    assert result.derived["fidelity"].fitted == pytest.approx(qutip.expect(rho, ket))
    assert result.derived["fidelity"].fitted > 0.96
    assert 1 - result.derived["fidelity"].value < 2 * result.derived["fidelity"].stderr < 0.06
    assert result.derived["purity"].fitted == pytest.approx(rho.purity())
    np.testing.assert_allclose(
        result.derived["log_negativity"].fitted, qutip.negativity(rho, 0, logarithmic=True), rtol=1e-6
    )
    np.testing.assert_allclose(result.derived["reduced_state_imag"].value[1], rho.ptrace(1).full().imag, atol=1e-12)
    assert result.derived["fit_p_value"].value > 1e-3


def test_a_w_state_with_one_photon_in_all():
    result = ml(
        simulate("w:phi=0,1,2", efficiency=0.8, design="random", settings=100_000, seed=1),
        max_photons=1,
        compare="w:phi=0,1,2",
    )
    assert result.value.shape == (8, 8) and result.derived["fidelity"].value > 0.98
    assert result.derived["converged"].value == 1


@pytest.mark.parametrize(("state", "cutoff", "exact"), [("fock:n=2", 4, [0, 0, 1, 0]), ("fock:n=1,0", 2, [0, 0, 1, 0])])
def test_phase_averaged_data_give_the_diagonal(state, cutoff, exact):
    result = ml(simulate(state, phase_averaged=True, efficiency=0.6, shots=30_000, seed=1), cutoff=cutoff)
    np.testing.assert_allclose(result.value, exact, atol=0.04)


def test_measured_gkp_data(gkp):
    result = ml(gkp, cutoff=25)
    np.testing.assert_allclose(np.diag(result.value).real[:5], [0.390, 0.212, 0.222, 0.095, 0.046], atol=0.003)
    assert reconstruct_q(result, ordering=0, at=[0], **quiet()).value[0] == pytest.approx(0.212, abs=0.003)
    assert result.derived["likelihood_gap"].value <= 0.1


def test_the_wigner_function_of_a_result_is_qutips():
    result = ml(simulate("cat:alpha=1+0.8j,parity=odd", shots=1000, seed=1), cutoff=10)
    wigner = reconstruct_q(result, ordering=0, re=(-2, 2, 9), im=(-1, 2, 7), **quiet())
    np.testing.assert_allclose(
        wigner.value, 2 * qutip.wigner(result.to_qobj(), np.sqrt(2) * wigner.re, np.sqrt(2) * wigner.im), atol=1e-10
    )
    assert wigner.derived["minimum"].value == pytest.approx(-2 / np.pi, abs=0.03)


def test_each_warning_fires_for_its_cause_and_none_on_a_good_fit():
    def warnings(records, **options):
        return " ".join(ml(records, **options).provenance.warnings)

    records = simulate("coherent:alpha=0.5j", phases=8, shots=3000, seed=1)
    assert warnings(records, cutoff=6) == ""
    assert "reaches beyond the cutoff" in warnings(records, cutoff=2)
    assert "did not converge" in warnings(records, cutoff=6, max_iterations=3)
    assert "parameters" not in " ".join(ml(records, cutoff=8).provenance.notes)
    pinned = ml(records, cutoff=9).provenance
    assert "leave 1 of the 81 parameters" in " ".join(pinned.notes) and not pinned.warnings
    assert "fits the data poorly" in warnings(simulate("fock:n=1", shots=1000, seed=1), cutoff=4, efficiency=0.7)
    fixed = Gaussian(2, 0.1, 0.1).draw(
        *product_grid([[0.0]], [np.arange(5.0) * 0.6] * 2), 100, 1.0, np.random.default_rng(0)
    )
    assert "leave 12 of the 16 parameters" in warnings(fixed, cutoff=2)


def test_the_goodness_of_fit_is_neither_strict_nor_lax():
    fits = [
        ml(simulate("fock:n=1", efficiency=0.7, design="random", settings=10_000, seed=seed), cutoff=2, errors=False)
        for seed in range(12)
    ]
    ratios = [fit.derived["chi_square"].value / fit.derived["chi_square_dof"].value for fit in fits]
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


def test_refusals():
    with raises(UsageError, match="basis states"):
        ml(simulate("vacuum:modes=4", design="random", settings=100, seed=1), cutoff=6)
    with raises(DataError, match="raise --cutoff"):
        ml(simulate("coherent:alpha=20", shots=100, seed=1), cutoff=4)
