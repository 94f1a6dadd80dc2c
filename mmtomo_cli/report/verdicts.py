"""A result judged in words: its verdicts, the balance of its errors, and how far it lies from the exact values."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity, Result, or_nan
from mmtomo_cli.inference.thresholds import SHOWN_BELOW
from mmtomo_cli.report.notation import counted, modes_text, p_text
from mmtomo_cli.report.quantities import deviations, parts, sigmas, title

NO_VERDICT = Quantity(np.asarray(np.nan), note="this result holds no test of it")

_LONGEST_LIST = 40
_WEIGHED = ("mean_photons", "squeezing_db", "nullifier_db", "fidelity", "purity", "minimum", "maximum")


def verdict_text(p: Quantity, *, full: bool = False) -> str:
    """Significant, not significant, or why it cannot be judged; mode by mode if there are more than two.

    Unless `full`, modes that would make a long list are only counted.
    """
    values = np.atleast_1d(p.value)
    groups = {
        "significant": values < SHOWN_BELOW,
        "not significant": values >= SHOWN_BELOW,
        "cannot be judged": np.isnan(values),
    }
    texts = []
    for words, chosen in groups.items():
        if chosen.any():
            named = len(values) > 2 or not chosen.all()
            where = f" for mode{'s' * (int(chosen.sum()) > 1)} {modes_text(chosen)}" if named else ""
            if len(where) > _LONGEST_LIST and not full:
                where = f" for {chosen.sum()} of the {len(values)} modes"
            # The weakest of the significant ones, and the nearest miss of the others.
            figure = values[chosen].max() if words == "significant" else values[chosen].min()
            texts.append(f"{words}{where}: {p.note}" if np.isnan(figure) else f"{words}{where} ({p_text(figure)})")
    return "; ".join(texts)


def error_balance(result: Result) -> str:
    """Which error dominates, and so whether more records would help. Nothing without systematic errors."""
    ratios = {"most values": _ratio(*(np.array(result.errors(kind)) for kind in ("systematic", "stderr")))}
    for name in filter(result.derived.__contains__, _WEIGHED):
        quantity = result.derived[name]
        first = [or_nan(part, quantity.value).ravel()[:1] for part in (quantity.systematic, quantity.stderr)]
        ratios[title(name).lower().removesuffix(" (db)")] = _ratio(*first)
    if vars(result).get("ordering", 0) <= -1:
        # The table has no minimum of Q.
        ratios.pop("minimum", None)
    if np.isnan(result.errors("systematic")[0]).all():
        return ""
    said = ["Each entry is value ± statistical ± systematic."]
    if systematic := [name for name, ratio in ratios.items() if ratio > 1]:
        said.append(f"The systematic one dominates for {', '.join(systematic)}, so calibrate better.")
    if statistical := [name for name, ratio in ratios.items() if ratio <= 1]:
        said.append(f"The statistical one dominates for {', '.join(statistical)}, so more records would help.")
    return " ".join(said)


def _ratio(systematic: Array, statistical: Array) -> float:
    known = np.isfinite(systematic) & (statistical > 0)
    return float(np.median(systematic[known] / statistical[known])) if known.any() else np.nan


def agreement(result: Result) -> str:
    """The agreement with the exact values in one line, or nothing if there are none.

    Real and imaginary parts count as separate values; complex conjugates count once.
    """
    if result.exact is None:
        return ""
    counted_once = [part.take(mask) for part, mask in zip(parts(result), result.independent(), strict=True)]
    size = np.abs(np.concatenate([deviations(part) for part in counted_once]))
    difference = np.abs(np.concatenate([part.value - part.exact for part in counted_once]))
    judged = np.isfinite(size)
    # A value without an error has no deviation, and must not hide behind those that do.
    others = difference[~judged & np.isfinite(difference)]
    if not judged.any():
        return f"largest difference {others.max():.2g}" if len(others) else ""
    size = size[judged]
    line = (
        f"{_share(size <= 1)} of {counted(len(size), 'value')} within 1σ, "
        f"{_share(size <= 2)} within 2σ, worst {sigmas(size.max())}"
    )
    if len(others) and others.max() > 1e-12:
        line += f"; those without an error differ by up to {others.max():.2g}"
    return line


def _share(inside: Array) -> str:
    """A percentage that says 100 only for all."""
    return f"{inside.mean() if inside.all() else min(inside.mean(), 0.99):.0%}"
