"""States as named arrays: `cov` and `mean`, or `ket` or `rho` with `dims`. Nothing in them is trusted."""

import math
import zipfile
from collections.abc import Mapping, Sequence

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, StorageError, UsageError
from mmtomo_cli.limits import MAX_CUTOFF, MAX_MODES
from mmtomo_cli.resources import size_text
from mmtomo_cli.states.fock import MAX_KET_SIZE, MAX_MATRIX_SIZE, FockState
from mmtomo_cli.states.gaussian import GaussianState, symplectic_eigenvalues
from mmtomo_cli.states.state import State
from mmtomo_cli.states.subtracted import SubtractedState

_FORMS = ({"cov", "mean"}, {"ket", "dims"}, {"rho", "dims"})
_KEYS = {key for form in _FORMS for key in form}
_MAX_ARRAY_BYTES = 16 * MAX_MATRIX_SIZE**2 + 4096
_LARGEST_ENTRY = 1e100
# Wide enough for arrays that were once held in single precision.
_ROUNDING = 1e-6
_UNCERTAINTY_ROUNDING = 1e-5


def read_npz(path: str) -> State:
    """The state in an .npz file. Pickled arrays are refused. Those that no state uses are listed, but left unread."""
    try:
        stream = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise StorageError(f"{path}: cannot read the state: {error.strerror}") from error
    arrays = {}
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            for member in archive.infolist():
                key = member.filename.removesuffix(".npy")
                arrays[key] = _read_member(archive, member) if key in _KEYS else np.empty(0)
    # Damage can surface from zipfile, zlib, the header's tokenizer or NumPy, with no common base class.
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise DataError(
            f"{path}: not a readable .npz file of plain arrays ({cause}); write it with numpy.savez"
        ) from error
    return from_arrays(arrays, path)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    if member.file_size > _MAX_ARRAY_BYTES:
        raise ValueError(f"{member.filename} is larger than {size_text(_MAX_ARRAY_BYTES)}")
    with archive.open(member) as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        # The checksum is verified only on reaching the end.
        if stream.read(1):
            raise ValueError(f"{member.filename} is longer than its header says")
    return array


def to_arrays(state: State) -> dict[str, Array]:
    """The arrays from which `from_arrays` rebuilds `state`, warnings of lost probability included."""
    if isinstance(state, GaussianState):
        return {"cov": state.covariance, "mean": state.mean}
    if isinstance(state, SubtractedState):
        # Not `cov`, which a reader that knows no `added` would take for the whole state.
        return {"unheralded": state.unheralded, "added": state.added}
    if isinstance(state, FockState):
        return {"ket" if state.array.ndim == 1 else "rho": state.array, "dims": np.array(state.dims)}
    raise UsageError(f"state {state.label}: only Gaussian states and states in the Fock basis can be stored")


def from_arrays(arrays: Mapping[str, Array], label: str) -> State:
    """The state with `cov` (2N, 2N) and `mean` (2N,), or with `ket` or `rho` and `dims` (N,); or a heralded one."""
    if {"unheralded", "added"} <= set(arrays):
        return _heralded(arrays["unheralded"], arrays["added"], label)
    found = _KEYS & set(arrays)
    if sum(form <= found for form in _FORMS) != 1:
        raise DataError(
            f"{label}: expected the arrays cov and mean, or ket and dims, or rho and dims; "
            f"found {', '.join(map(repr, sorted(arrays))) or 'none'}"
        )
    if {"cov", "mean"} <= found:
        return _gaussian(_numbers(arrays["mean"], "mean", label), _numbers(arrays["cov"], "cov", label), label)
    if "ket" in found:
        return _ket(_numbers(arrays["ket"], "ket", label), _dims(arrays["dims"], label), label)
    return state_from_density(arrays["rho"], arrays["dims"], label)


def state_from_density(matrix: Array, dims: Sequence[int] | Array, label: str) -> State:
    """The state ρ / tr ρ of a positive matrix (Π dims, Π dims), with a warning if tr ρ is not 1."""
    rho, levels = _numbers(matrix, "rho", label), _dims(dims, label)
    size = math.prod(levels)
    if rho.shape != (size, size):
        raise DataError(f"{label}: rho must have shape {(size, size)} for dims {levels}, got {rho.shape}")
    if size > MAX_MATRIX_SIZE:
        raise UsageError(f"{label}: rho has {size:,} rows and the limit is {MAX_MATRIX_SIZE:,}")
    stored_as, rho = rho.dtype, rho.astype(complex)
    if np.abs(rho - rho.conj().T).max() > _ROUNDING * np.abs(rho).max():
        raise DataError(f"{label}: rho is not Hermitian, so it is not a state")
    rho = (rho + rho.conj().T) / 2
    values = np.linalg.eigvalsh(rho)
    if values[0] < -_ROUNDING * values[-1]:
        raise DataError(
            f"{label}: rho is not positive (it has the eigenvalue {values[0]:.3g}), so it is not a state; "
            "reconstruct-rho --method ml gives a positive one"
        )
    return FockState(rho / _rounded_trace(values.sum(), stored_as, "rho", label), levels, label)


