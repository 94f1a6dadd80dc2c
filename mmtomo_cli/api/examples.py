"""The simulated files that the manual's examples read."""

import filecmp
import shutil
from pathlib import Path

from mmtomo_cli.storage.atomic import PathName, atomic_output, check_output, os_errors

_SHIPPED = Path(__file__).parents[1] / "sample_data"


def examples(folder: PathName, *, force: bool = False) -> list[Path]:
    """Write the files of the README and the tutorials into `folder`, which is made if need be. Returns their paths.

    A file that is there already is left alone. If one differs from the shipped one, nothing is written without `force`.
    """
    shipped = sorted(path for path in _SHIPPED.iterdir() if path.suffix in (".csv", ".h5", ".npz"))
    copies = {Path(folder) / path.name: path for path in shipped}
    with os_errors(f"{folder}: cannot write to this folder"):
        Path(folder).mkdir(parents=True, exist_ok=True)
        wanted = [copy for copy in copies if not (copy.exists() and filecmp.cmp(copy, copies[copy], shallow=False))]
    for copy in wanted:
        check_output(copy, force=force)
    for copy in wanted:
        with atomic_output(copy, force=force) as temporary:
            shutil.copyfile(copies[copy], temporary)
    return list(copies)
