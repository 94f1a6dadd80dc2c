"""Spectrum analysers' exports, and what `import --noise-powers` stores of them."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mmtomo_cli import DataError, import_records
from mmtomo_cli.importers.powers.fringe import fit_fringe
from mmtomo_cli.importers.powers.levels import mean_powers
from mmtomo_cli.storage.powers import read_powers
from mmtomo_cli.storage.streams import Input
from tests.references import raises

WIGGLE = np.resize([1.1, 0.9, 0.95, 1.05], 40)


def rows(dbm, form="{:.3f},{:.5f}\n"):
    return "".join(form.format(i / 40, value) for i, value in enumerate(dbm + 10 * np.log10(WIGGLE)))


def rohde(*levels, rbw="300000,000;Hz", detector="RMS"):
    head = f"\ufeffType;FSV;\nVersion;3,40;\nSpan;0,000;Hz\nRBW;{rbw}\nx-Unit;s;\ny-Unit;dBm;\n"
    traces = (
        f"Trace;{k};\nDetector;{detector};\nValues;40;\n" + rows(v, "{:.4f};{:.5f};\n") for k, v in enumerate(levels)
    )
    return head + "".join(traces).replace(".", ",")


def keysight(dbm, average="Power(RMS)"):
    head = (
        f"Trace\nA.14.16,N9020A\n526 B25,1\nAverage Type,{average}\nRBW,300000\nRBW Filter,Gaussian\nDetector,Average\n"
    )
    return head + "Y Axis Units,dBm\nDATA\n" + rows(dbm, "5000000,{1:.5f},-1000\n") + "5000000,-1000,-1000\n"


EXPORTS = {
    "plain": lambda dbm: "Time (s),Power (dBm)\n" + rows(dbm),
    "units row": lambda dbm: "Level\tTime\tNote\n[dBm]\t[s]\t-\n" + rows(dbm, "{1:.5f}\t{0:.3f}\tok\n"),
    "rohde": rohde,
    "keysight": keysight,
    "siglent": lambda dbm: (
        "Y Axis Unit,dBm\nTrace Data\n" + rows(dbm) + "Trace Name,Trace B\nTrace Detector,Pos Peak\n"
    ),
    "rigol": lambda dbm: "Freq,,Amp,,\n" + rows(dbm, "500000000,Hz, {1:.5f}, dBm,\n"),
}


def stored(lab, sources, **options):
    output = lab.path(suffix=".h5")
    report = import_records(sources, output, noise_powers=True, **options)
    return read_powers(Input(output, "out")), report


@pytest.mark.parametrize("maker", EXPORTS)
def test_an_export_is_a_power_and_never_quadratures(maker, lab):
    signal = lab.text(EXPORTS[maker](-74))
    powers, report = stored(lab, signal, phases="0.5", vacuum=lab.text(rohde(-70, rbw="300;kHz")))
    assert np.allclose(powers.noise_db, -4, atol=1e-4) and powers.settings.psi.tolist() == [[0.5]]
    assert "40 powers near -74.00 dBm" in report.understood[0] and not report.warnings
    for options in ({}, {"columns": "-,x", "phases": "0"}, {"phase_averaged": True}):
        if "columns" not in options or maker != "units row":
            with raises(DataError, match="--noise-powers"):
                lab.run(signal, **options)


def test_only_the_quadrature_must_not_be_in_decibels(lab, random):
    body = "".join(f"{k % 3},{x},3\n" for k, x in enumerate(random.normal(size=30)))
    assert len(lab.run(lab.text("Squeezed by 3 dB\nphase,x,LO (dBm)\n" + body)).x) == 30
    for source in (lab.text("phase,x (dB),n\n" + body), lab.arrays("npz", x_db=np.ones(9), psi=np.ones(9))):
        with raises(DataError, match="--noise-powers"):
            lab.run(source)


@pytest.mark.parametrize("first", ["", "#", "A1"])
def test_a_short_first_line_does_not_hide_the_unit(lab, random, first):
    body = "".join(f"{k / 1000},{x:.2f}\n" for k, x in enumerate(random.normal(-70, size=30)))
    with raises(DataError, match="line 2: the values are in dBm"):
        lab.run(lab.text(f"{first}\nY Unit,dBm\n{body}"), columns="-,x", phases="0")


def test_several_traces_are_never_pooled(lab):
    both = lab.text(rohde(-74, -70))
    with raises(DataError, match="holds 2 trace.*--dataset x=1"):
        stored(lab, both, phases="0", vacuum=lab.text(rohde(-70)))
    powers, _ = stored(lab, both, phases="0", vacuum=both, dataset=["x=1", "vacuum=2"])
    assert np.allclose(powers.noise_db, -4, atol=1e-4)
    with raises(DataError, match="holds 2 trace"):
        stored(lab, lab.text(EXPORTS["plain"](-74) + "\n" + rows(-70)), phases="0")


@pytest.mark.parametrize(
    ("signal", "shot", "cause"),
    [
        (rohde(-74, rbw="100;kHz"), rohde(-70), "resolution bandwidth"),
        (keysight(-74, "LogPower(Video)"), keysight(-70), "average type"),
        (rohde(-74).replace("Span;0,", "Span;5,"), rohde(-70), "is a spectrum.*--band"),
        (rohde(-74).replace("dBm", "dBuV"), rohde(-70), "one unit"),
        (rows(-74), rows(-70), "--power-unit"),
        (EXPORTS["plain"](-74).replace("0.500,", "0.500,#REF!"), rohde(-70), "line 22"),
        (EXPORTS["plain"](-74).replace("0.000,", "n/a,"), rohde(-70), "line 2"),
        (rohde(-74), None, "add --vacuum"),
    ],
    ids=lambda value: "",
)
def test_traces_that_cannot_be_compared_are_refused(signal, shot, cause, lab):
    with raises(DataError, match=cause):
        stored(lab, lab.text(signal), phases="0", vacuum=shot and lab.text(shot))


def test_a_peak_detector_is_warned_of(lab):
    signal, shot = (lab.text(rohde(level, detector="MAXPEAK")) for level in (-74, -70))
    with pytest.warns(UserWarning, match="shows peaks"):
        stored(lab, signal, phases="0", vacuum=shot)


def test_a_spur_is_warned_of(lab):
    with pytest.warns(UserWarning, match="1 point.* raise the mean by 0.8"):
        stored(lab, lab.text(EXPORTS["plain"](-74) + "1,-64\n"), phases="0", vacuum=lab.text(rohde(-70)))


def test_shot_noise_for_each_setting_and_dark_noise_combine_in_linear_power(lab):
    state, oscillator, dark = np.array([0.4, 5.0, 1.0]), np.array([1.0, 2.0, 3.0]), 0.2

    def saved(powers):
        return [lab.text(EXPORTS["plain"](10 * np.log10(power) - 70)) for power in powers]

    options = {"vacuum": saved(oscillator + dark), "dark": saved([dark])[0]}
    sources = saved(state * oscillator * 1.0001 + dark)
    powers, report = stored(lab, sources, settings_file=lab.text("psi\n0\n1\n2\n"), **options)
    assert report.clearance == pytest.approx(10 * np.log10(11), abs=1e-4)
    assert np.allclose(10 ** (powers.noise_db / 10), (2 * state + dark) / 2.2, rtol=1e-3)


def test_a_table_holds_its_settings_or_pairs_with_a_settings_file(lab):
    whole = lab.text("z1_re;z1_im;shots;noise_db;error_db\n1;0;5;-3,5;0,1\n0;1;5;6,25;0,2\n")
    apart = lab.text("noise_db,error_db\n-3.5,0.1\n6.25,0.2\n")
    for powers, _ in (stored(lab, whole), *(stored(lab, table, settings_file=whole) for table in (apart, whole))):
        assert np.allclose([powers.noise_db, powers.error_db], [[-3.5, 6.25], [0.1, 0.2]])
        assert np.allclose(powers.settings.directions, [[1, 0], [0, -1]]) and powers.attributes["format_version"] == 3


@pytest.mark.parametrize(("memory", "points", "traces"), [(0, 101, 1), (0.8, 401, 1), (0.5, 32, 12)])
def test_errors_allow_for_correlated_points(memory, points, traces, random):
    pulls = []
    for _ in range(600 // traces):
        noise = lfilter([1], [1, -memory], random.normal(size=(traces, points + 50)))[:, 50:]
        means, errors, _ = mean_powers(1 + 0.02 * noise, sloped=points < 50)
        pulls += ((means - 1) / errors).tolist()
    assert 0.62 < np.mean(np.abs(pulls) < 1) < 0.76


def fringe(psi):
    return 10 * np.log10(0.1 * np.cos(psi) ** 2 + 20 * np.sin(psi) ** 2)


@pytest.mark.parametrize("filtered", [False, True])
def test_a_sweep_is_fitted_and_the_video_filter_undone(filtered, random):
    time = np.linspace(0, 1, 801)
    psi, noise = 1 + 11 * time + 2 * time**2, random.normal(0, 0.4, 801)
    shown = lfilter([0.25], [1, -0.75], noise + filtered * (fringe(psi) - fringe(1))) + fringe(1 if filtered else psi)
    found = fit_fringe(time, shown, "sweep")
    assert np.abs(np.sin(found.psi - psi)).max() < 0.004
    at_minima = (found.decibels - fringe(psi))[fringe(psi) < -8]
    assert abs(at_minima.mean()) < 3 * found.error / len(at_minima) ** 0.5 < 0.5
    assert ("undone" in found.understood) == filtered == bool(found.warnings)


@pytest.mark.parametrize(("psi", "cause"), [(lambda t: 14 * abs(t - 0.4), "no smooth"), (lambda t: 0 * t, "no fringe")])
def test_a_trace_that_is_not_one_ramp_is_refused(psi, cause, random):
    time = np.linspace(0, 1, 201)
    with raises(DataError, match=cause + ".*--band"):
        fit_fringe(time, fringe(0.7 + psi(time)) + random.normal(0, 0.1, 201), "sweep")
