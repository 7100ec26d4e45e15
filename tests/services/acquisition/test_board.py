"""A board behind the daemon, as users run it: virtual, or at the end of a pseudo-terminal."""

import json

import numpy as np
import pytest

import rigstream
from support.boards import STILL, is_dark, virtual_board
from support.rig import posix_only, refusal, run, wait_until

QUIET = "board:virtual:" + ",".join(f"{name}={value}" for name, value in STILL.items())


def only_file(recording, pattern="*.ppd"):
    (path,) = recording.path.glob(pattern)
    return rigstream.read(path)


def test_several_boards_each_have_their_own_settings_subject_and_file(rig):
    recorder = rig.record("--subject", "cohort")
    left = f"left={QUIET},subject=m1,led_1=20"
    right = f"right={QUIET},subject=../m2,seed=1,mode=3EX_2EM_pulsed"
    rig.acquire(left, right, "--speed", 0, "--seconds", 6, "--wait-for", "record").finishes()
    recording = recorder.recording()
    assert (recording.gaps, recording.warnings) == ([], [])
    files = {
        each.metadata["subject_ID"]: each
        for each in map(rigstream.read, recording.path.glob("*.ppd"))
    }
    for name, subject, volts, lags in (
        ("left", "m1", [0.5, 0.21], [0, 1 / 260]),
        ("right", "../m2", [0.25, 0.21, 0.18], [0, 1 / 258, 2 / 258]),
    ):
        stream, copy = recording.streams[name], files[subject].streams["photometry"]
        assert len(stream) == 6 * stream.rate
        assert stream.values().mean(axis=0)[: len(volts)] == pytest.approx(volts, rel=0.03)
        assert list(stream.info.metadata["lags"].values())[: len(lags)] == pytest.approx(lags)
        assert np.array_equal(copy.values(), stream.values()[:, : len(copy.channels)])
        assert len(onsets := stream.events["digital_1"].samples) == 2
        assert np.array_equal(copy.events["digital_1"].samples, onsets)
    assert files["m1"].metadata["LED_current"] == [20, 10]


def test_commands_are_acknowledged_and_recorded_on_their_samples(rig):
    recorder = rig.record()
    rig.acquire(QUIET, "--outputs", "digital_2+Y9", "--wait-for", "record")
    rig.runs_for(0.2)
    assert rig.client.command("acquire", "current", led_1=30) == {"led_1": 30, "led_2": 10}
    rig.runs_for(0.1)
    late = rig.record("--name", "late", out="late").says("recording")
    pulse = {"output": "digital_2", "width": 0.002, "count": 3, "period": 0.1}
    answer = rig.client.command("acquire", "pulse", **pulse)
    began = answer.pop("sample")
    assert answer | {"output": "digital_2"} == pulse
    for command, arguments, words in (
        ("current", {"led_2": 301}, "limit in mode 2EX_2EM_pulsed, 300 mA"),
        ("current", {}, "at least one of"),
        ("pulse", {"width": 0.01}, "which output"),
        ("pulse", {"width": 0.01, "output": "digital_1"}, "not an output"),
        ("pulse", {"width": 2, "output": "y9"}, "--longest-pulse"),
        ("pulse", {"width": 0.1, "output": "Y9", "count": 2}, "needs a period"),
        ("configure", {"mode": "4 colour time div."}, "no such mode"),
        ("current", {"led_1": 1, "stream": "other"}, "photometry"),
        ("dance", {}, "pulse"),
    ):
        with pytest.raises(rigstream.Refused, match=words):
            rig.client.command("acquire", command, **arguments)
    rig.runs_for(0.5)
    assert rig.status()["streams"][0]["health"]["led_current"] == [30, 10]
    rig.end()

    recording = recorder.recording()
    (stream,) = recording.streams.values()
    (change,) = stream.events["led_current"].records
    signal = stream.values()[:, 0]
    assert change.value == [30, 10]
    assert np.flatnonzero(np.diff(signal)).tolist() == [change.sample - 1]
    assert signal[-1] == pytest.approx(3 * signal[0], rel=0.01)
    assert stream.events["pulse_digital_2"].samples == pytest.approx(
        began + np.arange(3) * 13, abs=1
    )
    assert len(stream.events["digital_2"]) == 3  # though each is shorter than a frame
    assert only_file(recording).events["led_current"].samples.tolist() == [change.sample]
    assert only_file(recording).metadata["LED_current"] == [10, 10]
    second = only_file(late.recording())
    assert second.metadata["LED_current"] == [30, 10]


