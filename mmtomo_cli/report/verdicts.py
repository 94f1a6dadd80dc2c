"""Verdicts, and the balance of errors, in words."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity, Result, or_nan
from mmtomo_cli.inference.thresholds import SHOWN_BELOW
from mmtomo_cli.report.notation import modes_text, p_text
from mmtomo_cli.report.quantities import title

NO_VERDICT = Quantity(np.asarray(np.nan), note="this result holds no test of it")

_WEIGHED = ("mean_photons", "squeezing_db", "fidelity", "purity", "minimum", "maximum")


def is_shown(p: Quantity) -> bool:
    """Whether the claim is shown, anywhere."""
    return bool((p.value < SHOWN_BELOW).any())


def verdict_text(p: Quantity) -> str:
    """Shown, not shown, or why it cannot be judged; mode by mode if there are more than two."""
    values = np.atleast_1d(p.value)
    groups = {"shown": values < SHOWN_BELOW, "not shown": values >= SHOWN_BELOW, "cannot be judged": np.isnan(values)}
    parts = []
    for words, chosen in groups.items():
        if chosen.any():
            where = f" for mode{'s' * (int(chosen.sum()) > 1)} {modes_text(chosen)}" * (
                len(values) > 2 or not chosen.all()
            )
            # The weakest of those shown, and the nearest miss of the others.
            figure = values[chosen].max() if words == "shown" else values[chosen].min()
            parts.append(f"{words}{where}: {p.note}" if np.isnan(figure) else f"{words}{where} ({p_text(figure)})")
    return "; ".join(parts)


def error_balance(result: Result) -> str:
    """Which error dominates, and so whether more records would help. Nothing without systematic errors."""
    ratios = {"most values": _ratio(*(np.array(result.errors(kind)) for kind in ("systematic", "stderr")))}
    for name in filter(result.derived.__contains__, _WEIGHED):
        quantity = result.derived[name]
        first = [or_nan(part, quantity.value).ravel()[:1] for part in (quantity.systematic, quantity.stderr)]
        ratios[title(name).lower().removesuffix(" (db)")] = _ratio(*first)
    if np.isnan(result.errors("systematic")[0]).all():
        return ""
    systematic, statistical = (
        [name for name, ratio in ratios.items() if test(ratio, 1)] for test in (np.greater, np.less_equal)
    )
    parts = ["value ± statistical ± systematic"]
    parts += [f"systematic dominates for {', '.join(systematic)}: calibrate better, more records will not help"] * bool(
        systematic
    )
    parts += [f"statistical dominates for {', '.join(statistical)}: more records would help"] * bool(statistical)
    return "; ".join(parts)


def _ratio(systematic: Array, statistical: Array) -> float:
    known = np.isfinite(systematic) & (statistical > 0)
    return float(np.median(systematic[known] / statistical[known])) if known.any() else np.nan
