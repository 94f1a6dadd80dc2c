"""Whatever a release offered is still there, unchanged. More may be added."""

import json
from pathlib import Path

import pytest

from tests.release.surface import PARTS

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def lost(released, current, path=()):
    """The paths in `released` that `current` lacks, or where it holds another value."""
    if not isinstance(released, dict):
        return [] if released in (current, "required") else [(*path, f"{released} became {current}")]
    return [
        found
        for key, value in released.items()
        for found in (lost(value, current[key], (*path, key)) if key in current else [(*path, key)])
    ]


def released(release, part):
    entries = json.loads(release.read_text("utf-8")).items()
    return {key.removeprefix(f"{part}: "): value for key, value in entries if key.startswith(f"{part}: ")}


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_lost(release, part):
    then, now = released(release, part), PARTS[part]()
    assert len(then) > 5
    assert lost(then, now) == []


def test_a_loss_is_noticed():
    then = {"moments": {"--order": {"switch": False}, "--s": {}}}
    assert lost(then, {"moments": {"--order": {"switch": True}, "--new": {}}}) == [
        ("moments", "--order", "switch", "False became True"),
        ("moments", "--s"),
    ]
