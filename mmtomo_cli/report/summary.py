"""The headline facts of a result, as plain text."""

import numpy as np

from mmtomo_cli.estimators.results import DensityResult, MomentsResult, Quantity, QuasiResult, Result
from mmtomo_cli.report.agreement import agreement
from mmtomo_cli.report.notation import coordinate, counted, point_text
from mmtomo_cli.report.quantities import entry, title
from mmtomo_cli.report.selection import or_nan
from mmtomo_cli.report.text import printable

_ORDERINGS = {1.0: "Normally ordered", 0.0: "Symmetrically ordered", -1.0: "Antinormally ordered"}
_METHODS = {"pattern": "pattern functions", "ml": "maximum likelihood", "fit": "weighted fit"}


def symbol(result: QuasiResult) -> str:
    """The letter that the distribution goes by."""
    return {-1.0: "Q", 0.0: "W"}.get(result.ordering, "Wₛ")


def heading(result: Result) -> str:
    """What the result is."""
    if isinstance(result, DensityResult):
        statistics = "Joint photon-number distribution" if result.modes > 1 else "Photon-number distribution"
        return statistics if result.diagonal else "Density matrix"
    order = f"s = {result.ordering:g}"
    if isinstance(result, MomentsResult):
        known = result.ordering in _ORDERINGS
        return f"{_ORDERINGS[result.ordering]} moments" if known else f"Moments at {order}"
    return {-1.0: "Q function", 0.0: "Wigner function"}.get(result.ordering, f"Quasidistribution at {order}")


def circumstances(result: Result) -> str:
    """The size of the result and of the data behind it."""
    parts = [counted(result.modes, "mode")]
    if isinstance(result, QuasiResult):
        plane = " × ".join(map(str, result.value.shape[::-1]))
        parts.append(counted(len(result.value), "point") if result.re is None else f"{plane} points")
    else:
        if isinstance(result, DensityResult):
            parts.append(f"cutoff {result.cutoff}")
        parts.append(_METHODS.get(result.method, result.method))
    made = result.provenance
    if made.records:
        parts += [counted(made.records, "record"), f"η = {made.efficiency:g}"]
    if made.phase_averaged:
        parts.append("phase-averaged")
    return ", ".join(parts)


def facts(result: Result) -> list[tuple[str, str]]:
    """Titles and texts: the derived scalars, what is only noise, and the agreement with exact values."""
    scalars = {name: quantity for name, quantity in result.derived.items() if not quantity.dims}
    places: dict[str, str] = {}
    if isinstance(result, QuasiResult) and np.isfinite(result.value).any():
        scalars, places = _with_extremes(result, scalars)
    found = []
    for name, quantity in scalars.items():
        text, exact = entry(name, quantity)
        aside = "; ".join(filter(None, (exact and f"exact {exact}", quantity.note)))
        found.append((title(name), text + places.get(name, "") + (aside and f" ({aside})")))
    if isinstance(result, QuasiResult):
        known = result.stderr[np.isfinite(result.stderr)]
        if len(known) > 1:
            found.append(("Typical error", f"{np.median(known):.2g} (largest {known.max():.2g})"))
    elif isinstance(result, DensityResult) and (noise := result.noise) is not None:
        share = f"{noise.sum():,} of {counted(noise.size, 'element')}"
        found.append(("Only noise", f"{share} (within 2σ of zero)"))
    if line := agreement(result):
        found.append(("Against exact", line))
    return found


def _with_extremes(result: QuasiResult, scalars: dict[str, Quantity]) -> tuple[dict[str, Quantity], dict[str, str]]:
    """The scalars, led by the peak and the minimum, and where those two lie."""
    if result.value.size == 1:
        scalars = {name: q for name, q in scalars.items() if name not in ("maximum", "minimum")}
    extremes, places = {}, {}
    searches = {"value": np.nanargmax} if result.value.size == 1 else {"maximum": np.nanargmax, "minimum": np.nanargmin}
    for name, search in searches.items():
        at = np.unravel_index(search(result.value), result.value.shape)
        here = Quantity(result.value[at], result.stderr[at], or_nan(result.exact, result.value)[at])
        extremes[name] = scalars.get(name, here)
        if extremes[name].value != here.value:
            continue
        if result.re is None or result.im is None:
            places[name] = f" at α = {point_text(result.alpha[at])}"
        else:
            across, up = coordinate(result.re[at[1]]), coordinate(result.im[at[0]])
            places[name] = f" at {result.labels[0]} = {across}, {result.labels[1]} = {up}"
    return extremes | scalars, places


def summary_lines(result: Result) -> list[str]:
    """The few lines worth showing when the numbers themselves go to a file or a pipe."""
    lines = [f"{heading(result)}: {circumstances(result)}"]
    lines += [f"{name}: {text}" for name, text in facts(result)]
    for name in ("mean_photons", "squeezing_db"):
        quantity = result.derived.get(name)
        if quantity is not None and quantity.dims and np.isfinite(quantity.value).any():
            texts = (entry(name, quantity, index)[0] for index in np.ndindex(quantity.value.shape))
            lines.insert(
                len(lines) - lines[-1].startswith("Against"),
                f"{title(name)}: {', '.join(texts)}{quantity.note and f' ({quantity.note})'}",
            )
    return [printable(line) for line in lines]
