"""Adding a recognised design to the facts of a survey, with the doubts that it raises."""

from dataclasses import replace

import numpy as np

from mmtomo_cli.engine.log import Observer
from mmtomo_cli.engine.survey import Survey
from mmtomo_cli.estimators.averaging import shape_model
from mmtomo_cli.sphere.weighting import Weighting
from mmtomo_cli.summaries.contract import Facts

_FEWEST_DEGREES_OF_FREEDOM = 20


def with_design(found: Survey, weighting: Weighting, log: Observer) -> Facts:
    """The facts that an estimator with these weights works from."""
    facts = replace(
        found.facts,
        kind=weighting.kind,
        randomness=weighting.randomness,
        harmonics=weighting.harmonics,
        nodes=tuple(steps.nodes for steps in weighting.levels.values()),
        weighted=found.view.sample.weight is not None,
    )
    log.note(f"{facts.records:,} records of {facts.modes} mode(s); design: {weighting.description}")
    if facts.modes > 1 and min(weighting.harmonics, default=6) == 4:
        log.warn("four phases over a full turn cannot tell the sign of squeezing at 45 degrees; measure five or more")
    if weighting.kind == "scattered" and found.repeats and not found.view.complete:
        log.warn(
            "among so many settings, repeats are recognised only if they lie close together; "
            "sort the rows by setting, or the errors may be too small"
        )
    if found.view.complete:
        _check_shots(found, weighting, log)
    if shape_model.is_gaussian(found.sample, facts):
        return facts
    facts = replace(facts, photons=shape_model.highest_photons(found.sample, facts))
    return replace(facts, shape=shape_model.fit_shape(found.sample, facts)) if weighting.harmonics else facts


def _check_shots(found: Survey, weighting: Weighting, log: Observer) -> None:
    """Errors come from the scatter at each setting; Satterthwaite's formula counts the shots behind them."""
    settings = found.view.sample
    variances = weighting.per_record(settings, settings.count) ** 2 * settings.count
    freedom = variances.sum() ** 2 / (variances**2 / np.maximum(settings.count - 1, 1)).sum()
    if freedom < _FEWEST_DEGREES_OF_FREEDOM < found.facts.records / 10:
        log.warn(
            f"a setting with {settings.count[np.argmax(variances)]} shot(s) carries much of the weight, so the "
            "errors are large and themselves unreliable; measure it more, or leave it out"
        )
