"""`simulate` and `simulate_to_file`."""

import math
import os
import shutil
from typing import Any

import numpy as np

from mmtomo_cli.api.reference import StateLike, to_state
from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector, Efficiency, listed
from mmtomo_cli.engine.blocks import shard_span
from mmtomo_cli.engine.executors import Executor, job_count, threads
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.engine.simulation import Simulation
from mmtomo_cli.errors import DataError, StorageError, UsageError, takes_flag_names
from mmtomo_cli.importers.pipeline.inputs import Records
from mmtomo_cli.limits import MAX_SEED, check_range, check_shard
from mmtomo_cli.resources import check_memory, size_text
from mmtomo_cli.sphere.designs import Design, listed_design, make_design
from mmtomo_cli.states.state import State
from mmtomo_cli.states.stored import to_arrays
from mmtomo_cli.storage.atomic import PathName, atomic_output, check_ending
from mmtomo_cli.storage.record_writer import LaidOutFile, stored_type
from mmtomo_cli.version import VERSION


@takes_flag_names
def simulate(
    state: StateLike,
    *,
    efficiency: Efficiency = 1.0,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    design: str = "gauss",
    angles: int | None = None,
    phases: int | None = None,
    settings: int | None = None,
    order: int | None = None,
    shots: int | None = None,
    phase_averaged: bool = False,
    seed: int | None = None,
    shard: tuple[int, int] | None = None,
    jobs: int | None = None,
    observer: Observer | None = None,
    settings_file: PathName | None = None,
) -> Records:
    """Records of a state, in memory: X = √η X_state + √(1 − η) X_vacuum at each setting of a design.

    state: a name such as "squeezed:r=0.5", an .npz file, a ρ or Gaussian result or its file, or a state object.
    efficiency: the detection efficiency η, or one for each mode. clearance: vacuum over electronic noise, in dB.
    phase_jitter: the standard deviation of the LO's overall phase, in radians.
    design: the set of LO settings: gauss, paper-q, paper-moments, random, sobol, minimal, pairs or balanced-pairs.
    angles, phases: steps on each axis of a grid; `phases` also for pairs. settings: how many, for random and sobol.
    order: that of the moments which a minimal design must determine. shots: how many at each setting.
    settings_file: a CSV file of settings and shots, as `plan` writes it, in place of a design.
    phase_averaged: draw every phase at random and do not record it.
    seed: drawn afresh if left out; it gives the same records for any number of `jobs`, the threads.
    shard: (I, K), for one share of the settings. observer: receives notes, warnings and progress.

    >>> simulate("two-mode-squeezed", angles=3, phases=5, shots=10, seed=1).x.shape
    (75, 10)
    """
    observer = observer or Observer()
    simulation = _plan(**locals())
    check_memory(_size(simulation), "these records", "use simulate_to_file")
    with threads(job_count(jobs)) as executor:
        return records_of(simulation, executor, observer)


def records_of(simulation: Simulation, executor: Executor, observer: Observer) -> Records:
    """The simulation's records, in memory."""
    columns = {key: np.empty(shape, stored_type(key)) for key, shape in simulation.shapes.items()}

    def keep(key: str, start: int, values: Array) -> None:
        columns[key].reshape(-1)[start : start + values.size] = values.ravel()

    simulation.run(keep, executor, observer)
    return Records(
        x=columns["x"],
        psi=columns.get("psi"),
        theta=columns.get("theta"),
        count=columns.get("count"),
        efficiency=simulation.detector.eta,
        clearance=simulation.detector.clearance,
        phase_jitter=simulation.detector.phase_jitter or None,
    )


