"""Records files of version 3 that hold a noise power for each setting, and no shots."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import FLAGS
from mmtomo_cli.errors import DataError
from mmtomo_cli.limits import MAX_MODES, MAX_POINTS
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.record_writer import LaidOutFile
from mmtomo_cli.storage.records import FORMAT_VERSION, POWERS
from mmtomo_cli.storage.stated import stated_detector
from mmtomo_cli.storage.streams import Input


@dataclass(frozen=True)
class NoisePowers:
    """noise_db: (S,) as detected, over the shot noise. error_db: (S,) independent standard errors, or None."""

    name: str
    settings: Settings
    noise_db: Array
    error_db: Array | None
    attributes: dict[str, Any]

    @property
    def modes(self) -> int:
        return self.settings.modes

    @property
    def detector(self) -> dict[str, Any]:
        """The fields of a `Detector` that the file states."""
        return stated_detector(self.attributes, self.name)


def write_powers(target: Path, powers: NoisePowers) -> None:
    """Fill the empty file `target`."""
    settings = powers.settings
    arrays = {"theta": settings.theta, "psi": settings.psi, POWERS: powers.noise_db, "error_db": powers.error_db}
    LaidOutFile(target, {}, powers.attributes, {}, {key: a for key, a in arrays.items() if a is not None and a.size})


def read_powers(source: Input) -> NoisePowers | None:
    """The noise powers in a file, or None if it holds anything else."""
    name = source.name
    if not hdf5.is_hdf5(source, name):
        return None
    with hdf5.open_hdf5(source, name) as file:
        if hdf5.find(file, POWERS, name) is None or "x" in file:
            return None
        hdf5.check_version(file, name, FORMAT_VERSION)
        stored = {
            key: hdf5.checked_dataset(file, key, name) for key in ("theta", "psi", POWERS, "error_db") if key in file
        }
        size = stored[POWERS].size
        modes = stored["psi"].size // max(size, 1) if "psi" in stored else 0
        widths = {"theta": modes - 1, "psi": modes, POWERS: 1, "error_db": 1}
        shaped = all(d.shape[:1] == (size,) and d.size == size * widths[key] for key, d in stored.items())
        if not (shaped and size <= MAX_POINTS and 1 <= modes <= MAX_MODES and (modes == 1 or "theta" in stored)):
            raise DataError(
                f"{name}: the noise powers and their settings do not fit together; see File formats in the manual"
            )
        arrays = {key: np.asarray(dataset, float).reshape(size, -1) for key, dataset in stored.items()}
        attributes = hdf5.attributes(file, FLAGS)
    noise, error = arrays[POWERS][:, 0], arrays["error_db"][:, 0] if "error_db" in arrays else None
    sound = all(np.isfinite(values).all() for values in arrays.values()) and np.abs(noise).max() < 200
    if not sound or (error is not None and error.min() <= 0):
        raise DataError(f"{name}: every angle and noise power must be a finite number, and every error above zero")
    settings = Settings(arrays.get("theta", np.empty((size, 0))), arrays["psi"], np.ones(size, np.int64))
    return NoisePowers(name, settings, noise, error, attributes)
