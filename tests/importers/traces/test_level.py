"""The noise outside the mode shows a change of the LO's level, and nothing else does."""

import numpy as np
import pytest

from mmtomo_cli import extract
from tests.importers.traces.captures import Scope, two_sided

pytestmark = pytest.mark.usefixtures("here")


def warnings(signals, vacuum, mode):
    names = [f"part{number}.npy" for number in range(len(signals))]
    for name, codes in zip([*names, "vacuum.npy"], [*signals, vacuum], strict=True):
        np.save(name, codes)
    return extract(names, "out.h5", mode=mode, vacuum="vacuum.npy", phase_averaged=True, force=True).warnings


@pytest.mark.parametrize("samples, lag, power", [(30, 0.3, 0.85), (150, 4.0, 1.1), (700, 1.0, 0.94)])
def test_another_level_is_told_with_its_size(samples, lag, power):
    rng, mode = np.random.default_rng(1), two_sided(samples, samples / 3, samples / 20)
    signal = Scope(rng, samples, lag, gain=20 * power**0.5, noise=0.5).capture(3000, (mode, rng.normal(0, 2, 3000)))
    (warning,) = warnings([signal], Scope(rng, samples, lag, gain=20, noise=0.5).capture(2000), mode)
    assert float(warning.split("variance is ")[1].split()[0]) == pytest.approx(power, abs=0.025)
    assert ("weaker" in warning) == (power < 1)


def test_one_file_among_several_is_named():
    rng = np.random.default_rng(2)
    files = [Scope(rng, 60, gain=gain).capture(1500) for gain in (40, 41, 40, 36, 40, 41, 41, 41)]
    (warning,) = warnings(files, Scope(rng, 60, gain=40).capture(4000), two_sided(60, 30, 4))
    assert warning.startswith("part3.npy: outside the mode")


def test_bright_light_a_misplaced_mode_hum_and_other_electronic_noise_are_not():
    for seed in range(8):
        rng, light = np.random.default_rng(seed), two_sided(80, 30, 4)
        signal = Scope(rng, 80, gain=15, noise=0.6).capture(1000, (light, rng.normal(0, 3, 1000)))
        hum = 2 * np.sin(rng.uniform(0, 7, (1000, 1)))
        vacuum = Scope(rng, 80, gain=15, noise=0.5).capture(1000)
        assert not warnings([signal + hum], vacuum, two_sided(80, 30 + seed, 2 + seed))