def _ket(ket: Array, dims: tuple[int, ...], label: str) -> FockState:
    size = math.prod(dims)
    if ket.shape not in ((size,), (size, 1), dims):
        raise DataError(f"{label}: ket must have shape {(size,)} for dims {dims}, got {ket.shape}")
    if size > MAX_KET_SIZE:
        raise UsageError(f"{label}: ket has {size:,} elements and the limit is {MAX_KET_SIZE:,}")
    flat = ket.astype(complex).ravel()
    trace = _rounded_trace(np.vdot(flat, flat).real, ket.dtype, "ket", label)
    return FockState(flat / math.sqrt(trace), dims, label)


def _gaussian(mean: Array, covariance: Array, label: str) -> GaussianState:
    size = len(covariance) if covariance.ndim else 0
    if covariance.shape != (size, size) or size % 2 or size == 0:
        raise DataError(f"{label}: cov must have shape (2N, 2N) for N modes, got {covariance.shape}")
    if size > 2 * MAX_MODES:
        raise UsageError(f"{label}: cov has {size // 2} modes and the limit is {MAX_MODES}")
    if mean.shape != (size,):
        raise DataError(f"{label}: mean must have shape {(size,)}, in xxpp order, got {mean.shape}")
    if mean.imag.any() or covariance.imag.any():
        raise DataError(f"{label}: cov and mean must be real: they describe x_1 … x_N, p_1 … p_N")
    covariance = covariance.real.astype(float)
    spread = np.sqrt(np.abs(covariance.diagonal()))
    if (np.abs(covariance - covariance.T) > _ROUNDING * np.outer(spread, spread)).any():
        raise DataError(f"{label}: cov is not symmetric, so it is not a covariance")
    covariance = (covariance + covariance.T) / 2
    if np.linalg.eigvalsh(covariance)[0] <= 0:
        raise DataError(f"{label}: cov is unphysical: it is not positive definite")
    smallest = symplectic_eigenvalues(covariance)[0]
    if smallest < 0.5 - _UNCERTAINTY_ROUNDING:
        raise DataError(
            f"{label}: cov is unphysical: its symplectic eigenvalue {smallest:.6g} is below the 1/2 of the "
            "uncertainty relation; check that the vacuum variance is 1/2 and the order is xxpp"
        )
    return GaussianState(mean.real, covariance, label)


def _heralded(unheralded: Array, added: Array, label: str) -> SubtractedState:
    unheralded, added = _numbers(unheralded, "unheralded", label), _numbers(added, "added", label).real
    covariance = _gaussian(np.zeros(unheralded.shape[:1]), unheralded, label).covariance
    # The density of a quadrature is positive only if 0 ≤ A ≤ 2V.
    if (
        added.shape != covariance.shape
        or np.abs(np.linalg.eigvals(np.linalg.solve(covariance, added)) - 1).max() > 1.001
    ):
        raise DataError(f"{label}: added is no covariance that a subtracted photon can add")
    return SubtractedState(covariance, added, label)


def _numbers(values: Sequence[int] | Array, name: str, label: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iufc":
        raise DataError(f"{label}: {name} must hold numbers, got the type {array.dtype}")
    if not np.isfinite(array).all() or float(np.abs(array).max(initial=0)) > _LARGEST_ENTRY:
        raise DataError(f"{label}: {name} holds NaN, infinity or a number above {_LARGEST_ENTRY:g}")
    return array


def _dims(values: Sequence[int] | Array, label: str) -> tuple[int, ...]:
    dims = np.atleast_1d(_numbers(values, "dims", label))
    # QuTiP gives the dims of the rows and then those of the columns.
    if dims.ndim == 2 and len(dims) == 2 and ((dims[1] == dims[0]).all() or (dims[1] == 1).all()):
        dims = dims[0]
    if dims.ndim != 1 or dims.size == 0 or dims.dtype.kind == "c" or (dims % 1).any() or dims.min() < 1:
        raise DataError(f"{label}: dims must list the number of levels in each mode, such as [3, 2]")
    if len(dims) > MAX_MODES or dims.max() > MAX_CUTOFF:
        raise UsageError(
            f"{label}: dims has {len(dims)} modes of up to {int(dims.max())} levels; "
            f"the limits are {MAX_MODES} modes and {MAX_CUTOFF} levels"
        )
    return tuple(int(levels) for levels in dims)


def _rounded_trace(trace: float, stored_as: np.dtype, name: str, label: str) -> float:
    """The trace if only single precision keeps it from 1, so that it can be divided out silently; else 1."""
    if not trace > 1 / _LARGEST_ENTRY:
        raise DataError(f"{label}: {name} is zero, so it is not a state")
    return float(trace) if stored_as in (np.float32, np.complex64) and abs(trace - 1) < _ROUNDING else 1.0
