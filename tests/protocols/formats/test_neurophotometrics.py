"""Neurophotometrics files of every generation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream_services.analysis.events import chosen_events
from rigstream_services.analysis.presets import resolve
from support.photometry_files import Frames, channel, levels, write_csv

DRIVERS = ("0.4", "0.5.0", "0.5.5", "0.6")


def assert_split(recording, frames, region="Region0G", times=None):
    """Every frame is under its own LED, at its own time."""
    leds = set(frames.leds.tolist()) - {0}
    assert set(recording.streams) == {f"{led}nm" for led in leds}
    for led in leds:
        seconds, values = channel(recording, f"{region}_{led}")
        known, own = ~np.isnan(values), frames.leds == led
        assert_array_equal(values[known], frames.green[own])
        wanted = (frames.times if times is None else times)[own]
        assert_allclose(seconds[known], wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize("order", [(470, 415), (415, 560, 470)])
@pytest.mark.parametrize("driver", DRIVERS)
def test_each_generation_is_split_by_led(tmp_path, driver, order):
    frames = Frames(order=order)
    recording = rigstream.read(frames.write(tmp_path / "a.csv", driver))
    green, red = ("G0", "R1") if driver == "0.6" else ("Region0G", "Region1R")
    assert_split(recording, frames, green)
    assert (recording.format, recording.warnings, recording.gaps) == ("Neurophotometrics", [], [])
    stream = recording.streams["470nm"]
    assert stream.rate == pytest.approx(40 / len(order))
    assert stream.channels == [f"{green}_470", f"{red}_470"]
    assert [each.auxiliary for each in stream.info.channels] == [False, True]


@pytest.mark.parametrize("driver", DRIVERS[:3])
def test_an_input_in_the_first_rows_is_an_event_and_no_further_led(tmp_path, driver):
    frames = Frames()
    path = frames.write(tmp_path / "a.csv", driver, levels(120, [(3, 8), (50, 51)]))
    recording = rigstream.read(path)
    assert_split(recording, frames)
    assert_allclose(recording.events["Input0"].onsets, frames.times[[3, 50]], rtol=1e-12)
    assert_allclose(recording.events["Input0"].offsets, frames.times[[8, 51]], rtol=1e-12)
    assert list(recording.streams["415nm"].events) == ["Input0"]


@pytest.mark.parametrize("dropped", [(41,), (41, 42), (3, 41, 43, 44, 45, 117)])
def test_dropped_frames_are_gaps_and_swap_no_leds(tmp_path, dropped):
    frames = Frames().without(*dropped)
    recording = rigstream.read(frames.write(tmp_path / "a.csv", "0.4"))
    assert_split(recording, frames)
    assert sum(gap.count for gap in recording.gaps) == len(dropped)
    assert f"{len(dropped)} frames were dropped, says FrameCounter" in recording.warnings


def test_a_dark_frame_in_the_middle_is_left_out_and_counted(tmp_path):
    frames = Frames()
    frames.states[61] = frames.leds[61] = 0
    recording = rigstream.read(frames.write(tmp_path / "a.csv", "0.5.0"))
    assert_split(recording, frames)
    assert "1 frames with no LED lit" in recording.warnings[0]


@pytest.mark.parametrize("cut", [18, 22, 30, 45])
def test_a_last_line_cut_anywhere_gives_no_wrong_number(tmp_path, cut):
    frames = Frames()
    path = frames.write(tmp_path / "a.csv", "0.4")
    path.write_bytes(path.read_bytes()[:-cut])
    recording = rigstream.read(path)
    assert_split(recording, frames.without(119))
    assert recording.warnings == ["the file ends in an incomplete row, which was left out"]


def test_a_whole_last_line_needs_no_line_end(tmp_path):
    path = Frames().write(tmp_path / "a.csv", "0.4")
    path.write_bytes(path.read_bytes().rstrip())
    assert_split(rigstream.read(path), Frames())


@pytest.mark.parametrize("camera", [True, False])
@pytest.mark.parametrize("order", [(470, 415), (560, 415, 470)])
def test_a_headerless_file_follows_the_given_leds_across_a_dropped_frame(tmp_path, order, camera):
    frames = Frames(240, order, dark=False).without(100)
    recording = rigstream.read(frames.write_headerless(tmp_path / "a.csv", camera), leds=order)
    assert_split(recording, frames, "Region0", frames.computer / 1000)
    assert [gap.count for gap in recording.gaps] == [1]


def test_the_cameras_stamp_tells_a_stalled_computer_from_a_dropped_frame(tmp_path):
    frames = Frames(400, dark=False)
    frames.computer[200:] += 22
    recording = rigstream.read(frames.write_headerless(tmp_path / "a.csv"), leds="470,415")
    assert_split(recording, frames, "Region0", frames.computer / 1000)


@pytest.mark.parametrize("name", ["a.csv", "mouse470.csv"])
def test_without_leds_a_headerless_file_is_not_split_by_guessing(tmp_path, name):
    frames = Frames(dark=False)
    recording = rigstream.read(frames.write_headerless(tmp_path / name))
    assert_array_equal(channel(recording, "Region0")[1], frames.green)
    assert "--leds 470,415" in recording.warnings[0]
    with pytest.raises(rigstream.RigstreamError, match="which LED lit each frame"):
        rigstream.analyze(recording)


@pytest.mark.parametrize(
    ("leds", "message"), [("470,415", "every 3 frames, so name 3"), ("blue", "wavelengths in nm")]
)
def test_leds_that_cannot_be_right_are_refused(tmp_path, leds, message):
    path = Frames(order=(470, 415, 560), dark=False).write_headerless(tmp_path / "a.csv")
    with pytest.raises(rigstream.FormatError, match=message):
        rigstream.read(path, leds=leds)


@pytest.mark.parametrize("driver", ["0.4", "stateless"])
def test_files_per_wavelength_make_one_recording_with_each_pulse_once(tmp_path, driver):
    frames, line = Frames(), levels(120, [(20, 30), (61, 70)])
    for led in (415, 470):
        own = frames.leds == led
        frames.only(own).write(tmp_path / f"m1_{led}.csv", driver, line[own])
    recording = rigstream.read(tmp_path)
    assert_split(recording, frames)
    assert recording.warnings == []
    if driver == "0.4":
        assert_allclose(recording.events["Input0"].onsets, frames.times[[20, 61]], rtol=1e-12)


def test_a_log_of_true_and_false_gives_each_pulse_once_and_outranks_the_bit(tmp_path):
    Frames().write(tmp_path / "a.csv", "0.4", levels(120, [(42, 50)]))
    log = {"Timestamp": [5001.01, 5001.2, 5002.0, 5002.3], "Value": [True, False] * 2}
    write_csv(tmp_path / "Input0.csv", log)
    events = rigstream.read(tmp_path).events
    assert_allclose(events["Input0"].onsets, [5001.01, 5002.0], rtol=1e-12)
    assert_allclose(events["Input0"].offsets, [5001.2, 5002.3], rtol=1e-12)
    assert_allclose(events["Input0_sampled"].onsets, [5001.05], rtol=1e-12)


@pytest.mark.parametrize("headerless", [False, True])
@pytest.mark.parametrize("per_ms", [1, 0.001])
@pytest.mark.parametrize("of_day", [36_000_000.0, 86_398_000.0])  # the second passes midnight
def test_events_on_the_computers_clock_meet_their_frames(tmp_path, of_day, per_ms, headerless):
    frames, rows = Frames(of_day=of_day, dark=False), [10, 50, 100]
    (frames.write_headerless if headerless else frames.write)(tmp_path / "a.csv")
    log = {"time": frames.computer[rows] * per_ms, "label": ["cue"] * 3}
    write_csv(tmp_path / "keys.csv", log, titled=False)
    recording = rigstream.read(tmp_path, leds="470,415")
    assert recording.gaps == []
    wanted = recording.streams["470nm"].times()[[5, 25, 50]]
    assert_allclose(recording.events["cue"].onsets, wanted, rtol=0, atol=1e-6)
    is_moved = not (headerless and per_ms < 1 and of_day < 8e7)
    if is_moved:  # and then no unit is applied to them again
        method = resolve({"event_unit": "ms"})
        assert_allclose(chosen_events(recording, method, (0, 1e6)).times["cue"], wanted)
    assert ["computer's clock" in each for each in recording.warnings] == [True] * is_moved


def test_a_computer_clock_that_was_rounded_away_moves_no_event(tmp_path):
    frames = Frames()
    frames.computer[:] = 3.6e7
    frames.write(tmp_path / "a.csv")
    write_csv(tmp_path / "cue.csv", {"time": [36_001_000]})
    assert "another clock" in rigstream.read(tmp_path).warnings[0]


def test_a_file_in_which_no_led_is_lit_alone_says_so(tmp_path):
    frames = Frames()
    frames.states[:] = 3
    with pytest.raises(rigstream.FormatError, match="no LED lit, or several"):
        rigstream.read(frames.write(tmp_path / "a.csv"))


def test_times_that_a_spreadsheet_made_into_text_are_refused_by_name(tmp_path):
    frames = Frames()
    frames.times = np.array(["01:23.4"] * 120)
    with pytest.raises(rigstream.FormatError, match=r"'Timestamp' holds '01:23\.4'"):
        rigstream.read(frames.write(tmp_path / "a.csv", "0.4"))
