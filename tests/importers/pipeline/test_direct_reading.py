import gzip
import io
import zlib

import h5py
import numpy as np
import pytest

from mmtomo_cli.engine.log import Log
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.pipeline.convert import convert, stream_rows
from mmtomo_cli.storage.streams import Input


class Pipe(io.RawIOBase):
    """Gives what was sent, and fails where a real pipe would block."""

    def __init__(self):
        self.waiting = b""

    def readable(self):
        return True

    def readinto(self, buffer):
        assert self.waiting, "the reader waited for more than it needed"
        data, self.waiting = self.waiting[: len(buffer)], self.waiting[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_live_rows_come_as_soon_as_their_lines_do(end, zipped):
    pipe, packer = Pipe(), zlib.compressobj(wbits=31)

    def send(text):
        data = text.replace("\n", end).encode()
        pipe.waiting += packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH) if zipped else data

    send("# run 1\nphase (deg),x\n90,0.5\n180,0.")
    stream = io.BufferedReader(pipe)
    stream.peek(8)
    rows = stream_rows(stream, "-", print)
    first = next(rows)
    assert (first.x.tolist(), first.settings.psi.tolist()) == ([0.5], [[np.pi / 2]])
    send("25\n0,1\n")
    assert next(rows).x.tolist() == [0.25, 1]
    send("0,nan\n")
    with pytest.raises(DataError, match="line 6"):
        next(rows)


def test_live_warnings():
    log = Log(None)
    heard = log.warnings
    stream = io.BytesIO(b"psi,x\n90,1\n0,nan\n")
    assert [r.x.tolist() for r in stream_rows(stream, "-", log.warn, drop_invalid=True)] == [[1]]
    assert "degrees" in heard[0] and "mmtomo import" in heard[0] and "dropped 1" in heard[1]


def test_convert_text_and_records(lab):
    records, target = lab.path(), lab.text("")
    with h5py.File(records, "w") as file:
        file.update(psi=[0.5, 1.5], x=[[np.nan, 2.0], [3.0, 4.0]])
        file.attrs.update(eta=0.9, state="vacuum")
    assert "dropped 1 " in convert(Input(records, "in"), target, drop_invalid=True, phase_averaged=False)[0][-1]
    found = lab.read(target)
    assert (found.x.tolist(), found.count) == ([2, 3, 4], [1, 2])
    assert (found.attributes["eta"], found.attributes["state"]) == (0.9, "vacuum")

    target = lab.text("")
    convert(Input(lab.text(gzip.compress(b"theta1,x\n1,2\n")), "in"), target, drop_invalid=False, phase_averaged=True)
    found = lab.read(target)
    assert (found.theta.tolist(), found.psi, found.x.tolist()) == ([[1]], None, [2])


def test_convert_points_to_import(lab):
    for source in (lab.text("1,2\n"), lab.npy([1.0])):
        with pytest.raises(DataError, match=r"^in: .*mmtomo import"):
            convert(Input(source, "in"), lab.text(""), drop_invalid=False, phase_averaged=False)
