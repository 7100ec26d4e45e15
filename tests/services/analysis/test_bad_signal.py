"""Flat, saturated and non-finite signal in the offline analysis, and in its report."""

import numpy as np
import pytest

import rigstream
from sessions import simulate
from support.files import SCALE, write_ppd
from support.offline import batch, rows_of, site_of, summary_in, warnings_of

CLIPPED = "saturated (clipped)"
WINDOW = {"window": (-2, 4)}


@pytest.mark.parametrize("preset", ["default", "guppy"])
def test_clipped_trials_are_left_out_and_the_report_says_so(tmp_path, preset):
    session = simulate(cues=12, size=20, motion=0.1)
    counts = np.column_stack([session.signal, session.control]) / session.signal.max() * 30_000
    cued = np.searchsorted(session.times, session.cues)
    for at in cued[:4]:  # the room's light comes on with the cue
        counts[at : at + 75, 0] = np.minimum(counts[at : at + 75, 0] * 1.5, 32_760)
    line = np.isin(np.arange(len(counts)), cued)
    path = write_ppd(
        tmp_path / "m1.ppd", counts, {0: line}, sampling_rate=50, volts_per_division=[SCALE] * 2
    )
    channels = {"signal": "analog_1", "control": "analog_2", "event": "digital_1"}
    batch([path], out=tmp_path / "out", preset=preset, measure="dff", **channels, **WINDOW)
    (site,) = summary_in(folder := tmp_path / "out" / "m1")["sites"].values()
    found = site["events"]["digital_1"]
    assert (found["trials"], [each["reason"] for each in found["dropped"]]) == (8, [CLIPPED] * 4)
    if preset == "default":
        assert found["windows"][1]["peak"] == pytest.approx(20, rel=0.05)
    assert f"is {CLIPPED} for" in (folder / "report.html").read_text("utf-8")
    listed = rows_of(folder / "bad_signal.csv")
    assert {(row["channel"], row["kind"]) for row in listed} == {("analog_1", "saturated")}
    assert float(listed[0]["start_s"]) == pytest.approx(session.cues[0], abs=0.3)


def test_a_table_whose_every_response_is_clipped_gives_no_small_response(tmp_path):
    session = simulate(cues=12, size=20, motion=0.1)
    noise = np.random.default_rng(0).normal(0, 0.003, len(session.dff))
    session.signal = np.minimum(3.27 * (1 + session.dff / 100) + noise, 3.3)
    folder = session.save(tmp_path / "m1")
    analysis = rigstream.analyze(folder, **WINDOW)
    cue = analysis.sites["NAc"].events["cue"]
    assert (len(cue.times), {each.reason for each in cue.dropped}) == (0, {CLIPPED})
    unchecked = rigstream.analyze(folder, quality_check=False, **WINDOW)
    assert unchecked.sites["NAc"].events["cue"].mean.max() < 1.5
    assert CLIPPED in analysis.warnings[0] and "may be wrong" in unchecked.warnings[0]


@pytest.mark.parametrize("channel", ["signal", "control"])
@pytest.mark.parametrize(("value", "reason"), [(0, "flat"), (np.inf, "not finite")])
def test_a_bad_stretch_teaches_the_fit_no_more_than_a_marked_artifact(
    tmp_path, channel, value, reason
):
    session = simulate(per_minute=5)
    start, end = session.cues[5] + 1, session.cues[5] + 31
    marked = site_of(session.save(tmp_path / "a"), artifact=[(start, end)], **WINDOW)
    getattr(session, channel)[(session.times >= start) & (session.times <= end)] = value
    site = site_of(session.save(tmp_path / "b"), **WINDOW)
    assert np.nanmax(np.abs(site.dff - marked.dff)) < 0.1
    touched = (session.cues + 4 > start) & (session.cues - 2 < end)
    assert site.events["cue"].dropped == [
        (pytest.approx(at), reason) for at in session.cues[touched]
    ]
    assert not np.isnan(site.events["cue"].trials).any()


def test_stretches_keep_their_place_in_joined_parts_and_among_closed_artifacts(tmp_path):
    first, second = simulate(seed=1), simulate(seed=2)
    second.signal[np.abs(second.times - second.cues[3] - 2) < 0.5] = 0
    parts = first.save(tmp_path / "a"), second.save(tmp_path / "b")
    site = site_of(*parts, artifact=[(1.5, 3)], artifact_mode="join", **WINDOW)
    ((time, reason),) = site.events["cue"].dropped
    assert (time, reason) == (pytest.approx(299 + second.cues[3], abs=0.05), "flat")


def test_a_dark_stretch_is_warned_of_and_a_sound_recording_is_not(tmp_path):
    session = simulate(size=20)
    assert "half its usual" not in warnings_of(session.save(tmp_path / "a"))
    session.signal[:1000] = np.random.default_rng(0).normal(0.02, 0.001, 1000)
    assert "under half its usual level for 19" in warnings_of(session.save(tmp_path / "b"))


def test_a_group_names_its_clipped_recordings(tmp_path):
    sound, clipped = simulate(seed=1, size=20), simulate(seed=2, size=20)
    clipped.signal = np.minimum(clipped.signal, np.percentile(clipped.signal, 99))
    sound.save(tmp_path / "m1"), clipped.save(tmp_path / "m2")
    (tmp_path / "groups.csv").write_text("recording,animal\nm1,m1\nm2,m2\n")
    batch(groups=tmp_path / "groups.csv", out=tmp_path / "out")
    (warning,) = summary_in(tmp_path / "out/groups/all")["warnings"]
    assert warning.startswith(f"some signal is {CLIPPED} in m2;") and "too small" in warning
