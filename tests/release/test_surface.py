"""Whatever a release offered is still there, unchanged. More may be added."""

import functools
import json
from pathlib import Path

import pytest

from mmtomo_cli import __version__
from tests.release.surface import PARTS

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def lost(released, now, path=()):
    """The paths in `released` that `now` lacks, or where it holds another value."""
    if not isinstance(released, dict):
        return [] if released in (now, "required") else [(*path, f"{released} became {now}")]
    return [
        found
        for key, value in released.items()
        for found in (lost(value, now[key], (*path, key)) if key in now else [(*path, key)])
    ]


def released(release, part):
    entries = json.loads(release.read_text("utf-8")).items()
    return {key.removeprefix(f"{part}: "): value for key, value in entries if key.startswith(f"{part}: ")}


@functools.cache
def current(part):
    return PARTS[part]()


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_lost(release, part):
    then, now = released(release, part), current(part)
    assert len(then) > 5
    if part == "python":
        # The one default that changes with every release.
        then["Provenance"]["parameters"]["version"]["default"] = repr(__version__)
    if part == "flags":
        # It used the last of several vacuums and ignored the others in silence, which was a wrong result.
        then["import"]["--vacuum"]["repeats"] = True
    assert lost(then, now) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_new_is_required(release):
    for command, then in released(release, "flags").items():
        assert {flag for flag, now in current("flags")[command].items() if now["required"]} <= then.keys(), command
    for name, then in released(release, "python").items():
        now = current("python")[name].get("parameters", {})
        assert {key for key in now if now[key]["default"] == "required"} <= then.get("parameters", now).keys(), name


def test_a_loss_is_noticed():
    then = {"moments": {"--order": {"switch": False}, "--s": {}}}
    assert lost(then, {"moments": {"--order": {"switch": True}, "--new": {}}}) == [
        ("moments", "--order", "switch", "False became True"),
        ("moments", "--s"),
    ]
