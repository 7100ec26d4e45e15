"""From the channels to dF/F and z, against a simulation's truth and against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal
from scipy.integrate import trapezoid

import rigstream
from sessions import PEAK_LAG, simulate
from support.offline import site_of, true_dff, warnings_of, write_table


@pytest.mark.parametrize("preset", ["default", "fp3002", "pyphotometry"])
@pytest.mark.parametrize("rate", [20, 130])
def test_a_known_response_comes_back_at_its_lag_and_size(tmp_path, preset, rate):
    # The FP3002 recipe removes no motion, so it needs many trials to average that out.
    truth = simulate(1200, rate, cues=70, motion=0.3)
    psth = site_of(truth.save(tmp_path), preset=preset, window=(-5, 5)).events["cue"]
    assert len(psth.trials) == 70
    assert psth.lags[psth.mean.argmax()] == pytest.approx(PEAK_LAG, abs=max(1 / rate, 0.02))
    assert psth.mean.max() == pytest.approx(5, rel=0.05)
    area = trapezoid(truth.dff, truth.times) / 70
    assert psth.windows[1].area[0] == pytest.approx(area, rel=0.1)


def test_the_fp3002_recipe_counts_frames_and_fits_the_controls_curve(tmp_path):
    truth = simulate(600, 20, motion=0.3)
    site = site_of(truth.save(tmp_path, cue=[2.0, *truth.cues]), preset="fp3002")

    def exp2(x, a, b, c, d):
        return a * np.exp(b * x) + c * np.exp(d * x)

    x = truth.times / 600
    curve = exp2(x, *optimize.curve_fit(exp2, x, truth.control, [0.1, -3, 0.9, -0.1])[0])
    assert np.corrcoef(site.fit, curve)[0, 1] > 0.999999
    assert_allclose(site.dff, 100 * (truth.signal / site.fit - 1), atol=1e-9)
    psth, first = site.events["cue"], np.searchsorted(truth.times, truth.cues[0])
    assert [each.reason for each in psth.dropped] == ["too near an end of the recording"]
    trial = site.dff[first - 100 : first + 201]
    assert_allclose(psth.trials[0], trial - trial[:100].mean(), atol=1e-5)


def test_channels_may_bleach_differently(session, saved):
    def likeness(**settings):
        site = site_of(saved, **settings)
        return np.corrcoef(site.dff, true_dff(session, site))[0, 1]

    assert likeness() > 0.98
    assert likeness(bleaching="term") > 0.97
    assert likeness(high_pass=0.005) > 0.97
    assert likeness(bleaching="shared", fit="least-squares") < 0.92


def test_m53_is_free_of_drift_by_default_and_not_with_one_line(reference):
    recording = rigstream.read(reference / "analysis/data/ppd_m53")
    (stream,), channels = recording.streams.values(), {"signal": "analog_1", "control": "analog_2"}
    smooth = signal.sosfiltfilt(signal.butter(2, 10, fs=130, output="sos"), stream.values(), axis=0)
    high = signal.butter(2, 0.001, "high", fs=130, output="sos")
    own, other = signal.sosfiltfilt(high, smooth, axis=0, padtype="even", padlen=10**5).T
    drift_free = own - np.polyval(np.polyfit(other, own, 1), other)

    def likeness(**settings):
        site = site_of(recording, trim=0, event="none", **channels, **settings)
        return np.corrcoef(site.dff, drift_free)[0, 1]

    assert likeness() > 0.97
    assert likeness(preset="pyphotometry") > 0.97
    assert likeness(bleaching="shared", fit="least-squares") == pytest.approx(0.5, abs=0.05)


def test_smoothing_is_in_seconds_and_shifts_nothing(session, saved):
    mean = signal.filtfilt(np.ones(10) / 10, 1, session.signal)
    assert_allclose(site_of(saved, smooth=0.2, trim=0).signal, mean, rtol=1e-9)
    low = signal.sosfiltfilt(signal.butter(2, 3, fs=50, output="sos"), session.signal)
    assert_allclose(site_of(saved, low_pass=3, trim=0).signal[99:-99], low[99:-99], rtol=1e-8)


def test_the_three_z_scores(saved):
    site = site_of(saved, artifact="100:110")
    dff, centre = site.dff, np.nanmedian(site.dff)
    assert_allclose(site.zscore, (dff - np.nanmean(dff)) / np.nanstd(dff), atol=1e-9)
    modified = 0.6745 * (dff - centre) / np.nanmedian(np.abs(dff - centre))
    assert_allclose(site_of(saved, artifact="100:110", zscore="modified").zscore, modified)
    period = dff[(site.times >= 150) & (site.times <= 200)]
    for mode in ("nan", "join"):  # the period is on the recording's clock in both
        found = site_of(saved, artifact="100:110", artifact_mode=mode, zscore_period=(150, 200))
        expected = (dff[~np.isnan(dff)] - period.mean()) / period.std()
        assert_allclose(found.zscore[~np.isnan(found.zscore)], expected)


@pytest.mark.parametrize("mode", ["nan", "join"])
@pytest.mark.parametrize("fit_pieces", [False, True])
def test_an_artifact_leaves_no_trace(session, tmp_path, mode, fit_pieces):
    start, end = session.cues[5] - 1, session.cues[5] + 16
    hit = (session.times > start) & (session.times < end)
    folder = replace(session, signal=np.where(hit, 9, session.signal)).save(tmp_path)
    site = site_of(folder, artifact=(start, end), artifact_mode=mode, fit_pieces=fit_pieces)
    assert len(site.fits) == 1 + fit_pieces
    assert np.isnan(site.dff).sum() == (hit.sum() if mode == "nan" else 0)
    assert_allclose(np.diff(site.times), 0.02)
    assert np.nanmax(np.abs(site.dff)) < 6
    psth = site.events["cue"]
    assert [each.reason for each in psth.dropped] == ["in an artifact period"]
    assert np.abs(psth.windows[1].peak_lag - PEAK_LAG).max() < 0.1


def test_parts_are_joined_with_their_events(tmp_path):
    first, second = simulate(120, cues=4), simulate(100, cues=3, seed=1)
    brighter = replace(second, signal=2 * second.signal)
    site = site_of(
        first.save(tmp_path / "a", cue=[*first.cues, 130]), brighter.save(tmp_path / "b")
    )
    psth = site.events["cue"]
    assert len(psth.trials) == 7
    assert psth.dropped == [(130, "outside part 1 of the recording")]
    assert_allclose(psth.windows[1].peak, 5, atol=0.4)
    with pytest.raises(rigstream.RigstreamError, match=r"cannot be joined on.*25 Hz"):
        site_of(tmp_path / "a", simulate(60, 25).save(tmp_path / "c"))


def test_a_control_that_explains_nothing_is_warned_of(session, saved, tmp_path):
    noise = 1 + np.random.default_rng(0).normal(0, 0.01, len(session.times))
    assert "is poor" in warnings_of(replace(session, control=noise).save(tmp_path))
    assert not warnings_of(saved)


def test_sites_are_paired_by_wavelength_or_the_error_lists_the_channels(session, tmp_path):
    green, violet = session.signal, session.control
    named = {"L_405": violet, "R_470": green, "R_405": violet, "L_470": green, "L_560": green}
    found = rigstream.analyze(write_table(tmp_path / "a.csv", time=session.times, **named))
    pairs = {name: (site.signal_name, site.control_name) for name, site in found.sites.items()}
    assert pairs == {"L": ("L_470", "L_405"), "R": ("R_470", "R_405"), "L_560": ("L_560", None)}
    assert "site L: signal L_470, control L_405 (inferred)" in found.notes
    plain = write_table(tmp_path / "b.csv", time=session.times, one=green, two=violet)
    with pytest.raises(rigstream.RigstreamError, match=r"--signal.*one, two"):
        rigstream.analyze(plain)
    with pytest.raises(rigstream.RigstreamError, match=r"--control none.*two"):
        rigstream.analyze(plain, signal="one")


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"trim": 400}, "fewer than 20 samples"),
        ({"window": (5, -5)}, "must end after it starts"),
        ({"baseline": (-9, 0)}, "not inside the window"),
        ({"fit_period": (400, 500)}, "the signal lasts from 1 to 299.98 s"),
        ({"artifact": "0:400"}, "all artifact"),
        ({"artifact": "VTA=1:2"}, "at the site 'VTA'"),
        ({"event": "cuee"}, "no event 'cuee'.*cue"),
        ({"window": (-1e9, 1e9)}, "it is in seconds"),
        ({"high_pass": 30, "low_pass": 0}, "below half the rate"),
        ({"smoth": 1}, "not a setting.*smooth"),
    ],
)
def test_a_setting_that_cannot_work_is_explained(saved, settings, complaint):
    with pytest.raises(rigstream.RigstreamError, match=complaint):
        rigstream.analyze(saved, **settings)


def test_a_signal_around_zero_is_refused_unless_it_is_dff_already(session, tmp_path):
    path = write_table(tmp_path / "a.csv", time=session.times, value=session.dff - 1)
    with pytest.raises(rigstream.RigstreamError, match="--bleaching none"):
        site_of(path, signal="value")
    site = site_of(path, signal="value", bleaching="none", low_pass=0, trim=0)
    assert_allclose(site.dff, session.dff - 1, atol=1e-9)
