"""Writes the files that are kept of a release. Never remake a kept one.

Run it from an unpacked copy of the release, so that the release's own code writes them:

    PYTHONPATH=. python PATH/TO/make_files.py tests/formats/COMMIT [NAME ...]

Each name in `SHARDED` gives NAME-part0.h5, NAME-part1.h5 and NAME.h5, the release's own merge of those.
Each name in `RESULTS` gives NAME.h5. With names, only those are written.
"""

import os
import sys
import tempfile
from pathlib import Path

from tests.shell import mmtomo

RECORDS = {
    "photon": "fock:n=1 --eta 0.8 --phases 12 --shots 250",
    "squeezed": "squeezed-coherent:alpha=0.5+0.3j,r=1.5,phi=0.4 --eta 0.95 --phases 12 --shots 250",
    "pair": "two-mode-squeezed:r=0.4 --eta 0.8 --angles 4 --phases 7 --shots 30",
    "sweep": "cat:alpha=1 --eta 0.9 --design random --settings 3000 --shots 1",
    "averaged": "fock:n=1 --eta 0.8 --phase-averaged --shots 3000",
    "unlike": "two-mode-squeezed --eta 0.9,0.7 --clearance 15 --phase-jitter 0.1 --angles 3 --phases 5 --shots 60",
    "sparse": "cat:alpha=1 --eta 0.9 --phases 2 --shots 1500",
}
SYSTEMATIC = "--eta-error 0.02 --vacuum-error 0.01"
SHARDS = 2
SHARDED = {
    "q": "reconstruct-q pair.h5 --re -1:1:3 --im -1:1:3",
    "q-systematic": f"reconstruct-q photon.h5 --s -0.6 --at 0 --at 0.5+0.5j {SYSTEMATIC}",
    "rho": "reconstruct-rho pair.h5 --cutoff 2",
    "rho-systematic": f"reconstruct-rho photon.h5 --cutoff 3 {SYSTEMATIC}",
    "moments": "moments squeezed.h5 --order 4",
    "moments-systematic": f"moments unlike.h5 --order 2 {SYSTEMATIC}",
    "gaussian": "reconstruct-gaussian squeezed.h5 --bootstrap 40",
    "gaussian-systematic": f"reconstruct-gaussian unlike.h5 --bootstrap 40 {SYSTEMATIC}",
}
RESULTS = {
    "rho-diagonal": "reconstruct-rho averaged.h5 --cutoff 3",
    "ml": "reconstruct-rho sweep.h5 --method ml --cutoff 5",
    "ml-bootstrap": "reconstruct-rho photon.h5 --method ml --cutoff 3 --bootstrap 10",
    "ml-diagonal": "reconstruct-rho averaged.h5 --method ml --cutoff 3 --bootstrap 10",
    "ml-undetermined": "reconstruct-rho sparse.h5 --method ml --cutoff 5 --bootstrap 10",
    "ml-two-modes": "reconstruct-rho pair.h5 --method ml --cutoff 3",
    "ml-two-modes-systematic": f"reconstruct-rho unlike.h5 --method ml --cutoff 3 --bootstrap 10 {SYSTEMATIC}",
    "wigner": f"reconstruct-q photon.h5 --method ml --s wigner --cutoff 3 --re -1:1:3 --im -1:1:3 {SYSTEMATIC}",
}


def write(name, folder):
    if name in RESULTS:
        mmtomo(*RESULTS[name].split(), "--jobs", 1, "-o", folder / f"{name}.h5")
        return
    parts = [folder / f"{name}-part{index}.h5" for index in range(SHARDS)]
    for index, part in enumerate(parts):
        mmtomo(*SHARDED[name].split(), "--jobs", 1, "--shard", f"{index}/{SHARDS}", "-o", part)
    mmtomo("merge", *parts, "-o", folder / f"{name}.h5")


def main(folder, names):
    folder.mkdir(exist_ok=True)
    # Results record their inputs' paths, so the records lie in the working folder.
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in names:
            records = (SHARDED | RESULTS)[name].split()[1]
            mmtomo("simulate", *RECORDS[Path(records).stem].split(), "--seed", 1, "-o", records, "--force")
            write(name, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:] or [*SHARDED, *RESULTS])
