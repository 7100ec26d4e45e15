"""The viewer's frame time beside plain pyqtgraph, and its frames and memory on a live rig."""

import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from PyQt5.QtCore import QEventLoop, QTimer
from PyQt5.QtWidgets import QApplication
from pyqtgraph.util.garbage_collector import GarbageCollector

import rigstream
from rigstream.gui.common.plot_parts import pg
from rigstream.gui.viewer.app import Viewer
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.data.base import ViewerData
from rigstream.gui.viewer.data.lanes import Lanes
from rigstream.gui.viewer.data.live_traces import LiveTraces
from rigstream.gui.viewer.panels.traces import TracePanel
from rigstream.gui.viewer.preferences import Preferences
from rigstream.gui.viewer.settings import ViewSettings
from screenshots import running
from speed.table import Ratio, Row, duration, interleaved

RATE, SIZE, STEP = 30_000, (1920, 1000), 1000  # a frame brings 1/30 s
REPEATS, LIVE_SECONDS = 3, 20


def ours(info, data, folder):
    shown, traces = ViewerData(), LiveTraces.of(info, 0, Lanes(0))
    shown.traces = {info.name: traces}
    panel = TracePanel(WindowContext(shown, Preferences(folder / "viewer.ini")), info.name)

    def frame(stop):
        start = traces.extent[1]
        traces.add(rigstream.Block(info, start, data[start:stop]))
        traces.flush()
        panel._stop = stop  # as on a live rig, which this panel does not have
        panel.refresh()

    return panel, frame


def curves(data, peaks):
    widget = pg.PlotWidget()
    offsets = 1000.0 * np.arange(data.shape[1])
    lines = [widget.plot(pen="w", skipFiniteCheck=True) for _ in offsets]
    widget.setRange(xRange=(0, RATE), yRange=(-1000, offsets[-1] + 1000), padding=0)
    if peaks:
        widget.setDownsampling(ds=RATE // SIZE[0], auto=False, mode="peak")
    rows = np.ascontiguousarray((data + offsets).T)

    def frame(stop):
        for line, row in zip(lines, rows, strict=True):
            line.setData(row[stop - RATE : stop])

    return widget, frame


def frame_time(widget, frame, count):
    widget.resize(*SIZE)
    widget.show()
    times = []
    for number in range(count + 3):
        began = time.perf_counter()
        frame(RATE + number * STEP)
        for _ in range(3):  # the scene, then the view, then the screen
            QApplication.processEvents()
        times.append(time.perf_counter() - began)
    widget.close()
    return statistics.median(times[3:])


def measure(make, count):
    return frame_time(*make(), count)


def compare(channels, folder):
    source = rigstream.simulator(f"sim:ephys:channels={channels}")
    data = source.samples(0, 3 * RATE)
    ways = {
        "ours": partial(measure, partial(ours, source.info, data, folder), 50),
        "a pyqtgraph curve each": partial(measure, partial(curves, data, False), 5),
        "the same with peak downsampling": partial(measure, partial(curves, data, True), 5),
    }
    runs = interleaved(ways, REPEATS)
    own = runs.pop("ours")
    for name, peer in runs.items():
        ratio, told = Ratio(peer, own), (f"{duration(own)} a frame", f"{name}: {duration(peer)}")
        verdict = ratio.at_least(5) if channels == 384 else [str(ratio)]
        yield Row(f"{channels} channels", *told, *verdict)


def run_for(seconds):
    QTimer.singleShot(round(seconds * 1000), (loop := QEventLoop()).quit)
    loop.exec()


def live(folder):
    """The whole window, beside the daemon and `peth`."""
    with running("probe", folder, recorded=False) as address:
        viewer = Viewer(ViewSettings(rig=address, preferences=folder / "viewer.ini"))
        window = viewer.open_first()
        window.resize(*SIZE)
        run_for(15)
        frames, used, began = window.frames, time.process_time(), time.monotonic()
        run_for(LIVE_SECONDS)
        took = time.monotonic() - began
        skips = sum(len(traces.gaps) for traces in window.context.data.traces.values())
        told = (
            f"{(window.frames - frames) / took:.0f} frames/s, "
            f"{(time.process_time() - used) / took:.0%} of a core, {skips} skips"
        )
        viewer.close()
    return Row("384 channels, live", told)


def rows():
    _app, _collector = QApplication([]), GarbageCollector(interval=0.5)
    with tempfile.TemporaryDirectory() as folder:
        for channels in (384, 32):
            yield from compare(channels, Path(folder))
        yield live(Path(folder))
