"""What `inspect` finds in records."""

from dataclasses import dataclass, field
from typing import Any

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.sphere.rows import Rows, Settings


@dataclass(frozen=True)
class RecordsReport:
    """A data set and what it supports.

    settings: distinct ones, or None if there are too many to list. shots: fewest and most at one.
    design: as recognised, or None with `refusal` saying why Q and the pattern functions cannot be had.
    s_below: the bound on s. max_cutoff: the highest that a grid's phases keep free of aliasing.
    max_order: every moment up to it is determined; `max_order_open` says that higher ones went untested.
    attributes: those of the first file. sample, listed: some records, and the distinct settings, for the plots.
    detector: all that is stated of it. reliable_order: the highest order for whose errors the records suffice.
    residuals: those of `sample`, standardised by the mean and variance fitted for each setting.
    """

    inputs: tuple[str, ...]
    modes: int
    records: int
    rows: int
    settings: int | None
    shots: tuple[int, int]
    phase_averaged: bool
    efficiency: float
    design: str | None
    refusal: str | None
    x_min: float
    x_max: float
    s_below: float
    pattern_functions: bool
    max_cutoff: int | None
    max_order: int
    max_order_open: bool
    findings: tuple[Finding, ...]
    attributes: dict[str, Any]
    sample: Rows = field(repr=False)
    listed: Settings | None = field(default=None, repr=False)
    detector: dict[str, Any] = field(default_factory=dict)
    reliable_order: int = 0
    residuals: Array | None = field(default=None, repr=False)
