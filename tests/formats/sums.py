"""A digest of the sums that each route to a summary gives for fixed records.

A part does not store the constants behind its sums: lattices, weights, whitening, classes and stretches. Its summary
version stands for them, and `sums.json` pins what each version means. This adds the versions that are not yet there:

    python -m tests.formats.sums
"""

import json
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from mmtomo_cli import Records, run_shard
from tests.references import Heard

PINS = Path(__file__).with_name("sums.json")


def records(theta, psi, shots, squeezing=0.5, averaged=False):
    """Squeezed, displaced and far from Gaussian. NumPy promises that `RandomState` never changes its numbers."""
    random = np.random.RandomState(0)
    phase = psi.sum(axis=1, keepdims=True)
    width = np.hypot(np.exp(-squeezing) * np.cos(phase), np.exp(squeezing) * np.sin(phase))
    shape = (len(psi), shots)
    x = width * (0.5 * random.standard_normal(shape) + random.choice([-0.7, 0.7], shape)) + 0.4 * np.cos(psi[:, :1])
    # One record far out, and one wild.
    x[0, 0], x[len(x) // 4, -1] = 7 * width[0, 0], 5000
    return Records(x=x, theta=theta, psi=None if averaged else psi)


def phases(count, shots, **more):
    return records(None, np.arange(count)[:, None] * np.pi / count, shots, **more)


def grid(shots):
    turn = np.arange(5) * 2 * np.pi / 5
    axes = np.meshgrid((np.arange(3) + 0.5) * np.pi / 6, turn, turn, indexing="ij")
    return records(axes[0].reshape(-1, 1), np.stack(axes[1:], axis=-1).reshape(-1, 2), shots)


def scattered(modes, settings, shots=1):
    random = np.random.RandomState(1)
    theta = np.arccos(np.sqrt(random.uniform(size=(settings, 1)))) if modes == 2 else None
    return records(theta, random.uniform(0, 2 * np.pi, (settings, modes)), shots)


DATA = {
    "phases": lambda: phases(12, 300),
    "squeezed": lambda: phases(12, 300, squeezing=3.5),
    "averaged": lambda: phases(1, 2000, averaged=True),
    "sweep": lambda: scattered(1, 2000),
    "long sweep": lambda: scattered(1, 70_000),
    "grid": lambda: grid(20),
    "scattered": lambda: scattered(2, 3100),
}
UNCERTAIN = {"efficiency": 0.9, "eta_error": 0.02, "vacuum_error": 0.01}
UNLIKE = {"efficiency": (0.9, 0.8), "clearance": 20}
PLANE = {"re": (-1, 1, 5), "im": (-1, 1, 5)}
ROUTES = {
    "reconstruct-q": {
        "phases": {"re": (-1, 1, 15), "im": (-1, 1, 15), **UNCERTAIN},
        "averaged": {"at": [0, 0.5]},
        "sweep": {"at": [0, 0.5j]},
        "grid": {"at": [[0, 0.5j]], **UNLIKE},
        "scattered": PLANE,
    },
    "reconstruct-rho": {
        "phases": {"cutoff": 3, **UNCERTAIN},
        "averaged": {"cutoff": 3},
        "sweep": {"cutoff": 3},
        "grid": {"cutoff": 2, "phase_jitter": 0.1, **UNLIKE},
        "scattered": {"cutoff": 2},
    },
    "moments": {
        "phases": {"order": 4, "method": "analytic", **UNCERTAIN},
        "squeezed": {"order": 4},
        "averaged": {"order": 4},
        "sweep": {"order": 2},
        "grid": {"order": 2, **UNLIKE},
    },
    "reconstruct-gaussian": {"phases": UNCERTAIN, "long sweep": {}, "grid": UNLIKE},
}


def digest(array):
    """Its shape, its length as a vector, and its product with a fixed random vector, which any change moves."""
    numbers = np.concatenate([np.real(array).ravel(), np.imag(array).ravel()]).astype(float)
    probe = np.random.RandomState(2).standard_normal(len(numbers))
    return [list(np.shape(array)), *(float(f"{value:.12g}") for value in (np.linalg.norm(numbers), numbers @ probe))]


def summarised(command, data):
    """The name under which today's sums are pinned, and their digests. They are those of the first of two shards."""
    with tempfile.TemporaryDirectory() as folder:
        part = Path(folder) / "part.h5"
        run_shard(command, DATA[data](), part, shard=(0, 2), jobs=1, observer=Heard(), **ROUTES[command][data])
        with h5py.File(part) as file:
            version = file.attrs.get("summary_version", file.attrs["format_version"])
            return f"{command} {version}: {data}", {key: digest(sums[()]) for key, sums in file["summary"].items()}


if __name__ == "__main__":
    pins = json.loads(PINS.read_text("utf-8")) if PINS.exists() else {}
    new = dict(summarised(command, data) for command in ROUTES for data in ROUTES[command])
    lines = (f"{json.dumps(name)}: {json.dumps(sums)}" for name, sums in sorted((new | pins).items()))
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    sys.stdout.write(f"added {len(new.keys() - pins.keys())}\n")
