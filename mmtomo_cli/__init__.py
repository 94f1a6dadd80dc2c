"""Multimode homodyne tomography with a single local oscillator.

The names below are the public API. Each loads on first use, so the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mmtomo_cli.errors import DataError, MmtomoError, MmtomoWarning, StorageError, UsageError
from mmtomo_cli.version import VERSION as __version__

# For type checkers; `_HOMES` says the same at run time.
if TYPE_CHECKING:
    from mmtomo_cli.api.basis import BasisLike
    from mmtomo_cli.api.examples import examples
    from mmtomo_cli.api.extract import ExtractReport, extract
    from mmtomo_cli.api.import_records import ImportReport, import_records
    from mmtomo_cli.api.inspect import inspect
    from mmtomo_cli.api.moments import moments
    from mmtomo_cli.api.outputs import load, save
    from mmtomo_cli.api.plan import plan
    from mmtomo_cli.api.plot import plot
    from mmtomo_cli.api.reconstruct_gaussian import reconstruct_gaussian
    from mmtomo_cli.api.reconstruct_q import reconstruct_q
    from mmtomo_cli.api.reconstruct_rho import reconstruct_rho
    from mmtomo_cli.api.reference import StateLike, to_state
    from mmtomo_cli.api.shards import merge, run_shard
    from mmtomo_cli.api.simulate import simulate, simulate_to_file
    from mmtomo_cli.api.watch_moments import watch_moments
    from mmtomo_cli.detector import Efficiency
    from mmtomo_cli.diagnostics.reports import PowersReport, RecordsReport
    from mmtomo_cli.engine.log import Observer
    from mmtomo_cli.estimators.kinds import DensityResult, GaussianResult, MomentsResult, QuasiResult, Result
    from mmtomo_cli.estimators.moments.targets import MomentName
    from mmtomo_cli.estimators.quasi.window import Range
    from mmtomo_cli.importers.pipeline.inputs import Data, Records
    from mmtomo_cli.inference.finding import Finding
    from mmtomo_cli.inference.result import Provenance, Quantity
    from mmtomo_cli.kernels.moments import biorthogonal_functions
    from mmtomo_cli.kernels.quasi import sampling_function
    from mmtomo_cli.planning.result import Plan
    from mmtomo_cli.states.state import State
    from mmtomo_cli.storage.atomic import PathName
    from mmtomo_cli.storage.part_files import Part

_HOMES = {
    "api.basis": ["BasisLike"],
    "api.examples": ["examples"],
    "api.extract": ["ExtractReport", "extract"],
    "api.import_records": ["ImportReport", "import_records"],
    "api.inspect": ["inspect"],
    "api.moments": ["moments"],
    "api.outputs": ["load", "save"],
    "api.plan": ["plan"],
    "api.plot": ["plot"],
    "api.reconstruct_gaussian": ["reconstruct_gaussian"],
    "api.reconstruct_q": ["reconstruct_q"],
    "api.reconstruct_rho": ["reconstruct_rho"],
    "api.reference": ["StateLike", "to_state"],
    "api.shards": ["merge", "run_shard"],
    "api.simulate": ["simulate", "simulate_to_file"],
    "api.watch_moments": ["watch_moments"],
    "detector": ["Efficiency"],
    "diagnostics.reports": ["PowersReport", "RecordsReport"],
    "engine.log": ["Observer"],
    "inference.finding": ["Finding"],
    "estimators.kinds": ["DensityResult", "GaussianResult", "MomentsResult", "QuasiResult", "Result"],
    "estimators.moments.targets": ["MomentName"],
    "planning.result": ["Plan"],
    "estimators.quasi.window": ["Range"],
    "inference.result": ["Provenance", "Quantity"],
    "importers.pipeline.inputs": ["Data", "Records"],
    "kernels.moments": ["biorthogonal_functions"],
    "kernels.quasi": ["sampling_function"],
    "states.state": ["State"],
    "storage.atomic": ["PathName"],
    "storage.part_files": ["Part"],
}

__all__ = [
    "BasisLike",
    "Data", "DataError", "DensityResult", "Efficiency", "ExtractReport", "Finding", "GaussianResult", "ImportReport",
    "MmtomoError", "MmtomoWarning", "MomentName", "MomentsResult", "Observer", "Part", "PathName", "Plan",
    "PowersReport", "Provenance", "Quantity", "QuasiResult", "Range", "Records", "RecordsReport", "Result", "State",
    "StateLike", "StorageError", "UsageError", "__version__", "biorthogonal_functions", "examples", "extract",
    "import_records", "inspect", "load", "merge", "moments", "plan", "plot", "reconstruct_gaussian", "reconstruct_q",
    "reconstruct_rho", "run_shard", "sampling_function", "save", "simulate", "simulate_to_file", "to_state",
    "watch_moments",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
