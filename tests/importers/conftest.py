import gzip
import itertools
import warnings
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io

from mmtomo_cli.api.import_records import import_records
from mmtomo_cli.errors import MmtomoWarning
from mmtomo_cli.storage.records import Source


class Lab:
    """Writes files as a lab would, imports them, and reads the result back shot by shot."""

    def __init__(self, folder):
        self.folder = folder
        self._numbers = itertools.count()

    def path(self, name=None, suffix=""):
        return self.folder / (name or f"file{next(self._numbers)}{suffix}")

    def text(self, content, name=None):
        path = self.path(name, ".csv")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def npy(self, array, name=None):
        path = self.path(name, ".npy")
        np.save(path, array)
        return path

    def arrays(self, kind, **arrays):
        path = self.path(suffix={"npz": ".npz", "h5": ".h5"}.get(kind, ".mat"))
        if kind == "npz":
            np.savez_compressed(path, **arrays)
        elif kind in ("mat6", "mat7"):
            scipy.io.savemat(path, arrays, do_compression=kind == "mat7")
        elif kind == "mat.gz":
            path.write_bytes(gzip.compress(self.arrays("mat6", **arrays).read_bytes()))
        elif kind == "h5":
            with h5py.File(path, "w") as file:
                file.update({f"run/{key}": value for key, value in arrays.items()})
        else:
            assert kind == "mat73"
            with h5py.File(path, "w", userblock_size=512) as file:
                for key, value in arrays.items():
                    stored = np.ascontiguousarray(np.atleast_2d(value).T)
                    file[key] = stored.view([("real", float), ("imag", float)]) if np.iscomplexobj(value) else stored
                    file[key].attrs["MATLAB_class"] = np.bytes_("double")
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        return path

    def run(self, sources, **options):
        output = self.path(suffix=".out.h5")
        report = import_records(sources, output, **options)
        found = self.read(output)
        assert report.records == len(found.x)
        found.report, found.warnings = report, "\n".join(report.warnings)
        return found

    def read(self, path):
        source = Source.open(path)
        rows = source.read([(0, source.records)])
        settings = rows.settings
        return SimpleNamespace(
            path=path,
            attributes=source.attributes,
            state=source.state,
            x=rows.x,
            theta=rows.each_shot(settings.theta),
            psi=None if settings.psi is None else rows.each_shot(settings.psi),
            count=settings.count.tolist(),
            weight=settings.weight,
        )


@pytest.fixture(autouse=True)
def warnings_are_read_from_reports():
    warnings.simplefilter("ignore", MmtomoWarning)


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)


@pytest.fixture
def random():
    return np.random.default_rng(7)
