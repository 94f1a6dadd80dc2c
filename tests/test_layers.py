"""Imports point down the list of layers, and outside libraries stay in theirs."""

import ast
import re
from graphlib import TopologicalSorter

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


def imports(path, *, for_annotations=True):
    tree = ast.parse(path.read_text("utf-8"))
    if not for_annotations:
        tree.body = [
            node for node in tree.body if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
        ]
    for node in ast.walk(tree):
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
            if rest[:2] == ["inference", "thresholds"]:
                continue
            assert top != "mmtomo_cli" or rest[0] not in LAYERS[: LAYERS.index(layer)], (path, rest)


def test_the_thresholds_import_nothing_so_every_layer_may_use_them():
    assert not list(imports(ROOT / "mmtomo_cli" / "inference" / "thresholds.py"))


def test_the_importers_folders_meet_only_in_the_pipeline():
    top = ROOT / "mmtomo_cli" / "importers"
    assert [path.name for path in top.glob("*.py")] == ["__init__.py"]
    for path in top.glob("*/*.py"):
        used = {name[2] for name in imports(path) if name[:2] == ["mmtomo_cli", "importers"]}
        assert path.parent.name == "pipeline" or used <= {path.parent.name, "common"}, (path, used)


def module_graph():
    """Each module's imports from the package, those inside functions included."""
    paths = {path.relative_to(ROOT).with_suffix("").parts: path for path in (ROOT / "mmtomo_cli").rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        named = {tuple(name[:length]) for name in imports(path, for_annotations=False) for length in (len(name), -1)}
        graph[".".join(module)] = {".".join(name) for name in named if name in paths}
    return graph


def test_no_modules_import_each_other_in_a_cycle():
    graph = module_graph()
    assert "mmtomo_cli.api.moments" in graph["mmtomo_cli.cli.moments"]
    TopologicalSorter(graph).prepare()


def test_the_architecture_page_names_every_layer_and_only_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE) == LAYERS
    named = re.findall(r"`([\w/]+\.py)`", page)
    assert named
    assert [name for name in named if not any((ROOT / top / name).exists() for top in ("mmtomo_cli", ""))] == []
