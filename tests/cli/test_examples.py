"""`mmtomo examples` writes the shipped files, and replaces nothing unasked."""

from fnmatch import fnmatch
from pathlib import Path

import pytest

import mmtomo_cli
from tests.shell import ROOT, mmtomo, refusal

SHIPPED = {path.name: path for path in (ROOT / "sample_data").iterdir() if path.name != "README.md"}


def test_every_sample_file_is_written_and_listed(here):
    listed = mmtomo("examples", "new/folder").out.splitlines()
    assert listed == [str(Path("new/folder", name)) for name in sorted(SHIPPED)]
    assert {path.name: path.read_bytes() for path in (here / "new/folder").iterdir()} == {
        name: path.read_bytes() for name, path in SHIPPED.items()
    }


def test_a_second_run_restores_what_is_missing_and_touches_nothing_else(here):
    first, second, *_ = mmtomo_cli.examples("examples")
    first.unlink()
    before = second.stat()
    mmtomo("examples", "examples")
    assert first.exists() and (second.stat().st_ino, second.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_one_changed_file_stops_all_unless_forced(here):
    own = here / "two_mode.h5"
    own.write_text("a night's data")
    assert "two_mode.h5: already exists; add --force" in refusal("examples", ".")
    assert own.read_text() == "a night's data" and not (here / "cat.h5").exists()
    assert own in mmtomo_cli.examples(here, force=True)
    assert own.read_bytes() == SHIPPED["two_mode.h5"].read_bytes()


def test_a_file_in_place_of_the_folder_is_refused(here):
    (here / "taken").touch()
    assert "taken: cannot write to this folder" in refusal("examples", "taken")


def test_every_sample_file_is_package_data_and_is_described():
    settings = pytest.importorskip("tomllib").loads((ROOT / "pyproject.toml").read_text("utf-8"))
    patterns = settings["tool"]["setuptools"]["package-data"]["mmtomo_cli"]
    described = (ROOT / "sample_data" / "README.md").read_text("utf-8")
    for name in SHIPPED:
        assert any(fnmatch(f"sample_data/{name}", pattern) for pattern in patterns), name
        assert f"`{name}`" in described
