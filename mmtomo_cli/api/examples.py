"""The simulated files that the manual's examples read."""

import shutil
from pathlib import Path

from mmtomo_cli.storage.atomic import PathName, atomic_output, check_output, os_errors

_SHIPPED = Path(__file__).parents[1] / "sample_data"


def examples(folder: PathName, *, force: bool = False) -> list[Path]:
    """Write the files of the README and the tutorials into `folder`, which is made if need be. Returns their paths.

    If one of them exists already, nothing is written, unless `force` is true.
    """
    shipped = sorted(path for path in _SHIPPED.iterdir() if path.suffix in (".csv", ".h5", ".npz"))
    copies = [Path(folder) / path.name for path in shipped]
    with os_errors(f"{folder}: cannot make this folder"):
        Path(folder).mkdir(parents=True, exist_ok=True)
    for copy in copies:
        check_output(copy, force=force, inputs=shipped)
    for original, copy in zip(shipped, copies, strict=True):
        with atomic_output(copy, force=force) as temporary:
            shutil.copyfile(original, temporary)
    return copies
