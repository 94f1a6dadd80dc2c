"""The result of `reconstruct_q`."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Attribute, Provenance, Quantity, Result, Stored, by_mode
from mmtomo_cli.limits import MAX_CUTOFF
from mmtomo_cli.states.state import State


@dataclass(frozen=True)
class QuasiResult(Result):
    """An s-ordered quasidistribution, normalised over Π d²α_j.

    On a plane, `value`, `stderr` and `exact` have shape (im, re), `alpha` (im, re, mode), and `labels`
    names the two axes. At listed points they have shape (point,) and (point, mode), and `re` and `im`
    are None. `stderr` is NaN where no error is known. For maximum likelihood, `value` is that of the most
    likely state, `stderr` holds its bias too, and `low` and `high` bound the 68% interval about the unbiased value.
    """

    FORMAT = "mmtomo-quasi"
    ATTRIBUTES: ClassVar = {"s": Attribute("ordering", float), "labels": Attribute("labels", tuple, ("Re α", "Im α"))}

    value: Array
    stderr: Array
    alpha: Array
    ordering: float
    re: Array | None = None
    im: Array | None = None
    labels: tuple[str, str] = ("Re α", "Im α")
    exact: Array | None = None
    derived: dict[str, Quantity] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    systematic: Array | None = None
    low: Array | None = None
    high: Array | None = None

    @property
    def modes(self) -> int:
        return int(self.alpha.shape[-1])

    @classmethod
    def layout(cls, ndim: int) -> dict[str, Stored]:
        axes = ("point",) if ndim == 1 else ("im", "re")
        return {
            **({} if ndim == 1 else {"re": Stored(float, ("re",)), "im": Stored(float, ("im",))}),
            **dict.fromkeys(("value", "stderr"), Stored(float, axes)),
            **dict.fromkeys(("exact", "systematic", "low", "high"), Stored(float, axes, optional=True)),
            "alpha": Stored(complex, (*axes, "mode")),
        }

    def coordinates(self) -> dict[str, Array]:
        plane = () if self.re is None or self.im is None else np.meshgrid(self.re, self.im)
        return dict(zip(("re", "im"), plane, strict=False)) | by_mode(alpha=self.alpha.astype(complex))

    def axis_titles(self) -> dict[str, str]:
        return {} if self.re is None else dict(zip(("re", "im"), self.labels, strict=True))

    def flaw(self) -> str:
        return "" if len(self.labels) == 2 else "attribute labels must name two axes"

    def beside(self, state: State) -> tuple[Array | None, dict[str, Quantity]]:
        points = self.alpha.reshape(-1, self.modes)
        if not self.provenance.phase_averaged:
            return state.quasi(points, self.ordering).reshape(self.value.shape), self.derived
        from mmtomo_cli.states.phase_space import quasi_of_density

        cutoff = min(MAX_CUTOFF, int(3e5 ** (1 / self.modes)))
        probabilities = state.probabilities(cutoff)
        if probabilities.sum() < 1 - 1e-5:
            return None, self.derived
        sizes, index = np.unique(np.abs(points).round(12), axis=0, return_inverse=True)
        values = quasi_of_density(probabilities, [cutoff] * self.modes, sizes + 0j, self.ordering)
        return values[index.ravel()].reshape(self.value.shape), self.derived
