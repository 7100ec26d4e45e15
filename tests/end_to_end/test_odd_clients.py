"""Nothing that one client publishes or marks harms `peth`, a bridge, `status` or an export."""

import csv
import json

import numpy as np
import pytest

import rigstream
from ports import free_address
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.tables.event_table import write_events
from rigstream_protocols.wire.values import Event
from support.odd_client import PLAIN, mark_oddly, publish_odd_results
from support.rig import TestRig, run, wait_until


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    with TestRig(tmp_path_factory.mktemp("odd")) as rig:
        port = free_address(8).port
        ports = "--zmq-interface", port, "--opeth", port + 2, "--event-broadcaster", port + 4
        peth = "peth", "--event", "ttl_1", "--name"
        rig.services = {
            "record": rig.record(),
            "bridge": rig.start("bridge", *ports, "--text", port + 5),
            "found": rig.start(*peth, "found", "--out", "found.json", "--messages", "message"),
            "given": rig.start(*peth, "given", "--spikes", "source", "--out", "given.json"),
            "mean": rig.start(
                "peth", "--event", "far", "--name", "mean", "--channel", 1, "--window", -0.01, 0.01
            ),
        }
        rig.acquire("sim:ephys:channels=4", "--wait-for", ",".join(rig.services))
        wait_until(lambda: rig.health("found").get("trials"))
        publish_odd_results(rig.client)
        rig.marked = mark_oddly(rig.client, "ephys")
        rig.client._link.health = dict.fromkeys(("summary", "warning", "recording"), PLAIN)
        rig.runs_for(1.5)
        rig.shown = run("status", "--once", "--rig", rig.address)
        rig.end()
        rig.recording = rig.services["record"].recording()
        yield rig


def test_the_services_go_on_and_name_what_they_skip(session):
    for service in session.services.values():
        assert "Warning" not in service.finishes().err
    assert "skipped the event 'spike'" in session.services["bridge"].err
    assert "'spike' events could not be used" in session.services["given"].out
    found = json.loads((session.folder / "found.json").read_text())
    assert found["trials"] > 2 and found["lost_events"] == 0
    assert len(session.recording.streams["ephys"].spikes["found"])
    assert session.shown.returncode == 0 and "found" in session.shown.stdout


def test_info_counts_every_mark(session):
    counts = json.loads(run("info", session.recording.path, "--json").stdout)["events"]
    assert {name: counts[name] for name in session.marked} == session.marked
    assert "Gaps: 0" in run("info", session.recording.path).stdout


@pytest.mark.parametrize("to", ["csv", "nwb", "openephys"])
def test_an_export_has_the_samples_and_a_mark_called_spike(session, to, tmp_path):
    done = run("export", session.recording.path, "--to", to, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    path = done.stdout.strip()
    if to == "openephys":
        (texts,) = map(np.load, tmp_path.rglob("MessageCenter/text.npy"))
        assert b"spike text" in texts.tolist()
    else:
        events = rigstream.read(path + "/ephys.events.csv" * (to == "csv")).events
        left_out = 2 * (to == "csv")  # at sample numbers that no table can hold
        assert len(events["spike"]) == session.marked["spike"] - left_out
        assert ("impossible: far, spike" in done.stderr) == (to == "csv")
    if to != "csv":
        assert len(next(iter(rigstream.read(path).streams.values()))) == len(
            session.recording.streams["ephys"]
        )


def test_a_mark_with_a_lines_name_does_not_take_the_end_of_its_pulse(tmp_path):
    info = rigstream.StreamInfo("a", 10, (rigstream.Channel("x"),))
    records = [
        Event(info, "ttl_1", 10, "rising"),
        Event(info, "ttl_1", 15, origin="script"),
        Event(info, "ttl_1", 20, "falling"),
    ]
    np.testing.assert_equal(Stream.of(info, [], records).events["ttl_1"].offsets, [2, np.nan])
    write_events(path := tmp_path / "e.csv", [(each, each.time) for each in records], "a")
    assert [row["end"] for row in csv.DictReader(path.read_text().splitlines())] == ["2.0", ""]
