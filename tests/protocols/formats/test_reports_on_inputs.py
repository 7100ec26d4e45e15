"""What users of other photometry tools have reported about opening their files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from support.files import SCALE, write_ppd
from support.photometry_files import Frames, channel, write_csv, write_doric_v6, write_guppy

TIMES = np.arange(900) / 15
NOISE = np.random.default_rng(0).normal(0, 0.001, (2, 900))


@pytest.mark.parametrize(
    ("stated", "said"),
    [(30, "stated rate is 30 Hz, but its times give 15 Hz"), ("fifteen", "'fifteen' is no rate")],
)
def test_report_2_a_stated_rate_that_is_wrong_or_text_moves_no_trial(tmp_path, stated, said):
    signal = 2 + NOISE[0]
    signal[[315, 615]] += 1  # a second after each cue
    write_guppy(tmp_path / "sig.csv", TIMES, signal, stated)
    write_csv(tmp_path / "cue.csv", {"timestamps": [20.0, 40.0]})
    recording = rigstream.read(tmp_path)
    assert recording.streams["sig"].rate == pytest.approx(15)
    assert said in recording.warnings[0]
    cue = rigstream.analyze(recording, signal="sig", control="none").sites["sig"].events["cue"]
    assert cue.lags[np.argmax(cue.mean)] == pytest.approx(1)


def test_report_12_channels_are_named_by_region_and_wavelength_and_the_unit_is_kept(tmp_path):
    frames = Frames(1200, dark=False)
    recording = rigstream.read(frames.write_headerless(tmp_path / "a.csv"), leds="470,415")
    assert recording.metadata["time_unit"] == "ms"
    assert recording.streams["470nm"].rate == pytest.approx(20)
    assert recording.streams["415nm"].channels == ["Region0_415", "Region1_415"]
    sites = rigstream.analyze(
        recording, signal=["Region0_470", "Region1_470"], site=["m1", "m2"]
    ).sites
    assert [sites[animal].signal.mean() // 1 for animal in ("m1", "m2")] == [470, 1470]
    assert [sites[animal].control.mean() // 1 for animal in ("m1", "m2")] == [415, 1415]


def test_report_13_doric_channels_stay_apart_and_open_as_they_were_saved(tmp_path):
    warming = np.where(TIMES < 0.2, np.nan, NOISE[0])
    groups = {
        "Series0001/CAM1EXC1": {"Time": TIMES, "ROI01": warming},
        "Series0001/CAM1EXC2": {"Time": TIMES + 1 / 30, "ROI01": NOISE[1]},
    }
    recording = rigstream.read(write_doric_v6(tmp_path / "a.doric", groups))
    assert_array_equal(channel(recording, "CAM1EXC1/ROI01")[1], warming)
    assert_array_equal(channel(recording, "CAM1EXC2/ROI01")[1], NOISE[1])
    assert recording.warnings == ["values are blank or NaN: 3 of 'CAM1EXC1/ROI01'"]
    exported = write_csv(tmp_path / "green.csv", {"Time": TIMES, "Value": warming})
    assert_allclose(channel(rigstream.read(exported), "green"), [TIMES, warming])


def test_report_14_files_per_wavelength_and_events_in_either_order(tmp_path):
    frames = Frames()
    for led in (415, 470):
        frames.only(frames.leds == led).write(tmp_path / f"{led}.csv", "0.5.0")
    (tmp_path / "first.csv").write_text("5001.0,tone\n5002.0,tone\n")
    (tmp_path / "second.csv").write_text("shock,5001.5,5001.75\n")
    recording = rigstream.read(tmp_path)
    assert_array_equal(channel(recording, "Region0G_415")[1], frames.green[frames.leds == 415])
    assert_allclose(recording.events["tone"].onsets, [5001, 5002], rtol=1e-12)
    assert_allclose(recording.events["shock"].offsets, [5001.75], rtol=1e-12)
    (tmp_path / "odd.csv").write_text("what,when\ntone,early\n")
    with pytest.raises(rigstream.FormatError, match=r"expected a column 'time'.*found 'what,when'"):
        rigstream.analyze(tmp_path / "470.csv", events=tmp_path / "odd.csv")


def test_report_15_a_pulsed_file_of_1_1_has_one_value_for_each_sample(tmp_path):
    on = np.arange(5000, 5200).reshape(100, 2)
    words = np.column_stack([on[:, 0], [300] * 100, on[:, 1], [400] * 100])
    stream = rigstream.read(write_ppd(tmp_path / "a.ppd", words, version="1.1")).streams[
        "photometry"
    ]
    assert_allclose(stream.values()[:, :2], (on - [300, 400]) * SCALE)
    with pytest.raises(rigstream.FormatError, match="4EX_home_made"):
        rigstream.read(write_ppd(tmp_path / "b.ppd", words, version="1.1", mode="4EX_home_made"))