@takes_flag_names
def simulate_to_file(
    state: StateLike,
    output: PathName,
    *,
    force: bool = False,
    efficiency: Efficiency = 1.0,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    design: str = "gauss",
    angles: int | None = None,
    phases: int | None = None,
    settings: int | None = None,
    order: int | None = None,
    shots: int | None = None,
    phase_averaged: bool = False,
    seed: int | None = None,
    shard: tuple[int, int] | None = None,
    jobs: int | None = None,
    observer: Observer | None = None,
    settings_file: PathName | None = None,
) -> None:
    """`simulate`, streamed into a records file that also keeps the state, the design and the seed.

    output: the file. force: replace it.
    state, efficiency, clearance, phase_jitter, design, angles, phases, settings, order, shots, phase_averaged,
    seed, shard, jobs, observer, settings_file: as for `simulate`.
    """
    check_ending(output, "HDF5", drawn_by="mmtomo inspect RECORDS --plot FILE")
    observer = observer or Observer()
    simulation = _plan(**locals())
    attributes = {
        **simulation.detector.stated(),
        "state": simulation.state.label,
        "design": simulation.design.name,
        "seed": simulation.seed,
        "program_version": VERSION,
    }
    if shard:
        attributes["shard"] = f"{shard[0]}/{shard[1]}"
    inputs = [path for path in (state, settings_file) if isinstance(path, str | os.PathLike)]
    with atomic_output(output, force=force, inputs=inputs) as target, threads(job_count(jobs)) as executor:
        if (size := _size(simulation)) > (free := shutil.disk_usage(target).free):
            raise StorageError(f"{output}: needs {size_text(size)}, and the disk has {size_text(free)} of space left")
        file = LaidOutFile(target, simulation.shapes, attributes, to_arrays(simulation.state))
        simulation.run(file.write, executor, observer)


def _size(simulation: Simulation) -> float:
    return 8.0 * sum(map(math.prod, simulation.shapes.values()))


def _plan(
    state: StateLike,
    observer: Observer,
    efficiency: Efficiency,
    design: str,
    phase_averaged: bool,
    seed: int | None,
    shard: tuple[int, int] | None,
    settings_file: PathName | None,
    **others: Any,
) -> Simulation:
    detector = Detector.of(others | {"eta": efficiency})
    sizes = {key: others[key] for key in ("angles", "phases", "settings", "order", "shots")}
    if seed is None:
        if shard is not None and design == "sobol":
            raise UsageError("the shards of a sobol design must share one sequence; give them all the same --seed")
        seed = int.from_bytes(os.urandom(4), "big")
    seed = check_range("--seed", seed, 0, MAX_SEED)
    state = to_state(state)
    detector.check_modes(state.modes)
    if settings_file is None:
        plan = make_design(design, state.modes, phase_averaged=phase_averaged, seed=seed, **sizes)
    elif design != "gauss" or any(size is not None for size in sizes.values()):
        raise UsageError("--settings-file gives the settings and their shots; leave out --design and its sizes")
    else:
        plan = _design_in(settings_file, state, phase_averaged)
    if shard is not None:
        check_shard(shard)
        if shard[1] > plan.size:
            raise UsageError(f"{shard[1]:,} shards cannot share {plan.size:,} setting(s); use fewer")
    for message in state.warnings:
        observer.warn(message)
    span = shard_span(plan.size, shard)
    made = ", ".join(f"{key} = {listed(value)}" for key, value in detector.stated().items())
    simulation = Simulation(state, plan, detector, seed, span, phase_averaged)
    shots = f"x {plan.shots:,} shots" if plan.shots else f"with {simulation.records:,} shots in all,"
    observer.note(
        f"{state.label}, {made}, seed {seed}: {span[1] - span[0]:,} settings (design {plan.name}) "
        f"{shots} of {state.modes} mode(s)"
    )
    return simulation


def _design_in(path: PathName, state: State, phase_averaged: bool) -> Design:
    from mmtomo_cli.importers.pipeline.listings import read_settings

    z, shots = read_settings(path)
    if shots is None:
        raise DataError(f"{path}: has no column shots, which a simulation needs")
    if z.shape[1] != state.modes:
        raise UsageError(f"{path}: its settings have {z.shape[1]} mode(s), but {state.label} has {state.modes}")
    return listed_design(os.fspath(path), z, shots, phase_averaged)
