import re
from dataclasses import replace

import numpy as np
import pytest
import qutip
from scipy.signal import lfilter

from mmtomo_cli import Records, inspect, moments, reconstruct_q, reconstruct_rho, simulate
from tests.references import Gaussian, Heard, quiet, scores, uniform_settings


def checks(records):
    return {finding.check: finding.message for finding in inspect(records, observer=Heard())[0].findings}


def clean(modes=1, squeezing=0.4, eta=1.0):
    rng = np.random.default_rng(0)
    records = Gaussian(modes, squeezing).draw(*uniform_settings(modes, 40_000, rng), 1, eta, rng)
    return replace(records, x=records.x[:, 0])


def with_x(change, **options):
    records = clean(**options)
    return replace(records, x=change(records.x))


def with_placeholders(value):
    records = clean()
    records.psi[::1000] = value
    return records


TIME = np.linspace(-1, 1, 40_000)
VACUUM = simulate("vacuum", shots=1000, seed=1)


@pytest.mark.parametrize(
    ("records", "check", "words"),
    [
        (with_x(lambda x: x - 0.05), "offset", "offset of -0.0"),
        (with_x(lambda x: x + 0.1, modes=3), "offset", "--remove-offset"),
        (with_x(lambda x: x / np.sqrt(2)), "uncertainty", "--vacuum-variance 0.25"),
        (with_x(lambda x: x / 100, modes=2), "uncertainty", "--vacuum TRACE"),
        (replace(clean(), efficiency=0.6), "uncertainty", "higher than stated"),
        (with_x(lambda x: x * np.sqrt(2)), "convention", "--vacuum-variance 1"),
        (with_x(lambda x: x * 300), "convention", "detector's units"),
        (replace(clean(), psi=np.degrees(clean().psi)), "degrees", "psi1"),
        (replace(VACUUM, psi=np.degrees(VACUUM.psi)), "degrees", "--degrees"),
        (replace(clean(2), theta=np.degrees(clean(2).theta)), "degrees", "theta1"),
        (with_placeholders(1e8), "placeholders", "40 record(s)"),
        (with_placeholders(-999), "placeholders", "-999"),
        (with_x(lambda x: x.clip(-3, 9)), "clipping", "X = -3"),
        (with_x(lambda x: (np.round(x * 20) / 20).clip(-2.5, 2.5)), "clipping", "2.5 or -2.5"),
        (with_x(lambda x: x + 0.1 * TIME), "drift", "mean"),
        (with_x(lambda x: x * (1.1 + 0.1 * TIME)), "drift", "variance"),
        (replace(VACUUM, x=lfilter([np.sqrt(0.91)], [1, -0.3], VACUUM.x)), "correlation", "factor of 1.3"),
    ],
)
def test_each_diagnostic_fires(records, check, words):
    assert words in checks(records)[check]
    heard = quiet(at=[np.zeros(np.reshape(records.psi, (len(records.psi), -1)).shape[1])])
    try:
        reconstruct_q(records, **heard)
    except ValueError:
        assert check == "degrees"
    assert any(words in warning for warning in heard["observer"].warnings)


@pytest.mark.parametrize(
    ("state", "design"),
    [
        ("vacuum", {"shots": 300}),
        ("squeezed:r=1.7,phi=1", {"shots": 300}),
        ("coherent:alpha=30j", {"design": "random", "settings": 6000, "efficiency": 0.3}),
        ("fock:n=1", {"phases": 6, "shots": 1000, "efficiency": 0.5}),
        ("cat", {"phases": 12, "shots": 300}),
        ("two-mode-squeezed:r=1", {"angles": 4, "phases": 5, "shots": 60, "efficiency": 0.8}),
        ("split-squeezed", {"design": "random", "settings": 3000}),
        ("coherent:alpha=2,1", {"phase_averaged": True, "shots": 600}),
    ],
)
def test_clean_data_stay_quiet(state, design):
    for seed in range(25):
        assert checks(simulate(state, seed=seed, jobs=1, **design)) == {}


@pytest.mark.parametrize("end", [50.0, 360.0, 999.0, 1e6])
def test_a_long_ramp_and_digitised_values_are_legitimate(end):
    psi = np.linspace(0, end, 20_000)[:, None]
    x = Gaussian(1).draw(np.empty((len(psi), 0)), psi, 1, 1.0, np.random.default_rng(0)).x
    assert checks(Records(x=np.round(x * 16) / 16, psi=psi)) == {}


def test_the_gkp_data_have_their_offset(gkp):
    assert "offset of -0.2" in checks(gkp)["offset"]


def aliasing(verb, records, **options):
    return [warning for warning in verb(records, **quiet(**options)).provenance.warnings if "aliasing" in warning]


