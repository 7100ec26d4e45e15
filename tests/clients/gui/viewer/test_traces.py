"""The traces of a real rig."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PyQt5.QtCore import Qt
from scipy import signal

import rigstream
from rigstream_services.processing.spikes.detector import SpikeDetector
from support.screen import choose, click, drawn, enter, panel, pick, press, shown_events, until

# A quiet probe with one spike of one sample, a clipping and a gap.
PROBE = """
import pathlib, time
import numpy as np
from rigstream import Block, Channel, Event, StreamInfo

def source():
    info = StreamInfo("probe", 30_000.0, tuple(Channel(f"c{n}", "uV") for n in range(1, 1001)))
    yield info
    while not pathlib.Path("go").exists():
        yield time.sleep(0.02)
    data = np.zeros((6000, 1000), np.int16)
    data[4001, 776] = -300
    yield Event(info, "c1_clipping", 600, "rising")
    yield Event(info, "c1_clipping", 900, "falling")
    yield Block(info, 0, data[:1500])
    yield Block(info, 3000, data[3000:])
"""


def ended(window):
    until(lambda: "has ended" in window.banner.text())
    window.refresh()


def test_photometry_is_drawn_as_it_was_acquired_and_as_chosen(rig, view):
    window = view()
    until(lambda: "Waiting" in window.banner.text())
    rig.acquire("sim:photometry", "--seconds", 9, "--speed", 4, "--wait-for", "view")
    traces, source = panel(window, "Traces: photometry"), rigstream.simulator("sim:photometry")
    ended(window)
    truth = source.samples(0, 1170) * source.info.scales
    choose(traces.span, "2 s")
    window.refresh()
    for column in range(2):
        seconds, volts = drawn(traces, column)
        assert_allclose(seconds * 130, np.arange(910, 1170))
        assert_allclose(volts, truth[910:, column], 1e-6)
        assert traces.plot.plots[column].getAxis("left").labelText == "V"
    assert traces.plot.plots[0].viewRange()[1] == pytest.approx(
        [truth[910:, 0].min(), truth[910:, 0].max()], abs=0.01
    )

    press(window, Qt.Key.Key_Minus)
    press(window, Qt.Key.Key_Minus)
    window.refresh()
    assert traces.picture.span == (0, 10)
    assert_allclose(
        [start * 130 for start, _ in shown_events(traces, "digital_1")], source.rewards(0, 1170)
    )
    pick(traces.events, "digital_1")
    window.refresh()
    assert shown_events(traces, "digital_2") and not shown_events(traces, "digital_1")

    choose(traces.span, "2 s")
    enter(traces.channels, "analog_3")
    assert "has no channel 'analog_3'" in traces.channels.refusal_reason
    enter(traces.channels, "analog_2")
    press(window, Qt.Key.Key_D)
    window.refresh()
    assert len(traces.plot.curves) == 1
    assert_allclose(drawn(traces, 0)[1], truth[910:, 1] - truth[910:, 1].mean(), atol=1e-6)
    press(window, Qt.Key.Key_F)
    window.refresh()
    assert traces.plot.plots[0].viewRange()[1] == pytest.approx([0, 3.317], abs=0.001)
    enter(traces.scale, "0,1 2.5")
    window.refresh()
    assert traces.plot.plots[0].viewRange()[1] == [0.1, 2.5]
    enter(traces.scale, "big")
    assert traces.scale.refusal_reason

    raw = truth[:, 1]
    smooth = signal.lfilter(*signal.butter(2, 10, fs=130), raw - raw[0]) + raw[0]
    choose(traces.signal, "Low-pass 10 Hz")
    until(lambda: np.allclose(drawn(traces, 0)[1], smooth[910:], rtol=0, atol=1e-6))


def test_marks_stimuli_and_transients_are_drawn_and_pause_holds_still(rig, view):
    window = view()
    rig.start("peth", "--signal", "analog_1", "--warm-up", 2)
    rig.start("trigger", "--manual", "--arm", "--max-age", 5)
    rig.acquire("sim:photometry", "--speed", 4, "--wait-for", "view,peth,trigger")
    traces, dff = panel(window, "Traces: photometry"), panel(window, "Traces: peth_dff")
    for each in (traces, dff):
        choose(each.span, "10 min")
    until(lambda: rig.seconds() > 2 and not rig.health("trigger")["warning"])
    (mark,) = rig.client.mark("<b>lever", "left", wait=True)
    fired = rig.client.command("trigger", "fire")["sample"]
    until(lambda: shown_events(dff, "trigger") and shown_events(traces, "trigger"))
    for each in (traces, dff):
        assert shown_events(each, "<b>lever") == [pytest.approx((mark["time"],) * 2)]
        assert shown_events(each, "trigger")[0][0] == pytest.approx(fired / 130)
        shapes = {shape.name: shape for shape in each.plot.overlays[0].events}
        assert shapes["trigger"].kind == "stimulus"
        assert shapes["<b>lever"].texts[0][1] == "<b>lever: left"
    until(lambda: shown_events(traces, "analog_1_transient"))
    assert "analog_1_transient" not in {shape.name for shape in traces.plot.overlays[1].events}

    choose(traces.span, "2 s")
    click(traces.pause)
    window.refresh()
    held, before = traces.picture.span, drawn(traces, 0)[1]
    until(lambda: rig.seconds() > held[1] + 3)
    window.refresh()
    assert "PAUSED" in traces.notice.text()
    assert traces.picture.span == held
    assert_allclose(drawn(traces, 0)[1], before)
    traces.scroller.triggerAction(traces.scroller.SliderAction.SliderToMinimum)
    until(lambda: traces.picture.span == (0, 2))
    press(window, Qt.Key.Key_P)
    until(lambda: traces.picture.span[0] > held[1])


def test_one_sample_of_a_thousand_channels_reaches_the_screen(rig, view):
    (rig.folder / "probe.py").write_text(PROBE)
    window = view()
    rig.acquire("python:probe.py", "--wait-for", "view")
    until(lambda: window.context.receiver.status["daemon"])
    (rig.folder / "go").touch()
    traces = panel(window, "Traces: probe")
    until(lambda: "probe has 1 gap, of 1500 samples" in window.banner.text())
    until(lambda: traces.picture and np.nanmin(traces.picture.low, initial=0) == -300)
    assert traces.image.isChecked()
    assert shown_events(traces, "gap") == [pytest.approx((0.05, 0.1))]
    assert shown_events(traces, "c1_clipping") == [pytest.approx((0.02, 0.03))]
    enter(traces.scale, 250)
    for width in (1366, 1251, 1100):
        window.resize(width, 600)
        frames = window.frames
        until(lambda frames=frames: window.frames > frames + 2)
        image = traces.plot.view.grab().toImage()
        pixels = np.frombuffer(image.bits().asstring(image.sizeInBytes()), np.uint8)
        blue, green, red, _ = pixels.reshape(image.height(), -1, 4).transpose(2, 0, 1)
        area = traces.plot.plots[0].getViewBox().sceneBoundingRect()
        y, x = np.nonzero(((red > 245) & (green > 220) & (blue < 50))[:, : int(area.right())])
        assert 1 <= len(x) <= 6
        assert_allclose(x, area.left() + area.width() * 4001 / 30_000, atol=3)
        assert_allclose(y, area.top() + area.height() * 0.7765, atol=3)

    enter(traces.channels, "770-780")
    window.refresh()
    seconds, heights = drawn(traces, 7)
    assert heights.min() == pytest.approx(-7 - 300 / 250, abs=0.01)
    assert seconds[heights.argmin()] == pytest.approx(4001 / 30_000, abs=0.003)
    assert not ((seconds > 0.052) & (seconds < 0.098)).any()


def test_the_spike_band_is_what_peth_searches(rig, view):
    window, name = view((1900, 700)), "sim:ephys:channels=8"
    rig.start("peth", "--event", "ttl_1", "--band", 300, 3000, "--disabled", 2)
    rig.acquire(name, "--seconds", 1.5, "--wait-for", "view,peth")
    traces, source = panel(window, "Traces: ephys"), rigstream.simulator(name)
    ended(window)
    choose(traces.signal, "Spike band")
    choose(traces.span, "10 ms")
    scales, truth = source.info.scales * (np.arange(8) != 1), np.empty((45_000, 8), np.float32)
    SpikeDetector(30_000, scales, (300, 3000), "none").process(0, source.samples(0, 45_000), truth)
    truth[:, 1] = np.nan
    until(lambda: traces.picture.span == (1.49, 1.5) and np.isnan(traces.picture.low[:, 1]).all())
    assert_allclose(traces.picture.low, truth[-300:], atol=0.01)
    click(traces.pause)
    choose(traces.span, "20 ms")
    until(lambda: traces.picture.span == (1.48, 1.5) and len(traces.picture.low) == 600)
    assert_allclose(traces.picture.low, truth[-600:], atol=0.01)
    choose(traces.span, "10 ms")
    until(lambda: traces.picture.span == (1.49, 1.5))
    spacing = traces.plot.spacing
    assert_allclose(
        (drawn(traces, 2)[1] + 2) * spacing, truth[-300:, 2] - truth[-300:, 2].mean(), atol=0.01
    )
