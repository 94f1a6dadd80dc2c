"""The examples of the README, the docs, the docstrings and every --help run as written."""

import doctest
import importlib
import re
import shutil

import numpy as np
import pytest
from scipy.io import savemat

import mmtomo_cli
from docs import generate
from mmtomo_cli.cli.main import mmtomo as group
from tests.manual import COURSE, DOCS, EXAMPLE, PAGES, README, agrees, run_examples
from tests.references import assert_same, quiet
from tests.shell import ROOT, bash, mmtomo

COMMANDS = group.list_commands(None)
OTHER_EXAMPLES = [page for page in PAGES if page not in COURSE and EXAMPLE.search(page.read_text("utf-8"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


def sections(page):
    """The anchors that a page's headings get when it is rendered."""
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text("utf-8"))
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def follow(page):
    """Run the examples, and find each line that the page shows among those printed."""
    # A seed fixes the records. But rounding on another platform can change a plan, and with it all the noise.
    slack = 5 if "mmtomo plan" in page.read_text("utf-8") else 0.5
    for example, printed in run_examples(page):
        for shown in (example["shown"] or "").splitlines():
            if shown.strip(" .…"):
                assert any(agrees(shown, line, slack) for line in printed), "\n".join([name(page), shown, *printed])


def test_the_readme_and_then_every_tutorial_run_in_one_empty_folder(here):
    assert sorted(COURSE[1:]) == sorted((DOCS / "tutorials").glob("*.md"))
    for page in COURSE:
        follow(page)


@pytest.mark.parametrize("page", OTHER_EXAMPLES, ids=name)
def test_examples_of_a_page(page, here):
    if page.name == "architecture.md":
        mmtomo_cli.examples("sample_data")
    follow(page)


@pytest.mark.parametrize("stale", ["Minimum -0.32 ± 0.01", "Minimum -0.30 ± 0.03", "Maximum -0.30 ± 0.01"])
def test_a_stale_line_of_output_is_noticed(stale):
    assert agrees("Minimum -0.30 ± 0.01", "  Minimum   -0.301 ± 0.011", 0.5)
    assert not agrees(stale, "  Minimum   -0.301 ± 0.011", 0.5)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, section in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not section or section in sections(linked), f"{target}#{section}"


def test_the_readme_and_the_home_page_list_every_page_in_one_order():
    readme, home = (
        [page.parent / path for path in re.findall(r"(?m)^\| \[.*?\]\((.*?)\)", page.read_text("utf-8"))]
        for page in (README, DOCS / "index.md")
    )
    assert readme == home
    assert sorted([*home, DOCS / "index.md"]) == sorted(DOCS.rglob("*.md"))


def test_the_generated_reference_is_current():
    for path, text in generate.pages().items():
        assert path.read_text("utf-8") == text, "run make reference"


def test_the_slurm_scripts_give_the_single_process_result(here):
    shard, merge = re.findall(r"(?ms)^```bash\n(.*?)^```", (DOCS / "guides" / "pipelines.md").read_text("utf-8"))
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
    homes = {home for home in homes if home.startswith("mmtomo_cli")}
    failed, tried = np.sum([doctest.testmod(importlib.import_module(home))[:2] for home in homes], axis=0)
    assert failed == 0 and tried > 10
