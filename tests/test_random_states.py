"""The random experiments are a yardstick, so their true values and their records are checked on their own."""

import numpy as np
import pytest
import qutip

from tests import fock_optics, fock_sources, optics, random_states
from tests.random_states import FAMILIES, as_qobj


@pytest.fixture(autouse=True)
def few_records(monkeypatch):
    monkeypatch.setattr(random_states, "RECORDS", (3e3, 4e3))


def displaced_parity(alpha, levels):
    shift = qutip.displace(levels + 60, alpha)
    parity = qutip.qdiags((-1.0) ** np.arange(levels + 60), 0)
    return qutip.Qobj(2 / np.pi * (shift * parity * shift.dag()).full()[:levels, :levels])


@pytest.mark.parametrize("name", FAMILIES)
def test_true_values_are_qutips(name):
    experiment = FAMILIES[name](np.random.default_rng(list(name.encode())))
    state, levels = as_qobj(experiment.rho), len(experiment.rho)
    own = state.ptrace(experiment.mode)
    assert state.isherm and state.tr() == pytest.approx(1) and state.eigenenergies()[0] > -1e-12

    def wigner(rho, point):
        return qutip.expect(qutip.tensor([displaced_parity(alpha, levels) for alpha in point]), rho).real

    expected = {
        "W(0)": wigner(state, [0] * experiment.modes),
        "W(point)": wigner(state, experiment.point),
        "mean_photons": qutip.expect(qutip.num(levels), own),
        "P(n)": own.diag()[experiment.level].real,
        "purity": state.purity(),
        "fidelity": qutip.fidelity(as_qobj(experiment.target), state) ** 2,
    }
    if experiment.modes > 1:
        transposed = qutip.partial_transpose(state, np.arange(experiment.modes) == experiment.mode)
        expected["log_negativity"] = np.log2(np.abs(transposed.eigenenergies()).sum())
        expected |= {"reduced_purity": own.purity(), "reduced W(0)": wigner(own, [0])}
    assert experiment.truth() == pytest.approx(expected, abs=1e-5)


def sources():
    rng = np.random.default_rng(1)

    def ket(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    first, second = fock_sources.one_mode("ket", ket(3)), fock_sources.one_mode("mixture", np.diag([1.0, 2, 1]))
    return [
        fock_sources.lossy(fock_sources.one_mode("one mode", ket(5)), 0.8),
        fock_sources.lossy(fock_sources.entangled("two modes", ket(3, 3)), np.array([0.95, 0.7])),
        fock_sources.entangled("three modes", ket(2, 2, 2)),
        fock_sources.side_by_side(first, second),
        fock_sources.coherent_pairs("pairs", np.array([[0.5, 0.4j], [-0.3j, 0.5]]), np.array([0.3, 0.7]), 6),
        fock_sources.split_thermal("split beam", 0.4, np.array([0.6, 0.48 + 0.64j]), 7),
    ]


@pytest.mark.parametrize("source", sources(), ids=lambda source: source.label)
def test_records_follow_the_state_of_the_measured_mode(source):
    from scipy.stats import ks_2samp

    rng = np.random.default_rng(2)
    z = optics.random_settings(source.modes, 4, rng)
    detector = {"eta": (0.95, 0.7, 0.85)[: source.modes], "clearance": 12, "jitter": 0.3}
    drawn = fock_sources.detect(source, z, 20_000, rng, **detector)
    expected = fock_optics.Table(source.rho, z, **detector).measure(20_000, rng)
    assert ks_2samp(drawn.x, expected.x, axis=1, method="asymp").pvalue.min() > 1e-3
