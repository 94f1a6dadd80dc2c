import os

# Before NumPy loads. The tests run side by side, and idle BLAS threads would spin on the others' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tests.real_data import GKP

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Subprocesses would otherwise compile the package again each time.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def pytest_make_parametrize_id(val):
    """Compressed bytes hold a time stamp, and parallel workers must agree on the tests' names."""
    return "bytes" if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def gkp(tmp_path_factory):
    """The measured data of Konno et al. as a records file."""
    from tests.shell import mmtomo

    if not GKP.is_dir():
        pytest.skip("the measured GKP data are absent; MMTOMO_DATA names their folder")
    path = tmp_path_factory.mktemp("gkp") / "gkp.h5"
    mmtomo("import", *sorted(GKP.glob("*.npy")), "--phase-from-name", "-o", path)
    return path


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder, with a temporary folder of its own inside."""
    (tmp_path / "tmp").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setattr("tempfile.tempdir", None)
    return tmp_path
