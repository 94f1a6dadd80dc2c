"""`plan --target negativity`, on records that `simulate` did not make."""

import json
from dataclasses import replace

import numpy as np
import pytest

import mmtomo_cli as mmtomo
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.planning import negativity
from tests import shell
from tests.heralds import best_mode, draw, one_mode_records, parity, pilot, random_comb
from tests.optics import pixels_and_pairs, records_at
from tests.references import quiet

ETA = 0.85


def measured(heralds, covariance, added, rng):
    return mmtomo.moments(pilot(heralds, covariance, added, rng, ETA), order=2, **quiet())


@pytest.fixture(scope="module")
def comb():
    """A faint comb, which maximum likelihood fits quickly; and its two pilots."""
    state, rng = mmtomo.to_state("comb:modes=3,r=0.35,chirp=2,subtract=1,0.7j,herald=0.9"), np.random.default_rng(0)
    v, a = state.unheralded, state.added
    return v, a, measured(60_000, v, a, rng), measured(600_000, v, 0 * a, rng)


def test_the_planned_mode_is_the_best_one_for_random_combs():
    overlaps, scores = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        v, a = random_comb(4, rng)
        pilots = measured(10_000, v, a, rng), measured(100_000, v, 0 * a, rng)
        states = negativity.plausible_states(*(each.estimate for each in pilots))
        u = negativity.lowest_mode(*states)
        z, values = u[:4] - 1j * u[4:], negativity.at_origin(*states, u)[0] * np.pi / 2
        overlaps.append(abs(np.vdot(z, best_mode(v, a, rng, starts=2))) ** 2)
        scores.append((values[0] - parity(v, a, z)) / np.sqrt(np.mean((values[1:] - values[0]) ** 2)))
    assert np.median(overlaps) > 0.95 and min(overlaps) > 0.9
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 2


def test_the_second_run_gives_what_was_expected_and_gaussian_light_does_not(comb, here):
    v, a, heralded, _ = comb
    mmtomo.save(heralded, "heralded.h5")
    mmtomo.simulate_to_file("comb:modes=3,r=0.35,chirp=2", "plain.h5", design="pairs", efficiency=ETA, seed=1)
    command = "plan heralded.h5 --target negativity --unheralded plain.h5 --records 2e4 -o plan.csv --format json"
    told = json.loads(shell.mmtomo(*command.split(), "--strict").out)
    table = np.loadtxt("plan.csv", delimiter=",", skiprows=1)
    z, shots = table[:, 0:6:2] + 1j * table[:, 1:6:2], table[:, 6].astype(int)
    assert shots.sum() == 20_000 and np.linalg.matrix_rank(z, 1e-9) == 1
    truth = parity(v, a, z[0]) * 2 / np.pi
    assert abs(told["value"] - truth) < 3 * told["pilot_error"] < 0.25

    rng = np.random.default_rng(1)
    runs = (one_mode_records(z, draw(z, shots, *state, rng, ETA), ETA) for state in ((v, a), (v + a, 0 * a)))
    real, gaussian = (mmtomo.reconstruct_q(run, method="ml", ordering=0, at=[0], **quiet()) for run in runs)
    assert 0.7 < told["stderr"] / real.stderr[0] < 1.4 and abs(real.value[0] - truth) < 3 * told["stderr"]
    assert real.derived["negative_p"].value < 1e-6 and gaussian.derived["negative_p"].value > 0.05


def test_unlike_losses_are_made_up_for_and_a_short_run_is_warned_of(comb):
    (v, a, heralded, plain), eta, options = comb, np.array([0.9, 0.3, 0.6]), quiet()
    found = mmtomo.plan(heralded, target="negativity", unheralded=plain, records=320, efficiency=eta, **options)
    seen = found.settings[0] * np.sqrt(eta)
    assert abs(np.vdot(seen, best_mode(v, a, np.random.default_rng(0)))) ** 2 > 0.98 * np.vdot(seen, seen).real
    assert float(found.command.split("--eta ")[1]) == pytest.approx(np.vdot(seen, seen).real, abs=1e-3)
    assert options["observer"].warnings == [
        "this run is not expected to give a significantly negative W; take more --records"
    ]


def test_false_heralds_are_refused_and_a_moved_mean_is_warned_of(comb):
    v, a, heralded, plain = comb
    for seed in range(10):
        with pytest.raises(DataError, match="shows no added photon"):
            negativity.check_pilots(
                measured(3000, v, 0 * a, np.random.default_rng(seed)).estimate, plain.estimate, None
            )
    heard = []
    negativity.check_pilots(heralded.estimate, plain.estimate, heard.append)
    negativity.check_pilots(replace(heralded.estimate, mean=np.full(6, 0.1)), plain.estimate, heard.append)
    assert len(heard) == 1 and "moves the mean" in heard[0]


def test_refusals(comb):
    _, _, heralded, plain = comb
    pixels = pixels_and_pairs(3)[:9]
    apart = records_at(pixels, np.random.default_rng(0).normal(size=(9, 500)))
    turned = mmtomo.moments(
        mmtomo.simulate("comb:modes=3", design="pairs", shots=99, seed=1), basis=np.eye(3)[::-1], **quiet()
    )
    rho = mmtomo.reconstruct_rho(mmtomo.simulate("vacuum", shots=50, seed=1), cutoff=2, **quiet())
    for first, second, reason in [
        (plain, heralded, "shows no added photon"),
        (heralded, plain.reduced([0, 1]), "has 3 mode.*has 2"),
        (heralded, apart, "the unheralded pilot: its settings do not determine"),
        (heralded, turned, "has a `basis`"),
        (rho, plain, "the heralded pilot: holds no covariance"),
    ]:
        with pytest.raises(DataError, match=reason):
            mmtomo.plan(first, target="negativity", unheralded=second, records=1000, **quiet())
    for target, second in (("negativity", None), ("covariance", plain)):
        with pytest.raises(UsageError, match="goes with the target negativity"):
            mmtomo.plan(heralded, target=target, unheralded=second, records=1000, **quiet())
