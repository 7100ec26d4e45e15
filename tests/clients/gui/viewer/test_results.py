"""Histograms, averages and spike windows, beside what `peth` published."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PyQt5.QtCore import Qt

import rigstream
from rigstream_services.processing.spikes.detector import SpikeDetector
from support.screen import choose, click, dock, enter, mouse, panel, pick, point, press, until


def heights(cell):
    return [curve.getData()[1] for curve in cell.curves]


def published(rig, name="peth"):
    return next((each.data for each in rig.client.results() if each.name == name), {})


def one_train(rig, channels, *settings):
    """The second stream keeps the rig going after the first has given its only train."""
    recorder = rig.record()
    source = f"sim:ephys:channels={channels}"
    rig.acquire(source, "--speed", 0, "--seconds", 3.3, "--wait-for", "record").finishes()
    rig.start("peth", "--event", "ttl_1", "--window", -0.005, 0.02, *settings)
    rig.acquire(recorder.recording().path, "sim:photometry", "--wait-for", "peth")
    until(lambda: rig.status()["streams"][0]["state"] == "ended")
    # The evidence needs 4 ms more of the last trial than the counts do, so it is complete later.
    until(lambda: {plot["evidence"]["trials"] for plot in published(rig).get("plots", ())} == {40})


def test_a_latecomer_shows_the_histograms_in_each_view_with_their_evidence(rig, view):
    one_train(rig, 16, "--condition", "off = ttl_1 falling")
    window = view((1900, 1000))
    grid = panel(window, "Histograms: peth of ephys")
    until(lambda: grid.result and grid.result["events"]["off"]["trials"] == 40)
    result = grid.result
    plots, off = result["plots"][:4], result["plots"][4:]
    assert "40 trials of ttl_1; tagged: Tetrode 1" in grid.summary.text()
    assert "off, n = 40" in grid.legend.html
    for cell, first, second in zip(grid.cells, plots, off, strict=True):
        assert_array_equal(heights(cell), [first["mean"], second["mean"]])
        assert_allclose(cell.curves[0].getData()[0], np.arange(-5, 21), atol=1e-9)

    choose(grid.condition, "ttl_1")
    choose(grid.view, "Stacked")
    click(grid.rasters)
    window.refresh()
    for cell, plot in zip(grid.cells, plots, strict=True):
        assert plot["verdict"] in cell.title.toPlainText()
        assert_allclose(np.diff(heights(cell), axis=0, prepend=0), plot["channel_means"], atol=1e-3)
        assert_allclose(heights(cell)[-1], plot["mean"], 1e-5)
        x, y = cell.ticks[0].getData()
        assert_allclose(x[::2], plot["raster"]["lags"] * 1000)
        assert_allclose((y[::2] + y[1::2]) / 2, plot["raster"]["trials"] + 1, atol=0.5)
    choose(grid.view, "Channels")
    pick(grid.menu, "The same rate axis")
    window.refresh()
    assert_array_equal(heights(grid.cells[1]), plots[1]["channel_means"])
    assert grid.cells[1].plot.viewRange()[1][1] < grid.cells[0].plot.viewRange()[1][1] / 2

    mouse(grid.canvas, point(grid.canvas, grid.cells[0].plot, 10, 10))
    evidence = plots[0]["evidence"]
    assert grid.evidence.isVisible()
    assert f"{evidence['latency'] * 1000:.2f} ms" in grid.evidence.table.text()
    assert_array_equal(grid.evidence.plot.items[1].getData()[1], evidence["evoked_waveform"])
    click(grid.evidence.spikes)
    assert panel(window, "Spikes: peth").channel.value() == evidence["channel"]
    mouse(grid.canvas, point(grid.canvas, grid.cells[3].plot, 10, 10))
    assert plots[3]["evidence"]["artifact"]["reason"] in grid.evidence.table.text().replace(
        "&#x27;", "'"
    )


def test_a_large_probe_opens_with_a_heat_map_and_its_best_groups_first(rig, view):
    one_train(rig, 40, "--group", 2)
    window = view()
    grid = panel(window, "Histograms: peth of ephys")
    until(lambda: grid.result and grid.result["trials"] == 40 and grid.heat)
    window.refresh()
    plots = {plot["name"]: plot for plot in grid.result["plots"]}
    assert_array_equal(grid.heat.values.T, np.vstack([p["channel_means"] for p in plots.values()]))
    names = []
    for page in range(grid.page.count()):
        choose(grid.page, grid.page.itemText(page))
        window.refresh()
        names += [cell.name for cell in grid.cells]
        assert_array_equal(heights(grid.cells[0])[0], plots[grid.cells[0].name]["mean"])
    assert sorted(names) == sorted(plots)
    tagged = [name for name, plot in plots.items() if plot["verdict"] == "tagged"]
    shares = [plots[name]["evidence"]["reliability"] for name in names[: len(tagged)]]
    assert set(names[: len(tagged)]) == set(tagged) != set()
    assert shares == sorted(shares, reverse=True)
    mouse(grid.canvas, point(grid.canvas, grid.heat.plot, 10, 27))
    assert grid.evidence.name == "Stereotrode 14"


def test_averages_of_two_events_with_their_trials(rig, view):
    window, source = view(), rigstream.simulator("sim:photometry")
    rig.start("peth", "--event", "digital_1", "--event", "digital_2", "--window", -0.5, 1)
    rig.acquire("sim:photometry", "--seconds", 20, "--speed", 10, "--wait-for", "view,peth")
    averages = panel(window, "Averages: peth")
    until(lambda: "has ended" in window.banner.text())
    for box in (averages.recent, averages.latest, averages.trials):
        click(box)
    window.refresh()
    onsets = source.rewards(65, 2600 - 130)
    trials = np.array([source.samples(at - 65, at + 131)[:, 0] for at in onsets]) * 0.00010122
    cell, recent = averages.cells[0], trials[0]
    for trial in trials[1:]:
        recent = recent + (trial - recent) * (1 - np.exp(-1 / 5))
    reward, sync = cell.averages
    assert_allclose(reward.mean.getData(), [np.arange(-65, 131) / 130, trials.mean(axis=0)])
    assert_allclose(reward.recent.getData()[1], recent)
    assert_allclose(reward.latest.getData()[1], trials[-1], 1e-6)
    band = np.array([each.y() for each in reward.band.path().toSubpathPolygons()[0]])
    assert_allclose((band[::-1] - band)[:196] / 2, trials.std(axis=0, ddof=1) / len(trials) ** 0.5)
    assert_allclose(cell.heat.values.T, trials, 1e-6)
    assert_array_equal(sync.mean.getData()[1], averages.result["plots"][2]["mean"])
    assert f"n = {len(trials)}, " in cell.title.toPlainText()


def test_a_spike_window_shows_the_trial_and_dragging_its_line_sets_the_threshold(rig, view):
    window, name = view((1366, 900)), "sim:ephys:channels=8"
    settings = "--condition", "off = ttl_1 falling", "--threshold", 40, "--thresholds", "8=70"
    rig.start("peth", "--event", "ttl_1", "--reference", "median", *settings)
    rig.acquire(name, "--wait-for", "view,peth")
    grid, source = panel(window, "Histograms: peth"), rigstream.simulator(name)
    channel = until(lambda: grid.result and grid.result["plots"][0]["evidence"]["channel"])
    for _ in range(2):
        press(
            window,
            Qt.Key.Key_N,
            Qt.KeyboardModifier.ControlModifier | Qt.KeyboardModifier.ShiftModifier,
        )
    spikes, other = (each.panel for each in window.docks.of("spikes"))
    enter(spikes.channel, channel)
    enter(other.channel, 8)
    until(lambda: spikes.trial and other.line.value() == -70 and spikes.line.value() == -40)
    until(lambda: len(spikes.evoked.getData()[1]) >= 400 and len(spikes.spontaneous.getData()[1]))
    click(spikes.hold)
    until(lambda: not spikes._busy)
    window.refresh()
    start, truth = spikes.trial.sample - 6000, np.empty((7500, 8), np.float32)
    detector = SpikeDetector(30_000, source.info.scales, reference="median")
    detector.process(0, source.samples(start, start + 7500), truth)
    assert (spikes.trial.sample - 30_000) % 1500 == 0
    assert_allclose(
        spikes.trace.getData(), [np.arange(-600, 1500) / 30, truth[5400:, channel - 1]], atol=0.01
    )
    evoked = spikes.evoked.getData()[1].reshape(-1, 40).mean(axis=0)
    assert np.corrcoef(evoked, spikes.means[1].getData()[1])[0, 1] > 0.98

    path = [
        point(spikes.canvas, spikes.trial_plot, 20 + step, level)
        for step, level in enumerate((-40, -50, -60, -60))
    ]
    mouse(spikes.canvas, *path)
    until(lambda: published(rig, "settings")["changed"])
    levels = dict(
        each.split("=") for each in rig.client.command("peth", "get")["thresholds"].split(", ")
    )
    assert (float(levels[str(channel)]), levels["8"]) == (pytest.approx(60, abs=4), "70")
    until(lambda: "archived as 'before a change of thresholds'" in window.message.text())
    enter(other.threshold, "-55")
    until(lambda: "8=55" in rig.client.command("peth", "get")["thresholds"])
    click(spikes.usual)
    until(lambda: spikes.line.value() == -40)
    assert rig.client.command("peth", "get")["thresholds"] == "8=55"
    choose(other.trigger, "ttl_1 falling")
    until(lambda: "ttl_1 falling at" in other.title.toPlainText())
    assert (other.trial.sample - 30_000) % 1500 == 60
    dock(window, "Spikes: peth").close()
    until(lambda: [each.panel for each in window.docks.of("spikes")] == [other])