def test_a_new_mode_begins_a_new_run_and_file_and_keeps_the_currents(rig):
    recorder = rig.record()
    daemon = rig.acquire(QUIET, "--wait-for", "record", "--rate", 100)
    rig.runs_for(0.2)
    rig.client.command("acquire", "current", led_2=5)
    answer = rig.client.command("acquire", "configure", mode="2EX_2EM_continuous")
    assert answer == {"mode": "2EX_2EM_continuous", "rate": 1000}
    wait_until(lambda: [run["samples"] > 100 for run in rig.status()["streams"]][1:] == [True])
    rig.end()
    daemon.finishes()
    recording = recorder.recording()
    assert [stream.rate for stream in recording.streams.values()] == [100, 1000]
    headers = [rigstream.read(path).metadata for path in recording.path.glob("*.ppd")]
    exported = run("export", recording.path, "--to", "ppd", "--out", rig.folder).stdout.split()
    times = sorted((each["date_time"], each["end_time"]) for each in headers)
    assert times[0][0] < times[1][0]
    again = [rigstream.read(path).metadata for path in exported]
    assert [(each["date_time"], each["end_time"]) for each in again] == times
    assert sorted((each["sampling_rate"], each["LED_current"]) for each in headers) == [
        (100, [10, 10]),
        (1000, [10, 5]),
    ]


def test_clipping_is_flagged_while_it_lasts(rig):
    recorder = rig.record()
    daemon = rig.acquire(QUIET, "--led-1", 200, "--wait-for", "record")
    daemon.says("analog_1 is clipping")
    assert "clipping on analog_1" in run("status", "--rig", rig.address).stdout
    rig.client.command("acquire", "current", led_1=20)
    wait_until(lambda: rig.status()["streams"][0]["health"]["clipping"] == [])
    rig.end()
    events = recorder.recording().events
    flag, (lowered,) = events["analog_1_clipping"], events["led_current"].samples
    assert [event.sample for event in flag.records] == [0, lowered - 1 + 65]
    assert "analog_2_clipping" not in events


@posix_only
@pytest.mark.parametrize("firmware", ["rigstream", "stock"])
def test_an_unplugged_board_is_a_reported_break_and_only_itself_may_return(rig, socket, firmware):
    socket.plug(virtual_board(1, seed=1))
    recorder = rig.record()
    options = "--board-version", "v2", "--firmware", firmware, "--wait-for", "record"
    daemon = rig.acquire(f"board:{socket}", *options)
    rig.runs_for(0.3)
    rig.client.command("acquire", "current", led_1=15)
    socket.unplug()
    daemon.says("check its USB cable")
    with pytest.raises(rigstream.Refused, match="broke off"):
        rig.client.command("acquire", "current", led_1=1)
    stranger = socket.plug(virtual_board(1, seed=2))
    daemon.says("another board than before")
    assert not stranger.log
    socket.unplug()
    board = socket.plug(virtual_board(1, seed=1))
    daemon.says("is back")
    wait_until(lambda: [run["samples"] > 30 for run in rig.status()["streams"]][1:] == [True])
    daemon.interrupt().finishes()
    wait_until(lambda: is_dark(board))

    recording = recorder.recording()
    before, after = recording.streams.values()
    assert (before.gaps, after.gaps) == ([], [])
    assert after.info.metadata["led_current"] == [15, 10]
    assert any("broke off" in warning for warning in recording.warnings)
    assert len([*recording.path.glob("*.ppd")]) == 2
    assert recording.aligned().streams[after.name].times()[0] > before.times()[-1] + 0.5


