"""A plan in words, as JSON, and as a settings file.

A settings file is CSV with the header z1_re,z1_im,…,zN_re,zN_im,shots, and a row for each setting.
A setting z measures X = (A + A†)/√2 with A = Σ z_j a_j. Further columns are the lab's own, and are not read.
"""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.planning.result import Plan
from mmtomo_cli.report.formats import plain
from mmtomo_cli.report.notation import complex_text, counted, measured, subscript
from mmtomo_cli.report.terminal import Column, Page, make_console


def print_plan(plan: Plan, stream: TextIO, *, full: bool = False) -> None:
    """Its size, and the errors to expect. With `full`, the settings too."""
    fewest, most = int(plan.shots.min()), int(plan.shots.max())
    shots = f"{fewest:,} to {most:,}" if fewest < most else f"{most:,}"
    facts = [
        ("Records", f"{plan.records:,}"),
        ("Settings", f"{len(plan.shots):,}, with {shots} shots each; {plan.design}"),
        ("Analyse with", f"mmtomo {plan.command} DATA"),
        ("Expect", _errors(plan.expected) if plan.pilot_error is None else _at_origin(plan.expected)),
    ]
    if plan.pilot_error is not None:
        facts.append(("From the pilot", f"this W(0) is itself uncertain by {plan.pilot_error:.2g}"))
    if plan.linear is not None and plan.linear is not plan.expected:
        facts.append(("From moments", _errors(plan.linear)))
    page = Page(make_console(stream))
    page.line((f"Plan for {plan.target}, {counted(plan.settings.shape[1], 'mode')}", "bold"))
    page.facts({"": facts})
    if full:
        z = [
            [Column(f"z{subscript(j)}", list(map(complex_text, column.round(4))), False)]
            for j, column in enumerate(plan.settings.T, 1)
        ]
        page.heading("Settings")
        page.columns([Column("shots", [f"{count:,}" for count in plan.shots.tolist()])], z)


def write_plan_json(plan: Plan, stream: TextIO) -> None:
    """All but the settings themselves, as one line."""
    document = {key: getattr(plan, key) for key in ("target", "records", "error", "command", "design")}
    document |= {"modes": plan.settings.shape[1], "settings": len(plan.shots)}
    document |= {"value": plan.expected.value, "stderr": plan.expected.stderr}
    if plan.linear is not None:
        document["stderr_linear"] = plan.linear.stderr
    if plan.pilot_error is not None:
        document["pilot_error"] = plan.pilot_error
    stream.write(json.dumps(plain(document), allow_nan=False, separators=(",", ":")) + "\n")


def _at_origin(expected: Quantity) -> str:
    value, error = float(expected.value), float(np.asarray(expected.stderr))
    return f"W(0) = {measured(value, error)}, a parity of {measured(value * np.pi / 2, error * np.pi / 2)}"


def _errors(expected: Quantity) -> str:
    stderr = np.asarray(expected.stderr)
    if not stderr.ndim:
        return f"{measured(float(expected.value), float(stderr))} dB"
    # The imaginary part of a real number has no error.
    stderr = stderr[stderr > 0]
    if len(stderr) == 1:
        return f"an error of {stderr[0]:.2g}"
    return f"errors of {np.sqrt(np.mean(stderr**2)):.2g} rms, and {stderr.max():.2g} at most"


def write_settings(target: Path, z: Array, shots: Array, others: Mapping[str, Sequence[object]]) -> None:
    """Write the settings z (S, N), their shots (S,) and the `others` columns, at full precision."""
    parts = np.stack([z.real, z.imag], axis=-1).reshape(len(z), -1) + 0.0
    names = [f"z{mode + 1}_{part}" for mode in range(z.shape[1]) for part in ("re", "im")]
    with target.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*names, "shots", *others])
        for row, count, *rest in zip(parts, shots.tolist(), *others.values(), strict=True):
            writer.writerow([*(number or 0 for number in row.tolist()), count, *rest])
