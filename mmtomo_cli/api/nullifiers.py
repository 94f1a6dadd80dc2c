"""`--nullifiers`: reading them, and adding their variances to a result."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.covariance.nullifiers import coefficients, variances
from mmtomo_cli.errors import UsageError
from mmtomo_cli.inference.result import Kind
from mmtomo_cli.limits import MAX_NULLIFIERS
from mmtomo_cli.storage.atomic import PathName


def read_nullifiers(given: PathName | ArrayLike | None, modes: int) -> Any:
    """The coefficients (M, 2N) as lists, or None."""
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        from mmtomo_cli.importers.pipeline.nullifier_files import read_rows

        return coefficients(*read_rows(given), modes).tolist()
    rows = np.atleast_2d(given)
    if rows.ndim != 2 or rows.dtype.kind not in "biuf" or not 0 < len(rows) <= MAX_NULLIFIERS:
        raise UsageError(f"--nullifiers must be a file, or 1 to {MAX_NULLIFIERS:,} rows of real numbers")
    return coefficients(list(rows), [f"the nullifiers, row {k + 1}" for k in range(len(rows))], modes).tolist()


def with_nullifiers(result: Kind, rows: ArrayLike | None) -> Kind:
    """The result with the variances of these nullifiers (M, 2N)."""
    if rows is None:
        return result
    if (estimate := getattr(result, "estimate", None)) is None:
        raise UsageError("--nullifiers needs a covariance with errors, from reconstruct-gaussian or moments --order 2")
    found = variances(np.array(rows), estimate, result.derived["covariance"].value)
    return replace(result, derived=result.derived | found)
