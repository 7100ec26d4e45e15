"""A lab's own reader, and who gets which file."""

import json
import os
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream.cli import export, info
from rigstream_protocols.formats import plugins
from rigstream_protocols.plugins import Plugins
from support.files import write_ppd
from support.photometry_files import write_csv, write_guppy
from support.plugins import use_packages, write_package
from support.rig import run

LAB = """
    import datetime
    import numpy as np
    import rigstream

    def recognises(path):
        return path.suffix == ".lab"

    def read(path):
        table = np.fromfile(path).reshape(-1, 3)
        cues = np.flatnonzero(table[:, 2]) / 20
        recording = rigstream.Recording.from_arrays(
            table[:, :2], rate=20, channels=["NAc_470", "NAc_405"], units="V", events={"cue": cues}
        )
        recording.metadata["started"] = datetime.datetime(2024, 5, 1, 9)
        return recording
"""
TIMES, CUES = np.arange(2000) / 20, [20, 40, 60, 80]
CONTROL = 2 - TIMES / 400 + np.random.default_rng(0).normal(0, 0.002, 2000)
SIGNAL = 2 * CONTROL + 0.2 * ((TIMES % 20 < 1) & (TIMES > 10))
MADE = "return rigstream.Recording.from_arrays([1, 2, 3], rate=1, channels=['own'])"
BY_TITLE = "return path.read_bytes().startswith(b'time,raw')"


def write_lab(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.column_stack([SIGNAL, CONTROL, np.isin(TIMES, CUES)]).tofile(path)
    return path


def code(recognises, read=MADE):
    return f"import rigstream\ndef recognises(path): {recognises}\ndef read(path): {read}\n"


@pytest.fixture
def install(tmp_path_factory, monkeypatch):
    """Installs a module as the format plugin of its name, also for the commands that are run."""
    folder, names = tmp_path_factory.mktemp("packages"), []
    monkeypatch.setattr(plugins, "FORMAT_PLUGINS", Plugins("format", plugins._checked))
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)

    def install(text, name="lab"):
        write_package(folder, name, text)
        entries = folder / f"{name}-1.0.dist-info/entry_points.txt"
        entries.write_text(f"[rigstream.formats]\n{name} = {name}\n")
        use_packages(folder, monkeypatch) if not names else None
        names.append(name)

    yield install
    plugins._accepts_any.cache_clear()
    for name in names:
        sys.modules.pop(name, None)


def test_a_plugins_file_is_read_described_and_exported(install, tmp_path, capsys):
    install(LAB)
    recording = rigstream.read(path := write_lab(tmp_path / "m1.lab"))
    assert (recording.path, recording.format, recording.warnings) == (path, "lab plugin", [])
    assert_array_equal(recording.streams["photometry"].values().T, [SIGNAL, CONTROL])
    info.run(path, as_json=True)
    described = json.loads(capsys.readouterr().out)
    assert described["events"] == {"cue": 4}
    assert described["metadata"] == {"started": "2024-05-01 09:00:00"}
    export.run(path, "csv", tmp_path / "out")
    assert_array_equal(rigstream.read(tmp_path / "out").events["cue"].onsets, CUES)


def test_analyze_finds_a_plugins_files_and_notices_when_one_changes(install, tmp_path):
    install(LAB)
    data = tmp_path / "data"
    for name in ("a/m1.lab", "b/m2.lab", "b/m3.lab"):
        write_lab(data / name)
    write_csv(data / "a/lick.csv", {"time": [30, 50]})
    write_csv(data / "a/tracking.csv", {"time": TIMES, "x": SIGNAL, "y": CONTROL})

    def analysed():
        outcomes = rigstream.analyze_batch(data, out=tmp_path / "out", figures=False)
        return {each.name: each.status for each in outcomes}

    assert analysed().items() >= {"a": "done", "m2": "done", "m3": "done"}.items()
    (data / "a/m1.lab").write_bytes((data / "a/m1.lab").read_bytes()[:-24])
    (data / "b/m3.json").write_text("{}")
    assert analysed().items() >= {"a": "done", "m2": "skipped", "m3": "done"}.items()
    (site,) = (found := rigstream.analyze(data / "a")).sites.values()
    assert set(site.events) == {"cue", "lick"}
    assert site.dff[site.times == 40.5] == pytest.approx(5, abs=0.5)
    assert any("passed over" in each and "tracking.csv" in each for each in found.warnings)


def test_a_plugins_file_is_averaged_triggered_on_and_replayed(install, rig):
    install(LAB)
    path = write_lab(rig.folder / "m1.lab")
    out = rig.folder / "peth.json"
    assert run("peth", path, "--event", "cue", "--out", out).returncode == 0
    assert json.loads(out.read_text())["trials"] == 4
    assert run("trigger", path, "--event", "cue", "--out", rig.folder / "t.csv").returncode == 0
    assert len((rig.folder / "t.csv").read_text().splitlines()) == 1 + 4
    recorder = rig.record()
    replay = "acquire", path, "--speed", 0, "--wait-for", "record", "--listen", rig.address
    rig.command(*replay, env=os.environ).finishes()
    copy = recorder.recording()
    assert_array_equal(copy.streams["photometry"].values().T, [SIGNAL, CONTROL])
    assert_allclose(copy.events["cue"].onsets, CUES)


