from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mmtomo_cli.errors import MmtomoError
from mmtomo_cli.importers.tables import lines as text_lines
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.storage.record_writer import RecordWriter

quick = settings(
    derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
finite = st.floats(-1e30, 1e30)
tables = st.lists(st.tuples(finite, finite, finite, finite), min_size=1, max_size=12)


@quick
@given(tables, st.sampled_from([",.", ";,", "\t,", "\t.", " ."]), st.integers(1, 200), st.randoms(), st.booleans())
def test_text_round_trip_in_any_pieces_order_and_files(lab, table, marks, piece, random, rounded):
    random.shuffle(table)
    spelled = [[f"{value:.4f}" if rounded else repr(value) for value in row] for row in table]
    body = [marks[0].join(row).replace(".", marks[1]) + "\n" for row in spelled]
    header = marks[0].join(["theta1", "psi1", "psi2", "x"]) + "\n"
    # These values are no noise. After eight of them, one that is near their variance would be refused as a summary.
    cut = random.randint(max(len(table) - 8, 1), min(len(table), 8))
    files = [lab.text(f"# {i}\n" + header + "".join(part)) for i, part in enumerate((body[:cut], body[cut:])) if part]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_lines, "PIECE", piece)
        found = lab.run(files, decimal=marks[1])
    assert_array_equal(np.column_stack([found.theta, found.psi, found.x]), np.array(spelled, float))


@quick
@given(st.lists(st.tuples(st.lists(st.integers(1, 3), min_size=1, max_size=3), st.booleans()), min_size=1))
def test_the_writer_joins_continued_rows(lab, parts):
    path, counts, total = lab.text(""), [], 0
    with RecordWriter(path) as writer:
        for count, continues in parts:
            joined = continues and bool(counts)
            numbers = len(counts) - joined + np.arange(len(count), dtype=float)
            rows = Settings(np.empty((len(count), 0)), numbers[:, None], np.array(count), numbers + 1)
            writer.append(Rows(rows, total + np.arange(sum(count), dtype=float)), continues=joined)
            counts += [counts.pop() + count[0], *count[1:]] if joined else count
            total += sum(count)
        writer.finish({"sources": "a\udcff\0"}, offset=1)
    found = lab.read(path)
    assert (found.count, found.x.tolist()) == (counts, list(range(-1, total - 1)))
    assert_array_equal(found.psi[:, 0], np.repeat(np.arange(len(counts)), counts))
    assert_array_equal(found.weight, np.arange(len(counts)) + 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["table", "headless", "matrix", "npy", "npz", "mat6", "mat7", "mat73", "h5"])
def test_damaged_files_give_records_or_a_deliberate_error(lab, kind):
    x, options = np.linspace(-1, 1, 12).reshape(3, 4) ** 2, {}
    if kind == "table":
        path = lab.text('Run 1\nphase (deg);x;note\n0,5;1e-3;"a"\n90;-2,5;b\n')
    elif kind == "headless":
        path, options = lab.text("0.6+0.8j,1.5\n1j,-2.5\n-1,3\n"), {"columns": "z,x"}
    elif kind == "matrix":
        path, options = lab.text("0.5 1.5 2.5\n3.5 4.5 5.5\n"), {"phases": "0,1"}
    elif kind == "npy":
        path, options = lab.npy(x), {"phases": "0,1,2"}
    else:
        path = lab.arrays(kind, x=x, psi=np.arange(3.0))
    original = path.read_bytes()
    byte = st.one_of(st.integers(0, 255), st.sampled_from(b'\n,;.-"# e0'))

    @quick
    @given(st.lists(st.tuples(st.integers(0, len(original) - 1), byte), min_size=1, max_size=4), st.integers(0, 9))
    def check(changes, cut):
        data = bytearray(original)
        for position, value in changes:
            data[position] = value
        with suppress(MmtomoError):
            lab.run(lab.text(bytes(data if cut < 8 else data[: changes[0][0]])), **options)

    check()
