"""Writing settings files: CSV with the header z1_re,z1_im,…,zN_re,zN_im,shots, and a row for each setting.

A setting z measures X = (A + A†)/√2 with A = Σ z_j a_j. Further columns are the lab's own, and are not read.
"""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from mmtomo_cli.arrays import Array


def write_settings(target: Path, z: Array, shots: Array, others: Mapping[str, Sequence[object]]) -> None:
    """Write the settings z (S, N), their shots (S,) and the `others` columns, at full precision."""
    parts = np.stack([z.real, z.imag], axis=-1).reshape(len(z), -1) + 0.0
    names = [f"z{mode + 1}_{part}" for mode in range(z.shape[1]) for part in ("re", "im")]
    with target.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*names, "shots", *others])
        for row, count, *rest in zip(parts, shots.tolist(), *others.values(), strict=True):
            writer.writerow([*(number or 0 for number in row.tolist()), count, *rest])
