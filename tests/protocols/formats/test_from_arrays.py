"""Recordings that are made from arrays in memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream import Recording

VALUES = np.random.default_rng(0).normal(5, 1, (200, 2))


def made(values=VALUES, **changed):
    return Recording.from_arrays(values, **{"rate": 20, "channels": ["a", "b"]} | changed)


def test_values_times_and_events_come_back_exactly():
    events = {"cue": [7.013, 1.5], "lever": [[2, 2.5], [3, np.nan]], "never": [], "shock": 4}
    recording = made(units=["V", "mV"], events=events)
    stream = recording.streams["photometry"]
    assert (stream.rate, stream.channels, stream.units) == (20, ["a", "b"], ["V", "mV"])
    assert_array_equal(stream.values(), VALUES)
    assert_array_equal(stream.times(), np.arange(200) / 20)
    assert_allclose(recording.events["cue"].onsets, [1.5, 7.013], rtol=0, atol=1e-12)
    assert_allclose(recording.events["lever"].offsets, [2.5, np.nan])
    assert [len(each) for each in recording.events.values()] == [2, 2, 0, 1]
    assert recording.warnings == recording.gaps == []


@pytest.mark.parametrize("dtype", ["int64", ">i2", "uint8", "float16", ">f4", bool])
def test_any_kind_of_real_number_is_taken(dtype):
    values = VALUES[::2, 0].astype(dtype)
    assert_array_equal(made(values, channels="a").streams["photometry"].values()[:, 0], values)


def test_extracellular_values_become_microvolts():
    stream = made(units="mV", kind="extracellular").streams["extracellular"]
    assert stream.units == ["uV", "uV"]
    assert_allclose(stream.values(), 1000 * VALUES)


def test_missing_times_and_masked_rows_are_gaps_that_move_nothing():
    times = np.delete(100 + np.arange(205) / 20, range(50, 55))
    masked = np.ma.array(VALUES)
    masked[10:12] = np.ma.masked
    recording = made(masked, rate=None, times=times, events={"cue": [105]})
    stream = recording.streams["photometry"]
    assert [gap.count for gap in recording.gaps] == [2, 5]
    assert_array_equal(stream.values(55), VALUES[50:])
    assert_allclose(stream.times(55), times[50:])
    assert_allclose(recording.events["cue"].onsets, [105])


@pytest.mark.parametrize(
    ("changed", "warning"),
    [
        ({"events": {"cue": [5, 7000]}}, "1 of 2 onsets of 'cue' lie outside the signal"),
        ({"events": {"cue": [0, 0, 1, 1, 0]}}, "3 onsets of 'cue' repeat another"),
        ({"events": {"cue": ([1, 5], [2, 6])}}, "1 pulses of 'cue' overlap the next"),
        ({"times": np.arange(200) * 50}, "its stated rate is 20 Hz, but its times give 0.02 Hz"),
    ],
)
def test_what_is_doubtful_gives_a_warning(changed, warning):
    (said,) = made(**changed).warnings
    assert warning in said


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"values": VALUES.T}, r"shape \(2, 200\).*transpose them"),
        ({"values": VALUES[:, :, None]}, "a column for each channel"),
        ({"values": 3.0}, "a row for each sample"),
        ({"values": VALUES[:1]}, "at least 2 samples"),
        ({"values": [[1, 2], [3]]}, "no array of numbers"),
        ({"values": VALUES.astype(str)}, "real numbers"),
        ({"values": VALUES * 1j}, "real numbers"),
        ({"channels": ["a", "a"]}, "several channels are called 'a'"),
        ({"channels": [470, 405]}, "a list of text"),
        ({"channels": {"a", "b"}}, "in the order of the columns"),
        ({"channels": ["a", ""]}, "must be some text"),
        ({"units": ["V"]}, "2 channels, but 1 units"),
        ({"kind": "extracellular"}, "need their units"),
        ({"kind": "ephys"}, "choose from photometry"),
        ({"rate": None}, "give the rate"),
        ({"rate": "20"}, "a number above 0 Hz"),
        ({"rate": np.nan}, "a number above 0 Hz"),
        ({"times": np.arange(199)}, "200 samples, but the times"),
        ({"times": np.r_[:100, np.nan, 101:200]}, "row 100 is not a finite"),
        ({"times": np.r_[:100, 50:150]}, "time goes back"),
        ({"times": np.arange(200).astype("M8[s]")}, "real numbers"),
        ({"events": [1.0, 2.0]}, "map each name to its times"),
        ({"events": {1: [1.0]}}, "an event's name must be some text"),
        ({"events": {"cue": VALUES[:, 0] > 5}}, "real numbers, not of type bool"),
        ({"events": {"cue": [1, np.nan]}}, "must be a finite number"),
        ({"events": {"cue": [[2, 1]]}}, "not after its offset"),
        ({"events": {"cue": ([1, 3, 5], [2, 4, 6])}}, r"rows of \(onset, offset\)"),
    ],
)
def test_unusable_arguments_are_refused(changed, message):
    with pytest.raises(rigstream.Malformed, match=message):
        made(**changed)
