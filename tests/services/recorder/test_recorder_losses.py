"""Sources that fail or keep restarting, bursts of marks, and recorders that share a folder."""

import json
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import rigstream
from rigstream import Channel, Start, StreamInfo
from rigstream_protocols.formats.disk import replace_file
from rigstream_protocols.formats.native.verify import verify
from rigstream_services.recorder.planning import RunCounter, first_runs
from support.disks import on_disk
from support.rig import posix_only, run, wait_until

pytestmark = posix_only

# Each of its runs holds its own number. It begins as many as the file `runs` says.
RESTARTING = """
import pathlib, time
from rigstream import StreamInfo

def source():
    begun, wanted, fail = 0, pathlib.Path("runs"), pathlib.Path("fail")
    while True:
        if fail.exists():
            fail.unlink()
            raise OSError("the cable came off")
        if not begun or (wanted.exists() and begun < int(wanted.read_text() or 0)):
            begun += 1
            yield StreamInfo("camera", 100.0, ["x"])
        else:
            time.sleep(0.01)
        yield [begun]
"""


def restarting(rig, *options):
    (rig.folder / "camera.py").write_text(RESTARTING)
    return rig.acquire("python:camera.py", "--wait-for", "record", *options)


def run_numbers(recording):
    streams = (each for each in recording.streams.values() if each.segments)
    return [int(next(each.blocks(0, each.stop, 1)).data[0, 0]) for each in streams]


def test_a_source_that_keeps_restarting_costs_no_descriptors_even_after_a_crash(rig):
    recorder = rig.record()
    restarting(rig)
    path = on_disk(rig)
    before = psutil.Process(recorder.pid).num_fds()
    (rig.folder / "runs").write_text("150")
    wait_until(lambda: len(rigstream.read(path).streams) == 150)
    assert psutil.Process(recorder.pid).num_fds() < before + 10
    recorder.kill()
    recorder = rig.record().says("attached")
    assert psutil.Process(recorder.pid).num_fds() < before + 10
    rig.end()
    recording = recorder.recording()
    assert run_numbers(recording) == list(range(1, 151))
    assert (recording.warnings, recording.gaps, verify(recording).damage) == ([], [], [])


@pytest.mark.parametrize("fate", ["killed", "frozen"])
def test_runs_that_the_daemon_forgot_while_the_recorder_was_away_are_counted(rig, fate):
    def restart_beyond_the_history():
        (rig.folder / "runs").write_text("101")
        wait_until(lambda: rig.status()["streams"][0]["ordinal"] == 37)

    recorder = rig.record()
    restarting(rig, "--history", 0.5)
    on_disk(rig)
    if fate == "killed":
        recorder.kill()
        restart_beyond_the_history()
        recorder = rig.record().says("attached")
    else:
        with recorder.frozen():
            restart_beyond_the_history()
    recorder.says("35 runs of 'camera'")
    rig.end()
    recording = recorder.recording()
    assert len(recording.streams) == 101 - 35
    (warning,) = recording.warnings
    assert "35 runs of 'camera' before 'camera_2', and perhaps the end of 'camera'" in warning
    assert warning in run("info", recording.path).stdout


def status(*numbers, ordinals=True):
    runs = [{"name": "a", "run": str(n)} | ({"ordinal": n} if ordinals else {}) for n in numbers]
    return {"streams": runs}


def start(number):
    return Start(StreamInfo("a", 1.0, (Channel("x"),), run=str(number)), 0)


