import json
import signal
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import rigstream
from rigstream.cli._app import COMMANDS
from rigstream_protocols.bus.address import Address
from rigstream_protocols.wire.fields import typed_value
from support.files import write_ppd
from support.rig import PROJECT, posix_only, refusal, run, wait_until


@pytest.fixture
def ppd(tmp_path):
    return write_ppd(tmp_path / "a b.ppd", np.full((260, 2), 5000), {0: np.arange(260) % 100 > 50})


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command):
    done = run(command, "--help")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(f"Usage: rigstream {command}")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("recrod", "record"),
        ("record", "--out"),
        ("record --out PPD", "cannot record into"),
        ("record --out . --ttl digital_1", "--ttl-mode"),
        ("record --out . --rig host:port", "HOST:PORT"),
        ("acquire nothing.ppd", "does not exist"),
        ("acquire boad:COM3", "known kind of source"),
        ("acquire sim:ephys --speed -1", "--speed"),
        ("acquire sim:ephys --seconds nan", "--seconds"),
        ("info empty", "is not a recording"),
        ("info PPD --verify", "no checksums"),
        ("peth PPD --event digitl_1", "did you mean 'digital_"),
        ("peth PPD --event digital_1 --window 0.02 -0.05", "signed"),
        ("peth PPD --event digital_1 --out PPD", "is an input"),
        ("peth PPD --event digital_1 --stream x", "photometry"),
        ("acquire COM3", "board:COM3"),
        ("trigger --channel 1", "--above"),
        ("trigger --event x --port ./no-such-port", "no-such-port"),
        ("command record start subject", "NAME=VALUE"),
        ("status --rig RIG --timeout 0.2", "no rig answers"),
        ("mark x --rig RIG --timeout 0.2", "no rig answers"),
        ("up nothing.toml", "nothing.toml"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(rig, ppd, arguments, cause):
    (rig.folder / "empty").mkdir()
    words = [{"PPD": ppd, "RIG": rig.address}.get(word, word) for word in arguments.split()]
    assert cause in refusal(*words, cwd=rig.folder)


def test_no_input_is_replaced_by_a_result(ppd, tmp_path):
    (table := tmp_path / "cues.csv").write_text("time\n1\n")
    options = "--event", "digital_1", "--window", -0.1, 0.1
    assert "is an input" in refusal("peth", ppd, *options, "--events", table, "--csv", table)
    assert "may belong to" in refusal("peth", tmp_path, *options, "--csv", table)
    counts = Path(run("export", ppd, "--to", "ppd-csv", "--out", tmp_path / "x").stdout.strip())
    assert "may belong" in refusal("peth", counts, *options, "--out", counts.with_suffix(".json"))
    assert table.read_text() == "time\n1\n"


def test_a_window_without_its_minus_sign_is_doubted(ppd):
    done = run("peth", ppd, "--event", "digital_1", "--window", 0.1, 0.2)
    assert "for before it, give -0.1 0.2" in done.stdout


def test_a_live_peth_sets_an_earlier_sessions_files_aside(rig):
    names = "r.json", "r.deep.json", "r.csv", "r.verdicts.csv"
    for name in (*names, "rest.json"):
        (rig.folder / name).write_text(name)
    rig.acquire("sim:photometry", "--seconds", 0.2, "--wait-for", "peth")
    peth = rig.start("peth", "--event", "digital_1", "--out", "r.json", "--csv", "r.csv").finishes()
    (folder,) = (each for each in rig.folder.iterdir() if each.is_dir())
    assert folder.name in peth.err
    assert {each.name: each.read_text() for each in folder.iterdir()} == {n: n for n in names}
    assert json.loads((rig.folder / "r.json").read_text())["trials"] == 0


def test_a_misspelt_name_to_wait_for_is_pointed_out(rig):
    rig.record()
    daemon = rig.acquire("sim:photometry", "--wait-for", "recorder")
    daemon.says("still waiting for recorder, and not for record")


@pytest.mark.parametrize("offset", [0, 1])
def test_a_port_in_use_is_named(rig, offset):
    with socket.create_server(("127.0.0.1", rig.address.port + offset)):
        message = refusal("acquire", "sim:photometry", "--listen", rig.address)
    assert f"port {rig.address.port + offset} on 127.0.0.1 is in use" in message


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("rig-a", "rig-a:5750"),
        (":6000", "127.0.0.1:6000"),
        ("tcp://localhost:7", "127.0.0.1:7"),
        ("[::1]:9", "[::1]:9"),
    ],
)
def test_addresses(text, address):
    assert str(Address.parse(text)) == address


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3", 3),
        ("-0.5", -0.5),
        ("007", "007"),
        ("1e5", "1e5"),
        ("NaN", "NaN"),
        ("true", "true"),
        (None, None),
    ],
)
def test_a_marks_value_is_a_number_only_if_written_as_one(text, value):
    assert repr(typed_value(text)) == repr(value)


def test_info_describes_a_file_for_people_and_for_programs(ppd):
    assert "260 samples at 130 Hz, 2.0 s" in run("info", ppd).stdout
    described = json.loads(run("info", ppd, "--json").stdout)
    assert described["events"] == {"digital_1": 3, "digital_2": 0}
    assert described["streams"]["photometry"]["channels"] == ["analog_1", "analog_2"]


