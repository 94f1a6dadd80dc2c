"""The examples of the README, the docs, the docstrings and every --help run as written."""

import doctest
import importlib
import re
import shutil
import warnings

import numpy as np
import pytest
from scipy.io import savemat

import mmtomo_cli
from mmtomo_cli.cli.main import mmtomo as group
from tests.references import assert_same, quiet
from tests.shell import ROOT, bash, mmtomo

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMANDS = group.list_commands(None)


def blocks(page, *kinds):
    return re.findall(rf"(?ms)^```({'|'.join(kinds)})\n(.*?)^```", page.read_text("utf-8"))


def sections(page):
    """The anchors that a page's headings get when it is rendered."""
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text("utf-8"))
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.name)
def test_examples_of_a_page(page, here):
    if page.name == "architecture.md":
        mmtomo_cli.examples("sample_data")
    names = {"__name__": __name__}
    for kind, code in blocks(page, "sh", "python"):
        if kind == "python":
            with warnings.catch_warnings():
                warnings.simplefilter("error", mmtomo_cli.MmtomoWarning)
                exec(compile(code, page.name, "exec", dont_inherit=True), names)
        else:
            done = bash(code)
            assert done.code == 0 and "Warning" not in done.err, done.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    for target, section in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not section or section in sections(linked), f"{target}#{section}"
    assert page == PAGES[0] or f"({page.relative_to(ROOT).as_posix()})" in PAGES[0].read_text("utf-8")


def test_the_slurm_scripts_give_the_single_process_result(here):
    (_, shard), (_, merge) = blocks(ROOT / "docs" / "guides" / "pipelines.md", "bash")
    (here / "data").mkdir()
    for index in range(3):
        mmtomo_cli.simulate_to_file("noon", f"data/{index}.h5", shots=10, seed=1, shard=(index, 3))
    for task in range(4):
        assert bash(shard, SLURM_ARRAY_TASK_ID=str(task), SLURM_CPUS_PER_TASK="4").code == 0
    assert bash(merge).code == 0
    whole = mmtomo_cli.reconstruct_rho(mmtomo_cli.simulate("noon", shots=10, seed=1), cutoff=3, **quiet(compare="noon"))
    assert_same(mmtomo_cli.load("rho.h5"), whole)


def lab_files():
    volts = np.random.default_rng(0).normal(0, 0.7, (12, 100))
    np.save("quad_30deg.npy", volts[0])
    np.savetxt("run.csv", np.column_stack([np.arange(12) * 15, volts[:, 0]]), delimiter=",")
    np.savetxt("shot_noise.csv", volts.ravel())
    savemat("scan.mat", {"volts": volts})
    shutil.copy(ROOT / "sample_data" / "cat.h5", "cat.h5")
    for kind in ("signal", "vacuum"):
        np.save(f"{kind}.npy", np.load(ROOT / "sample_data" / f"photon_{kind}.npz")["traces"])


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_examples_of_a_help_page(command, here):
    examples = re.findall(
        r"(?m)^ +((?:cat .*)?mmtomo .*)$", mmtomo(*command.split(), "--help").out.split("Example:")[1]
    )
    assert examples
    lab_files()
    for line in examples:
        if line.endswith("-o data.h5"):
            (here / "data.h5").unlink(missing_ok=True)
        elif not (here / "data.h5").exists():
            mmtomo_cli.simulate_to_file("split-squeezed:r=0.3", "data.h5", angles=3, phases=5, shots=20, seed=1)
        done = bash(line)
        assert done.code == 0, done.err


def test_examples_of_the_public_functions():
    homes = {getattr(mmtomo_cli, name).__module__ for name in mmtomo_cli.__all__ if name != "__version__"}
    failed, tried = np.sum([doctest.testmod(importlib.import_module(home))[:2] for home in homes], axis=0)
    assert failed == 0 and tried > 10
