"""The viewer takes its settings from results, and never a step to run."""

import numpy as np

from support.rig import run
from support.screen import click, panel, until

STEP = """
import rigstream
open(__file__ + ".ran", "a").write("x")

class Copy(rigstream.Step):
    channels = [rigstream.Channel("copy")]

    def process(self, block):
        yield rigstream.Block(self.info, block.start, block.data[:, :1])
"""


def test_settings_that_name_a_step_are_shown_and_analysed_without_it(rig, view):
    (module := rig.folder / "lab.py").write_text(STEP)
    settings = {"event": ["digital_1"], "channel": ["analog_1"], "step": [f"{module}:Copy"]}
    recorder = rig.record()
    rig.acquire("sim:photometry", "--speed", 5, "--wait-for", "record")
    window, client = view(), rig.connect(name="peth")
    about = {"stream": "photometry", "run": client.describe()["photometry"].run}
    said = about | {"settings": settings, "files": {"step": settings["step"][0]}}
    client.publish("settings", said | {"time": 0.0, "changed": {}}, wait=True)
    empty = {"event": None, "events": {}, "span": [0, 0], "joined_late": False, "lost_events": 0}
    empty |= {"kind": "average", "lags": np.empty(0), "plots": []}
    client.publish("peth", said | empty, wait=True)
    live = panel(window, "Analysis")
    until(lambda: live.form.value("channel") == "analog_1")
    assert not live._base.step  # from which it would start another `peth`
    rig.runs_for(3)
    rig.end()

    stored = view(path=(path := recorder.recording().path))
    analysis = panel(stored, "Analysis")
    until(lambda: analysis.form.value("channel") == "analog_1")
    click(analysis.apply)
    until(lambda: panel(stored, "Averages: analysis").cells)
    assert not (ran := rig.folder / "lab.py.ran").exists()
    assert run("peth", path, "--step", *settings["step"]).returncode == 0 and ran.exists()
