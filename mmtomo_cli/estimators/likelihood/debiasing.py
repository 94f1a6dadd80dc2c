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
from mmtomo_cli.estimators.likelihood.information import Information
from mmtomo_cli.estimators.likelihood.search import Likelihood, Progress

# The weight of log det ρ. Half is Jeffreys's choice for a probability: a level without a record holds half a record.
_BARRIER = 0.5


def debiased(likelihood: Likelihood, fit: Array, seed: int, draws: int, progress: Progress) -> Estimate:
    """The estimate from the fit ρ̂ (d, d), with at least this many draws, and the response to each."""
    model, c = likelihood.model, float(likelihood.model.size)
    interior = likelihood.interior(
        fit, _BARRIER, lambda done: progress("parts of the fit for the errors", int(100 * done), 100)
    )
    information = Information(likelihood, interior, draws, seed, progress)
    trace = information.gradient(np.eye(model.size))
    along_trace = information.solve(trace[None], c)[0]

    def keeping_trace(changes: Array) -> Array:
        """What the changes (…, P) become, given that the trace is 1."""
        return np.asarray(changes - np.multiply.outer(changes @ trace, along_trace) / (trace @ along_trace))

    def score(under: Likelihood) -> Array:
        return information.gradient(-likelihood.records * under(interior)[1])

    b = keeping_trace(information.draw(c))
    a = keeping_trace(b - _BARRIER * information.solve(b, 1 / _BARRIER))
    if model.phase_averaged:
        anticommutator = 2 * np.mean(a * b, axis=0)
    else:
        product = np.tensordot(model.unpack(a), model.unpack(b), ((0, 2), (0, 1))) / len(a)
        anticommutator = model.pack(product + product.conj().T)

    # Since S H = 1 − S/c, the step is ρ_h − ρ̂ and one solve.
    offset, stated = information.relative(interior - fit), score(likelihood)
    shifted = [variation.to_error * (score(other) - stated) for variation, other in likelihood.varied()]
    solved = information.solve(np.array([stated - (offset + anticommutator) / c, *shifted]), c)
    step, shifts = information.change(keeping_trace(offset + solved[0])), information.change(keeping_trace(solved[1:]))
    if model.phase_averaged:
        fit, interior = np.diag(fit).real, np.diag(interior).real
    deviations, responses = information.change(b), information.change(a)
    return Estimate(model.basis, fit + step, interior, deviations, responses, shifts if shifted else None)
