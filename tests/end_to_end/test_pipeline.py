"""The main job, end to end, with real processes."""

import json

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from support.files import OpenEphysFolder, write_ppd
from support.rig import posix_only, run, wait_until
from support.truth import assert_is_whole, edges


def from_file(path, folder, *options):
    done = run("peth", path, *options, "--out", folder / "offline.json")
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "offline.json").read_text()) | {"run": None}


def live_result(rig):
    return json.loads((rig.folder / "live.json").read_text()) | {"run": None}


def assert_same_recording(copy, original):
    assert list(copy.streams) == list(original.streams)
    for name, stream in original.streams.items():
        assert copy.streams[name].info.channels == stream.info.channels
        assert_array_equal(copy.streams[name].values(), stream.values())
        assert_array_equal(copy.streams[name].times(), stream.times())
        events = [
            [(e.name, e.sample, e.edge, e.value) for e in side.records]
            for side in (copy.streams[name], stream)
        ]
        assert events[0] == events[1]
    assert [(gap.start, gap.stop) for gap in copy.gaps] == [
        (gap.start, gap.stop) for gap in original.gaps
    ]


def replayed(rig, path, *options, out="data"):
    recorder = rig.record(out=out)
    rig.acquire(path, "--speed", 0, "--wait-for", "record", *options).finishes()
    return recorder.recording()


def test_m53_comes_back_sample_for_sample_and_its_live_average_equals_the_files(rig, reference):
    path = reference / "board/data/m53_NAc_L-2019-11-24-093939.ppd"
    options = "--event", "digital_1", "--window", -2, 5
    recorder, peth = rig.record(), rig.start("peth", *options, "--out", "live.json")
    rig.acquire(path, "--speed", 0, "--wait-for", "record,peth").finishes()
    peth.finishes()
    copy, original = recorder.recording(), rigstream.read(path)

    assert_same_recording(copy, original)
    words = np.fromfile(path, "<u2", offset=2 + 205).reshape(-1, 2)
    assert next(copy.path.rglob("*.dat")).read_bytes() == (words >> 1).tobytes()
    assert len(copy.events["digital_1"].onsets) == 137
    assert (
        f"Recorded 705249 samples, {len(original.streams['photometry'].records)} events, 0 gaps"
        in recorder.out
    )

    live = live_result(rig)
    assert (
        live == from_file(path, rig.folder, *options) == from_file(copy.path, rig.folder, *options)
    )
    rises = np.flatnonzero(np.diff((words[:, 0] & 1).astype(int)) == 1) + 1
    by_slicing = np.mean([words[at - 260 : at + 651, 0] >> 1 for at in rises], axis=0) * 0.00010122
    assert live["trials"] == 137
    assert_allclose(live["plots"][0]["mean"], by_slicing, rtol=1e-12)
    assert copy.results[-1].data["plots"][0]["mean"].tolist() == live["plots"][0]["mean"]


def test_real_open_ephys_recordings_come_back_with_their_sample_numbers(rig, reference):
    for number, place in enumerate(["oe067_cortex/Record Node 105", "oe053_sine_ttl"]):
        path = reference / "ephys/data" / place
        assert_same_recording(replayed(rig, path, out=f"data{number}"), rigstream.read(path))


def test_a_light_driven_unit_peaks_in_the_right_bin_live_and_from_the_recording(rig):
    source = "sim:ephys:latency=0.0065,seed=4"
    recorder, peth = rig.record(), rig.start("peth", "--event", "ttl_1", "--out", "live.json")
    rig.acquire(source, "--speed", 0, "--seconds", 14, "--wait-for", "record,peth").finishes()
    peth.finishes()
    recording, live = recorder.recording(), live_result(rig)
    assert_is_whole(recording, source, 14 * 30_000)
    assert live == from_file(recording.path, rig.folder, "--event", "ttl_1")
    assert live["trials"] == 120
    peaks = {
        plot["name"]: live["lags"][np.argmax(plot["mean"])]
        for plot in live["plots"]
        if max(plot["mean"]) > 500
    }
    assert peaks == {
        "Tetrode 1": 0.0065,
        "Tetrode 5": 0.0065,
        "Tetrode 4": 0.0005,
    }  # the last: artifact


