import shutil

import pytest

from tests.shell import mmtomo, refusal


@pytest.fixture
def parts(here):
    for seed in (1, 2):
        mmtomo("simulate", "squeezed", "--shots", 100, "--seed", seed, "-o", f"data{seed}.h5")
    for index in range(4):
        mmtomo("moments", "data1.h5", "--order", 2, "--shard", f"{index}/4", "-o", f"part{index}.h5")
    return [f"part{index}.h5" for index in range(4)]


def test_missing_shards_are_named(parts):
    assert "rerun shard(s) 1/4, 2/4 (sbatch --array=1-2)" in refusal("merge", parts[0], parts[3])


def test_a_repeated_shard_is_refused(parts):
    shutil.copy(parts[1], "again.h5")
    assert "again.h5 repeats shard 1/4" in refusal("merge", *parts, "again.h5")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["data2.h5", "--order", 2, "--shard", "0/4"], "data"),
        (["data1.h5", "--order", 3, "--shard", "0/4"], "options"),
        (["data1.h5", "--order", 2, "--eta", 0.9, "--shard", "0/4"], "eta"),
        (["data1.h5", "--order", 2, "--shard", "0/5"], "number of shards"),
    ],
)
def test_a_mismatched_part_is_named_with_the_shard_to_rerun(parts, arguments, words, here):
    mmtomo("moments", *arguments, "-o", parts[0], "--force")
    line = refusal("merge", *parts, "-o", "result.h5")
    assert f"part0.h5 differs from the others in its {words}" in line and "rerun shard(s) 0/4" in line
    assert not (here / "result.h5").exists()


def test_a_copy_of_the_data_elsewhere_is_the_same_data(parts):
    shutil.copy("data1.h5", "staged.h5")
    mmtomo("moments", "staged.h5", "--order", 2, "--shard", "2/4", "-o", parts[2], "--force")
    assert "exact_real" in mmtomo("merge", *parts).out


def test_what_is_no_part_or_has_no_shards(parts):
    assert "not a part" in refusal("merge", "data1.h5")
    assert "no shards" in refusal(
        "reconstruct-rho", "data1.h5", "--method", "ml", "--shard", "0/2", "-o", "p.h5", code=2
    )
    assert "give -o FILE" in refusal("moments", "data1.h5", "--shard", "0/2", code=2)
    assert "0 <= I < K" in refusal("moments", "data1.h5", "--shard", "2/2", "-o", "p.h5", code=2)
