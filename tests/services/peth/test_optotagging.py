"""`peth` on a running rig: commands, positions, and the spikes that it publishes."""

import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream_protocols.formats.native.verify import verify
from rigstream_services.processing.spikes.detector import SpikeDetector
from support.rig import run, wait_until

SOURCE = "sim:ephys:channels=16"


def latest(rig, service="peth"):
    found = (r.data for r in rig.client.results() if (r.service, r.name) == (service, "peth"))
    return next(found, {"trials": 0})


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_track_is_archived_exported_and_reproduced_from_the_recording(rig):
    files = "--out", "live.json", "--csv", "live.csv", "--figure", "live.svg"
    recorder, peth = rig.record(), rig.start("peth", "--event", "ttl_1", *files)
    other = rig.start("peth", "--name", "wide", "--event", "ttl_1", "--group", 8)
    daemon = rig.acquire(SOURCE, "--speed", 2, "--wait-for", "record,peth,wide")
    for label in ("1200 µm", "=1250/$x$"):
        wait_until(lambda: rig.health("peth").get("trials", 0) >= 40)
        answer = rig.client.command("peth", "next", label=label)
        assert "tagged: Tetrode 1; artifact: Tetrode 4" in answer["summary"]
    wait_until(lambda: rig.health("peth")["trials"] >= 40)
    rig.end()
    daemon.finishes()
    assert "tagged: Group 1" in other.finishes().out
    assert "1200 µm    " in peth.finishes().out
    recording, live = recorder.recording(), json.loads((rig.folder / "live.json").read_text())

    rows = table(rig.folder / "live.verdicts.csv")
    assert [row["position"] for row in rows[::4]] == ["1200 µm", "'=1250/$x$", "current"]
    assert [row["verdict"] for row in rows] == ["tagged", "none", "none", "artifact"] * 3
    counts = [int(r["count"]) for r in table(rig.folder / "live.csv") if r["channel"] == "all"]
    assert counts == [count for plot in live["plots"] for count in plot["counts"]]
    assert "=1250/$x$" in (rig.folder / "live.1250_x.svg").read_text("utf-8")
    kept = [each.data for each in recording.results if each.name == "position"]
    first = json.loads((rig.folder / "live.1200_µm.json").read_text("utf-8"))
    assert kept[0]["result"]["plots"][0]["counts"].tolist() == first["plots"][0]["counts"]

    again = run("peth", recording.path, "--event", "ttl_1", "--out", rig.folder / "file.json")
    assert again.returncode == 0, again.stderr
    assert json.loads((rig.folder / "file.json").read_text()) == live


def test_a_mark_begins_a_position_too_and_a_restart_does_not_pool_them(rig):
    settings = "--event", "ttl_1", "--past", 1000
    peth = rig.start("peth", *settings)
    rig.acquire(SOURCE, "--wait-for", "peth")
    wait_until(lambda: rig.seconds() > 3.2)
    rig.client.mark("peth_next", 1200)
    peth.says("1200  40 trials").interrupt().finishes()
    rig.start("peth", *settings).says("1200  40 trials of ttl_1; tagged: Tetrode 1")


def test_settings_change_while_it_runs_and_are_logged_saved_and_loaded(rig):
    own = "--subject", "m53", "--settings-folder", "subjects"
    recorder, peth = rig.record(), rig.start("peth", "--event", "ttl_1", *own)
    daemon = rig.acquire(SOURCE, "--speed", 2, "--wait-for", "record,peth")
    before = wait_until(lambda: (result := latest(rig))["trials"] >= 40 and result)

    def command(name, **arguments):
        return rig.client.command("peth", name, **arguments)

    typed = run("command", "peth", "set", "window=-0.01 0.02", "group=2", "--rig", rig.address)
    assert json.loads(typed.stdout) == {
        "changed": {"window": [-0.01, 0.02], "group": 2},
        "archived": None,
    }
    after = wait_until(lambda: len((result := latest(rig))["plots"]) == 8 and result)
    assert (after["trials"] >= before["trials"], len(after["lags"])) == (True, 30)
    (rig.folder / "mine.json").write_text("precious")
    for name, arguments, cause in [
        ("set", {"bins": 1}, "did you mean 'bin'"),
        ("set", {"stream": "x"}, "cannot change"),
        ("set", {"groups": "1-99"}, "no electrode channel 17"),
        ("set", {"event": ""}, "--event is required"),
        ("set", {"out": "mine.json"}, "exists already"),
        ("export", {"out": "mine.json"}, "exists already"),
        ("export", {"figure": "mine.json/a.png"}, "cannot write"),
        ("load", {"subject": "m54"}, "no saved settings"),
        ("load", {"file": "missing.ini"}, "cannot read"),
    ]:
        with pytest.raises(rigstream.Refused, match=cause):
            command(name, **arguments)
    command("export", figure="now.png")
    assert (rig.folder / "now.png").read_bytes().startswith(b"\x89PNG")

    command("save")
    assert command("set", threshold=45)["archived"] == "before a change of threshold"
    assert command("load")["changed"] == {"threshold": None}
    assert command("track")["track"][0]["trials"] >= 40
    rig.end()
    daemon.finishes()
    assert "changed threshold from the default to 45" in peth.finishes().err
    recording = recorder.recording()
    logged = [sorted(each.data["changed"]) for each in recording.results if each.name == "settings"]
    assert logged == [[], ["group", "window"], ["threshold"], ["threshold"]]

    done = run("peth", recording.path, *own, "--group", 4, "--out", "r.json", cwd=rig.folder)
    assert done.returncode == 0, done.stderr
    result = json.loads((rig.folder / "r.json").read_text())
    assert (len(result["plots"]), len(result["lags"])) == (4, 30)


