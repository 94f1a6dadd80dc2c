"""Whether settings *cover the sphere*, that is, reach every superposition of the modes (are tomographically complete).

A grid is judged by its ranges, and other settings by test integrals.

`complete_order` and its helpers say how much a set of settings can tell apart, whatever the weights.
"""

import math
from functools import lru_cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.thresholds import DECISIVE_SIGMAS
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.limits import MAX_ORDER
from mmtomo_cli.sphere.axis_rules import Axis, circle_bins
from mmtomo_cli.sphere.rows import Settings, stand_in_phases

OTHER_WAYS = "mmtomo moments and reconstruct-rho --method ml accept any settings"
# Radians by which rounded or read-back angles may pass the end of their range.
_OVERSHOOT = 0.05
_MOST_SETTINGS = 30_000
_MOST_TERMS = 1400


def axis_name(axis: int, modes: int) -> str:
    """theta1 … theta(N−1), then psi1 … psiN."""
    return f"theta{axis + 1}" if axis < modes - 1 else f"psi{axis - modes + 2}"


def not_covered(what: str) -> DataError:
    """The refusal of settings that cannot give an integral over the sphere."""
    return DataError(f"the settings do not reach every phase and superposition of the modes: {what}; {OTHER_WAYS}")


def require_no_hole(name: str, rule: Axis, nodes: Array) -> None:
    """Refuse an axis with a gap that weights cannot bridge."""
    if (hole := rule.hole(nodes)) is None:
        return
    distinct = rule.fold(nodes)[0]
    if len(distinct) == 1:
        raise not_covered(f"{name} is fixed at {nodes[0]:.4g}; scan it")
    if len(distinct) == 2 and not rule.power:
        raise not_covered(f"{name} takes only two values that differ by other than pi; measure at least three")
    low, high = (max(hole[0], 0), min(hole[1], np.pi / 2)) if rule.mirrored else hole
    if low >= high:
        low, high = max(np.pi - hole[1], 0), np.pi - hole[0]
    raise not_covered(f"{name} is never between {low:.3g} and {high:.3g} rad (modulo pi); measure there too")


def axis_symmetries(nodes: dict[int, Array], modes: int) -> dict[int, Axis]:
    """The symmetry to use along each stepped axis. An axis not listed is taken to span its whole range.

    With z_j = cos θ_j Π_(l<j) sin θ_l · exp(−iψ_j), the ranges 0 ≤ θ < π/2 and 0 ≤ ψ < π reach one of the 2^N patterns
    of the signs of z. A wider range reaches more, by a *flip* of some signs, held as a bit mask over the modes:

        ψ_j → ψ_j + π    flips z_j
        θ_j → π − θ_j    flips z_j, through the cosine
        θ_j → −θ_j       flips every later z, through the sine
        X → −X           flips all, and needs no measurement

    The grid covers the sphere if its flips combine to give every pattern. Otherwise it is refused.
    """
    rules, flips = _phase_rules(nodes, modes)
    for axis in range(modes - 1):
        rules[axis], gained = _angle_rule(axis, nodes.get(axis), flips, modes)
        flips += gained
    if not all(_spans(flips, 1 << mode) for mode in range(modes)):
        half = [axis_name(axis, modes) for axis, rule in rules.items() if not rule.power and rule.period == np.pi]
        raise not_covered(
            f"{' and '.join(half)} span only half a turn, so one relative sign of the modes is never "
            "measured; scan all phases but one over [0, 2 pi), or theta over [0, pi]"
        )
    return {axis: rules[axis] for axis in nodes}


def _phase_rules(nodes: dict[int, Array], modes: int) -> tuple[dict[int, Axis], list[int]]:
    """Each ψ's period, which is a full turn if it covers one, and the flips so far."""
    full_turn, half_turn = Axis(2 * np.pi), Axis(np.pi)
    rules, flips = {}, [(1 << modes) - 1]
    for mode, axis in enumerate(range(modes - 1, 2 * modes - 1)):
        if axis not in nodes or full_turn.hole(nodes[axis]) is None:
            rules[axis] = full_turn
            flips.append(1 << mode)
        else:
            rules[axis] = half_turn
            require_no_hole(axis_name(axis, modes), half_turn, nodes[axis])
    gaps = {axis: _widest_gap(nodes[axis]) for axis in rules if axis in nodes}
    if gaps and half_turn not in rules.values():
        # The global sign can stand in for one full turn. Spend it on a turn that is only partly covered.
        worst = max(gaps, key=gaps.__getitem__)
        if gaps[worst] > 2 and half_turn.hole(nodes[worst]) is None:
            rules[worst] = half_turn
    return rules, flips


def _angle_rule(axis: int, nodes: Array | None, flips: list[int], modes: int) -> tuple[Axis, list[int]]:
    """One θ's symmetry, and the flips that its range adds. A flip that others give is a symmetry of the integrand."""
    power, cosine, sine = modes - 1 - axis, 1 << axis, (1 << modes) - (2 << axis)
    quarter_turn = Axis(np.pi, power, mirrored=True)
    if nodes is None:
        return quarter_turn, []
    symmetries = {
        sine: Axis(2 * np.pi, power, mirrored=True),
        cosine: Axis(2 * np.pi, power, mirrored=True, origin=-np.pi / 2),
        cosine | sine: Axis(np.pi, power),
    }
    known = [rule for flip, rule in symmetries.items() if _spans(flips, flip)]
    # Two of the symmetries imply the third, and then a quarter turn says all.
    if len(known) > 1:
        ranges = []
    elif known:
        ranges = [(known[0], [cosine, sine])]
    else:
        ranges = [(Axis(2 * np.pi, power), [cosine, sine])]
        # Half a turn flips the sine if the cosine keeps its sign, and conversely. Any more would mix unlike patterns.
        for flip, kept in ((sine, np.cos(nodes)), (cosine, np.sin(nodes))):
            if kept.min() > -_OVERSHOOT or kept.max() < _OVERSHOOT:
                ranges.append((Axis(np.pi, power), [flip]))
    for rule, gained in ranges:
        if rule.hole(nodes) is None:
            return rule, gained
    require_no_hole(axis_name(axis, modes), quarter_turn, nodes)
    return quarter_turn, []


