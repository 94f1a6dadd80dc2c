"""The check's sums and its slow noise, against their definitions taken record by record."""

import numpy as np
import pytest
from scipy.linalg import sqrtm

from mmtomo_cli.detector import Detector
from mmtomo_cli.diagnostics.consistency.fit import Consistency
from mmtomo_cli.diagnostics.consistency.sums import STRETCHES, WANDERERS, ConsistencySums
from mmtomo_cli.engine.survey import sample_facts
from mmtomo_cli.sphere.rows import Rows, Settings
from tests.references import Gaussian, coefficients, uniform_settings

ETA, SHOTS, LENGTH = 0.8, 4, 50
RECORDS = STRETCHES * LENGTH


class Run:
    """Two modes in a displaced, squeezed state. For each record: residuals e (2, R), and φ (2, terms, R)."""

    def __init__(self, offset_noise=0.0):
        rng = np.random.default_rng(1)
        theta, psi = uniform_settings(2, RECORDS // SHOTS, rng)
        x = Gaussian(2, 0.4, 0.6).draw(theta, psi, SHOTS, ETA, rng).x.ravel()
        x += offset_noise * np.repeat(rng.normal(size=STRETCHES), LENGTH)
        # Phases of several turns, so that their three readings differ.
        psi = psi + 2 * np.pi * rng.integers(-1, 2, psi.shape)
        rows = Rows(Settings(theta, psi, np.full(len(psi), SHOTS)), x)
        facts = sample_facts(rows, Detector(ETA), "run")[0]
        self.sums = ConsistencySums(facts, 100)
        self.summary = self.sums.summarise(rows, 0)

        self.model, self.theta, self.psi = facts.model, theta.repeat(SHOTS, 0), psi.repeat(SHOTS, 0)
        r, self.mean, self.variance = self.predicted(0)
        first = (x / np.sqrt(ETA) - self.mean) / np.sqrt(self.variance)
        self.e = np.array([first, (first**2 - 1) / np.sqrt(2)])
        p = sqrtm(self.model.covariance) @ r / np.sqrt(self.variance)
        self.phi = np.zeros((2, 4 + 10, RECORDS))
        self.phi[0, :4], self.phi[1, 4:] = p, [p[i] * p[j] for i in range(4) for j in range(i, 4)]

    def predicted(self, turn):
        z = coefficients(self.theta, self.psi + turn)
        r = np.hstack([z.real, -z.imag]).T
        return r, self.model.mean @ r, np.einsum("is,ij,js->s", r, self.model.covariance, r)

    def probe(self, offset=0.0, gain=0.0, turn=0.0, step=1e-5):
        """The derivative (2, R) of E[e] under a fault, by differences."""

        def expected(size):
            _, mean, variance = self.predicted(size * turn)
            shift = (1 + size * gain) * mean + size * offset - self.mean
            square = ((1 + size * gain) ** 2 * variance + shift**2) / self.variance
            return np.array([shift / np.sqrt(self.variance), (square - 1) / np.sqrt(2)])

        return (expected(step) - expected(-step)) / (2 * step)

    def wanderers(self):
        return np.array([self.probe(offset=1), self.probe(gain=1), self.probe(turn=1)])


def by_stretch(values, count=STRETCHES):
    return np.moveaxis(values.reshape(*values.shape[:-1], count, -1).sum(axis=-1), -1, 0)


def test_the_sums_are_those_of_their_definitions():
    run = Run()
    e, phi, h = run.e, run.phi, run.wanderers()
    readings = run.psi, run.psi % (2 * np.pi), (run.psi + np.pi) % (2 * np.pi) - np.pi
    steady = np.array([h[0], *(run.probe(turn=psi * mode) for psi in readings for mode in np.eye(2))])
    response = np.einsum("wdr,dr->wr", h, e)
    power = run.probe(gain=np.cos(run.theta[:, 0]) ** 4 + np.sin(run.theta[:, 0]) ** 4)
    expected = {
        "power/R": np.einsum("dr,dr->", power, e)[None],
        "power/H": np.einsum("dr,dr->", power, power)[None, None],
        "power/terms": np.einsum("dr,dtr->t", power, phi)[None],
        "steady/R": np.einsum("kdr,dr->k", steady, e),
        "steady/H": np.einsum("kdr,ldr->kl", steady, steady),
        "steady/terms": np.einsum("kdr,dtr->kt", steady, phi),
        "stretch/records": np.full(STRETCHES, LENGTH),
        "stretch/R": by_stretch(response),
        "stretch/H": by_stretch(np.einsum("vdr,wdr->vwr", h, h)),
        "stretch/scatter": by_stretch(response[:, None] * response),
        "far": np.zeros(64),
    }
    for degree, own in enumerate((phi[0, :4], phi[1, 4:])):
        expected[f"gram/{degree}"], expected[f"response/{degree}"] = own @ own.T, own @ e[degree]
        expected[f"stretch/terms/{degree}"] = by_stretch(h[:, degree, None] * own)
    settings = Settings(run.theta, run.psi, np.ones(RECORDS, int))
    member = run.sums._classes(settings, settings.directions.T)
    columns = [np.ones(RECORDS), *e, e[0] ** 2, e[0] * e[1], e[1] ** 2, *phi.sum(axis=0)]
    expected["classes"] = np.array([np.bincount(member, column, 64) for column in columns]).T
    assert run.summary.keys() == {f"check/{key}" for key in expected}
    for key, value in expected.items():
        np.testing.assert_allclose(run.summary[f"check/{key}"], value, atol=1e-6 * np.abs(value).max(), err_msg=key)


def allan_factor(run, wanderer, count):
    """From the residuals of a least-squares fit, and a probe made orthogonal to the earlier ones in each stretch."""
    design = np.hstack(run.phi).T
    left = run.e - (design @ np.linalg.lstsq(design, run.e.ravel(), rcond=None)[0]).reshape(2, -1)
    probes, found = run.wanderers(), []
    for part in np.split(np.arange(RECORDS), count):
        own = np.linalg.qr(probes[: wanderer + 1, :, part].reshape(wanderer + 1, -1).T)
        h = (own[0][:, -1] * own[1][-1, -1]).reshape(2, -1)
        found.append([(h * left[:, part]).sum(), (h * h).sum(), ((h * run.e[:, part]).sum(axis=0) ** 2).sum()])
    response, weight, scatter = np.transpose(found)
    scores = response / np.sqrt(np.maximum(scatter, weight * scatter.sum() / weight.sum()))
    return np.mean(np.diff(scores) ** 2) / 2


def test_slow_noise_is_the_allan_variance_of_the_residuals(monkeypatch):
    quiet, run = Run(), Run(offset_noise=0.25)
    assert not Consistency(quiet.sums, quiet.summary).slow_noise
    assert [noise.name for noise in Consistency(run.sums, run.summary).slow_noise] == ["offset"]
    monkeypatch.setattr("mmtomo_cli.diagnostics.consistency.fit.FAULT_AMONG_MANY_BELOW", 2.0)
    for each in (quiet, run):
        found = {noise.name: noise.factor for noise in Consistency(each.sums, each.summary).slow_noise}
        direct = {name: max(allan_factor(each, k, count) for count in (256, 64)) for k, name in enumerate(WANDERERS)}
        assert found == pytest.approx({name: factor for name, factor in direct.items() if factor > 1}, rel=1e-5)
    assert found.keys() > {"offset"}
