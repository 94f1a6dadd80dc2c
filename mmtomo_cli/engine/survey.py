"""The look at a data set before the main pass: its settings in full, its quadratures by a sample.

Once the design is recognised, it is added to these facts, with the doubts that it raises.
"""

import hashlib
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mmtomo_cli.covariance.gaussian_model import fit_model, plausible_reach
from mmtomo_cli.detector import Detector
from mmtomo_cli.diagnostics.checks import AngleChecks, check_records
from mmtomo_cli.diagnostics.consistency.causes import CHECKS
from mmtomo_cli.engine.blocks import join_repeats
from mmtomo_cli.engine.executors import Executor
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.averaging import aliasing
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.thresholds import KEPT_SIGMAS
from mmtomo_cli.sphere.rows import Distinct, Rows, Settings, VacuumNoise, angle_keys, count_distinct, setting_keys
from mmtomo_cli.sphere.weights import SettingsView, Weighting
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.summaries.contract import Facts

MOST_SETTINGS = 1 << 19
_WHOLE_UP_TO = 1 << 20
_SAMPLE_RECORDS = 1 << 18
_SAMPLE_ROWS = 1 << 17
_FIT_FLOPS = 1e9
_RECORDS_A_TERM = 400
_RUNS = 512
# A million photons. Tables of sampling functions grow with the range of y.
_FARTHEST_KEPT = 1500.0
_FEWEST_DEGREES_OF_FREEDOM = 20


@dataclass(frozen=True)
class Listed:
    """The part of a `Survey` that the settings give.

    distinct: the table of settings, if rows repeat them and they are few enough to list.
    fingerprint: tells data sets apart, wherever their files lie.
    """

    view: SettingsView
    findings: list[Finding]
    repeats: bool
    distinct: Distinct | None
    fingerprint: str


@dataclass(frozen=True)
class Survey(Listed):
    """facts: without the design, which the weights add. sample: some records, less the outliers."""

    facts: Facts
    sample: Rows


def survey(
    dataset: Dataset,
    detector: Detector,
    *,
    keep_wild: bool = False,
    skipped: Collection[str] = (),
    executor: Executor = map,
) -> Survey:
    """Takes bounded memory. With `keep_wild`, it reads every record once, to find how far they reach.

    skipped: checks to leave out, because the analysis makes them on all the records.
    executor: may look at the records and at the settings side by side.
    """
    raw = _sample(dataset)
    of_records = partial(sample_facts, raw, detector, dataset.name, skipped, dataset.vacuum_noise)
    of_settings = partial(survey_settings, dataset, keep_wild, raw)
    (facts, sample, findings), listed = executor(lambda look: look(), [of_records, of_settings])
    if keep_wild:
        farthest = max(np.abs(rows.x).max() for source in dataset.sources for rows in source.blocks())
        facts = with_outliers_kept(facts, float(farthest), dataset.name)
    view = listed.view
    angle_sets = count_distinct(angle_keys(list(view.sample.theta.T), len(view.sample)))
    angle_sets = angle_sets if view.complete or 2 * angle_sets < len(view.sample) else dataset.rows
    facts = replace(facts, records=dataset.records, settings=view.count, angle_sets=angle_sets)
    return Survey(view, listed.findings + findings, listed.repeats, listed.distinct, listed.fingerprint, facts, sample)


def survey_settings(dataset: Dataset, keep_wild: bool, raw: Rows | None = None) -> Listed:
    """raw: the sample of the records, if it has been read."""
    raw = _sample(dataset) if raw is None else raw
    angles, digest = AngleChecks(), hashlib.sha256(f"{dataset.records} {dataset.rows} {keep_wild}".encode())
    digest.update(raw.x.data)
    table, distinct, repeats = _list_settings(dataset, angles)
    listed = table if table is not None else Distinct.of(raw.settings)[0].settings
    for column in (*listed.axes, listed.count, *(() if listed.weight is None else (listed.weight,))):
        digest.update(np.ascontiguousarray(column).data)
    if table is None:
        angles = AngleChecks()
        angles.add(raw.settings)
        view = SettingsView(listed, False, dataset.rows, dataset.records, dataset.settings)
    else:
        view = SettingsView(table, True, len(table), dataset.records, lambda: [listed])
    findings = angles.findings(raw, complete=view.complete)
    if [finding.check for finding in findings] == ["degrees"] and _fits_only_in_degrees(raw, dataset.name):
        findings = [replace(findings[0], sole=True)]
    return Listed(view, findings, repeats, distinct, digest.hexdigest())


def _fits_only_in_degrees(raw: Rows, name: str) -> bool:
    """Whether no state fits the records with their angles taken as radians, and one does with them as degrees."""
    psi = None if raw.settings.psi is None else np.radians(raw.settings.psi)
    converted = Rows(replace(raw.settings, theta=np.radians(raw.settings.theta), psi=psi), raw.x)
    before, after = (
        any(finding.check in CHECKS for finding in sample_facts(rows, Detector(), name)[2]) for rows in (raw, converted)
    )
    return before and not after


def with_grouped_sample(found: Survey, dataset: Dataset) -> Survey:
    """The survey with one row for each setting in its sample, and a model that fits it.

    Up to a million records, settings are picked by their values from all of them, so that an estimator
    that uses the model gives the same result for any order of the records.
    """
    facts = found.facts
    if dataset.records > _WHOLE_UP_TO:
        return replace(found, sample=join_repeats([found.sample])[0]) if found.repeats else found
    rows = join_repeats([dataset.sample(dataset.records).drop_outliers(facts.reach * facts.detector.gain)[0]])[0]
    sample = rows.take(slice(0, affordable_rows(facts.modes)))
    return replace(found, facts=replace(facts, model=fit_model(sample, facts.detector).model), sample=sample)


