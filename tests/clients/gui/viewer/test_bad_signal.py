"""Flat and saturated channels, on the traces of a live rig and of its recording."""

import pytest

from rigstream.gui.viewer.panels.overlay import BAD
from support.screen import drawn, enter, panel, until

PROBE = """
import numpy as np
from rigstream import Block, Channel, StreamInfo

def source():
    names = tuple(Channel(f"c{n}", "uV") for n in range(1, 9))
    yield (info := StreamInfo("probe", 30_000.0, names, kind="extracellular"))
    data = np.random.default_rng(0).normal(0, 50, (30_000, 8)).astype(np.int16)
    data[:, 1], data[9000:15_000, 6] = 0, 32767
    yield Block(info, 0, data)
"""


def shaded(traces, plot=0):
    return [
        (shape.name, float(shape.starts[0]), float(shape.stops[0]), shape.rows, shape.texts)
        for shape in traces.plot.overlays[plot].gaps
        if shape.kind == BAD
    ]


@pytest.mark.parametrize("is_live", [True, False])
def test_each_bad_stretch_is_shaded_and_named_on_its_own_channel(rig, view, is_live):
    (rig.folder / "probe.py").write_text(PROBE)
    window = view() if is_live else None
    rig.acquire("python:probe.py", "--wait-for", "view" if is_live else "record")
    window = window or view(path=rig.record().recording().path)
    traces = panel(window, "Traces: probe")
    until(lambda: traces.picture and len(shaded(traces)) == 2)
    assert traces.picture.span == (0, 1)
    assert shaded(traces) == [
        ("saturated", 0.3, 0.5, pytest.approx((6.5 / 9, 7.5 / 9)), [(0.3, "c7 saturated")]),
        ("flat", 0, 1, pytest.approx((1.5 / 9, 2.5 / 9)), [(0, "c2 flat")]),
    ]
    seconds, heights = drawn(traces, 6)
    assert abs(heights[seconds < 0.29].mean() + 6) < 0.1, "what is sound stays on its own row"
    enter(traces.channels, "6-7")
    until(lambda: len(traces.plot.overlays) == 2 and shaded(traces, 1))
    assert (shaded(traces, 0), shaded(traces, 1)[0][3:]) == ([], ((0, 1), [(0.3, "saturated")]))
