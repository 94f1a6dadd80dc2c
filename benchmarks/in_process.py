"""The comparisons that need NumPy. They run apart, so that the measuring process stays small."""

import json
import sys
import time
import warnings

import h5py
import numpy as np
from scipy.special import hyp1f1

from benchmarks.plain_rrr import seconds_to_match
from mmtomo_cli import reconstruct_rho


def direct_sum(path):
    """Seconds for the plain SciPy sum of Q at 41 × 41 points, scaled up from a slice of the records."""
    with h5py.File(path) as file:
        x, records = file["x"][:20].ravel(), file["x"].size
    expected = np.random.default_rng(0).normal(0, 1.5, (41 * 41, len(x)))
    start = time.perf_counter()
    values = hyp1f1(3, 0.5, -((x / np.sqrt(0.8) - expected) ** 2) / 0.75)
    values.sum(axis=1), (values**2).sum(axis=1)
    return (time.perf_counter() - start) * records / len(x)


def likelihood_race(path):
    """Seconds for the whole fit, checks included, and what plain RρR needs to match it."""
    times = []
    for _ in range(7):
        start = time.perf_counter()
        result = reconstruct_rho(path, method="ml", cutoff=25, errors=False)
        times.append(time.perf_counter() - start)
    return min(times), *min(seconds_to_match(path, result.value) for _ in range(3))


def write_table(path, rows, style):
    rng = np.random.default_rng(0)
    with open(path, "w") as file:
        file.write("psi,x\n")
        for _ in range(int(rows) // 100_000):
            np.savetxt(file, np.column_stack([rng.uniform(0, np.pi, 100_000), rng.normal(size=100_000)]), style, ",")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