def test_aliasing_is_measured_and_the_advice_cures_it():
    state = "squeezed-coherent:alpha=1+1j,r=0.7"
    records = simulate(state, phases=5, shots=20_000, seed=1)
    (warning,) = aliasing(reconstruct_q, records)
    result = reconstruct_q(records, compare=state, **quiet())
    assert float(warning.split("about ")[1].split(",")[0]) == pytest.approx(
        np.abs(result.value - result.exact).max(), rel=0.3
    )
    phases = int(warning.split("; ")[1].split()[0])
    assert aliasing(reconstruct_q, simulate(state, phases=phases, shots=100_000 // phases, seed=1)) == []


@pytest.mark.parametrize(("errors", "warned"), [(0.6, False), (1.7, True)])
def test_aliasing_gets_a_warning_from_one_standard_error_on(errors, warned):
    state, point = "squeezed-coherent:alpha=1+1j,r=0.7", [-1 + 1j]
    many = reconstruct_q(simulate(state, phases=5, shots=200_000, seed=1), at=point, compare=state, **quiet())
    shots = 200_000 * (errors * many.stderr[0] / (many.value[0] - many.exact[0])) ** 2
    assert bool(aliasing(reconstruct_q, simulate(state, phases=5, shots=round(shots), seed=2), at=point)) == warned


def test_aliasing_of_rho_names_angles_and_phases():
    coarse = simulate("two-mode-squeezed:r=0.8", angles=2, phases=5, shots=20_000, seed=1)
    assert "Gauss angles and" in aliasing(reconstruct_rho, coarse, cutoff=3)[0]


def test_a_cutoff_beyond_the_phases_is_flagged_whatever_the_state():
    assert "differ by 8" in aliasing(reconstruct_rho, simulate("vacuum", phases=4, shots=500, seed=1), cutoff=5)[0]


def test_no_aliasing_warning_on_a_fine_design():
    for seed in range(10):
        records = simulate("two-mode-squeezed", shots=10, seed=seed)
        assert (
            aliasing(reconstruct_q, records, re=(-2, 2, 5), im=(-2, 2, 5))
            + aliasing(reconstruct_rho, records, cutoff=3)
            == []
        )


@pytest.mark.parametrize(
    ("state", "design"),
    [
        ("fock:n=3", {"phases": 9, "shots": 25_000}),
        ((qutip.basis(5, 0) + 1j * qutip.basis(5, 4)).unit(), {"phases": 8, "shots": 25_000}),
        ((qutip.displace(40, 1j) * (qutip.basis(40, 0) + qutip.basis(40, 3))).unit(), {"phases": 9, "shots": 20_000}),
        ("fock:n=2,2", {"angles": 3, "phases": 7, "shots": 4000}),
    ],
)
def test_aliasing_of_a_non_gaussian_state_is_measured_and_the_advice_cures_it(state, design):
    records = simulate(state, seed=1, **design)
    result = reconstruct_q(records, compare=state, **quiet())
    (warning,) = result.provenance.warnings
    worst = np.abs(scores(result, result.exact)).max()
    assert worst > 6 and 0.4 < float(warning.split(", ")[1].split()[0]) / worst < 2.5
    phases = int(re.search(r"(\d+) phases", warning)[1])
    sizes = {"phases": phases} | ({"angles": (phases + 1) // 2} if "angles" in design else {})
    shots = records.x.size // simulate(state, shots=1, **sizes).x.size
    cured = reconstruct_q(simulate(state, seed=1, shots=shots, **sizes), compare=state, **quiet())
    assert np.abs(scores(cured, cured.exact)).max() < 4.5 and cured.provenance.warnings == ()


def test_coherences_beyond_the_cutoff_that_the_phases_cannot_see_are_flagged():
    state = (qutip.basis(7, 0) + qutip.basis(7, 6)).unit()
    assert "not Gaussian" in aliasing(reconstruct_rho, simulate(state, phases=4, shots=9000, seed=1), cutoff=3)[0]
    assert aliasing(reconstruct_rho, simulate(state, phases=6, shots=9000, seed=1), cutoff=3) == []


def test_too_few_angles_are_flagged_when_the_phases_are_random():
    rng = np.random.default_rng(0)
    theta = np.repeat([0, np.pi / 4, np.pi / 2], 60_000)[:, None]
    records = Gaussian(2).draw(theta, rng.uniform(0, 2 * np.pi, (len(theta), 2)), 1, 1.0, rng)
    assert "Gauss angles" in aliasing(reconstruct_rho, records, cutoff=3)[0]


def test_wrong_weights_are_named_as_a_cause():
    records = simulate("two-mode-squeezed", shots=100, seed=1)
    assert "'weight'" in aliasing(reconstruct_q, replace(records, weight=np.ones(len(records.x))))[0]


@pytest.mark.parametrize(("phases", "method", "words"), [(12, "analytic", "2 shot(s)"), (3, "fit", "a handful")])
def test_errors_that_rest_on_a_few_shots_are_flagged(phases, method, words):
    full = simulate("squeezed", phases=phases, shots=2000, seed=1)
    thin = Records(x=full.x.ravel()[:-1998], psi=full.psi, count=[2000] * (phases - 1) + [2])
    (warning,) = moments(thin, order=2, method=method, **quiet()).provenance.warnings
    assert words in warning


def test_a_moderate_glitch_is_wild_and_a_rare_antisqueezed_setting_is_not():
    records = clean()
    records.x[5] = 25
    assert "1 outlier" in checks(records)["wild"]
    assert checks(simulate("split-squeezed:r=2,modes=6", design="random", settings=50_000, seed=1)) == {}


def test_a_refusal_names_the_unit_that_caused_it():
    with pytest.raises(ValueError, match="detector's units"):
        reconstruct_rho(with_x(lambda x: x * 3000), **quiet())


@pytest.mark.parametrize("seed", range(3))
def test_a_constant_offset_in_a_stepped_run_is_not_also_called_slow_noise(seed):
    records = simulate("two-mode-squeezed:r=0.6", efficiency=0.8, angles=6, phases=8, shots=400, seed=seed)
    shifted = replace(records, x=records.x + 0.15)
    assert list(checks(shifted)) == ["offset"]
    assert ["constant offset" in each for each in moments(shifted, **quiet(order=2)).provenance.warnings] == [True]
