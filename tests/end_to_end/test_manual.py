"""What the README and the manual say to type, works."""

import csv
import importlib
import json
import re
import sys

import pytest
import typer

import rigstream
from rigstream.cli._flags import with_flags
from rigstream.cli._rig_file import SECTIONS, read_rig_file
from support import manual
from support.files import write_ppd
from support.rig import PROJECT


def test_every_link_leads_somewhere_and_every_page_is_linked():
    reached = set()
    for page in manual.PAGES:
        for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8")):
            path, _, anchor = link.partition("#")
            reached.add(target := (page.parent / path).resolve() if path else page)
            assert target.exists(), f"{page.name}: {link}"
            assert not anchor or anchor in manual.anchors(target), f"{page.name}: {link}"
    assert {*manual.PAGES[1:], *(PROJECT / "docs").glob("*.png")} - reached == set()


def test_every_command_line_is_understood():
    texts = [text for page in manual.PAGES for _, text in manual.blocks(page, "sh")]
    lines = [words for text in texts for words in manual.commands(text)]
    assert len(lines) > 100
    for name, *words in lines:
        app = typer.Typer(add_completion=False)
        if name in SECTIONS and not {"--settings", "--subject"} & set(words):
            app.command()(with_flags(SECTIONS[name])(lambda checked: None))
            typer.main.get_command(app).main(words, name, standalone_mode=False)
        else:
            app.command()(importlib.import_module(f"rigstream.cli.{name}").run)
            typer.main.get_command(app).make_context(name, words)


def test_the_rig_file_on_its_page_is_valid(tmp_path):
    ((_, text),) = manual.blocks(PROJECT / "docs/rig-file.md", "toml")
    (tmp_path / "rig.toml").write_text(text, "utf-8")
    names = [each.name for each in read_rig_file(tmp_path / "rig.toml").programs]
    assert names == ["acquire", "record", "peth", "view"]


def test_the_python_examples_run(rig):
    source = rigstream.simulator("sim:photometry")
    write_ppd(
        rig.folder / "m53.ppd",
        source.samples(0, 7800),
        {0: [number % 400 > 350 for number in range(7800)]},
    )
    rig.acquire("sim:photometry", "--seconds", 1, "--wait-for", "client")
    texts = [text for _, text in manual.blocks(PROJECT / "docs/python.md", "python")]
    code = "".join(text for text in texts if ".derive(" not in text)  # it needs a rig of its own
    done = rig.spawn(sys.executable, "-c", code.replace("127.0.0.1:5750", str(rig.address)))
    *followed, described, _, averaged, _ = done.finishes().out.splitlines()
    assert followed[-1].startswith("photometry 129 ")
    assert described == "130.0 ['analog_1', 'analog_2'] 7800 []"
    assert averaged.startswith("analog_1 18 ")


@pytest.fixture
def follow(rig, monkeypatch):
    def follow(name):
        (reader := manual.Reader(rig)).follow(PROJECT / f"docs/guides/{name}.md")
        return reader.printed

    monkeypatch.setenv("RIGSTREAM_RIG", str(rig.address))
    return follow


def test_the_photometry_guide(rig, follow):
    assert "No damage found" in follow("photometry")
    recording = rigstream.read(rig.folder / "data")
    assert {"injection", "note", "led_current"} <= set(recording.events) and not recording.gaps
    assert (rig.folder / "reward.png").exists() and len(list(recording.path.glob("*.ppd"))) == 1


def test_the_optotagging_guide(rig, follow):
    follow("optotagging")
    for name in ("tagging", "stricter"):
        plots = json.loads((rig.folder / f"{name}.1200um.json").read_text("utf-8"))["plots"]
        verdicts = [plots[number - 1]["verdict"] for number in (1, 4, 5)]
        assert verdicts == ["tagged", "artifact", "tagged"]


def test_the_closed_loop_guide(rig, follow):
    follow("closed-loop")
    with (rig.folder / "ripples.csv").open(encoding="utf-8-sig") as table:
        assert {"", "veto"} <= {row["why"] for row in csv.DictReader(table)}
    assert {"trigger", "trigger_sham"} <= set(rigstream.read(rig.folder / "data").events)
    assert (rig.folder / "effect.png").exists()


def test_the_guide_to_several_machines(rig, follow):
    follow("machines")
    recording = rigstream.read(rig.folder / "data")
    assert not recording.gaps and recording.results[-1].data["trials"] > 0


def test_the_analysis_guide(rig, follow):
    follow("analysis")
    first, again = (rig.folder / out / "groups/all/psth.csv" for out in ("results", "again"))
    assert b"reward" in first.read_bytes() == again.read_bytes()
