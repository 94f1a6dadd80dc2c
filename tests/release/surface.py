"""Everything that a user's program can depend on, as plain values.

`python -m tests.release.surface > tests/release/COMMIT.json` pins a release. Never remake a pinned one.
"""

import dataclasses
import inspect
import json
import sys
import tempfile
from pathlib import Path

import mmtomo_cli
from mmtomo_cli.cli.main import mmtomo as group
from tests.shell import ROOT, mmtomo

RECORDS = ROOT / "tests" / "formats" / "v1" / "records.h5"
RUNS = [
    "reconstruct-q --re -1:1:3 --im -1:1:3",
    "reconstruct-q --at 0,0",
    "reconstruct-rho --cutoff 2",
    "reconstruct-rho --cutoff 2 --diagonal",
    "reconstruct-rho --cutoff 2 --method ml",
    "reconstruct-rho --cutoff 2 --method ml --bootstrap 2",
    "moments --order 4",
    "moments --order 2 --compare none",
    "moments --order 2 --every 1500",
]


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
            found[name]["members"] = {member: True for member in dir(item) if not member.startswith("_")}
        elif inspect.isclass(item):
            found[name]["bases"] = {base.__name__: True for base in item.__mro__}
    return found


def keys(document):
    """The nested keys of a JSON document."""
    return {key: keys(value) for key, value in document.items()} if isinstance(document, dict) else {}


def outputs():
    """The CSV columns with their places, and the JSON keys, of each kind of run and of `inspect`."""
    found = {"inspect records": keys(json.loads(mmtomo("inspect", RECORDS, "--format", "json").out))}
    with tempfile.TemporaryDirectory() as folder:
        for run in RUNS:
            arguments, saved = [*run.split(), RECORDS, "--jobs", 1], Path(folder) / "result.h5"
            header = mmtomo(*arguments, "--format", "csv").out.splitlines()[0]
            document = mmtomo(*arguments, "--format", "json", "-o", saved, "--force").out.splitlines()[-1]
            found[run] = {
                "csv": {column: place for place, column in enumerate(header.split(","))},
                "json": keys(json.loads(document)),
                "inspect": keys(json.loads(mmtomo("inspect", saved, "--format", "json").out)),
            }
    part = RECORDS.with_name("moments-part.h5")
    return found | {"inspect part": keys(json.loads(mmtomo("inspect", part, "--format", "json").out))}


PARTS = {"flags": flags, "python": python_names, "outputs": outputs}

if __name__ == "__main__":
    # One line for each command, name or run.
    lines = (f"{json.dumps(f'{part}: {key}')}: {json.dumps(v)}" for part in PARTS for key, v in PARTS[part]().items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