def _widest_gap(phases: Array) -> float:
    """The widest gap on the full turn, as a multiple of the mean one."""
    ring = Axis(2 * np.pi).fold(phases)[0]
    return float(np.diff(ring, append=ring[0] + 2 * np.pi).max() * len(ring) / (2 * np.pi))


def _spans(masks: list[int], target: int) -> bool:
    """Whether some of the masks combine to `target` under exclusive or."""
    basis: list[int] = []
    for mask in [*masks, target]:
        for vector in basis:
            mask = min(mask, mask ^ vector)
        basis.append(mask)
    return basis[-1] == 0


def probe_sums(settings: Settings, weight: Array, *, fine: bool = False) -> Array:
    """(Σ w f, Σ w² f²) for test functions f of the direction whose mean over the sphere is zero.

    The functions are plane waves, like the integrands of real states. Sums of several batches add.
    """
    waves, means = _waves(settings.modes, fine)
    r = (stand_in_phases(settings) if settings.psi is None else settings).directions
    sums = np.zeros((2, len(waves)))
    step = (1 << 17) // len(waves)
    scale = np.abs(weight).max(initial=0.0) or 1.0
    for start in range(0, len(r), step):
        share = (weight[start : start + step] / scale).astype(np.float32)
        values = waves @ r[start : start + step].T.astype(np.float32)
        np.cos(values, out=values)
        values -= means
        sums[0] += np.dot(values, share)
        values *= values
        sums[1] += np.dot(values, share * share)
    return sums * [[scale], [scale**2]]


def unevenness(sums: Array) -> float:
    """The worst test integral's error, as a multiple of what chance allows. Above 1 is a refusal."""
    return float(np.abs(sums[0] / np.sqrt(sums[1])).max() / DECISIVE_SIGMAS)


def randomness(settings: Settings, weight: Array) -> float:
    """The variance that this choice of settings adds, relative to independent random settings."""
    sums = probe_sums(settings, weight, fine=True)
    ratio = float(np.mean(sums[0] ** 2 / sums[1]))
    return ratio if ratio < 0.45 else 1.0


@lru_cache
def _waves(modes: int, fine: bool) -> tuple[Array, Array]:
    """Wave vectors, and the mean of cos(k·r) over the sphere for each."""
    size, count = 2 * modes, 256 if fine else 24
    # A fixed, irregular table: the verdict on a data set must not change with NumPy's generators.
    k = np.sin(np.outer(np.arange(1, count + 1), np.arange(3, size + 3) ** 2) ** 1.5)
    lengths = np.linspace(3.5, 7, count) if fine else np.linspace(2, 4.5, count)
    if not fine:
        # Ranges go wrong along the axes, so look along single modes and neighbouring pairs too.
        unit = np.eye(size)
        k = np.concatenate([k, unit, unit + np.roll(unit, 1, axis=1), unit[:modes] + unit[modes:]])
        lengths = np.append(lengths, np.full(len(k) - count, 2.5))
    k *= (lengths / np.linalg.norm(k, axis=1))[:, None]
    terms = [(-(lengths**2) / 4) ** j / (math.factorial(j) * math.perm(modes + j - 1, j) * 1.0) for j in range(30)]
    return k.astype(np.float32), np.sum(terms, axis=0).astype(np.float32)[:, None]


def thinned(settings: Settings) -> Settings:
    """Enough of the settings to judge a rank by, picked out of step with any grid."""
    if len(settings) <= _MOST_SETTINGS:
        return settings
    place = np.arange(_MOST_SETTINGS) ** 2 * 0.6180339887498949 % 1
    return settings.take((place * len(settings)).astype(np.intp))


def distinct_phases(phases: Array) -> int:
    """How many values a phase takes, half turns aside."""
    return len(np.unique(circle_bins(phases, 1 << 16, np.pi)[0]))


def rank(gram: Array) -> int:
    """The number of independent functions, from the sums of their products over the settings."""
    values = np.linalg.eigvalsh(gram)
    return int((values > 1e-12 * values[-1]).sum())


def complete_order(settings: Settings) -> tuple[int, bool]:
    """The highest order up to which every moment is determined, and whether higher ones went untested."""
    step = 2 if settings.psi is None else 1
    variables = 2 * settings.modes // step
    points = thinned(settings).directions.T[:variables] ** step
    for degree in range(1, MAX_ORDER // step + 1):
        terms = polynomials.term_count(variables, degree)
        if terms > len(settings) or terms > _MOST_TERMS:
            return step * (degree - 1), terms <= len(settings)
        powers = polynomials.exponents(variables, degree)
        (sums,) = polynomials.monomial_sums(points, np.ones((1, points.shape[1])), [2 * degree])
        norms = polynomials.multinomials(powers) ** (step / 2)
        if rank(sums[polynomials.product_positions(variables, degree, degree)] * np.outer(norms, norms)) < terms:
            return step * (degree - 1), False
    return MAX_ORDER, True
