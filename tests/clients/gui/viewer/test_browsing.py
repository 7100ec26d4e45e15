"""`rigstream view PATH`"""

import json
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.files import OpenEphysFolder
from support.rig import refusal, run
from support.screen import choose, click, drawn, enter, panel, shown_events, until


def test_a_recording_opens_with_its_histograms_and_any_trial(rig, view):
    recorder = rig.record()
    rig.start("peth", "--event", "ttl_1", "--threshold", 40, "--out", "live.json")
    rig.acquire("sim:ephys:channels=8", "--speed", 0, "--seconds", 4, "--wait-for", "record,peth")
    recording = recorder.recording()
    window = view(path=recording.path)
    traces, grid = panel(window, "Traces: ephys"), panel(window, "Histograms: peth")
    until(lambda: grid.cells)
    live = json.loads((rig.folder / "live.json").read_text())
    assert_allclose(grid.cells[0].curves[0].getData()[1], live["plots"][0]["mean"])

    enter(traces.channels, 3)
    traces.de_mean.trigger()
    choose(traces.span, "10 ms")
    enter(traces.go_to, 2.5)
    until(
        lambda: (
            traces.picture
            and traces.picture.span == (2.495, 2.505)
            and not traces.picture.is_reduced
        )
    )
    assert_allclose(
        drawn(traces, 0)[1], recording.streams["ephys"].values(74_850, 75_150)[:, 2], 1e-6
    )
    assert shown_events(traces, "ttl_1") == [pytest.approx((2.5, 2.502))]

    channel = live["plots"][0]["evidence"]["channel"]
    spikes = window.docks.open_spikes("peth", channel)
    until(lambda: spikes.trial)
    enter(spikes.number, 31)
    until(lambda: "ttl_1 at 2.500 s" in spikes.title.toPlainText())
    window.refresh()
    stored = recording.streams["ephys"].spikes["peth"]
    own = (stored.channels == channel) & (abs(stored.times - 2.515) < 0.035)
    lags, values = spikes.trace.getData()
    at = np.searchsorted(lags, (stored.times[own] - 2.5) * 1000 - 1e-6)
    assert own.any()
    assert_allclose(values[at], stored.amplitudes[own], atol=0.01)
    assert len(spikes.evoked.getData()[1]) > 400
    assert not spikes.line.movable


def test_a_real_file_is_analysed_on_the_spot_as_the_command_does(rig, view, reference):
    path = next((reference / "board/data").rglob("m53*.ppd"))
    window = view(path=path)
    analysis = panel(window, "Analysis")
    until(lambda: analysis.form.value("event") == "digital_1")
    choose(analysis.settings.section, "dF/F")
    enter(analysis.form.editors["signal"], "analog_1", key=None)
    enter(analysis.form.editors["control"], "analog_2", key=None)
    click(analysis.apply)
    averages, dff = panel(window, "Averages: analysis"), panel(window, "Traces: analysis_dff")
    flags = "--event", "digital_1", "--signal", "analog_1", "--control", "analog_2"
    assert run("peth", path, *flags, "--out", rig.folder / "file.json").returncode == 0
    result = json.loads((rig.folder / "file.json").read_text())
    (wanted,) = (plot for plot in result["plots"] if plot["name"] == "analog_1_dff")
    until(lambda: averages.cells)
    assert_array_equal(averages.cells[0].averages[0].mean.getData()[1], wanted["mean"])
    until(lambda: "warm up" in dff.notice.text())
    choose(dff.span, dff.span.itemText(dff.span.count() - 1))
    count = result["dff"]["signals"]["analog_1"]["transients"]
    until(lambda: len(shown_events(dff, "analog_1_transient")) == count)
    enter(analysis.form.editors["window"], "-1 2")
    until(lambda: averages.result["lags"][-1] == 2)
    assert not analysis.form.edits and analysis.form.value("signal") == "analog_1"


def test_only_what_is_on_the_screen_is_read(rig, view):
    folder, rows = OpenEphysFolder(rig.folder), 3_000_000
    data = folder.add_stream("probe", np.zeros((1, 384)), np.arange(rows)) / "continuous.dat"
    with data.open("r+b") as file:  # 2.3 GB, of which the disk holds next to nothing
        file.seek(2 * (384 * 2_400_000 + 99))
        file.write(np.int16(-1000).tobytes())
        file.truncate(2 * 384 * rows)
    tracemalloc.start()
    try:
        traces = panel(view(path=folder.path), "Traces: probe")
        until(lambda: traces.picture)
        enter(traces.go_to, "1:20")
        until(lambda: traces.picture.span == (79.5, 80.5))
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()
    assert traces.picture.low[:, 99].min() == pytest.approx(-195)
    data.write_bytes(b"")
    enter(traces.go_to, 20)
    until(lambda: "shorter" in traces.notice.text())


def test_what_cannot_be_shown_gets_one_line(tmp_path):
    (tmp_path / "events.csv").write_text("time,name\n1.5,lever\n")
    assert "nothing.ppd" in refusal("view", tmp_path / "nothing.ppd")
    assert "no samples" in refusal("view", tmp_path / "events.csv")
