"""What the window draws from, beside slow and obvious versions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from rigstream import Block, Channel, Event, StreamInfo
from rigstream.gui.viewer.data.envelope import Pyramid
from rigstream.gui.viewer.data.filters import LowPass
from rigstream.gui.viewer.data.lanes import Lanes
from rigstream.gui.viewer.data.live_traces import LiveTraces
from rigstream.gui.viewer.data.stored_traces import StoredTraces
from rigstream.gui.viewer.data.traces import PictureRequest
from rigstream_protocols.formats.model.stream import Segment, Stream
from support.rig import wait_until

CHANNELS = Channel("a", "uV", 2.0), Channel("b", "uV", -0.5), Channel("c", "uV", 1.0)


def stored(info, data, stretches):
    def rows(start):
        return lambda first, last: data[start - info.start :][first:last]

    return Stream.of(info, [Segment(a, b, rows(a)) for a, b in stretches], [])


@settings(max_examples=60)
@given(
    dtype=st.sampled_from(["int16", "uint8", "float32"]),
    first=st.sampled_from([0, 12_345, 2**40 + 1]),
    size=st.sampled_from([333, 5000, 200_000]),
    hole=st.tuples(st.integers(1, 60_000), st.integers(0, 30_000)),
    view=st.tuples(st.integers(0, 99_000), st.integers(1, 100_000)),
    width=st.integers(62, 3000),
    columns=st.sampled_from([[0, 1, 2], [1], [2, 0]]),
)
def test_each_column_has_the_extremes_of_its_samples_live_and_stored(
    dtype, first, size, hole, view, width, columns
):
    info = StreamInfo("s", 30_000.0, CHANNELS, dtype, start=first)
    data = np.random.default_rng(0).integers(0, 256, (100_000, 3)).astype(dtype)
    if dtype == "float32":
        data[::977, 0] = np.nan
    stretches = [(first, first + hole[0]), (first + sum(hole), first + len(data))]
    live = LiveTraces(Pyramid(info, first, raw_bytes=1), Lanes(0))  # so that it wraps
    for start, stop in stretches:
        for at in range(start, stop, size):
            live.add(Block(info, at, data[at - first : min(at + size, stop) - first]))
            live.flush()
    request = PictureRequest(first + view[0], first + min(sum(view), len(data)), columns, width)
    file = StoredTraces(stored(info, data, stretches), Lanes(0))
    truth = (data * info.scales)[:, columns]
    truth[hole[0] : sum(hole)] = np.nan
    for picture in (live.picture(request), wait_until(lambda: file.picture(request))):
        starts, step = (
            np.rint(picture.times * 30_000).astype(int),
            round(picture.row_seconds * 30_000),
        )
        assert starts[0] <= request.start < request.stop <= starts[-1] + step
        assert len(starts) <= width + 2
        parts = [truth[max(at - first, 0) : at + step - first] for at in starts]
        assert_array_equal(picture.low, [np.fmin.reduce(part) for part in parts])
        assert_array_equal(picture.high, [np.fmax.reduce(part) for part in parts])


def test_a_spike_of_ten_minutes_ago_is_still_there():
    info = StreamInfo("s", 30_000.0, CHANNELS[:1])
    live, second = LiveTraces.of(info, 0, Lanes(0)), np.zeros((30_000, 1), np.int16)
    for at in range(700):
        live.add(
            Block(
                info,
                at * 30_000,
                second - (at == 101) * (np.arange(30_000) == 7)[:, None].astype(np.int16),
            )
        )
        live.flush()
    picture = live.picture(PictureRequest(*live.extent, [0], 1000))
    assert picture.span == (100, 700)
    (row,) = np.flatnonzero(picture.low)
    assert picture.low[row] == -2
    assert picture.times[row] <= 101 < picture.times[row + 1]


@pytest.mark.parametrize(
    ("edges", "wanted"),
    [
        ("r2 f3 r5", [(2, 3), (5, 10)]),
        ("f4", [(0.5, 4)]),  # high since before we listened
        ("r0 f12", [(0, 10)]),
        ("r0 f0.5 r11", []),
        ("r2 r4 r6", [(2, 2), (4, 4), (6, 6)]),  # a source that only tells of rises
        ("m7 m3", [(3, 3), (7, 7)]),  # a mark can come late
    ],
)
def test_pulses_between_two_times(edges, wanted):
    info, lanes = StreamInfo("s", 10.0, CHANNELS), Lanes(since=0.5)
    for each in edges.split():
        edge = {"r": "rising", "f": "falling"}.get(each[0])
        lanes.add(Event(info, "x", round(float(each[1:]) * 10), edge))
    (marks,) = lanes.between(1, 10)
    assert list(zip(marks.starts, marks.stops, strict=True)) == wanted


def test_live_lanes_forget_what_cannot_be_shown():
    info, lanes = StreamInfo("s", 1.0, CHANNELS), Lanes(0, kept_seconds=600)
    for sample in range(10_000):
        lanes.add(Event(info, "often", sample))
        lanes.add(Event(info, f"once{sample}", sample))
    assert len(lanes.kinds()) == 64
    assert 600 <= len(lanes.edges("often", False, 0, 10_000)) < 900


def test_the_low_pass_is_scipys_and_begins_afresh_after_a_hole_or_a_nan():
    info = StreamInfo("s", 130.0, CHANNELS, "float32")
    data = np.random.default_rng(0).normal(100, 1, (900, 3)).astype(np.float32)
    data[600] = np.nan
    process, out = LowPass(info), np.full(data.shape, np.nan)
    for start, stop in ((0, 7), (7, 300), (350, 900)):
        out[start:stop] = process(Block(info, start, data[start:stop])).data
    b, a = signal.butter(2, 10, fs=130)
    for part in (slice(0, 300), slice(350, 600), slice(601, 900)):
        values = data[part] * info.scales
        assert_allclose(
            out[part], signal.lfilter(b, a, values - values[0], axis=0) + values[0], 1e-5
        )
    assert np.isnan(out[600]).all()