def test_dff_is_switched_on_and_changed_by_command(rig):
    recorder, peth = rig.record(), rig.start("peth", "--event", "digital_1")
    daemon = rig.acquire("sim:photometry", "--speed", 10, "--wait-for", "record,peth")
    wait_until(lambda: rig.health("peth").get("trials"))
    for change in ({"signal": "analog_1", "warm_up": 2}, {"window": "-1 1"}, {"low_pass": 3}):
        rig.client.command("peth", "set", **change)
        rig.runs_for(10)
    rig.end()
    daemon.finishes()
    assert "not published" not in peth.finishes().err
    assert list(recorder.recording().streams) == ["photometry", "peth_dff", "peth_dff_2"]


def test_spikes_are_recorded_once_with_their_waveforms_though_peth_was_restarted(rig):
    settings = "--event", "ttl_1", "--threshold", 45, "--no-merge", "--past", 1000
    recorder, peth = rig.record(), rig.start("peth", *settings)
    daemon = rig.acquire(SOURCE, "--wait-for", "record,peth")
    wait_until(lambda: rig.health("peth").get("trials"))
    peth.interrupt().finishes()
    (batch,) = (each.data for each in rig.client.results() if each.name == "spikes")
    waveform = batch["waveforms"].shape[1]
    assert batch["spans"].max() < latest(rig)["span"][1] * 30_000 - waveform
    peth = rig.start("peth", *settings).says("attached")
    rig.runs_for(1)
    rig.end()
    daemon.finishes()
    peth.finishes()
    recording = recorder.recording()
    stream = recording.streams["ephys"]
    spikes, data = stream.spikes["peth"], rigstream.simulator(SOURCE).samples(0, len(stream))
    detector = SpikeDetector(30_000, stream.info.scales, reference="median", threshold=45)
    found = detector.process(0, data)
    wanted = found.joined([found, detector.reset()]).in_order()
    assert len(spikes) > 100
    assert_array_equal(spikes.times, wanted.samples / 30_000)
    assert_array_equal(spikes.channels, wanted.rows + 1)
    assert_array_equal(spikes.amplitudes, wanted.amplitudes)
    assert_allclose(spikes.waveforms()[:-8], wanted.waveforms[:-8], atol=0.1)
    assert spikes.spans.tolist() == [[0, len(stream) / 30_000]]
    assert verify(recording).damage == []
    assert "spikes" not in {each.name for each in recording.results}


def test_open_ephys_spikes_are_used_live_as_from_its_files(rig, reference):
    path = reference / "ephys/data/oe067_cortex/Record Node 105"
    settings = "--event", "ttl_61", "--spikes", "source", "--window", -0.1, 0.1
    peth = rig.start("peth", *settings, "--out", "live.json")
    rig.acquire(path, "--spikes", "--wait-for", "peth").finishes()
    peth.finishes()
    assert run("peth", path, *settings, "--out", rig.folder / "file.json").returncode == 0
    live, file = (json.loads((rig.folder / f"{n}.json").read_text()) for n in ("live", "file"))
    assert live["plots"] == file["plots"]
    stream = rigstream.read(path).streams["example_data"]
    assert [plot["name"] for plot in live["plots"]] == list(stream.spikes)
    onsets = stream.events["ttl_61"].samples
    for number, (plot, spikes) in enumerate(
        zip(live["plots"], stream.spikes.values(), strict=True)
    ):
        lags = spikes.samples[:, None] - onsets
        assert sum(plot["counts"]) == np.count_nonzero((lags >= -4000) & (lags < 4000)) > 0
        assert set(spikes.channels) == set(plot["channels"]) == {2 * number + 1, 2 * number + 2}
        inside = np.flatnonzero(
            (spikes.samples > stream.info.start + 50) & (spikes.samples < stream.stop - 50)
        )
        stored = stream.values()[
            spikes.samples[inside] - stream.info.start, spikes.channels[inside] - 1
        ]
        assert np.median(np.abs(spikes.waveforms()[inside, spikes.peak + 1] - stored)) < 0.1
