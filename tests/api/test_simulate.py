import h5py
import numpy as np
import pytest
from scipy import stats

from mmtomo_cli import UsageError, reconstruct_rho, save, simulate, simulate_to_file
from mmtomo_cli.states.catalogue import NAMES
from tests.optics import pixels_and_pairs
from tests.references import Gaussian, coefficients, quiet, uniform_settings
from tests.shell import mmtomo, refusal

DESIGNS = [
    {"design": "gauss", "angles": 3, "phases": 5, "shots": 4000},
    {"design": "paper-q", "shots": 300},
    {"design": "paper-moments", "shots": 300},
    {"design": "random", "settings": 300_000},
    {"design": "sobol", "settings": 100_000, "shots": 3},
    {"design": "minimal", "order": 1, "shots": 150_000},
    {"design": "pairs", "shots": 5000},
]


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design["design"])
def test_records_follow_the_state_whatever_the_jobs_or_shards(design, here):
    state = Gaussian(2)
    np.savez("state.npz", mean=state.mean, cov=state.cov)
    options = {"efficiency": 0.7, "seed": 4, **design}
    records = simulate("state.npz", jobs=1, **options)
    z = coefficients(records.theta, records.psi)
    r = np.hstack([z.real, -z.imag])
    spread = np.sqrt(0.7 * np.einsum("si,ij,sj->s", r, state.cov, r) + 0.15)
    standard = (records.x.reshape(len(z), -1).T - np.sqrt(0.7) * (r @ state.mean)) / spread
    assert stats.kstest(standard.ravel(), "norm").pvalue > 1e-3
    assert len(np.unique(records.x)) == records.x.size

    for index in range(3):
        simulate_to_file("state.npz", f"{index}.h5", shard=(index, 3), jobs=2, **options)
    for key in ("x", "theta", "psi"):
        parts = [h5py.File(f"{index}.h5")[key][()] for index in range(3)]
        assert np.array_equal(np.concatenate(parts), getattr(records, key))


@pytest.mark.parametrize("design", ["random", "sobol"])
def test_scattered_designs_are_uniform_on_the_sphere(design):
    records = simulate("vacuum:modes=4", design=design, settings=20_000, seed=1)
    theta, psi = uniform_settings(4, 20_000, np.random.default_rng(0))
    for ours, theirs in zip(np.hstack([records.theta, records.psi]).T, np.hstack([theta, psi]).T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


@pytest.mark.parametrize(
    ("design", "angle", "phase", "shots"), [("paper-q", 20, 5, 50), ("paper-moments", 10, 10, 200)]
)
def test_the_papers_designs(design, angle, phase, shots):
    records = simulate("vacuum:modes=2", design=design, seed=1)
    np.testing.assert_allclose(np.unique(records.theta), np.arange(1, 11) * np.pi / angle)
    np.testing.assert_allclose(np.unique(records.psi), np.arange(1, 11) * np.pi / phase)
    assert records.x.shape == (1000, shots)


def test_a_fresh_seed_is_recorded_and_reproduces_the_run(here):
    simulate_to_file("thermal", "data.h5", shots=10)
    with h5py.File("data.h5") as file:
        assert np.array_equal(simulate("thermal", shots=10, seed=int(file.attrs["seed"])).x, file["x"][()])


def test_a_result_can_be_simulated_again(here):
    first = reconstruct_rho(simulate("cat:alpha=0.7+0.5j", shots=3000, seed=1), method="ml", cutoff=6, **quiet())
    save(first, "rho.h5")
    simulate_to_file("rho.h5", "again.h5", shots=3000, seed=2)
    again = reconstruct_rho("again.h5", cutoff=6, **quiet())
    np.testing.assert_allclose(again.exact, first.value, atol=1e-9)
    assert np.abs(again.value - first.value).max() < 4 * again.stderr_real.max()


@pytest.mark.parametrize(
    "options",
    [
        {"efficiency": 0},
        {"design": "random", "phases": 3},
        {"shots": 0},
        {"seed": -1},
        {"shard": (60, 61)},
        {"design": "sobol", "shard": (0, 2)},
    ],
)
def test_senseless_runs_are_refused(options):
    with pytest.raises(UsageError):
        simulate("vacuum", **options)


def test_pairs_are_the_pixels_and_their_pairs():
    records = simulate("vacuum:modes=3", design="pairs", shots=2, seed=1)
    ours, theirs = coefficients(records.theta, records.psi), pixels_and_pairs(3)
    distance = np.linalg.norm(ours[:, None] - theirs, axis=-1)
    assert distance.shape == (27, 27) and distance.min(axis=0).max() < 1e-12


def test_a_settings_file_with_unequal_shots(here):
    rows = ["1,0,0,0,140000,a", "0,0,0,-2,7,b", "0,0,1,0,0,c", "3,0,0,4,7,", "0,1,1,0,3e4,d"]
    (here / "plan.csv").write_text("\n".join(["z1_re,z1_im,z2_re,z2_im,shots,note", *rows]))
    options = {"settings_file": "plan.csv", "seed": 1, "jobs": 1}
    records = simulate("coherent:alpha=20,30j", **options)
    z = np.array([[1, 0], [0, -1j], [0.6, 0.8j], [0.5**0.5 * 1j, 0.5**0.5]])
    np.testing.assert_allclose(coefficients(records.theta, records.psi), z, atol=1e-12)
    assert records.count.tolist() == [140_000, 7, 7, 30_000]
    standard = (records.x - np.repeat(2**0.5 * (z @ [20, 30j]).real, records.count)) * 2**0.5
    assert stats.kstest(standard, "norm").pvalue > 1e-3 and np.abs(standard).max() < 6
    for index in range(2):
        simulate_to_file("coherent:alpha=20,30j", f"{index}.h5", shard=(index, 2), **options)
    for key in ("x", "count", "psi"):
        parts = [h5py.File(f"{index}.h5")[key][()] for index in range(2)]
        assert np.array_equal(np.concatenate(parts), getattr(records, key))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no records"),
        ("z1_re,z1_im\n1,0", "no column shots"),
        ("z1_re,z1_im,z2_re,shots\n1,0,0,5", "no column z2_im"),
        (",".join(f"z{j}" for j in range(1, 66)) + "\n" + "1," * 64 + "1", "the limit is 64"),
        ("z1_re,z1_im,shots\n1,0,0", "no setting with any shots"),
        ("z1_re,z1_im,shots\n1,0,5\n1,nan,5", "line 3: z1_im is missing or not a finite"),
        ("z1_re,z1_im,shots\n1,0", "line 2: '1,0' has 2 of 3 cells"),
        ("z1_re,z1_im,shots\n1,0,2.5", "line 2: shots must be a whole number"),
        ("z1_re,z1_im,shots\n0,0,5", "line 2: every coefficient is zero"),
    ],
)
def test_bad_settings_files_are_refused(text, cause, here):
    (here / "plan.csv").write_text(text)
    assert cause in refusal("simulate", "vacuum", "--settings-file", "plan.csv", "-o", "data.h5")


@pytest.mark.parametrize("others", ["vacuum:modes=2", "vacuum --design gauss", "vacuum --shots 3"])
def test_a_settings_file_excludes_what_contradicts_it(others, here):
    (here / "plan.csv").write_text("z1_re,z1_im,shots\n1,0,5")
    refusal("simulate", *others.split(), "--settings-file", "plan.csv", "-o", "data.h5", code=2)


def test_the_help_page_names_every_state_and_design():
    page = mmtomo("simulate", "--help").out
    assert all(f"\n    {name} " in page for name in (*NAMES, *(design["design"] for design in DESIGNS)))
