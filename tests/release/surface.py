"""Everything that a user's program can depend on, as plain values.

To pin a release, run this file from an unpacked copy of it. Never remake a pinned one.

    PYTHONPATH=. python PATH/TO/surface.py > tests/release/COMMIT.json
"""

import dataclasses
import inspect
import json
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

import mmtomo_cli
from mmtomo_cli.cli.main import mmtomo as group
from tests.shell import ROOT, mmtomo

RECORDS = ROOT / "tests" / "formats" / "v1" / "records.h5"
SYSTEMATIC = "--eta-error 0.02 --vacuum-error 0.01"
WIGNER = "reconstruct-q --method ml --s wigner --cutoff 2"
INSPECTED = [
    "reconstruct-q --re -1:1:3 --im -1:1:3",
    "reconstruct-q --at 0,0",
    "reconstruct-rho --cutoff 2",
    "reconstruct-rho --cutoff 2 --diagonal",
    "reconstruct-rho --cutoff 2 --method ml",
    "reconstruct-rho --cutoff 2 --method ml --bootstrap 2",
    "moments --order 4",
    "moments --order 2 --compare none",
    "moments --order 2 --every 1500",
    "reconstruct-gaussian --bootstrap 8",
]
RUNS = [
    *INSPECTED,
    "moments --order 2 --method analytic",
    "moments --order 2 --modes 1",
    "moments --order 2 --eta 0.9,0.8 --clearance 20 --phase-jitter 0.05",
    "reconstruct-rho --cutoff 2 --modes 1",
    "reconstruct-rho --cutoff 2 --method ml --diagonal --bootstrap 2",
    "reconstruct-rho --cutoff 2 --method ml --bootstrap 2 --modes 1",
    f"{WIGNER} --at 0,0",
    f"{WIGNER} --re -1:1:3 --im -1:1:3 --bootstrap 2",
    "reconstruct-gaussian --bootstrap 8 --assume no-xp --modes 1",
    f"reconstruct-q --at 0,0 --s -0.5 {SYSTEMATIC}",
    f"reconstruct-rho --cutoff 2 {SYSTEMATIC}",
    f"reconstruct-rho --cutoff 2 --method ml {SYSTEMATIC}",
    f"reconstruct-rho --cutoff 2 --method ml --bootstrap 2 {SYSTEMATIC}",
    f"{WIGNER} --at 0,0 --bootstrap 2 {SYSTEMATIC}",
    f"moments --order 4 {SYSTEMATIC}",
    f"reconstruct-gaussian --bootstrap 8 {SYSTEMATIC}",
]
# The runs whose results are turned into a Wigner function.
STATES = [run for run in RUNS if "--bootstrap" in run and SYSTEMATIC in run and not run.startswith(WIGNER)]
PLANS = ["--target covariance", "--target squeezing", "--target order=2", "--target q", "--target rho --cutoff 2"]
DETECTOR = "--eta 0.8 --clearance 20 --phase-jitter 0.05"
# HDF5's own attributes of dimension scales, and the note that only some data call for.
NOT_FIELDS = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "note"}


def flags():
    """For each command and each spelling of a flag: how it takes its value, and its choices."""
    found = {}
    for name in group.list_commands(None):
        found[name] = {}
        for option in group.get_command(None, name).params:
            is_argument = option.param_type_name == "argument"
            for spelling in ["ARGUMENT"] if is_argument else option.opts + option.secondary_opts:
                found[name][spelling] = {
                    "switch": bool(getattr(option, "is_flag", False)),
                    "repeats": option.multiple or option.nargs != 1,
                    "required": option.required,
                    "choices": dict.fromkeys(getattr(option.type, "choices", ()), True),
                }
    return found


def signature(function):
    """For each parameter: its position if it has one, and its default."""
    found = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind is not parameter.VAR_KEYWORD:
            found[name] = {"default": "required" if parameter.default is parameter.empty else repr(parameter.default)}
            if parameter.kind is not parameter.KEYWORD_ONLY:
                found[name]["position"] = position
    return found


def python_names():
    found = {}
    for name in mmtomo_cli.__all__:
        item = getattr(mmtomo_cli, name)
        found[name] = {}
        if inspect.isfunction(item) or dataclasses.is_dataclass(item):
            found[name]["parameters"] = signature(item)
        if inspect.isclass(item) and not issubclass(item, BaseException):
            members = [member for member in dir(item) if not member.startswith("_")]
            found[name]["members"] = dict.fromkeys(members, True)
            # `of` takes objects of the modules below, which are not public.
            methods = {member: getattr(item, member) for member in members if member != "of"}
            found[name]["methods"] = {key: signature(each) for key, each in methods.items() if inspect.isfunction(each)}
        elif inspect.isclass(item):
            found[name]["bases"] = {base.__name__: True for base in item.__mro__}
    return found