@posix_only
def test_a_viewer_attached_halfway_shows_the_whole_histogram_and_its_death_changes_nothing(rig):
    source = "sim:ephys:channels=8"
    recorder, peth = rig.record(), rig.start("peth", "--event", "ttl_1", "--out", "live.json")
    daemon = rig.acquire(source, "--wait-for", "record,peth")
    wait_until(lambda: rig.health("peth").get("trials", 0) >= 40, "the first train")
    viewers = [rig.start("view"), rig.start("view", "--name", "second", "--screenshot", "view.png")]
    for name in ("view", "second"):
        wait_until(
            lambda name=name: rig.health(name).get("trials") == [rig.health("peth")["trials"]], name
        )
    viewers[0].kill()
    rig.runs_for(3)
    rig.end()
    daemon.finishes(), peth.finishes(), viewers[1].interrupt().finishes()
    recording = recorder.recording()
    assert_is_whole(recording, source)
    assert live_result(rig) == from_file(recording.path, rig.folder, "--event", "ttl_1")
    assert (rig.folder / "view.png").read_bytes().startswith(b"\x89PNG")


def test_several_sources_are_several_streams(rig):
    sources = {
        "photometry": "sim:photometry",
        "photometry_2": "sim:photometry:seed=1",
        "probe": "sim:ephys:channels=4",
    }
    recorder, peth = rig.record(), rig.start("peth", "--event", "ttl_1", "--out", "live.json")
    given = [*list(sources.values())[:2], "probe=" + sources["probe"]]
    rig.acquire(*given, "--speed", 0, "--seconds", 4, "--wait-for", "record,peth").finishes()
    peth.finishes()
    recording = recorder.recording()
    for name, source in sources.items():
        assert_is_whole(recording, source, round(4 * recording.streams[name].rate), name)
    assert {"photometry/digital_1", "photometry_2/digital_1", "ttl_1"} <= set(recording.events)
    assert "digital_1" not in recording.events
    assert (live_result(rig)["stream"], live_result(rig)["trials"]) == ("probe", 40)


def test_a_gap_in_the_source_survives_two_replays_and_costs_only_its_trial(rig):
    folder = OpenEphysFolder(rig.folder / "oe")
    data = np.random.default_rng(0).integers(-99, 99, (900, 2))
    folder.add_stream("lfp", data, [*range(100, 500), *range(700, 1200)], rate=100.0)
    folder.add_ttl("lfp", [(50, 1), (200, 1), (490, 1), (800, 1), (5000, -1)], rate=100.0)
    first = replayed(rig, folder.path)
    assert_same_recording(first, rigstream.read(folder.path))
    assert_same_recording(replayed(rig, first.path, out="again"), first)
    result = from_file(first.path, rig.folder, "--event", "ttl_1", "--window", 0, 0.2)
    assert (result["trials"], result["rejected"]) == (2, {"before the start": 1, "gap": 1})


def test_a_loop_counts_on_and_ends_the_pulse_that_it_cuts(rig):
    counts = np.arange(2000, 2020).reshape(10, 2)
    path = write_ppd(rig.folder / "a.ppd", counts, {0: [0] * 8 + [1, 1]}, sampling_rate=10)
    recording = replayed(rig, path, "--loop", "--seconds", 2.5)
    stream = recording.streams["photometry"]
    assert_allclose(stream.values(), np.tile(counts, (3, 1))[:25] * 0.00010122)
    assert [edge[1:] for edge in edges(stream.records)] == [
        (8, "rising"),
        (10, "falling"),
        (18, "rising"),
        (20, "falling"),
    ]
    assert recording.events["replay_loop"].values == [1, 2]


def test_a_source_that_fails_is_loud_and_what_came_before_is_kept(rig):
    path = write_ppd(rig.folder / "a.ppd", np.full((13_000, 2), 5000))
    daemon = rig.acquire(path, "--speed", 0, "--wait-for", "record")
    path.write_bytes(path.read_bytes()[:3000])
    recorder = rig.record().finishes(1)
    assert "has become shorter" in daemon.finishes(1).err
    assert "a source failed" in recorder.err.splitlines()[-1]
    assert len(rigstream.read(recorder.out.splitlines()[-1]).streams["photometry"]) == 650


def test_peth_averages_on_marks_and_can_begin_in_the_past(rig):
    rig.acquire("sim:photometry", "--speed", 10)
    rig.runs_for(2)
    samples = [rig.client.mark("lick", wait=True)[0]["sample"] for _ in range(3)]
    rig.runs_for(2)
    peth = rig.start(
        "peth", "--event", "lick", "--window", -1, 1, "--past", 600, "--out", "live.json"
    )
    wait_until(lambda: rig.health("peth").get("trials") == 3)
    rig.client.command("peth", "quit")
    peth.finishes()
    source = rigstream.simulator("sim:photometry")
    expected = (
        np.mean([source.samples(at - 130, at + 131)[:, 0] for at in samples], axis=0) * 0.00010122
    )
    assert_allclose(live_result(rig)["plots"][0]["mean"], expected, rtol=1e-12)
