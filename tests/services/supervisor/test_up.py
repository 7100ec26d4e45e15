import socket

import psutil
import pytest

import rigstream
from rigstream.cli._rig_file import read_rig_file
from support.rig import PROJECT, TestRig, posix_only, refusal, run, wait_until
from support.truth import assert_is_whole

SOURCE = "sim:photometry:rate=1000"
RIG = f"""
[acquire]
sources = ["{SOURCE}"]
wait_for = ["record", "peth", "trigger"]
[record]
out = "my data"
subject = "-m1 é"
[peth]
event = "digital_1"
window = [-0.1, 0.2]
[trigger]
event = "digital_1"
arm = true
"""


def rig_file(rig, text=RIG, top=""):
    path = rig.folder / "lab" / "rig.toml"
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'rig = "{rig.address}"\n{top}\n{text}', "utf-8")
    return path


def recording_of(rig):
    return rigstream.read(rig.folder / "lab" / "my data")


def children(process):
    return psutil.Process(process.pid).children()


def all_gone(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(alive, processes))


@posix_only
def test_it_merges_logs_restarts_what_crashes_and_stops_the_recorder_last(rig):
    up = rig.command("up", rig_file(rig))
    wait_until(lambda: rig.health("record").get("samples") and rig.health("trigger").get("armed"))
    for name in ("record", "trigger", "peth"):
        pid = rig.member(name)["pid"]
        next(child for child in children(up) if child.pid == pid).kill()
        wait_until(
            lambda name=name, pid=pid: rig.member(name).get("pid", pid) != pid and rig.health(name)
        )
    assert rig.health("trigger")["armed"] is False
    family = children(up)
    lines = up.interrupt().finishes().out.splitlines()
    assert all_gone(family)
    assert "a second Ctrl-C would kill" in up.out
    assert "since" not in up.out, "peth must have rebuilt its trials from the first sample"
    ends = [
        line.split()[1]
        for line in lines
        if any(word in line for word in ("Fired", "trial", "Recorded"))
    ]
    assert ends == ["trigger", "peth", "record"]
    recording = recording_of(rig)
    if "trigger_silent" in recording.events:  # it was killed armed, which takes 3 s to notice
        assert "'trigger' fell silent at" in recording.warnings.pop()
    assert_is_whole(recording, SOURCE)
    assert recording.metadata["subject"] == "-m1 é"
    assert f"ended after {len(recording.streams['photometry'])} samples" in up.out


@posix_only
def test_ctrl_c_just_after_the_recorder_died_still_completes_its_recording(rig):
    up = rig.command("up", rig_file(rig))
    wait_until(lambda: rig.health("record").get("samples"))
    pid = rig.member("record")["pid"]
    next(child for child in children(up) if child.pid == pid).kill()
    up.says("restart 1 of 5").interrupt().finishes()
    recording = recording_of(rig)
    assert_is_whole(recording, SOURCE)
    assert f"ended after {len(recording.streams['photometry'])} samples" in up.out


def test_a_restarted_daemon_does_not_wait_for_a_service_that_has_finished(rig):
    up = rig.command("up", rig_file(rig, RIG.replace("[record]", "[record]\nduration = 0.2")))
    up.says("Recorded")
    wait_until(lambda: not rig.member("record"))
    pid = rig.status()["pid"]
    next(child for child in children(up) if child.pid == pid).kill()
    wait_until(lambda: rig.status()["pid"] != pid and rig.seconds())


def test_killing_it_leaves_no_orphans_and_a_closed_recording(rig):
    up = rig.command("up", rig_file(rig, RIG + "[view]"))
    wait_until(lambda: rig.health("record").get("samples") and rig.health("view"))
    family = children(up)
    assert len(family) == 5
    up.kill()
    wait_until(lambda: all_gone(family))
    assert recording_of(rig).metadata["ended"]


def test_shares_of_one_file_and_two_rigs_run_side_by_side(rig, tmp_path_factory):
    finite = RIG.replace("[acquire]", "[acquire]\nseconds = 3\nspeed = 0")
    with TestRig(tmp_path_factory.mktemp("other")) as other:
        ups = [
            rig.command("up", rig_file(rig, finite), "--only", "record,peth"),
            rig.command("up", rig.folder / "lab/rig.toml", "--only", "acquire, trigger"),
            other.command("up", rig_file(other, finite.replace("rate=1000", "seed=9"))),
        ]
        for up in ups:
            up.finishes()
        assert {line.split()[1] for line in ups[0].out.splitlines()} == {"record", "peth"}
        assert_is_whole(recording_of(rig), SOURCE, 3000)
        assert_is_whole(recording_of(other), "sim:photometry:seed=9", 390)


def test_restarts_are_capped(rig):
    up = rig.command(
        "up", rig_file(rig, '[trigger]\nevent = "x"\nport = "./none"', "max_restarts = 2")
    )
    assert up.finishes(1).out.count("cannot open serial port") == 3
    assert "trigger failed" in up.err


def test_nothing_starts_if_the_daemon_cannot(rig):
    with socket.create_server(("127.0.0.1", rig.address.port)):
        up = rig.command("up", rig_file(rig)).finishes(1)
    assert "is in use" in up.out
    assert not (rig.folder / "lab" / "my data").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("window", "windw", "in [peth], 'windw' is not a setting; did you mean 'window'?"),
        ("out =", "ouy =", "did you mean 'out'?"),
        ("[record]", "[recorder]", "did you mean 'record'?"),
        ("[-0.1, 0.2]", '"wide"', "'window'"),
        ('"my data"', r'"C:\Users\me"', "single quotes"),
        ("[peth]", "[[peth]]\nevent = 'a'\n[[peth]]", "two services are called 'peth'"),
        ("[peth]", "[peth", "line 10"),
        ("arm = true", "arm =\u00a0true", "no-break space"),
        ("arm = true", "arm = True", "lower case"),
        ('"my data"', '""', "'out'"),
    ],
)
def test_a_mistake_in_the_file_is_named(rig, old, new, cause):
    assert cause in refusal("up", rig_file(rig, RIG.replace(old, new)))


def test_an_unknown_share_is_named(rig):
    assert "did you mean 'record'" in refusal("up", rig_file(rig), "--only", "recorder")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_windows_saves_it_reads_the_same(rig, encoding):
    path = rig_file(rig)
    expected = read_rig_file(path)
    text = path.read_text("utf-8").replace("[peth]", "[PETH]").replace("wait_for", "Wait-For")
    path.write_text(text, encoding, newline="\r\n")
    assert read_rig_file(path) == expected


@pytest.mark.parametrize(
    "path", sorted((PROJECT / "examples").glob("*.toml")), ids=lambda path: path.name
)
def test_the_example_files_are_valid(path):
    done = run("up", path, "--check")
    assert done.returncode == 0 and done.stdout.startswith("rigstream acquire"), done.stderr


def test_services_start_while_the_daemon_waits_for_its_source(rig):
    (rig.folder / "late.py").write_text(
        "import time\ndef source():\n  while 1: yield time.sleep(0.05)"
    )
    text = f"[acquire]\nsources = ['python:{rig.folder / 'late.py'}']\n[record]\nout = 'data'"
    rig.command("up", rig_file(rig, text)).says("waiting for a rig")
