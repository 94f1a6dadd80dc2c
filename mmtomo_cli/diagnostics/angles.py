"""Signs of bad settings: placeholders, and degrees taken for radians."""

import numpy as np

from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.sphere.coverage import axis_name
from mmtomo_cli.sphere.placeholders import PlaceholderCount
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.sphere.units import looks_like_degrees

_DOUBT = "some of the recorded angles are in doubt; see the warning"


class AngleChecks:
    """The checks on the settings, which see them in chunks."""

    def __init__(self) -> None:
        self._placeholders: dict[str, PlaceholderCount] = {}

    def add(self, settings: Settings) -> None:
        for axis, angle in enumerate(settings.axes):
            name = axis_name(axis, settings.modes)
            self._placeholders.setdefault(name, PlaceholderCount()).add(angle, settings.count)

    def findings(self, sample: Rows, *, complete: bool) -> list[Finding]:
        """`sample` is used to judge the unit; `complete` says whether all settings were added."""
        findings = []
        found = {name: values for name, count in self._placeholders.items() if (values := count.found())}
        if found:
            records = max(sum(values.values()) for values in found.values())
            examples = ", ".join(
                dict.fromkeys(
                    f"{value:g}{' or beyond' * (abs(value) >= 1e9)}" for values in found.values() for value in values
                )
            )
            findings.append(
                Finding(
                    "placeholders",
                    f"{'' if complete else 'at least '}{records:,} record(s) have a placeholder ({examples}) for "
                    f"{' and '.join(found)}; drop them with mmtomo import --drop-placeholders",
                    _DOUBT,
                )
            )
        modes, large = sample.settings.modes, []
        for axis, angle in enumerate(sample.settings.axes):
            if np.abs(angle).max() >= 5:
                step = len(sample.x) // 50_000 + 1
                row = np.searchsorted(sample.offsets, np.arange(0, len(sample.x), step), side="right") - 1
                if looks_like_degrees(angle[row], phase=axis >= modes - 1, x=sample.x[::step]):
                    large.append(axis_name(axis, modes))
        if large:
            message = f"the values of {', '.join(large)} look like degrees; if so, convert with mmtomo import --degrees"
            findings.append(Finding("degrees", message, _DOUBT))
        return findings