@pytest.mark.parametrize(
    ("ordinals", "stored", "listed", "expected"),
    [
        (True, [3, 4, 5], [2, 3, 4, 5], []),
        (True, [3, 9, 10], [9, 10], [(5, "3")]),
        (True, [3, 4, 9], [9], [(4, "4")]),  # 4 was stored, but never seen listed
        (True, [4], [4], [(0, "3")]),
        (False, [3, 4, 5], [3, 4, 5], []),
        (False, [3, 9, 10], [9, 10], [(None, "3")]),
    ],
)
def test_runs_are_counted_once_and_also_without_the_daemons_numbers(
    ordinals, stored, listed, expected
):
    plan = {"ordinals": first_runs(status(2, 3, ordinals=ordinals), {"samples/a/3/"})}
    for found in (expected, []):  # the second time, by a restarted recorder
        counter = RunCounter(plan, map(start, stored))
        for number in listed:
            counter.begin(start(number))
        changes = list(counter.count(status(*listed, ordinals=ordinals)))
        lost = [each for change in changes for each in change.get("changes", [])]
        assert [(each["lost_runs"], each["cut_run"]) for each in lost] == found
        plan |= changes[-1]["plan"] if changes else {}


def test_a_commanded_recording_goes_on_when_up_restarts_a_failed_source(rig):
    (rig.folder / "camera.py").write_text(RESTARTING)
    (rig.folder / "rig.toml").write_text(
        f'rig = "{rig.address}"\n[acquire]\nsources = "python:camera.py"\n'
        '[record]\nout = "data"\nstandby = true\nfallback = "spare"\n'
    )
    up = rig.command("up", "rig.toml").says("standing by")
    first = rig.client.command("record", "start", subject="m53", duration=600)["path"]
    on_disk(rig)
    (rig.folder / "fail").touch()
    up.says("goes on in a new folder")
    health = wait_until(lambda: (own := rig.health("record"))["path"] != first and own)
    assert health["subject"] == "m53" and "the cable came off" in health["alarm"]
    on_disk(rig)
    up.interrupt().finishes()
    one, two = rigstream.read(first), rigstream.read(health["path"])
    assert one.metadata["next_part"]["path"] == str(two.path)
    assert (two.metadata["subject"], two.metadata["continues"]["path"]) == ("m53", first)
    assert (two.streams["camera"].info.start, two.gaps) == (0, [])
    left = 600 - len(one.streams["camera"]) / 100
    assert two.metadata["settings"]["duration"] == pytest.approx(left)


def test_a_recorder_started_by_hand_does_not_take_up_the_last_rigs_recording(rig):
    recorder = rig.record("--standby")
    daemon = restarting(rig)
    recorder.says("standing by")
    rig.client.command("record", "start", subject="m53")
    (rig.folder / "fail").touch()
    recorder.finishes(1), daemon.finishes(1)
    recorder = rig.record("--standby")
    restarting(rig)
    recorder.says("standing by")
    assert rig.health("record")["subject"] is None


def test_two_ttl_recorders_share_one_folder(rig):
    options = "--ttl-mode", "start", "--duration", 0.5
    recorders = [rig.record("--ttl", line, *options) for line in ("digital_1", "digital_2")]
    rig.acquire("sim:photometry", "--speed", 10, "--wait-for", "record,record-2")
    bookmarks = lambda: list((rig.folder / "data").glob(".standby-*.json"))  # noqa: E731
    wait_until(lambda: len(bookmarks()) == 2, "a bookmark for each", timeout=20)
    for recorder in recorders:
        recorder.says("Recorded", 3)
    rig.end()
    assert all("disk" not in recorder.finishes().err for recorder in recorders)
    assert bookmarks() == []


def test_two_writers_of_one_file_do_not_share_a_temporary_one(tmp_path):
    contents = [json.dumps([number] * 100 * number).encode() for number in range(100)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda content: replace_file(tmp_path / "a.json", content), contents))
    assert [path.read_bytes() in contents for path in tmp_path.iterdir()] == [True]


def test_lost_posts_are_warned_of_once_however_many_streams_have_the_report(rig):
    recorder = rig.record()
    rig.acquire("a=sim:photometry", "b=sim:photometry", "--wait-for", "record")
    on_disk(rig)
    for value in ({"marks": 7, "results": 0}, {"marks": 5, "results": 1}, {"marks": "x"}, 3):
        rig.client.mark("posts_lost", value, wait=True)
    rig.end()
    recording = recorder.recording()
    (warning,) = recording.warnings
    assert warning.startswith("'test' could not deliver 12 marks and 1 result;")
    assert f"Warning: {warning}" in run("info", recording.path).stdout