def with_outliers_kept(facts: Facts, farthest: float, name: str) -> Facts:
    """The facts with no record an outlier, given the largest |X|."""
    largest = farthest / facts.detector.gain
    if largest > max(_FARTHEST_KEPT, facts.reach):
        raise DataError(f"{name}: |X| reaches {farthest:.3g}, too far out to be light; leave out --keep-wild")
    return replace(facts, reach=max(facts.reach, math.floor(largest) + 1.0), largest=largest)


def _sample(dataset: Dataset) -> Rows:
    """All records if that is cheap. Otherwise runs of neighbours from all over the data, and from every long row."""
    terms = dataset.modes * (2 * dataset.modes + 1)
    affordable = affordable_rows(dataset.modes) * dataset.records // dataset.rows
    if dataset.records <= min(_WHOLE_UP_TO, affordable):
        return dataset.sample(dataset.records)
    wanted = min(max(_SAMPLE_RECORDS, _RECORDS_A_TERM * terms), _WHOLE_UP_TO, affordable)
    if dataset.rows > max(_RUNS, 8 * terms):
        return dataset.sample(wanted)
    count = np.concatenate([chunk.count for chunk in dataset.settings()])
    runs = -(-_RUNS // len(count))
    edges = (np.cumsum(count) - count)[:, None] + count[:, None] * np.arange(runs + 1) // runs
    starts, stops = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    stops = np.minimum(stops, starts + max(wanted // len(starts), 1))
    return dataset.read([span for span in zip(starts.tolist(), stops.tolist(), strict=True) if span[1] > span[0]])


def affordable_rows(modes: int) -> int:
    """How many rows the Gaussian model can be fitted to in a moment."""
    parameters = modes * (2 * modes + 1)
    return int(min(max(_FIT_FLOPS / parameters**2, 8 * parameters), _SAMPLE_ROWS))


def sample_facts(
    raw: Rows, detector: Detector, name: str, skipped: Collection[str] = (), vacuum_noise: VacuumNoise | None = None
) -> tuple[Facts, Rows, list[Finding]]:
    """The facts of some records taken alone; those records, less the outliers; and what is wrong with them."""
    reach = plausible_reach(raw.x) / detector.gain
    if not reach < 1e9:
        raise DataError(
            f"{name}: X/sqrt(eta) is too large to be in vacuum units; check eta, or use mmtomo import --vacuum"
        )
    sample = raw.drop_outliers(reach * detector.gain)[0]
    if len(raw.x) == 1:
        raise DataError(f"{name}: holds a single record, which gives no error bar")
    if sample.x.min() == sample.x.max():
        raise DataError(
            f"{name}: X is {raw.x[0]:g} in every record looked at; no state gives that, so check the detector"
        )
    fit, rows = fit_model(sample, detector), len(sample)
    # Few settings may face an antisqueezed direction, and their records are not outliers.
    widest = np.linalg.norm(fit.model.mean) + KEPT_SIGMAS * math.sqrt(np.linalg.eigvalsh(fit.model.covariance)[-1])
    reach = float(np.ceil(np.clip(widest, reach, 10 * reach)))
    fitted = sample
    if len(sample.x) < len(raw.x):
        sample = raw.drop_outliers(reach * detector.gain)[0]
    largest = float(np.abs(sample.x).max()) / detector.gain
    averaged = raw.settings.psi is None
    facts = Facts(raw.settings.modes, len(raw.x), rows, rows, averaged, detector, reach, largest, fit.model)
    facts = replace(facts, vacuum_noise=vacuum_noise)
    return facts, sample, check_records(fitted, replace(facts, records=len(fitted.x)), fit, skipped)


def _list_settings(dataset: Dataset, angles: AngleChecks) -> tuple[Settings | None, Distinct | None, bool]:
    """The distinct settings (None if too many), their table if rows repeat, and whether rows do."""
    chunks = dataset.settings()
    head, keys = [], []
    for chunk in chunks:
        angles.add(chunk)
        head.append(chunk)
        keys.append(setting_keys(chunk))
        if sum(map(len, keys)) > MOST_SETTINGS:
            break
    seen, different = sum(map(len, keys)), count_distinct(np.concatenate(keys))
    if different == seen <= MOST_SETTINGS:
        return Settings.join(head), None, False
    if different > MOST_SETTINGS:
        return None, None, different < 0.99 * seen
    distinct = Distinct.of(Settings.join(head), np.concatenate(keys))[0]
    for group in _groups(chunks, angles):
        distinct = Distinct.union([distinct, *group])
        if len(distinct.keys) > MOST_SETTINGS:
            return None, None, True
    return distinct.settings, distinct, True


def _groups(chunks: Iterator[Settings], angles: AngleChecks) -> Iterator[list[Distinct]]:
    """The chunks without their repeats, a few at a time."""
    group: list[Distinct] = []
    for chunk in chunks:
        angles.add(chunk)
        group.append(Distinct.of(chunk)[0])
        if sum(len(part.keys) for part in group) > MOST_SETTINGS // 2:
            yield group
            group = []
    yield group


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
    if aliasing.is_gaussian(found.sample, facts):
        return facts
    facts = replace(facts, photons=aliasing.highest_photons(found.sample, facts))
    return replace(facts, shape=aliasing.fit_shape(found.sample, facts)) if weighting.harmonics else facts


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
