"""`analyze` takes every spelling of the shared grammar of events."""

import numpy as np
import pytest

import rigstream
from rigstream import Block, Channel, Event, StreamInfo
from rigstream_protocols.formats.native.writer import RecordingWriter
from rigstream_services.analysis.interactive import Previewer
from rigstream_services.analysis.presets import resolve
from sessions import simulate
from support.offline import site_of, warnings_of

PULSES = {20: 1, 40: 2, 60: 1, 80: 2}  # the second at which each begins, and its value


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    session, writer = (
        simulate(100, cues=2),
        RecordingWriter.create(tmp_path_factory.mktemp("r"), {}),
    )
    channels = Channel("NAc_470", "V", 1.0), Channel("NAc_405", "V", 1.0)
    info = StreamInfo("fiber", 50.0, channels, dtype="float32", run="a")
    writer.add_stream(info, 0)
    writer.add(Block(info, 0, np.c_[session.signal, session.control].astype("float32")))
    events = [("message", 50 * 50, None, "drug")]
    for at, value in PULSES.items():
        events += [("laser", 50 * at, "rising", value), ("laser", 50 * at + 50, "falling")]
    for number, event in enumerate(sorted(events, key=lambda each: each[1]), 1):
        writer.add(Event(info, *event, seq=number))
    writer.close()
    return writer.folder


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("laser", {"laser": [20, 40, 60, 80]}),
        ("Laser rising", {"Laser rising": [20, 40, 60, 80]}),
        ("laser falling", {"laser falling": [21, 41, 61, 81]}),
        ("laser:offset", {"laser:offset": [21, 41, 61, 81]}),
        ("laser=2 falling", {"laser=2 falling": [41, 81]}),
        ("laser2", {"laser2": [40, 80]}),
        ("late = laser after drug", {"late": [60, 80]}),
        ("laser after *", {"laser: no message": [20, 40], "laser: drug": [60, 80]}),
    ],
)
def test_each_spelling_chooses_its_events(recorded, text, wanted):
    events = site_of(recorded, event=text).events
    assert {name: each.times.round(6).tolist() for name, each in events.items()} == wanted
    choices = Previewer().preview([recorded], resolve({"event": text})).choices
    count = sum(map(len, wanted.values()))
    assert [each for each in choices if each.is_chosen] == [(text, count, True)]


def test_a_label_applies_to_any_spelling_and_counts_its_events_once(recorded):
    asked = ["laser:offset", "LASER falling", "off"]
    events = site_of(recorded, event=asked, label="laser falling=off").events
    assert {name: len(each.times) for name, each in events.items()} == {"off": 4}


def test_messages_that_are_missing_or_on_another_clock_are_not_passed_over(recorded, tmp_path):
    plain = simulate(100, cues=3).save(tmp_path / "plain")
    assert "there is no event 'message'" in warnings_of(plain, event="cue after drug")
    (table := tmp_path / "tone.csv").write_text("timestamps\n30000\n70000\n")
    with pytest.raises(rigstream.RigstreamError, match="not on one clock"):
        site_of(recorded, events=table, event_unit="ms", event="tone after drug")
