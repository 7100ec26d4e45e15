"""No command loads code, and no file that comes with a recording does."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rigstream
from rigstream_protocols.formats.open_ephys.spikes import map_npy
from support.files import write_ppd
from support.plugins import write_package
from support.rig import wait_until

NOTE_IMPORT = "open(__file__ + '.ran', 'w').close()\n"


def test_no_service_takes_code_or_its_file_in_a_command(rig):
    (module := rig.folder / "lab.py").write_text(NOTE_IMPORT + "def thing(): ...")
    ran, named = rig.folder / "lab.py.ran", f"{module}:thing"
    # A board is set up by Python that is sent to it, and the virtual one runs that in the daemon.
    quoted = [f"{quote}+str(open({str(ran)!r},'w'))+{quote}" for quote in "'\""]
    rig.acquire("board:virtual")
    services = [
        rig.record("--standby"),
        rig.start("peth", "--event", "digital_1", "--settings-folder", rig.folder),
        rig.start("trigger", "--manual"),
    ]
    wait_until(lambda: "trials" in rig.health("peth"))
    rig.health("record"), rig.health("trigger")
    (saved := rig.folder / "m1.toml").write_text(f"step = [{json.dumps(named)}]")

    refused = [("peth", "set", {key: named}) for key in ("step", " Step", "settings", "path")]
    refused += [("peth", "load", given) for given in ({"file": str(saved)}, {"subject": "m1"})]
    refused += [("peth", "load", {"file": str(module)}), ("peth", "save", {"file": "new.py"})]
    refused += [("peth", command, {"out": "new.sh"}) for command in ("export", "set")]
    refused += [("trigger", "fire", {"rule": f"function={named}"})]
    refused += [("acquire", "configure", {"mode": text}) for text in quoted]
    refused += [("acquire", "configure", {"calibration": str(module)})]
    for service in ("acquire", "record", "peth", "trigger"):
        with pytest.raises(rigstream.Refused, match="choose from") as listed:
            rig.client.command(service, "xyzzy")
        commands = str(listed.value).partition("choose from ")[2].split(", ")
        refused += [
            (service, command, {key: named})
            for command in commands
            for key in ("step", "function", "output", "sources")
        ]
    assert len(refused) > 80
    with ThreadPoolExecutor(8) as pool:  # a service looks for commands only ten times a second
        sent = [pool.submit(rig.client.command, *to, **given) for *to, given in refused]
    for command, outcome in zip(refused, sent, strict=True):
        assert isinstance(outcome.exception(), rigstream.Refused), command
    for text in quoted:
        rig.client.command("acquire", "configure", subject=text)
    assert not ran.exists() and all(each.running for each in services)

    # The same file does run where the person at the rig names it.
    rig.start("trigger", "--function", named, "--name", "own")
    wait_until(ran.exists)


def test_a_package_in_a_recordings_folder_is_no_plugin(rig):
    write_ppd(rig.folder / "m1.ppd", [[1, 2]] * 10)
    (rig.folder / "events.csv").write_text("time,name\n0.01,cue\n")
    write_package(rig.folder, "lab", NOTE_IMPORT, formats={"lab": "thing"})
    notebook = "import rigstream; rigstream.read('.'); rigstream.read('events.csv')"
    subprocess.run([sys.executable, "-c", notebook], cwd=rig.folder, check=True)
    assert not (rig.folder / "lab.py.ran").exists()
    installed = f"import os, sys; sys.path.append(os.getcwd()); {notebook}"
    subprocess.run([sys.executable, "-c", installed], cwd=rig.folder, capture_output=True)
    assert (rig.folder / "lab.py.ran").exists()


def test_an_array_of_pickled_objects_is_refused(tmp_path):
    np.save(path := tmp_path / "text.npy", np.array([{"any": "object"}]), allow_pickle=True)
    with pytest.raises(rigstream.FormatError, match="does not hold plain numbers or text"):
        map_npy(path)
