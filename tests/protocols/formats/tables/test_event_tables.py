"""Tables of events, alone and beside a signal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rigstream
from rigstream_protocols.formats.tables import event_table
from support.photometry_files import write_csv, write_guppy

NAN = float("nan")
BONSAI = "cue,0,True,1.5,4100.1\ncue,0,False,2.0,4600.2\ncue,0,True,12.25,14850.0\n"


def read(folder, text):
    (folder / "cue.csv").write_bytes(text.encode())
    return rigstream.read(folder / "cue.csv")


@pytest.mark.parametrize(
    "text",
    [
        "Timestamp,Value\n1.5,True\n2.0,False\n12.25,True\n",
        "Timestamp,Value.Seconds,Value.Value\n1.47,1.5,True\n1.97,2,False\n12.22,12.25,True\n",
        "DigitalIOName,DigitalIOFlag,DigitalIOState,SystemTimestamp,ComputerTimestamp\n" + BONSAI,
        BONSAI,
        "Timestamp,Value,Remarks\n1.5,True,checked\n2.0,False,\n12.25,True,checked\n",
        "event,start,stop\n-,(ms),(ms)\ncue,1500,2000\ncue,12250,\n",
        "```\nevent,start,stop\ncue,1.5,2\ncue,12.25,\nTotal,13.75,14\n```\n",
        "1.5,True\n2.0,False\n12.25,True\n",
        "True 1.5 \r\nFalse 2.0 \r\nTrue 12.25 \r\n",
        "Time,ms,Behavior,Status\n1.5,1500,cue,START\n2,2000,cue,STOP\n12.25,12250,cue,POINT\n",
        "Event,Onset,Offset\ncue,1.5,2\ncue,12.25,Inf\n",
        "Offset,Onset,Event\n,12.25,cue\n2,1.5,cue\n",
        "cue,1.5,2\ncue,12.25,Inf\n",
        "onset\tduration\ttrial_type\n1.5\t0.5\tcue\n12.25\tn/a\tcue\n",
        "Scored on Monday\n\nevent;start (ms);stop (ms)\ncue;1500;2000\ncue;12250;\n",
    ],
)
def test_every_layout_with_ends(tmp_path, text):
    events = read(tmp_path, text).events
    assert list(events) == ["cue"]
    assert_allclose([events["cue"].onsets, events["cue"].offsets], [[1.5, 12.25], [2, NAN]])


@pytest.mark.parametrize(
    "text",
    [
        "timestamps\n1.5\n12.25\n",
        "1.5\n12.25",
        "1.5,cue\n12.25,cue\n",
        "cue,1.5\ncue,12.25\n",
        "cue;1,5\ncue;12,25\n",
        "label,time\ncue,1.5\ncue,12.25\n",
        ",timestamps\n0,1.5\n1,12.25\n",
        "trial,time\n1,1.5\n2,12.25\n",
        "onset,force,side\n1.5,3,left\n12.25,4,right\n",
    ],
)
def test_every_layout_of_moments(tmp_path, text):
    events = read(tmp_path, text).events
    assert {name: each.onsets.tolist() for name, each in events.items()} == {"cue": [1.5, 12.25]}


@pytest.mark.parametrize("kind", ["codes", "ends"])
def test_a_long_headerless_log_is_not_taken_for_a_signal(tmp_path, kind):
    times = 10.5 + 30 * np.arange(40)
    second = np.resize([1, 3], 40) if kind == "codes" else times + 2
    path = write_csv(tmp_path / "cue.csv", {"a": times, "b": second}, titled=False, separator=" ")
    events = rigstream.read(path).events["cue"]
    assert_allclose(events.onsets, times)
    assert_allclose(events.values if kind == "codes" else events.offsets, second)


def test_a_fast_steady_log_of_true_and_false_is_not_taken_for_a_signal(tmp_path):
    columns = {"Timestamp": np.arange(800) / 60, "Value": [True, False] * 400}
    assert len(rigstream.read(write_csv(tmp_path / "cam.csv", columns)).events["cam"]) == 400


def test_names_that_look_alike_are_one_and_those_nearly_alike_are_pointed_out(tmp_path):
    recording = read(tmp_path, "event,time\ncaf\xe9,1\ncafe\u0301,2\ncue,3\nCue,4\na,5\nA,6\n")
    assert recording.events["caf\xe9"].onsets.tolist() == [1, 2]
    assert recording.warnings == ["the events 'cue' and 'Cue' are counted apart; are they one?"]


def test_no_pulse_gets_anothers_end(tmp_path):
    events = read(tmp_path, "onset,offset\n7,8\n5,7\n1,4\n2,3\n").events["cue"]
    assert_allclose([events.onsets, events.offsets], [[1, 2, 5, 7], [NAN, 3, 7, 8]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("event,time\ncue,1.5\ncue,soon\n", "line 3: 'soon' is not a number of seconds"),
        ("event,time,end\ncue,2,1\n", "line 2: .* no end before its time"),
        ("event,time\n,2\n", "line 2: it needs a time and a name"),
        ("what,when\ncue,soon\n", "begins 'what,when'.* a column 'time'"),
        ("1200,1\n3400,2\n", "decimal comma.* title"),
        ("time,green,violet\n", "no rows below its title"),
        ("", "is empty"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(rigstream.FormatError, match=message):
        read(tmp_path, text)


def test_a_table_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(event_table, "MOST_BYTES", 100)
    with pytest.raises(rigstream.FormatError, match="over 100 bytes"):
        read(tmp_path, "time\n" + "1.5\n" * 30)


@pytest.mark.parametrize(
    ("start", "factor", "shift", "remedy"),
    [
        (0, 1000, 0, "fit as ms: analyze with --event-unit ms"),
        (0, 1 / 60, 0, "fit as minutes: analyze with --event-unit min"),
        (9000, 1, 0, "from the first sample: analyze with --event-clock start"),
        (9000, 1000, 0, "--event-unit ms --event-clock start"),
        (0, 1, 1.7e9, "another clock; align them by sync pulses"),
    ],
)
def test_events_that_miss_the_signal_are_kept_and_explained(tmp_path, start, factor, shift, remedy):
    write_guppy(tmp_path / "sig.csv", start + np.arange(601) / 2, np.arange(601.0), 2)
    times = np.array([30, 90, 150, 210, 270]) * factor + shift
    write_csv(tmp_path / "cue.csv", {"timestamps": times})
    recording = rigstream.read(tmp_path)
    (warning,) = recording.warnings
    assert f"{times[0]:.10g} to {times[-1]:.10g} s, and the signal from {start} to" in warning
    assert remedy in warning
    assert_allclose(recording.events["cue"].onsets, times)


def test_two_tables_with_one_name_are_not_mixed(tmp_path):
    write_guppy(tmp_path / "sig.csv", np.arange(100) / 2, np.arange(100.0), 2)
    for name, time in (("ann", 10.0), ("bob", 10.5)):
        write_csv(tmp_path / f"{name}.csv", {"event": ["rear"], "time": [time]})
    events = rigstream.read(tmp_path).events
    assert {n: e.onsets.tolist() for n, e in events.items()} == {"rear": [10], "bob_rear": [10.5]}
