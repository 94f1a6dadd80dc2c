"""Part files: one shard's summary, with everything that `merge` needs to finish without the data."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.gaussian_model import GaussianModel
from mmtomo_cli.estimators.results import Provenance
from mmtomo_cli.estimators.summary import Facts, Summary
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.result_files import hdf5_image

FORMAT = "mmtomo-part"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Part:
    """Shard `index` of `count` of one `command`. Its options are in the provenance."""

    command: str
    index: int
    count: int
    fingerprint: str
    facts: Facts
    provenance: Provenance
    state: dict[str, Array]


def write_part(part: Part, summary: Summary, target: Path) -> None:
    """Write the part with its summary."""
    with hdf5_image(target) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            command=part.command,
            shard=part.index,
            shards=part.count,
            fingerprint=part.fingerprint,
            facts=json.dumps(asdict(part.facts), default=lambda value: value.tolist()),
            provenance=json.dumps(asdict(part.provenance)),
        )
        hdf5.write_state(file, part.state)
        group = file.create_group("summary")
        for key, value in summary.items():
            # The checksum catches a part damaged on its way between machines; it needs an axis.
            group.create_dataset(key.replace("/", ":"), data=value, fletcher32=bool(value.ndim and value.size))


def read_part(path: PathName) -> Part:
    """A part without its summary."""
    name = str(path)
    with hdf5.open_hdf5(path) as file:
        if (kind := hdf5.attribute(file, "format")) != FORMAT:
            raise DataError(f"{name}: holds {kind or 'no mmtomo format'}, not a part written with --shard")
        hdf5.check_version(file, name, FORMAT_VERSION)
        facts, provenance = (json.loads(file.attrs[key]) for key in ("facts", "provenance"))
        facts["model"] = GaussianModel(**{key: np.array(value) for key, value in facts["model"].items()})
        facts["shape"] = np.array(facts["shape"])
        facts["nodes"] = [np.array(nodes) for nodes in facts["nodes"]]
        return Part(
            str(hdf5.attribute(file, "command")),
            int(file.attrs["shard"]),
            int(file.attrs["shards"]),
            str(hdf5.attribute(file, "fingerprint")),
            Facts(**_with_tuples(facts)),
            Provenance(**_with_tuples(provenance)),
            hdf5.read_state(file, name),
        )


def read_summary(path: PathName) -> Summary:
    """The summary of a part."""
    with hdf5.open_hdf5(path) as file:
        group = hdf5.find(file, "summary", str(path))
        return {key.replace(":", "/"): np.asarray(hdf5.checked_dataset(group, key, str(path))[()]) for key in group}


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}
