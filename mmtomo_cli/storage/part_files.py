"""Part files: one shard's summary, with everything that `merge` needs to finish without the data."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.gaussian_model import GaussianModel
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.result import Provenance
from mmtomo_cli.sphere.rows import VacuumNoise
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.result_files import check_modes_options, hdf5_image
from mmtomo_cli.summaries.contract import Facts, Summary

FORMAT = "mmtomo-part"
FORMAT_VERSION = 3

# The keys of the two JSON attributes, each the name of the field that it fills. They are the format, and never change.
_FACTS = (
    "modes", "records", "settings", "angle_sets", "phase_averaged", "reach", "largest", "kind", "randomness",
    "harmonics", "weighted", "photons", "turned",
)  # fmt: skip
_PROVENANCE = (
    "efficiency", "records", "inputs", "design", "phase_averaged", "options", "compared_with", "notes", "warnings",
    "version", "detector", "digests",
)  # fmt: skip


@dataclass(frozen=True)
class Part:
    """A file of `run_shard`: share `index` of `count` of one `command`, with its options in `provenance`.

    doubt: why no verdict can rest on the data, if there is a reason.
    summary_version: says what the stored sums mean. Parts of formats 1 and 2 store none, and take the format's.
    explained: its last warning explains all disagreement between data and model, so any further one would mislead.
    """

    command: str
    index: int
    count: int
    fingerprint: str
    facts: Facts
    provenance: Provenance
    state: dict[str, Array]
    doubt: str = ""
    summary_version: int = 2
    explained: bool = False


def write_part(part: Part, summary: Summary, target: Path) -> None:
    """Write the part with its summary."""
    with hdf5_image(target) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            command=part.command,
            summary_version=part.summary_version,
            shard=part.index,
            shards=part.count,
            fingerprint=part.fingerprint,
            doubt=part.doubt,
            explained=int(part.explained),
            facts=json.dumps(_stored_facts(part.facts)),
            provenance=json.dumps({key: getattr(part.provenance, key) for key in _PROVENANCE}),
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
        facts, provenance = {"turned": False} | facts, {"digests": ()} | provenance
        version = int(file.attrs["format_version"])
        if version == 1:
            facts["detector"], provenance["detector"] = {"eta": facts["efficiency"]}, {}
        check_modes_options(provenance["options"], name)
        return Part(
            str(hdf5.attribute(file, "command")),
            int(file.attrs["shard"]),
            int(file.attrs["shards"]),
            str(hdf5.attribute(file, "fingerprint")),
            _read_facts(facts),
            Provenance(**_fields(provenance, _PROVENANCE)),
            hdf5.read_state(file, name),
            str(hdf5.attribute(file, "doubt", "")),
            version if version < 3 else int(file.attrs["summary_version"]),
            bool(hdf5.attribute(file, "explained", 0)),
        )


def read_summary(path: PathName) -> Summary:
    """The summary of a part."""
    with hdf5.open_hdf5(path) as file:
        group = hdf5.find(file, "summary", str(path))
        return {key.replace(":", "/"): np.asarray(hdf5.checked_dataset(group, key, str(path))[()]) for key in group}


def _stored_facts(facts: Facts) -> dict[str, Any]:
    return {key: getattr(facts, key) for key in _FACTS} | {
        "detector": facts.detector.stated(),
        "model": {"mean": facts.model.mean.tolist(), "covariance": facts.model.covariance.tolist()},
        "nodes": [nodes.tolist() for nodes in facts.nodes],
        "shape": facts.shape.tolist(),
        "vacuum_noise": [part.tolist() for part in facts.vacuum_noise or ()],
    }


def _read_facts(stored: dict[str, Any]) -> Facts:
    return Facts(
        **_fields(stored, _FACTS),
        detector=Detector.of(stored["detector"]),
        model=GaussianModel(np.array(stored["model"]["mean"]), np.array(stored["model"]["covariance"])),
        nodes=tuple(map(np.array, stored["nodes"])),
        shape=np.array(stored["shape"]),
        vacuum_noise=VacuumNoise(*map(np.array, stored["vacuum_noise"])) if stored.get("vacuum_noise") else None,
    )


def _fields(stored: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: tuple(stored[key]) if isinstance(stored[key], list) else stored[key] for key in keys}
