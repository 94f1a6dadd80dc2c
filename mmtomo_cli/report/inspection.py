"""What `inspect` prints about records, results and parts."""

from dataclasses import asdict
from typing import Any, TextIO

from mmtomo_cli.detector import listed
from mmtomo_cli.diagnostics.reports import PowersReport, RecordsReport
from mmtomo_cli.inference.result import Provenance, Result
from mmtomo_cli.report.formats import derived_fields
from mmtomo_cli.report.presenter import detector_parts
from mmtomo_cli.report.presenters import presenter
from mmtomo_cli.report.quantities import print_quantities
from mmtomo_cli.report.terminal import Page, print_on_one_screen, shortened
from mmtomo_cli.storage import part_files, records
from mmtomo_cli.storage.part_files import Part
from mmtomo_cli.storage.result_files import provenance_attributes, result_attributes

Inspected = RecordsReport | PowersReport | Result | Part
Lines = list[tuple[str, str]]

_TABLES = ("basis", "basis_after", "nullifiers")
_SHOWN_ATTRIBUTES = ("state", "design", "seed", "shard", "understood")
_CHECK_NAMES = {"wild": "outliers"}
_HISTORY = ("Origin", "How it was made")
_TROUBLE = ("Diagnostics", "Warnings")
# Characters that fit in one line beside the longest name.
_ONE_LINE = 64


def describe(item: Inspected) -> dict[str, Any]:
    """The item as nested plain values, for JSON."""
    if isinstance(item, RecordsReport | PowersReport):
        fields = {"eta" if key == "efficiency" else key: value for key, value in vars(item).items()}
        fields = {key: value for key, value in fields.items() if key not in ("sample", "listed", "residuals")}
        fields |= {"derived": derived_fields(item.derived)} if isinstance(item, PowersReport) else {}
        fields["findings"] = [asdict(finding) for finding in item.findings]
        fields["attributes"] = {k: v if isinstance(v, int | float) else str(v) for k, v in item.attributes.items()}
        return {"format": records.FORMAT} | fields
    provenance = {"provenance": provenance_attributes(item.provenance)}
    if isinstance(item, Part):
        return {
            "format": part_files.FORMAT,
            "command": item.command,
            "shard": item.index,
            "shards": item.count,
            "summary_version": item.summary_version,
        } | provenance
    return result_attributes(item) | {"shape": item.value.shape, "derived": derived_fields(item.derived)} | provenance


def print_description(item: Inspected, stream: TextIO, *, full: bool = False) -> None:
    """The item for people, on one screen unless `full`."""
    if isinstance(item, RecordsReport):
        title, sections = "Records", _records(item)
    elif isinstance(item, PowersReport):
        title, sections = "Noise powers", _powers(item)
    elif isinstance(item, Part):
        title, sections = f"Shard {item.index}/{item.count} of {item.command}", _made(item.provenance)
    else:
        shown = presenter(item)
        title = f"{shown.heading()}: {shown.circumstances()}"
        sections = {"": shown.facts(full=full)} | _made(item.provenance)

    def draw(page: Page) -> None:
        page.prose(title if full else shortened(title), "bold", lead=("", ""))
        page.facts(sections if full else {name: _brief(name, sections[name], page.rows) for name in sections})
        if isinstance(item, Result) and page.rows:
            print_quantities(page, item.derived)

    print_on_one_screen(stream, draw, full=full)


def _brief(section: str, lines: Lines, rows: int) -> Lines:
    """A section for one screen. No sign of trouble is left out, and only as a last resort is each cut to one line."""
    if section in _HISTORY:
        lines = lines[: rows + 4]
    if not rows and section in _HISTORY + _TROUBLE:
        return [(key, shortened(text, _ONE_LINE)) for key, text in lines]
    return lines if section in _TROUBLE else [(key, shortened(text)) for key, text in lines]


def _records(report: RecordsReport) -> dict[str, Lines]:
    fewest, most = report.shots
    shots = f"{fewest:,}" if fewest == most else f"{fewest:,} to {most:,}"
    settings = f"{report.rows:,} rows" if report.settings is None else f"{report.settings:,}, with {shots} shot(s) each"
    head = [
        ("files", ", ".join(report.inputs)),
        ("modes", f"{report.modes}{', phase-averaged' * report.phase_averaged}"),
        ("records", f"{report.records:,}"),
        ("settings", settings),
        ("design", report.design or "not recognised"),
        *((key, listed(value)) for key, value in report.detector.items()),
        ("range of X", f"{report.x_min:.4g} to {report.x_max:.4g}"),
    ]
    pattern = "yes" + (f"; the phases resolve cutoffs up to {report.max_cutoff}" if report.max_cutoff else "")
    order = f"{report.max_order}{' at least' * report.max_order_open}"
    if report.reliable_order < report.max_order:
        order = f"{report.reliable_order}; the settings determine order {order}, but that needs more records"
    supports = [
        ("W_s, direct sampling", f"no: {report.refusal}" if report.refusal else f"s < {report.s_below:.4g}"),
        ("rho, pattern functions", pattern if report.pattern_functions else "no; use --method ml"),
        ("moments", f"all{' with m = n' * report.phase_averaged} up to order {order}"),
    ]
    if report.findings and report.findings[0].sole:
        supports = [("not known", "the angles must be converted first")]
    return _sections(report, head, supports)


def _powers(report: PowersReport) -> dict[str, Lines]:
    decibels = report.derived["noise_db"].value
    head = [
        ("files", ", ".join(report.inputs)),
        ("modes", str(report.modes)),
        ("powers", f"{report.powers:,}, from {decibels.min():+.2f} to {decibels.max():+.2f} dB over the shot noise"),
        *((key, listed(value)) for key, value in report.detector.items()),
    ]
    covariance = "yes, by reconstruct-gaussian or moments --order 2" if report.complete else "in part, by moments"
    return _sections(report, head, [("covariance", covariance), ("W_s, rho", "no; they need shots")])


def _sections(report: RecordsReport | PowersReport, head: Lines, supports: Lines) -> dict[str, Lines]:
    checks = [(_CHECK_NAMES.get(finding.check, finding.check), finding.message) for finding in report.findings]
    checks = checks or [("all passed", "no sign of bad data")]
    stated = [key for key in _SHOWN_ATTRIBUTES if key in report.attributes]
    origin = [(key, line) for key in stated for line in str(report.attributes[key]).split("\n")]
    return {"": head, "The data support": supports, "Diagnostics": checks} | ({"Origin": origin} if origin else {})


def _made(provenance: Provenance) -> dict[str, Lines]:
    lines = [
        ("mmtomo", provenance.version),
        ("inputs", ", ".join(provenance.inputs)),
        ("records", f"{provenance.records:,}"),
        ("design", provenance.design),
        ("detector", ", ".join(detector_parts(provenance))),
        ("options", ", ".join(f"{key}={value}" for key, value in provenance.options.items() if key not in _TABLES)),
        ("basis", "" if provenance.basis is None else "{} of {} modes".format(*provenance.basis.shape)),
        ("compared with", provenance.compared_with),
    ]
    lines = [line for line in lines if line[1]] + [("note", note) for note in provenance.notes]
    warnings = [("warning", text) for text in provenance.warnings]
    return {"How it was made": lines} | ({"Warnings": warnings} if warnings else {})
