"""Rounding, notation and the headline facts."""

from dataclasses import replace

import numpy as np
import pytest

from mmtomo_cli import DensityResult, MomentsResult, Provenance, Quantity
from mmtomo_cli.report.notation import complex_text, measured, occupation, operator, spelled_out
from mmtomo_cli.report.presenters import presenter
from mmtomo_cli.report.verdicts import agreement
from tests.report.examples import bare, density, moments, plane, points


def summary_lines(result):
    return presenter(result).summary_lines()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.604477, 0.00312, "0.6045 ± 0.0031"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (-1e-6, 0.02, "0.000 ± 0.020"),
        (123456.7, 2345, "123500 ± 2300"),
        (7.29e17, 3.14e14, "7.2900e+17 ± 3.1e+14"),
        (-9.996e-9, 1.2e-9, "-1.00e-08 ± 1.2e-09"),
        (3e-12, 2e-9, "0 ± 2.0e-09"),
        (1.0, 1e-16, "1"),
        (0.123456789, np.nan, "0.123"),
        (0.0, 0.0, "0"),
        (np.nan, 0.1, "undefined"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert measured(value, error) == text


def test_no_error_is_shown_as_zero():
    assert measured(0.233, 0.02, 1e-5) == measured(0.233, 0.02, 0.0) == "0.233 ± 0.020"
    assert measured(0.233, 0.0004, 0.12) == "0.2330 ± 0.0004 ± 0.1200"


def test_a_ring_has_no_single_maximum():
    result = plane(ordering=0.0)
    minimum, _, maximum = summary_lines(result)[1:4]
    assert "in several places, such as Re α" in maximum and "several" not in minimum
    alpha = result.alpha[..., :1]
    ring = replace(result, value=np.exp(-((np.abs(alpha[..., 0]) - 1) ** 2)), alpha=alpha, exact=None)
    lines = summary_lines(replace(ring, provenance=Provenance(phase_averaged=True)))
    assert lines[3].startswith("Maximum") and lines[3].endswith("on the ring |α| = 1")


def test_an_interval_is_given_only_if_it_says_more_than_the_error():
    def purity(value):
        derived = {"purity": Quantity(np.array(value), np.array(0.02)).within(0, 1)}
        return summary_lines(replace(density(), derived=derived))[1]

    assert purity(0.9) == "Purity: 0.900 ± 0.020"
    assert purity(0.995) == "Purity: 0.995 ± 0.020 (68% interval 0.975 to 1.000)"


def test_notation():
    assert operator([2, 0], [0, 1]) == "⟨a₁†² a₂⟩"
    assert spelled_out(operator([12, 0], [0, 1], 0.0)) == "<a1dag^12 a2>_s"
    assert (occupation([1, 0], 10), occupation([1, 0], 11)) == ("10", "1,0")
    assert complex_text(0.5 - 0.25j) == "0.5-0.25i"


def test_agreement_counts_a_hermitian_pair_once():
    value = np.array([[0.55, 0.15 + 0.6j], [0.15 - 0.6j, 0.5]])
    real, imag = np.full((2, 2), 0.1), 0.2 * (1 - np.eye(2))
    result = DensityResult(value, real, imag, np.array([[0], [1]]), exact=np.eye(2) / 2)
    assert agreement(result) == "50% of 4 values within 1σ, 75% within 2σ, worst 3.0σ"
    assert agreement(replace(result, stderr_real=None, stderr_imag=None)) == "largest difference 0.6"
    assert agreement(replace(result, stderr_imag=0 * imag)).endswith("without an error differ by up to 0.6")


def test_agreement_counts_conjugate_moments_once():
    m, n, errors = np.array([[0], [1], [1]]), np.array([[1], [0], [1]]), np.full(3, 0.1)
    result = MomentsResult(np.array([0.25j, -0.25j, 0]), errors, errors, m, n, exact=np.zeros(3))
    assert agreement(result) == "67% of 3 values within 1σ, 67% within 2σ, worst 2.5σ"


def test_summary_of_a_plane_says_where_the_minimum_is():
    lines = summary_lines(bare(plane(49, 31, ordering=0.0)))
    assert lines[0] == "Wigner function: 2 modes, 49 × 31 points"
    assert lines[1].startswith("Minimum: -0.636") and lines[1].endswith("at Re α = 0.6, Im α = -0.4")


def test_summary_of_one_point_has_no_extremes():
    assert summary_lines(points(1))[1] == "Value: 0.1016 ± 0.0020 at α = 0, 0 (exact 0.1013)"


def test_summary_of_rho():
    fit = {"converged": 0, "iterations": 1234, "log_likelihood": -1234567.891}
    result = density()
    lines = summary_lines(replace(result, derived=result.derived | {k: Quantity(np.array(v)) for k, v in fit.items()}))
    assert {
        "Fidelity: undefined (the estimate is not positive)",
        "Purity: 0.988",
        "Converged: no",
        "Iterations: 1,234",
        "Log-likelihood: -1,234,567.89",
        "Mean photon number: 0.9704 ± 0.0030, 0.3396 ± 0.0030",
    } <= set(lines)


@pytest.mark.parametrize(
    ("p", "words"),
    [
        ([1e-20, 1e-20], "significant (p < 1e-12)"),
        ([0.002, 0.002], "not significant (p = 0.002)"),
        ([np.nan, np.nan], "cannot be judged: why"),
        ([1e-4, 1e-5, 0.3, 1e-9], "significant for modes 1–2,4 (p = 0.0001); not significant for mode 3 (p = 0.3)"),
        (
            [1e-4, 0.3] * 16,
            "significant for 16 of the 32 modes (p = 0.0001); not significant for 16 of the 32 modes (p = 0.3)",
        ),
    ],
)
def test_entanglement_is_said_in_words(p, words):
    result = moments()
    derived = result.derived | {"entangled_p": Quantity(np.array(p), dims=("mode",), note="why")}
    assert f"Entanglement: {words}" in summary_lines(replace(result, derived=derived))


def test_no_minimum_and_no_eigenvalue_stands_without_a_verdict():
    assert "Entanglement: cannot be judged: this result holds no test of it" in summary_lines(moments())
    assert summary_lines(plane(ordering=0.0))[2].startswith("Negativity: cannot be judged")
    assert not [line for line in summary_lines(plane()) if line.startswith(("Minimum", "Negativity"))]


def test_a_pattern_rho_shows_no_digits_that_are_noise():
    result = density()
    noise = {"smallest_eigenvalue": Quantity(np.array(-1.0)), "fidelity": Quantity(np.array(1.07))}
    text = "\n".join(summary_lines(replace(result, stderr_real=result.stderr_real * 100, derived=noise)))
    assert "1.07" not in text and "eigenvalue" not in text and "--method ml gives it" in text
    assert "Fidelity: 1.07" in "\n".join(summary_lines(replace(result, derived=noise)))


def test_a_cut_says_what_is_held_fixed():
    result = plane()
    alpha = np.stack([result.alpha[..., 0].real + 0.5j, 0 * result.alpha[..., 0], 1j * result.alpha[..., 0].imag], -1)
    shown = presenter(replace(result, alpha=alpha, labels=("Re α1", "Im α3"), provenance=Provenance()))
    for text in (shown.title(), "\n".join(shown.summary_lines())):
        assert "Im α₁ = 0.5, α₂ = Re α₃ = 0 held fixed" in text


@pytest.mark.parametrize(
    ("factor", "words"), [(3, "systematic one dominates for most"), (0.3, "statistical one dominates for most")]
)
def test_both_errors_are_given_and_the_larger_is_named(factor, words):
    result = points(1)
    lines = summary_lines(replace(result, systematic=factor * result.stderr))
    assert lines[1].startswith(f"Value: 0.1016 ± 0.0020 ± {0.002 * factor:.4f} ") and words in lines[2]
