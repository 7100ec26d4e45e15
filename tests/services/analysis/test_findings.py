"""Transients, trials, windows and statistics, against slow and obvious versions."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import trapezoid

import rigstream
from sessions import PEAK_LAG, simulate
from support.offline import site_of, write_table


@pytest.mark.parametrize("rate", [20, 130, 1000])
@pytest.mark.parametrize(
    "detector", [{}, {"detector": "rise", "transient_rise": 1.2, "low_pass": 4}]
)
def test_each_transient_is_found_once_at_any_rate(tmp_path, rate, detector):
    truth = simulate(400, rate, per_minute=10, noise=0.15 * (rate / 20) ** 0.5)
    found = site_of(truth.save(tmp_path), **detector).transients
    distances = np.abs(found.times[:, None] - truth.peaks)
    matched = np.count_nonzero(distances.min(axis=0) < 0.2)
    assert matched / len(truth.peaks) > 0.95
    assert matched / len(found.times) > 0.95
    assert found.per_minute == pytest.approx(len(found.times) / (399 / 60), rel=1e-3)


def test_noise_alone_has_almost_no_transients(tmp_path):
    assert site_of(simulate(1800, cues=0).save(tmp_path)).transients.per_minute < 0.2


def test_transients_are_found_below_zero_and_at_the_edges_of_windows(tmp_path):
    times = np.arange(6000) / 50
    values = -50 + np.random.default_rng(0).normal(0, 0.05, len(times))
    for at in (15, 30, 44.98, 100):
        values += 3 * np.exp(-(((times - at) / 0.1) ** 2))
    path = write_table(tmp_path / "a.csv", time=times, value=values)
    found = site_of(path, signal="value", bleaching="none", trim=0, artifact="50:80").transients
    assert_allclose(found.times, [15, 30, 44.98, 100], atol=0.021)
    assert_allclose(found.amplitudes, 3, atol=0.15)
    assert found.per_minute == pytest.approx(4 / 1.5, rel=1e-3)  # of the time that has signal


def test_trials_and_their_error_are_the_obvious_ones(session, tmp_path):
    cues = [3.0, *session.cues, 297.0]
    site = site_of(session.save(tmp_path, cue=cues), baseline=(-2, -1), bin_trials=5)
    psth = site.events["cue"]
    assert_allclose(psth.lags, np.arange(-250, 501) / 50, atol=1e-9)
    rows = np.array(
        [np.interp(at + psth.lags, site.times, site.dff, np.nan, np.nan) for at in cues]
    )
    rows -= np.nanmean(rows[:, 150:200], axis=1, keepdims=True)
    assert_allclose(psth.trials, rows, atol=1e-5)
    assert_allclose(psth.mean, np.nanmean(rows, axis=0), atol=1e-5)
    assert_allclose(psth.sem, stats.sem(rows, nan_policy="omit"), atol=1e-5)
    assert list(psth.bins) == ["trials 1 to 5", "trials 6 to 10", "trials 11 to 14"]
    assert_allclose(psth.bins["trials 6 to 10"].sem, stats.sem(rows[5:10]), atol=1e-5)
    window, part = psth.windows[1], rows[:, 250:401]
    assert_allclose(window.peak[1:14], part.max(axis=1)[:13], atol=1e-5)
    assert_allclose(window.area[1:14], trapezoid(part, dx=0.02)[:13], atol=1e-4)


def test_bins_by_minutes_hold_each_trial_once(session, saved):
    bins = site_of(saved, bin_minutes=2, trim=0).events["cue"].bins
    expected = np.histogram(session.cues, [0, 120, 240, 360])[0]
    assert [each.n.max() for each in bins.values()] == expected.tolist()


def test_lost_rows_move_no_later_event(session, tmp_path):
    kept = (session.times < 31) | (session.times > 36)
    columns = {name: getattr(session, name)[kept] for name in ("times", "signal", "control")}
    psth = site_of(replace(session, **columns).save(tmp_path)).events["cue"]
    assert np.abs(psth.windows[1].peak_lag - PEAK_LAG).max() < 0.1


def test_any_name_may_be_an_events_and_one_of_several_may_be_missing(session, tmp_path):
    folder = session.save(tmp_path, signal_light=session.cues)
    found = rigstream.analyze(folder, event=["signal_light", "lick"], label="signal_light=control")
    assert list(found.sites["NAc"].events) == ["control"]
    assert "there is no event 'lick'" in found.warnings[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"label": "Cue=tone"},
        {"event": ["cue", "cue"], "label": "cue=tone"},
        {"event": ["cue", "tone"], "label": "cue=tone"},
    ],
)
def test_an_event_that_is_named_twice_counts_once(saved, settings):
    events = site_of(saved, **settings).events
    assert {name: len(each.trials) for name, each in events.items()} == {"tone": 12}


def test_a_label_goes_to_its_own_value_and_may_pool_several(session, tmp_path):
    folder = session.save(tmp_path, cue=[])
    write_table(folder / "choice.csv", time=session.cues, value=[-1, 1, 1] * 4)

    def counts(*labels):
        return {name: len(e.trials) for name, e in site_of(folder, label=labels).events.items()}

    assert counts("choice=1=right") == {"choice=-1": 4, "right": 8}
    assert counts("choice=1=any", "choice=-1=any") == {"any": 12}


def test_a_window_may_end_before_the_event(saved):
    windows = site_of(saved, peak_window=["-5 -3", "-5-3", "1 - 2"]).events["cue"].windows
    assert [(each.start, each.end) for each in windows] == [(-5, -3), (-5, 3), (1, 2)]


def test_transients_can_be_events(saved):
    psth = site_of(saved, transients_as_events=True).events["transients"]
    assert (len(psth.times), psth.lags[psth.mean.argmax()]) == (12, 0)


def test_cross_correlation_finds_the_delay_as_a_pearson_r(session, tmp_path):
    columns = {"A_470": np.roll(session.signal, 15), "A_405": np.roll(session.control, 15)}
    columns |= {"B_470": session.signal, "B_405": session.control}
    write_table(tmp_path / "fiber.csv", time=session.times, **columns)
    write_table(tmp_path / "cue.csv", timestamps=session.cues)
    found = rigstream.analyze(tmp_path, cross_correlation=True, bin_trials=4)
    (between,), (a, b) = found.correlations, (s.events["cue"].trials for s in found.sites.values())
    assert between.lags[between.average.mean.argmax()] == pytest.approx(0.3)
    pearson = np.mean([stats.pearsonr(x, y)[0] for x, y in zip(a, b, strict=True)])
    assert between.average.mean[len(between.lags) // 2] == pytest.approx(pearson, abs=1e-5)
    assert set(between.average.n) == {12}


def test_epochs_bins_and_covariates(session, saved, tmp_path):
    speed = session.dff + np.random.default_rng(0).normal(0, 5, len(session.times))
    path = write_table(tmp_path / "speed.csv", time=session.times, speed=speed)
    site = site_of(saved, trim=0, time_bin=10, epoch="late=200:250", covariate=str(path))
    means, speeds = (each.reshape(30, -1).mean(axis=1) for each in (site.dff, speed))
    assert_allclose(site.bins["mean_dff"], means)
    assert site.bins["transients_dff"].sum() == 12
    assert site.epochs[0]["mean_dff"] == pytest.approx(site.dff[10_000:12_501].mean())
    (found,) = (each for each in site.covariates if each["against"] == "mean_dff")
    assert found["pearson"] == pytest.approx(stats.pearsonr(speeds, means)[0])
    assert found["spearman"] == pytest.approx(stats.spearmanr(speeds, means)[0])


def test_an_epoch_that_ends_in_an_artifact_is_the_same_once_that_is_closed_up(saved):
    settings = {"artifact": "100:140", "epoch": ["before=50:130", "after=130:200"]}
    holed, closed = (site_of(saved, artifact_mode=m, **settings).epochs for m in ("nan", "join"))
    assert [each["signal_s"] for each in closed] == pytest.approx([50, 60])
    assert closed == [pytest.approx(each) for each in holed]


def test_each_joined_part_takes_its_own_stretch_of_a_covariate(tmp_path):
    part, clock = simulate(100, cues=0), np.arange(0, 1100, 0.1)
    parts = part.save(tmp_path / "a"), replace(part, times=part.times + 1000).save(tmp_path / "b")
    path = write_table(tmp_path / "speed.csv", time=clock, speed=clock)
    site = site_of(*parts, trim=0, time_bin=50, covariate=str(path))
    assert_allclose(site.bins["covariate_speed"], [25, 75, 1025, 1075], atol=0.1)


def test_significance_marks_the_response_and_nothing_else(session, tmp_path):
    folder = session.save(tmp_path, cue=session.cues, sham=session.cues[:-1] + 11, rare=[50, 90])
    found = rigstream.analyze(folder, significance=True, compare="cue,sham", window=(-3, 5))
    tests = {each.name: each for each in found.sites["NAc"].findings["dff"].significance}
    assert tests["sham"].stretches == []
    for name in ("cue", "cue - sham"):
        ((start, end),) = tests[name].stretches
        assert start == pytest.approx(0.1, abs=0.1)
        assert 1.5 < end < 3
    assert "'rare' is not tested: it has 2 trials" in found.warnings[0]


def test_one_table_of_events_is_refused_for_parts_whose_times_overlap(tmp_path):
    parts = [simulate(100, 20, 2, seed=n).save(tmp_path / f"part{n}") for n in (1, 2)]
    (tmp_path / "pokes.csv").write_text("time\n20\n50\n")
    with pytest.raises(rigstream.RigstreamError, match=r"overlap.*pokes\.csv"):
        rigstream.analyze(*parts, events=tmp_path / "pokes.csv")
