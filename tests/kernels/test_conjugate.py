import numpy as np
import pytest

from mmtomo_cli.kernels import conjugate


@pytest.mark.parametrize(("rows", "kept", "decades"), [(16, 1e9, 4), (16, 2e5, 1), (300, 1e9, 4)])
@pytest.mark.parametrize("seed", range(6))
def test_each_solve_is_within_its_tolerance_whatever_was_solved_before(rows, kept, decades, seed, monkeypatch):
    """With four decades, the tolerance is within a factor of 30 of what rounding allows."""
    monkeypatch.setattr(conjugate, "KEPT_BYTES", kept)
    rng = np.random.default_rng(rows + seed)
    root = np.linalg.qr(rng.normal(size=(200, 200)))[0][:120] * np.logspace(decades, -1, 120)[:, None]
    matrix = root.T @ root
    search = conjugate.ConjugateGradients(lambda x: x @ matrix, np.diag(matrix), 1e-3)
    for damping in (0.01, 0.5, 0.01):
        rights, damped = rng.normal(size=(rows, 200)), matrix + damping * np.eye(200)
        rights[0], rights[1] = 0, rights[2]
        solutions, converged = search.solve(rights, damping, lambda done: None)
        error = solutions - np.linalg.solve(damped, rights.T).T
        assert converged and np.sum(error @ damped * error, axis=1).max() < 1e-6
