"""From the most likely state ρ̂ to an estimate without its bias, with errors.

Positivity lets noise push ρ̂ one way only. One Newton step without that constraint undoes this. The step is damped
where the records say little, by how much they allow there, which the *interior* state ρ_h tells:

    ρ_h maximises log L + ½ log det ρ
    S = (H + 1/d)⁻¹                              in the relative coordinates of ρ_h, for d basis states
    ρ̃ = ρ̂ + S [∇log L(ρ_h) + H (ρ_h − ρ̂)] − β

S is the covariance of ρ̃'s error: the noise, and in the damped directions a prior within one deviation of which lies
every state from 0 to 2ρ_h.

Noise also moves ρ_h, by a = (H + 1/2)⁻¹ H b when it moves ρ̃ by b. It so loosens the damping where it is positive and
tightens it where it is negative, which would leave part of the bias. By Stein's lemma that part is β = S ⟨ab + ba⟩/d.
"""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.estimate import Estimate
from mmtomo_cli.estimators.likelihood.information import Factored, information_at
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.estimators.likelihood.search import Likelihood, Progress
from mmtomo_cli.resources import check_memory

# The weight of log det ρ. Half is Jeffreys's choice for a probability: a level without a record holds half a record.
_BARRIER = 0.5
# S is kept as draws from it. So many give each error to 4%; and to 9% where each draw is a solve of its own.
_DRAWS, _DEAR_DRAWS = 256, 64


def debiased(likelihood: Likelihood, fit: Array, seed: int, draws: int, progress: Progress) -> Estimate:
    """The estimate from the fit ρ̂ (d, d), with at least this many draws, and the response to each."""
    model, records = likelihood.model, likelihood.records
    interior = likelihood.interior(fit, _BARRIER)
    information, c = information_at(likelihood, interior, progress), float(model.size)

    def score(under: Likelihood) -> Array:
        return information.gradient(-records * under(interior)[1])

    # Since S H = 1 − S/c, the step needs only solves.
    offset, trace = information.relative(interior - fit), information.gradient(np.eye(model.size))
    stated = score(likelihood)
    shifts = [variation.to_error * (score(other) - stated) for variation, other in likelihood.varied()]
    along_trace, step, *shifts = information.solve(np.array([trace, stated - offset / c, *shifts]), c)

    def keeping_trace(changes: Array) -> Array:
        """What the changes (…, P) become, given that the trace is 1."""
        return np.asarray(changes - np.multiply.outer(changes @ trace, along_trace) / (trace @ along_trace))

    count = max(_DRAWS if isinstance(information, Factored) else _DEAR_DRAWS, draws)
    check_memory(120.0 * count * model.parameters, "the errors at this cutoff", "lower it, or give --no-errors")
    b = keeping_trace(information.draw(count, c, np.random.default_rng(seed)))
    a = keeping_trace(b - _BARRIER * information.solve(b, 1 / _BARRIER))
    beta = information.solve(_mean_anticommutator(model, a, b)[None] / c, c)[0]
    if model.phase_averaged:
        fit, interior = np.diag(fit).real, np.diag(interior).real
    return Estimate(
        model.basis,
        debiased=fit + information.change(keeping_trace(offset + step - beta)),
        interior=interior,
        deviations=information.change(b),
        responses=information.change(a),
        shifts=information.change(keeping_trace(np.array(shifts))) if shifts else None,
    )


def _mean_anticommutator(model: Measurement, a: Array, b: Array) -> Array:
    """⟨ab + ba⟩ (P,) over the packed rows (K, P)."""
    if model.phase_averaged:
        return np.asarray(2 * np.mean(a * b, axis=0))
    product = np.tensordot(model.unpack(a), model.unpack(b), ((0, 2), (0, 1))) / len(a)
    return model.pack(product + product.conj().T)