@pytest.mark.parametrize("recognises", ["return True", "return path.suffix in ('.csv', '.ppd')"])
def test_a_plugin_that_accepts_too_much_gets_no_built_in_file(install, tmp_path, recognises):
    install(code(recognises))
    board = write_ppd(tmp_path / "a.ppd", np.full((1300, 2), 5000))
    write_csv(tmp_path / "cue.csv", {"time": [2.5]})
    guppy = write_guppy(tmp_path / "guppy/sig.csv", TIMES, SIGNAL, 20)
    assert [(each.format, each.warnings) for each in map(rigstream.read, (board, guppy))] == [
        ("pyPhotometry", []),
        ("GuPPy CSV", []),
    ]
    assert list(rigstream.read(tmp_path).events["cue"].onsets) == [2.5]
    table = write_csv(tmp_path / "plain/a.csv", {"time": TIMES, "a": SIGNAL, "b": CONTROL})
    (table.parent / "notes.md").write_text("went well")
    for found in map(rigstream.read, (table, table.parent)):
        assert found.format == "CSV"
        assert "'lab' (from lab 1.0) is not used, as it recognises every .csv" in found.warnings[0]


def test_a_plugin_gets_its_own_table_and_may_read_it_as_an_ordinary_one(install, tmp_path):
    doubled = (
        "raw = rigstream.read(path).streams['photometry']; return rigstream.Recording.from_arrays("
        "2 * raw.values(), times=raw.times(), channels=['volts'])"
    )
    install(code(BY_TITLE, doubled))
    own = write_csv(tmp_path / "own/a.csv", {"time": TIMES, "raw": SIGNAL})
    for path in (own, own.parent):
        assert_allclose(rigstream.read(path).streams["photometry"].values()[:, 0], 2 * SIGNAL)
    other = rigstream.read(write_csv(tmp_path / "b.csv", {"time": TIMES, "a": SIGNAL}))
    assert (other.format, other.warnings) == ("CSV", [])


def test_a_plugins_file_beside_a_built_in_recording_is_passed_over(install, tmp_path):
    install(LAB)
    write_ppd(tmp_path / "a.ppd", np.full((1300, 2), 5000))
    write_lab(tmp_path / "wheel.lab")
    recording = rigstream.read(tmp_path)
    assert recording.format == "pyPhotometry"
    assert recording.warnings == ["passed over, as not part of this recording: wheel.lab"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (code("return 1 / 0"), "to tell whether a.* is its own .lab.py, line 2: ZeroDivision"),
        (code(BY_TITLE, "return {}['gain']"), "to read a.* .lab.py, line 3: KeyError: 'gain'"),
        (code(BY_TITLE, "raise SystemExit(3)"), "to read a.*SystemExit"),
        (code(BY_TITLE, "return [1]"), "to read a.*must return a Recording, not list"),
        (code(BY_TITLE, MADE.replace("rate=1", "rate=0")), "to read a.*line 3: .*above 0 Hz"),
    ],
)
def test_a_plugin_that_fails_is_named(install, tmp_path, text, said):
    install(text)
    said = rf"the format plugin 'lab' \(from lab 1.0\) failed {said}"
    table = write_csv(tmp_path / "a.csv", {"time": TIMES, "raw": SIGNAL})
    for found in map(rigstream.read, (table, tmp_path)):
        assert found.format == "CSV"
        assert [each for each in found.warnings if re.search(said, each)] == found.warnings != []
    with pytest.raises(rigstream.FormatError, match=said):
        rigstream.read(table.rename(tmp_path / "a.lab"))


def test_a_table_that_its_plugin_calls_damaged_is_refused(install, tmp_path):
    install(code(BY_TITLE, "raise rigstream.FormatError('its gain is missing')"))
    with pytest.raises(rigstream.FormatError, match=r"'lab' .* refuses .*: its gain is missing"):
        rigstream.read(write_csv(tmp_path / "a.csv", {"time": TIMES, "raw": SIGNAL}))


def test_two_plugins_for_one_file_are_both_named(install, tmp_path):
    install(LAB)
    install(LAB, "other")
    with pytest.raises(rigstream.FormatError, match=r"'lab' .* and .* 'other' .* each recognise"):
        rigstream.read(write_lab(tmp_path / "m1.lab"))


def test_a_broken_plugin_is_named_and_the_others_work(install, tmp_path, caplog):
    install("def recognizes(path): return True", "broken")
    install(LAB)
    assert rigstream.read(write_lab(tmp_path / "m1.lab")).format == "lab plugin"
    assert "'broken' (from broken 1.0) cannot be used" in caplog.text
    assert "it needs the functions recognises(path) and read(path)" in caplog.text
    (tmp_path / "a.xyz").write_text("?")
    with pytest.raises(rigstream.FormatError, match="files of the plugin 'lab'"):
        rigstream.read(tmp_path / "a.xyz")
