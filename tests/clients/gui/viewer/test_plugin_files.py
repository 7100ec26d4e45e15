"""`rigstream view PATH`, where a plugin reads the file."""

import pytest

from rigstream_protocols.formats import plugins
from rigstream_protocols.plugins import Plugins
from support.plugins import use_packages, write_package
from support.screen import drawn, panel, shown_events, until

CODE = """
    import rigstream

    class Level:
        def recognises(path):
            return path.suffix == ".level"

        def read(path):
            values, events = [float(path.read_text())] * 200, {"cue": [[0.5, 0.75]]}
            return rigstream.Recording.from_arrays(values, rate=100, channels="a", events=events)
"""


def test_its_samples_and_events_are_drawn(view, tmp_path, monkeypatch):
    write_package(tmp_path / "packages", "levels", CODE, formats={"level": "Level"})
    use_packages(tmp_path / "packages", monkeypatch)
    monkeypatch.setattr(plugins, "FORMAT_PLUGINS", Plugins("format", plugins._checked))
    (path := tmp_path / "m1.level").write_text("2.5")
    traces = panel(view(path=path), "Traces: photometry")
    until(lambda: shown_events(traces, "cue") == [pytest.approx((0.5, 0.75))])
    assert set(drawn(traces, 0)[1]) == {2.5}
