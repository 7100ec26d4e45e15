"""What users of other tools have reported, each with the better behaviour.

The reports about files are in tests/protocols/formats/test_reports_on_inputs.py.
"""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

import rigstream
from sessions import PEAK_LAG, simulate
from support.offline import batch, rows_of, site_of, warnings_of

GUPPYS = {"signal": "sig", "control": "ctl"}


def test_report_1_a_wrong_declared_rate_makes_no_trial_slide(tmp_path):
    folder = simulate(1800, 20.4, cues=20).save_for_guppy(tmp_path / "inper", 20.4992)
    lags = site_of(folder, **GUPPYS).events["cue"].windows[1].peak_lag
    assert np.abs(lags - PEAK_LAG).max() < 2 / 20.4
    theirs = site_of(folder, **GUPPYS, preset="guppy", smooth_samples=0).events["cue"]
    assert theirs.lags[theirs.trials[-2].argmax()] < -7


@pytest.mark.parametrize(
    ("moved", "hint", "remedy"),
    [
        (lambda cues: (1000 + cues) * 1000, "--event-unit ms", {"event_unit": "ms"}),
        (lambda cues: cues, "--event-clock start", {"event_clock": "start"}),
    ],
)
def test_report_3_events_in_another_unit_or_on_another_clock(
    session, tmp_path, moved, hint, remedy
):
    folder = replace(session, times=session.times + 1000).save(tmp_path, cue=moved(session.cues))
    with pytest.raises(rigstream.RigstreamError, match=rf"1000.*1299\.98.*{hint}"):
        site_of(folder, event="cue")
    assert hint in warnings_of(folder)
    assert site_of(folder, **remedy).events["cue"].mean.max() == pytest.approx(5, abs=0.2)


def test_report_4_area_is_value_times_seconds_at_any_rate_and_says_so(tmp_path):
    for rate in (20, 400):
        truth = simulate(rate=rate, noise=0.02)
        batch(truth.save(tmp_path / f"r{rate}"), out=tmp_path / "out", peak_window="0:3")
        (row,) = rows_of(tmp_path / f"out/r{rate}/windows.csv")
        area = trapezoid(truth.dff, truth.times) / 12
        assert float(row["area_value_x_seconds"]) == pytest.approx(area, rel=0.02)


@pytest.mark.parametrize("preset", ["default", "guppy"])
def test_report_5_no_control_with_artifacts_on_a_late_clock(tmp_path, preset):
    truth = simulate(motion=0)
    folder = replace(truth, times=truth.times + 29_000).save(tmp_path, cue=truth.cues + 29_000)
    settings = {"control": "none", "artifact": ["29100:29105", "29105.1:29110"], "fit_pieces": True}
    found = rigstream.analyze(folder, preset=preset, measure="dff", smooth=0.05, **settings)
    assert found.sites["NAc"].events["cue"].mean.max() == pytest.approx(5, abs=0.3)
    assert any("29105 to 29105.1 s has too few samples to fit" in each for each in found.warnings)


def test_report_6_an_upside_down_control_is_reported_and_can_be_refused(session, tmp_path):
    folder = replace(session, control=2 - session.control).save(tmp_path)
    found = rigstream.analyze(folder, bleaching="shared")
    (fit,) = found.summary["sites"]["NAc"]["fits"]
    assert fit["slope"] < 0
    assert fit["correlation"] == pytest.approx(
        -np.corrcoef(session.signal, session.control)[0, 1], abs=0.01
    )
    assert "negative slope" in found.warnings[0]
    assert "negative slope" in warnings_of(folder)
    assert site_of(folder, positive_slope=True).fits[0]["slope"] == 0


def test_report_7_cuts_beside_a_response_do_not_change_it(session, saved):
    at = session.cues[4]
    cuts = [(at - 9, at - 0.5), (at + 1.5, at + 12)]
    whole, cut = (site_of(saved, artifact=each) for each in ([], cuts))
    between = (cut.times > at - 0.3) & (cut.times < at + 1.3)
    assert_allclose(cut.dff[between], whole.dff[between], atol=0.05)
    warned = warnings_of(saved, artifact=cuts, fit_pieces=True, bleaching="shared")
    assert "so short that its own fit may remove a response" in warned
    assert "slopes differ" in warned


def test_report_8_a_drugs_step_survives_a_fit_on_the_baseline(tmp_path):
    truth = simulate(600, cues=0)
    stepped = 1.4 * truth.control * np.where(truth.times > 300, 1.1, 1)
    folder = replace(truth, signal=stepped).save(tmp_path)
    before, after = site_of(folder, fit_period=(0, 290), epoch=["a=9:290", "b=310:590"]).epochs
    assert (before["mean_dff"], after["mean_dff"]) == pytest.approx((0, 10), abs=0.01)
    assert "give --fit-period" in warnings_of(folder)


def test_report_9_every_dropped_event_is_listed_with_its_reason(session, tmp_path):
    folder = session.save(tmp_path / "m1", cue=[-4, 0.5, 3, 50, 50.5, 52.5, 105, 200, 305])
    assert len(site_of(folder).events["cue"].times) == 6  # nothing is thinned unasked
    (outcome,) = batch(folder, out=tmp_path / "out", burst=2, artifact="100:110").values()
    listed = {float(r["time_s"]): r["reason"] for r in rows_of(outcome.folder / "events.csv")}
    assert listed == {
        -4: "before the recording",
        0.5: "in the trimmed start",
        3: "20.0% of it has no signal",
        50: "",
        50.5: "within 2 s of the last kept event",
        52.5: "",
        105: "in an artifact period",
        200: "",
        305: "after the recording",
    }
    assert any("4 of 9 'cue' events are trials" in each for each in outcome.warnings)


def test_report_10_a_session_without_events_gets_its_report(tmp_path):
    truth = simulate(120, cues=0, per_minute=6)
    (outcome,) = batch(truth.save(tmp_path / "field"), out=tmp_path, figures=True).values()
    assert (outcome.folder / "report.html").read_text("utf-8").count("<img") == 2
    times = [float(row["time_s"]) for row in rows_of(outcome.folder / "transients.csv")]
    assert_allclose(times, truth.peaks, atol=0.1)


def test_report_11_transients_are_counted_before_and_after_each_event(session, saved, tmp_path):
    (outcome,) = batch(saved, out=tmp_path, peak_window=["-4:0", "0:4"]).values()
    rows = rows_of(outcome.folder / "trials.csv")
    assert [int(row["transients"]) for row in rows] == [0] * 12 + [1] * 12
    assert_allclose([float(row["transient_amplitude"]) for row in rows[12:]], 5, atol=0.3)
    assert_allclose([float(row["transients_per_minute"]) for row in rows[12:]], 15, rtol=0.01)
