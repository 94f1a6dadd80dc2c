"""The steps of an analysis of noise powers. They need no pass over records, only the covariance core."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from mmtomo_cli.api.analysis import Analysis, analyse, conclude, provenance_of, rereadable, view_options
from mmtomo_cli.api.basis import modes_of_settings, read_basis
from mmtomo_cli.api.reference import choose_state, with_exact
from mmtomo_cli.api.shared import Shared, choose_detector
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.covariance.powers import PowersFit, fit_powers
from mmtomo_cli.covariance.witnesses import Witnesses
from mmtomo_cli.detector import Detector
from mmtomo_cli.diagnostics.reports import PowersReport, check_powers, widening_text
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.pipeline.inputs import Data
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Provenance
from mmtomo_cli.sphere.basis import in_span, turned
from mmtomo_cli.storage.dataset import digest
from mmtomo_cli.storage.powers import NoisePowers, read_powers
from mmtomo_cli.storage.streams import Input

# A smaller widening is not worth a line.
_NOTICEABLE = 1.05


def analyse_either(
    data: Data, analysis: Analysis, shared: Shared, of_powers: Callable[[PowersFit, str], Any], **fitting: Any
) -> Any:
    """`analyse`, unless the data are a file of noise powers.

    of_powers: the result from their fit, and why verdicts are withheld if they are. fitting: options of that fit.
    """
    with ExitStack() as stack:
        data = rereadable(data, stack)
        if not isinstance(data, Input) or (powers := read_powers(data)) is None:
            return analyse(data, analysis, shared)
    log = Log(shared.observer)
    detector, basis, route = choose_detector([powers], shared.detector, log), None, None
    source = Provenance(inputs=(powers.name,), digests=(digest(powers.noise_db),))
    if shared.basis is not None:
        basis = read_basis(shared.basis, powers.modes, source, log)
        if route := modes_of_settings(analysis, basis, detector, spanned=bool(in_span(powers.settings.z, basis).all())):
            powers, detector = replace(powers, settings=turned(powers.settings, route[0])), route[1]
    view = view_options(shared, powers.modes, basis, after=not route)
    fit, findings = _fit(powers, shared, detector, log, **fitting)
    state = choose_state(shared.compare, None, powers.modes, log, shared.modes, basis)
    for finding in findings:
        log.found(finding)
    result = of_powers(fit, log.doubt)
    made = provenance_of(analysis, fit.measurement.detector, len(fit.r), False, [powers.name], "noise powers")
    made = replace(made, options=made.options | view | {"noise_powers": True}, digests=source.digests)
    result = conclude(result, made, log, None, shared.modes)
    result = replace(result, derived=result.derived | fit.quantities())
    return with_exact(result, state)


def powers_report(powers: NoisePowers, shared: Shared, log: Observer) -> PowersReport:
    """What `inspect` says of them."""
    fit, findings = _fit(powers, shared, choose_detector([powers], shared.detector, log), log, partly=True)
    detector, complete, derived = fit.measurement.detector.stated(), not fit.unseen.any(), fit.quantities()
    return PowersReport(
        (powers.name,), powers.modes, len(fit.r), complete, tuple(findings), powers.attributes, detector, derived
    )


def _fit(
    powers: NoisePowers,
    shared: Shared,
    detector: Detector,
    log: Observer,
    assume: str | None = None,
    partly: bool = False,
) -> tuple[PowersFit, list[Finding]]:
    if shared.phase_averaged:
        raise DataError(f"{powers.name}: noise powers have their phases; leave out --phase-averaged")
    log.note(f"{powers.name} holds noise powers: the mean is taken as zero, and the state as Gaussian")
    r, measurement = powers.settings.directions, Measurement(detector, powers.modes)
    try:
        fit = fit_powers(measurement, r, powers.noise_db, powers.error_db, assume, partly=partly)
    except DataError as error:
        raise DataError(f"{powers.name}: {error.message}") from None
    findings = check_powers(fit)
    if fit.widening > _NOTICEABLE and all(finding.check != "scatter" for finding in findings):
        log.note(widening_text(fit))
    return fit, findings + ([] if fit.unseen.any() else Witnesses(fit.estimate()).findings(detector))
