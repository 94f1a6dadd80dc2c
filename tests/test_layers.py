"""Imports point down the list of layers, and outside libraries stay in theirs."""

import ast

import pytest

from tests.shell import ROOT

LAYERS = [
    "cli",
    "api",
    "report",
    "engine",
    "importers",
    "storage",
    "planning",
    "estimators",
    "diagnostics",
    "summaries",
    "covariance",
    "inference",
    "states",
    "sphere",
    "kernels",
]
HOMES = {
    "click": {"cli"},
    "h5py": {"storage", "importers"},
    "matplotlib": {"report"},
    "rich": {"cli", "report"},
    "distributed": {"engine"},
    "concurrent": {"engine"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_lies_below(layer):
    paths = list((ROOT / "mmtomo_cli" / layer).rglob("*.py"))
    assert len(paths) > 1
    for path in paths:
        for top, *rest in imports(path):
            assert layer in HOMES.get(top, {layer}), (path, top)
            assert top != "mmtomo_cli" or rest[0] not in LAYERS[: LAYERS.index(layer)], (path, rest)


def test_the_importers_folders_meet_only_in_the_pipeline():
    top = ROOT / "mmtomo_cli" / "importers"
    assert [path.name for path in top.glob("*.py")] == ["__init__.py"]
    for path in top.glob("*/*.py"):
        used = {name[2] for name in imports(path) if name[:2] == ["mmtomo_cli", "importers"]}
        assert path.parent.name == "pipeline" or used <= {path.parent.name, "common"}, (path, used)
