"""Every spelling of an event chooses the same events in `analyze`, `peth` and `trigger`."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rigstream
from rigstream import Block, Channel, Event, StreamInfo
from rigstream_services.peth.analysis import PethAnalysis
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.trials import DROP_REASONS
from rigstream_services.trigger.dry_run import dry_run
from rigstream_services.trigger.settings import TriggerSettings
from support.rig import PROJECT, TestRig
from support.rules import decided, fired

ONSETS = np.arange(10.0, 110.0, 10.0)
CODES = np.array([16, 8] * 5)
CHOSEN = {
    "PAB/": ONSETS,
    "pab_": ONSETS,
    "PAB/ rising": ONSETS,
    "PAB/ falling": ONSETS + 2,
    "PAB/:offset": ONSETS + 2,
    "PAB/=16": ONSETS[CODES == 16],
    "PAB/=16.0": ONSETS[CODES == 16],
    "PAB16": ONSETS[CODES == 16],
    "PAB/=8:offset": ONSETS[CODES == 8] + 2,
    "PAB/ after GO": ONSETS[3:7],
    "late = PAB/=16 falling after stop": ONSETS[8:9] + 2,
    "photometry/PAB/": ONSETS,
}
SOURCE = """
import numpy as np, rigstream

def source():
    channels = rigstream.Channel("signal", "V"), rigstream.Channel("control", "V")
    info = rigstream.StreamInfo("photometry", 50.0, channels, "float32", "photometry", ("PAB/",))
    yield info
    events = [("message", 35, None, "go"), ("message", 75, None, "stop")]
    for at, code in zip(range(10, 110, 10), [16, 8] * 5):
        events += [("PAB/", at, "rising", code), ("PAB/", at + 2, "falling", None)]
    for name, at, edge, value in sorted(events, key=lambda each: each[1]):
        yield rigstream.Event(info, name, at * 50, edge, value)
    yield rigstream.Block(info, 0, np.random.default_rng(0).normal(1, 0.01, (6000, 2)).astype("f4"))
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    with TestRig(tmp_path_factory.mktemp("rig")) as rig:
        (rig.folder / "own.py").write_text(SOURCE)
        recorder = rig.record()
        rig.acquire("python:own.py:source", "--wait-for", "record").finishes()
        return recorder.recording().path


@pytest.mark.parametrize("text", CHOSEN)
def test_each_command_chooses_the_same_events(path, text, tmp_path):
    label = "late" if text.startswith("late") else text
    found = rigstream.analyze(path, signal="signal", control="control", event=text, window=(-1, 1))
    (site,) = found.sites.values()
    assert_allclose(site.events[label].times, CHOSEN[text])

    for setting in ("event", "condition"):
        plot = rigstream.peth(path, window=(-1, 1), **{setting: text})["plots"][0]
        assert plot["event"] == label
        assert_allclose(plot["single_trial_times"], CHOSEN[text])

    dry_run(TriggerSettings(path=path, event=text, out=tmp_path / "out.csv"), lambda done: None)
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        assert_allclose([float(row["time"]) for row in csv.DictReader(file)], CHOSEN[text])


def test_a_value_that_a_recording_never_has_is_refused_with_those_that_it_has(path, tmp_path):
    with pytest.raises(rigstream.RigstreamError, match=r"never has the value 99.*16, 8"):
        rigstream.peth(path, event="PAB/=99")
    settings = TriggerSettings(path=path, event="PAB/=99", out=tmp_path / "out.csv")
    with pytest.raises(rigstream.RigstreamError, match="never has the value 99"):
        dry_run(settings, lambda done: None)


def test_after_a_star_splits_averages_and_the_offline_analysis_alike(path):
    parts = {"no message": ONSETS[:3], "go": ONSETS[3:7], "stop": ONSETS[7:]}
    settings = {"event": "PAB/ after *", "window": (-1, 1)}
    plots = {
        each["event"]: each for each in rigstream.peth(path, channel="signal", **settings)["plots"]
    }
    (site,) = rigstream.analyze(path, signal="signal", control="control", **settings).sites.values()
    assert [*plots] == [*site.events] == [f"PAB/: {message}" for message in parts]
    values = rigstream.read(path).streams["photometry"].values()[:, 0]
    for label, times in zip(plots, parts.values(), strict=True):
        assert_allclose(site.events[label].times, times)
        trials = [values[at - 50 : at + 51] for at in (times * 50).astype(int)]
        assert_allclose(plots[label]["mean"], np.mean(trials, axis=0))


def test_an_event_of_another_stream_is_never_taken_from_this_one(rig):
    recorder = rig.record()
    sources = "a=sim:photometry:seed=1", "b=sim:photometry:seed=2"
    rig.acquire(*sources, "--speed", 0, "--seconds", 60, "--wait-for", "record").finishes()
    recording = recorder.recording()
    assert rigstream.peth(recording, event="b/digital_1")["stream"] == "b"
    with pytest.raises(rigstream.RigstreamError, match="an event of 'b', not of 'a'"):
        rigstream.peth(recording, event="b/digital_1", stream="a")


def test_histograms_take_values_and_a_late_mark_of_the_whole_name():
    source = rigstream.simulator("sim:ephys:channels=4")
    settings = PethSettings(event=["cue=2", "odd=name"], publish_spikes=False)
    analysis = PethAnalysis(source.info, 0, settings)
    for number in range(1, 7):
        analysis.take(Event(source.info, "cue", number * 6000, value=number % 3))
    analysis.take(Event(source.info, "odd", 9000, value="name"))
    analysis.take(Block(source.info, 0, source.samples(0, 45_000)))
    assert [own["trials"] for own in analysis.result()["events"].values()] == [2, 1]
    for sample in (12_000, 15_000, 18_000):
        analysis.take(Event(source.info, "odd=name", sample))
    assert [own["trials"] for own in analysis.result()["events"].values()] == [2, 3]


def test_live_an_average_waits_for_a_message_that_arrives_just_after_its_event():
    info = StreamInfo("box", 100.0, (Channel("a", "V"),), "float32", lines=("cue",))
    data = np.random.default_rng(0).normal(size=(1000, 1)).astype("f4")
    analysis = PethAnalysis(info, 0, PethSettings(event="cue after go", window=(-1, 1)))
    analysis.take(Event(info, "cue", 300, "rising"))
    analysis.take(Block(info, 0, data[:310]))
    analysis.take(Event(info, "message", 299, value="go"))
    analysis.take(Block(info, 310, data[310:]))
    assert analysis.result()["trials"] == 1


def test_a_mark_named_as_a_line_does_not_open_its_gate():
    info = StreamInfo("box", 100.0, (Channel("a", "V"),), "float32", lines=("lever",))
    events = [("lever", 10), ("cue", 20), ("lever", 30, "rising"), ("cue", 40)]
    assert fired(decided(info, np.zeros((99, 1)), events, event="cue", while_high="lever")) == [40]


def test_the_manual_lists_exactly_the_reasons_for_dropping_a_trial():
    table = (PROJECT / "docs/events.md").read_text("utf-8").split("| Reason |")[1]
    cells = [line.split("|")[1] for line in table.splitlines() if line.startswith("| `")]
    assert {word.strip(" `") for cell in cells for word in cell.split(",")} == {*DROP_REASONS}
