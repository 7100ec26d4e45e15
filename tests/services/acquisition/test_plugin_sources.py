"""How a plugin's source is named, and gets its options."""

import sys

import pytest

from rigstream import RigstreamError
from rigstream_protocols.plugins import Plugins
from rigstream_services.acquisition import sources
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.own import check_plugin
from support.files import write_ppd
from support.plugins import use_packages, write_package

CODE = """
from __future__ import annotations
from pathlib import Path
import rigstream

def daq(device="Dev1", rate=100.0, fast=False, table: Path | None = None):
    given = [device, rate, fast, table and table.name]
    yield rigstream.StreamInfo("daq", rate, ["x"], metadata={"given": given})

def needy(port):
    yield 1 / 0

def plain():
    return 5
"""


@pytest.fixture
def open_source(tmp_path, monkeypatch):
    names = {"my_daq2": "daq", "needy": "needy", "plain": "plain", "text": "__name__"}
    write_package(tmp_path, "lab_sources", CODE, sources=names)
    use_packages(tmp_path, monkeypatch)
    monkeypatch.setattr(sources, "SOURCE_PLUGINS", Plugins("source", check_plugin, sources.SCHEMES))
    monkeypatch.chdir(tmp_path)
    is_over = []
    yield lambda text: sources.open_sources(AcquireSettings(sources=text), lambda: is_over)[0][0]
    is_over.append(True)
    sys.modules.pop("lab_sources", None)


@pytest.mark.parametrize(
    ("text", "name", "given"),
    [
        ("my_daq2", "daq", ["Dev1", 100.0, False, None]),
        ("my_daq2:rate=2.5,fast=true", "daq", ["Dev1", 2.5, True, None]),
        ("left=my_daq2:pc:80:table=a/b.csv", "left", ["pc:80", 100.0, False, "b.csv"]),
    ],
)
def test_options_arrive_as_the_types_of_the_parameters(open_source, text, name, given):
    info = open_source(text).info
    assert (info.name, info.metadata["given"]) == (name, given)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("my_daq:", "did you mean 'my_daq2'? Choose from sim, board"),
        ("my_daq2:rate=fast", "'rate' of my_daq2: input should be a valid number"),
        ("needy", "'port' of needy is required"),
        ("needy:COM3", "(from lab_sources 1.0): lab_sources.py, line 10: ZeroDivisionError"),
        ("plain:COM3", "'COM3' is one value too many"),
        ("plain", "a source is a generator"),
        ("text", "it must be a generator function"),
    ],
)
def test_a_mistake_is_explained(open_source, text, cause):
    with pytest.raises(RigstreamError) as raised:
        open_source(text)
    assert cause in str(raised.value)


@pytest.mark.skipif(sys.platform == "win32", reason="a file's name has no colon there")
def test_a_file_is_not_taken_for_a_plugin_because_of_a_colon(open_source, tmp_path):
    write_ppd(tmp_path / "m1-12:30.ppd", [[1, 2]] * 10, {})
    assert open_source("left=m1-12:30.ppd").info.metadata["replay_of"] == "m1-12:30.ppd"