def keys(document):
    """The nested keys of a JSON document."""
    return {key: keys(value) for key, value in document.items()} if isinstance(document, dict) else {}


def columns(text):
    """The columns of a CSV text, with their places."""
    return {column: place for place, column in enumerate(text.splitlines()[0].split(","))}


def contents(group):
    """The attributes and members of an HDF5 group. A dataset has its kind of number and the names of its axes."""
    found = {f"@{name}": {} for name in group.attrs if name not in NOT_FIELDS}
    if isinstance(group, h5py.Dataset):
        axes = [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in group.dims]
        return found | {"is": f"{group.dtype.kind}({','.join(axes)})"}
    return found | {name: contents(item) for name, item in group.items() if not isinstance(item, h5py.Datatype)}


def inspected(path):
    return keys(json.loads(mmtomo("inspect", path, "--format", "json").out))


def stored(path):
    with h5py.File(path) as file:
        return contents(file)


def of_result(saved, *arguments):
    """Every form of one result. It is computed once, and `export` gives its CSV."""
    document = mmtomo(*arguments, "--format", "json", "-o", saved).out.splitlines()[-1]
    table = mmtomo(*(arguments if "--every" in arguments else ["export", saved]), "--format", "csv").out
    return {"json": keys(json.loads(document)), "csv": columns(table), "hdf5": stored(saved)}


def results(folder):
    found = {}
    for number, run in enumerate(RUNS):
        saved = folder / f"{number}.h5"
        found[run] = of_result(saved, *run.split(), RECORDS, "--jobs", 1)
        if run in INSPECTED:
            found[run]["inspect"] = inspected(saved)
        if run in STATES:
            wigner = ["reconstruct-q", saved, "--s", "wigner", "--at", "0,0"]
            found[f"W of {run}"] = of_result(folder / f"w{number}.h5", *wigner)
    part = folder / "part.h5"
    mmtomo("moments", RECORDS, "--order", 2, "--shard", "0/1", "-o", part)
    found["merge"] = of_result(folder / "merged.h5", "merge", part)
    found["export --derived"] = columns(mmtomo("export", folder / "merged.h5", "--derived").out)
    return found | {"inspect part": inspected(part)}


def plans(folder):
    found = {}
    for plan in PLANS:
        settings = folder / "settings.csv"
        arguments = ["plan", "squeezed", *plan.split(), "--records", 1000, "--jobs", 1, "-o", settings, "--force"]
        document = mmtomo(*arguments, "--format", "json").out
        found[f"plan {plan}"] = {"json": keys(json.loads(document)), "csv": columns(settings.read_text("utf-8"))}
    return found


def records(folder):
    """The files of the three commands that write records."""
    rng = np.random.default_rng(0)
    table = np.column_stack([np.repeat(np.arange(10) * np.pi / 10, 50), rng.normal(0, 0.5**0.5, 500)])
    np.savetxt(folder / "table.csv", table, delimiter=",", header="psi,x", comments="")
    for name in ("signal", "vacuum"):
        np.save(folder / f"{name}.npy", rng.normal(size=(500, 16)))
    commands = {
        "simulate": ["squeezed:modes=2", "--design", "pairs", "--shots", 20, "--seed", 1],
        "import": [folder / "table.csv", *SYSTEMATIC.split()],
        "extract": [folder / "signal.npy", "--vacuum", folder / "vacuum.npy", "--phase-averaged"],
    }
    commands["extract"] += ["--mode", "two-sided:tau=2,centre=8", *SYSTEMATIC.split()]
    for command, arguments in commands.items():
        mmtomo(command, *arguments, *DETECTOR.split(), "-o", folder / f"{command}.h5")
    files = {command: folder / f"{command}.h5" for command in commands}
    found = {command: {"hdf5": stored(path), "inspect": inspected(path)} for command, path in files.items()}
    return found | {"inspect records": inspected(RECORDS)}


def outputs():
    """The CSV columns, JSON keys and HDF5 members of every kind of result, report and file."""
    with tempfile.TemporaryDirectory() as folder:
        return results(Path(folder)) | plans(Path(folder)) | records(Path(folder))


PARTS = {"flags": flags, "python": python_names, "outputs": outputs}

if __name__ == "__main__":
    # One line for each command, name or run.
    lines = (f"{json.dumps(f'{part}: {key}')}: {json.dumps(v)}" for part in PARTS for key, v in PARTS[part]().items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