@posix_only
def test_a_duration_carries_over_a_break_and_a_board_that_stays_away_is_an_error(rig, socket):
    socket.plug(virtual_board(1))
    recorder = rig.record("--duration", 6)
    daemon = rig.acquire(f"board:{socket}:version=2.0", "--wait-for", "record")
    rig.runs_for(0.2)
    socket.unplug()
    daemon.says("broke off")
    socket.plug(virtual_board(1))
    assert sum(map(len, recorder.recording().streams.values())) == 6 * 130
    socket.unplug()
    daemon.says("broke off", 2).interrupt().finishes(1)


@pytest.mark.parametrize("stock", ["1.1", "1.0.2"])
def test_the_stock_firmware_gives_a_file_of_its_own_layout(rig, stock):
    recorder = rig.record()
    options = "--firmware", "stock", "--speed", 0, "--seconds", 3, "--wait-for", "record"
    rig.acquire(f"{QUIET},stock={stock}", *options).finishes()
    recording = recorder.recording()
    (stream,), copy = recording.streams.values(), only_file(recording)
    assert stream.info.metadata["board"]["firmware"] == f"pyPhotometry {stock}"
    assert (len(stream), copy.metadata["version"]) == (390, stock)
    assert np.array_equal(copy.streams["photometry"].values()[:, :2], stream.values()[:, :2])
    assert stream.values()[:, :2].mean(axis=0) == pytest.approx([0.25, 0.21], rel=0.03)


@posix_only
def test_a_stock_board_calibrated_as_another_version_is_never_lit(rig, socket):
    board = socket.plug(virtual_board(1, stock="1.0.2"))
    options = "--board-version", 1, "--firmware", "stock", "--listen", rig.address
    assert "12.72 counts per mA" in refusal("acquire", f"board:{socket}", *options)
    assert not any(value for _, value, _ in board.log)


@posix_only
def test_a_custom_calibration_sets_the_dac_and_the_limit(rig, socket, tmp_path):
    board, path = socket.plug(virtual_board(1, version="1.0")), tmp_path / "modified.json"
    limits = {"continuous": 100, "pulsed": 400}
    path.write_text(
        json.dumps({"LED_calibration": {"slope": 9.78, "offset": 6.26}, "max_LED_current": limits})
    )
    options = "--calibration", path, "--led-1", 400, "--seconds", 0.1
    rig.acquire(f"board:{socket}", *options).finishes()
    assert max(value or 0 for _, value, _ in board.log) == int(9.78 * 400 + 6.26)
    assert "100 mA" in refusal(
        "acquire",
        f"board:{socket}",
        *options,
        "--mode",
        "2EX_2EM_continuous",
        "--listen",
        rig.address,
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("board:nowhere", "state the board's version"),
        ("board:nowhere --board-version 3", "1.0 or 2.0"),
        ("board:nowhere --board-version 2", "cannot open nowhere"),
        ("board:", "name the board"),
        ("board:virtual --mode opto-pulse", "opto-pulse"),
        ("board:virtual --rate 131", "up to 130 Hz"),
        ("board:virtual:version=1,led_2=101", "100 mA"),
        ("board:virtual --settling 0.001", "leak into the next reading"),
        ("board:virtual --outputs digital_1 --sync-out", "sync_out uses it"),
        ("board:virtual:version=1 --outputs Y9", "no output 'Y9'"),
        ("board:virtual --outputs Y9 --firmware stock", "no timed outputs"),
        ("board:virtual --firmware stock --sync-out --sync-least 2 --sync-most 2", "widen"),
        ("board:virtual --firmware stock --sync-out --sync-least 1 --sync-most 1.007", "widen"),
        ("board:virtual:stock=none --firmware stock", "no pyPhotometry 1.1 or 1.0.2"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(rig, arguments, words):
    assert words in refusal("acquire", *arguments.split(), "--listen", rig.address, cwd=rig.folder)


def test_the_doctor_s_self_test_passes_on_the_virtual_board(rig):
    done = run("doctor", "--board", "virtual", "--rig", rig.address)
    assert done.returncode == 0, done.stdout + done.stderr
    for words in ("0 lost", "10 mA raises the two signals by 0.", "refused", "and resumed"):
        assert words in done.stdout
