"""The default table of every kind of result fits one screen, however many modes it has."""

import io
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import mmtomo_cli as mmtomo
from mmtomo_cli.inference.result import COMPANIONS
from mmtomo_cli.report.inspection import print_description
from mmtomo_cli.report.live import write_line
from mmtomo_cli.report.notation import spelled_out
from tests.references import quiet
from tests.report.examples import density, plane, points

COMB = "comb:modes=3"


@cache
def real(kind):
    """A real result of three modes with everything that a table can show, so that a new quantity is covered too."""
    records = mmtomo.simulate(COMB, design="random", settings=150, shots=200, efficiency=0.8, seed=1)
    options = quiet(eta_error=0.02, compare=COMB, nullifiers=1 - np.eye(3))
    if kind == "moments":
        return mmtomo.moments(records, order=4, **options)
    return mmtomo.reconstruct_gaussian(records, bootstrap=4, **options)


def repeated(result, modes):
    """The derived quantities, repeated to fill so many modes. The verdicts alternate, which takes the most words."""
    derived = {}
    for name, quantity in result.derived.items():
        shape = [2 * modes if axis.endswith("quadrature") else modes for axis in quantity.dims]
        arrays = {key: vars(quantity)[key] for key in ("value", *COMPANIONS) if vars(quantity)[key] is not None}
        arrays |= {"value": np.array([1e-5, 0.3])} if name in ("entangled_p", "steering_p") else {}
        derived[name] = replace(quantity, **{key: np.resize(array, shape) for key, array in arrays.items()})
    return derived | ({"weakest_cut": mmtomo.Quantity(np.array(0.0))} if "cuts" in derived else {})


def gaussian(modes):
    result = real("gaussian")
    arrays = {key: np.resize(vars(result)[key], (2 * modes,) * 2) for key in ("value", "stderr", "exact", "systematic")}
    return replace(result, mean=np.zeros(2 * modes), derived=repeated(result, modes), **arrays)


def moments(modes):
    result = real("moments")
    m, n = (np.pad(powers, ((0, 0), (0, 64)))[:, :modes] for powers in (result.m, result.n))
    return replace(result, m=m, n=n, derived=repeated(result, modes))


def rho(modes, diagonal=False):
    result = density(modes, 18 if modes == 1 else 5, diagonal)
    derived = {name: replace(q, systematic=q.stderr) for name, q in result.derived.items()}
    return replace(result, systematic_real=result.stderr_real, systematic_imag=result.stderr_imag, derived=derived)


def quasi(result, modes):
    alpha = result.alpha[..., :1] * np.exp(1j * np.arange(modes))
    return replace(result, alpha=alpha, systematic=result.stderr)


KINDS = {
    "gaussian": gaussian,
    "moments": moments,
    "plane": lambda modes: quasi(plane(rows=41, ordering=0.0), modes),
    "line": lambda modes: quasi(plane(rows=1), modes),
    "points": lambda modes: quasi(points(100), modes),
    "rho": rho,
    "diagonal": lambda modes: rho(modes, diagonal=True),
}
CASES = [(kind, modes) for kind in KINDS for modes in (1, 3, 16, 64) if modes < 4 or kind not in ("rho", "diagonal")]


def statistical(result):
    derived = {name: replace(quantity, systematic=None) for name, quantity in result.derived.items()}
    return replace(result, derived=derived, **{key: None for key in vars(result) if key.startswith("systematic")})


@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize(("kind", "modes"), CASES)
def test_the_table_fits_one_screen(kind, modes, systematic):
    result = KINDS[kind](modes)
    text = str(result if systematic else statistical(result))
    lines = text.splitlines()
    assert result.modes == modes and len(lines) <= 45 and max(map(len, lines)) <= 100
    assert "full=True" in lines[-1] and not re.search(r"\d\(\d", text)
    assert bool(re.search(r"± \S+ +± ", text)) == systematic
    if kind in ("gaussian", "moments"):
        best = result.derived["squeezing_db"].value[0]
        (shown,) = re.findall(r"Best squeezing +(\S+)", "\n".join(lines[:8]))
        assert float(shown) == pytest.approx(best, abs=0.05) and "supermode 1" in text and "nullifier 1" in text


def test_inspect_fits_one_screen_too():
    stream = io.StringIO()
    print_description(gaussian(64), stream)
    assert len(stream.getvalue().splitlines()) <= 45 and "Best squeezing" in stream.getvalue()


def test_inspect_names_every_warning_on_one_screen():
    warnings = tuple(f"fault {number}: " + "and so on " * 30 for number in range(8))
    result, stream = gaussian(64), io.StringIO()
    print_description(replace(result, provenance=replace(result.provenance, warnings=warnings)), stream)
    assert len(stream.getvalue().splitlines()) <= 45 and stream.getvalue().count("fault ") == 8


def test_running_estimates_keep_to_the_width_of_the_screen():
    result, stream = moments(16), io.StringIO()
    write_line(result, result, "table", stream)
    assert max(map(len, spelled_out(stream.getvalue()).splitlines())) <= 100
    assert stream.getvalue().count("±") == 5 * 16 and "anti dB " in stream.getvalue()


@pytest.mark.parametrize("kind", KINDS)
def test_repr_is_one_line_without_arrays(kind):
    result = KINDS[kind](3)
    assert re.fullmatch(rf"<{type(result).__name__}: 3 modes, [^\n\[]{{,150}}>", repr(result))


def test_the_full_table_has_every_row():
    text = gaussian(16).table(full=True)
    for label in ("supermode 16", "nullifier 16", "mode 16", "no. 16"):
        assert f"\n  {label} " in text
    covariance = text[text.index("Covariance matrix") : text.index("The vacuum has")]
    assert covariance.count("±") >= 32 * 32 and "full=True" not in text
    assert rho(1).table(full=True).count("|ρ|") == 18 * 19 // 2