def test_info_verify_names_the_damaged_samples(rig):
    recorder = rig.record()
    rig.acquire("sim:photometry", "--speed", 0, "--seconds", 20, "--wait-for", "record").finishes()
    folder = recorder.recording().path
    assert "No damage found" in run("info", folder, "--verify").stdout
    with next(folder.rglob("*.dat")).open("r+b") as file:
        file.seek(700 * 4)
        file.write(b"\xff\xff")
    done = run("info", folder, "--verify")
    assert done.returncode == 1 and "samples 650 to 1300 do not match" in done.stdout


def test_a_figure_shows_the_users_names_as_text(tmp_path, rig):
    recorder = rig.record()
    rig.acquire("sim:photometry", "--wait-for", "record")
    rig.runs_for(0.5)
    rig.client.mark(r"$\nope$ <b>", wait=True)
    rig.runs_for(0.5)
    rig.end()
    options = "--event", r"$\nope$ <b>", "--window", -0.1, 0.1, "--figure", tmp_path / "a.svg"
    assert run("peth", recorder.recording().path, *options).returncode == 0
    assert r"1 trial of $\nope$ &lt;b&gt;" in (tmp_path / "a.svg").read_text("utf-8")


def test_status_shows_streams_services_and_a_dead_recorder(rig):
    rig.acquire("sim:photometry")
    recorder = rig.record()
    wait_until(lambda: rig.health("record").get("samples"))
    table = run("status", "--rig", rig.address).stdout
    assert all(
        word in table
        for word in ("photometry", "130 Hz", "recording,", "GiB free", "Lag", "history")
    )
    recorder.kill()
    wait_until(lambda: "not heard for" in run("status", "--rig", rig.address).stdout)


@posix_only
@pytest.mark.parametrize(
    "command", [["record", "--out", "."], ["peth", "--event", "x"], ["trigger", "--event", "x"]]
)
def test_ctrl_c_while_waiting_for_the_rig_is_a_clean_exit(rig, command):
    rig.start(*command).says("waiting for a rig").interrupt().finishes()


@pytest.mark.parametrize(
    "module",
    [
        "rigstream.api.public",
        "rigstream.cli.status",
        "rigstream.cli.acquire",
        "rigstream.cli.record",
        "rigstream.cli.up",
    ],
)
def test_heavy_libraries_stay_unloaded(module):
    check = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    assert {"scipy", "numba", "PyQt5", "matplotlib"} & set(loaded) == set()


@pytest.mark.parametrize("module", ["_status_view", "mark", "disarm", "command"])
def test_commands_that_only_talk_to_a_rig_load_no_file_format(module):
    check = f"import sys, rigstream.cli.{module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", check], text=True).split()
    assert {"rigstream_protocols.formats", "pydantic"} & set(loaded) == set()


@posix_only
def test_ctrl_c_during_the_imports_prints_no_traceback(rig):
    command = sys.executable, "-X", "importtime", "-m", "rigstream", "record", "--out", "."
    heeded = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    process = rig.spawn(*command, "--rig", rig.address, preexec_fn=heeded)
    process.says("numpy").interrupt()
    assert process.popen.wait(60) in (0, 130)
    assert "Traceback" not in process.err


CTRL_C_IN_A_DESTRUCTOR = """
import signal, time, rigstream.cli.info

class Handle:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

def work():
    Handle()
    for _ in range(3000):
        time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)
rigstream.cli.info.run = work
rigstream.cli.main()
"""


def test_ctrl_c_in_a_destructor_is_not_lost(rig):
    assert not rig.spawn(sys.executable, "-c", CTRL_C_IN_A_DESTRUCTOR, "info").finishes(130).err


def test_doctor_passes_a_sound_rig_and_names_the_failing_step(rig):
    def steps(*options):
        done = run("doctor", "--rig", rig.address, *options)
        levels = {line.split()[1]: line.split()[0] for line in done.stdout.splitlines()[1:]}
        assert list(levels) == ["address", "ports", "keys", "data", "clock", "disk", "qt", "serial"]
        failed = [step for step, level in levels.items() if level == "FAIL"]
        assert done.returncode == bool(failed) and all(step in done.stderr for step in failed)
        return failed

    assert steps() == ["ports"]
    run("keys", rig.folder / "keys")
    rig.acquire("sim:photometry", "--key", rig.folder / "keys/rig.key")
    key = "--key", rig.folder / "keys/view.key"
    assert steps() == ["keys"]
    assert steps(*key) == []
    assert steps(*key, "--out", rig.folder / "keys/view.key") == ["disk"]
    assert steps("--rig", "a b") == ["address"]


def test_the_settings_page_is_up_to_date():
    made = subprocess.check_output(
        [sys.executable, "-X", "utf8", PROJECT / "scripts/settings_reference.py"], encoding="utf-8"
    )
    assert made == (PROJECT / "docs/settings.md").read_text("utf-8"), "run `make docs`"


def test_every_public_name_is_documented():
    text = (PROJECT / "docs/python.md").read_text("utf-8")
    names = [
        *rigstream.__all__,
        *(name for name in vars(rigstream.Rig) if not name.startswith("_")),
    ]
    assert [name for name in names if name not in text] == []
