"""Runs an estimator for the stated calibration and for each shifted one in the same pass, for its systematic errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, Protocol, runtime_checkable

from mmtomo_cli.covariance.gaussian_model import GaussianModel
from mmtomo_cli.detector import Variation
from mmtomo_cli.inference.result import Kind
from mmtomo_cli.inference.systematic import with_systematics
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.summaries.contract import Block, Calibrated, Estimator, Facts, FollowsOrder, Summary, add_into


@runtime_checkable
class SearchesValues(Protocol[Kind]):
    """An estimator whose search for a witness must know the systematic errors of the values that it picks from."""

    def finish_with(self, summary: Summary, add_systematics: Callable[[Kind], Kind]) -> Kind: ...


def with_variations(make: Callable[[Facts], Estimator[Kind]], facts: Facts) -> Estimator[Kind]:
    """The estimator for these facts, with systematic errors if the detector states an uncertainty.

    One that works out its systematic errors itself says so with `own_systematics`.
    """
    estimator = make(facts)
    if getattr(estimator, "own_systematics", False) or not facts.detector.variations():
        return estimator
    return _Varied(estimator, make, facts)


def varied_facts(facts: Facts, variation: Variation) -> Facts:
    """The facts under the shifted calibration, which multiplies every y by one factor."""
    factor = variation.scale * facts.detector.gain / variation.detector.gain
    model = GaussianModel(factor * facts.model.mean, factor**2 * facts.model.covariance)
    reach, largest = factor * facts.reach, factor * facts.largest
    return replace(facts, detector=variation.detector, model=model, reach=reach, largest=largest, shifted=True)


class _Varied(Generic[Kind]):
    """Runs one estimator for the calibration as stated and one for each variation, in the same pass.

    An estimator whose sums are in units of the Gaussian model, which a variation rescales with the records, has the
    same sums for every calibration. It says so with `shares_sums`, and only its finish is repeated.
    """

    def __init__(self, stated: Estimator[Kind], make: Callable[[Facts], Estimator[Kind]], facts: Facts) -> None:
        self.facts, self._stated = facts, stated
        self._varied = [(variation, make(varied_facts(facts, variation))) for variation in facts.detector.variations()]
        self._summing = [] if getattr(stated, "shares_sums", False) else self._varied
        if isinstance(stated, FollowsOrder):
            # The records' order is followed for the stated calibration alone.
            self.summarise_in_order = stated.summarise_in_order

    @property
    def needs_groups(self) -> bool:
        return self._stated.needs_groups or any(estimator.needs_groups for _, estimator in self._varied)

    def calibrate(self, sample: Rows) -> None:
        for scale, estimator in [(1.0, self._stated), *((v.scale, estimator) for v, estimator in self._summing)]:
            if isinstance(estimator, Calibrated):
                estimator.calibrate(_scaled(sample, scale))

    def summarise(self, block: Block) -> Summary:
        summary = self._stated.summarise(block)
        for variation, estimator in self._summing:
            scaled = replace(block, rows=_scaled(block.rows, variation.scale), in_order=False)
            add_into(summary, estimator.summarise(scaled), f"varied/{variation.name}/")
        return summary

    def finish(self, summary: Summary) -> Kind:
        shifted = []
        for variation, estimator in self._varied:
            prefix = f"varied/{variation.name}/"
            own = {key.removeprefix(prefix): sums for key, sums in summary.items() if key.startswith(prefix)}
            shifted.append((variation, estimator.finish(own if self._summing else summary)))
        if isinstance(self._stated, SearchesValues):
            return self._stated.finish_with(summary, lambda result: with_systematics(result, shifted))
        return with_systematics(self._stated.finish(summary), shifted)


def _scaled(rows: Rows, scale: float) -> Rows:
    return rows if scale == 1 else Rows(rows.settings, scale * rows.x)
