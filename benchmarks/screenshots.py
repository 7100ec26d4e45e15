"""Make the manual's pictures of the windows and figures, from simulated rigs and sessions."""

import argparse
import gc
import itertools
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from PIL import Image
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QApplication

from ports import free_address
from rigstream.gui.analysis.main import AnalysisWindow
from rigstream.gui.common import theme
from rigstream.gui.viewer.app import Viewer
from rigstream.gui.viewer.docks import RESULTS
from rigstream.gui.viewer.settings import ViewSettings
from rigstream_services.analysis.interactive import Project
from rigstream_services.supervisor.supervisor import Child
from sessions import simulate

DFF = "--signal analog_1 --control analog_2 --warm-up 10 --channel analog_1_dff"
# The source, its peth, its trigger, and the trials to wait for.
RIGS = {
    "photometry": (
        "board:virtual --board-version 2.0",
        f"--event digital_1 --window -1 2.5 {DFF}",
        "--event digital_1 --delay 1 --arm",
        10,
    ),
    "ephys": ("sim:ephys:channels=32", "--event ttl_1 --window -0.015 0.03", None, 100),
    "probe": ("sim:ephys:channels=384", "--event ttl_1 --window -0.015 0.03", None, 60),
}
MANUAL = [("photometry", "1366x768"), ("ephys", "1920x1080"), ("probe", "1366x768")]

# The source, its seconds, and the command that draws its recording.
FIGURES = {
    "optotagging": (
        "sim:ephys:channels=32",
        21,
        "peth simulated --event ttl_1 --window -0.01 0.03 --view aggregate",
    ),
    "dry-run": (
        "sim:lfp",
        40,
        "trigger simulated --channel ca1 --pulse 0.01 --max-rate 20 "
        "--rule 'name=ripple band=150,250 above=4 min_duration=0.005 veto=cortex sham=0.3' "
        "--rule 'name=theta phase=180 above=100 while_high=zone'",
    ),
}
RIGSTREAM = [sys.executable, "-m", "rigstream"]


@contextmanager
def running(name, folder, recorded=True):
    source, peth, trigger, _ = RIGS[name]
    address = str(free_address())
    commands = [
        f"acquire {source} --listen {address} --wait-for peth{',record' * recorded}",
        *[f"record --out data --subject simulated --rig {address}"] * recorded,
        f"peth {peth} --rig {address}",
        *([f"trigger {trigger} --rig {address}"] if trigger else []),
    ]
    children = [Child([*RIGSTREAM, *each.split()], folder, lambda line: None) for each in commands]
    try:
        yield address
    finally:
        for child in children:
            child.ask_to_stop()
        while any(child.poll() is None for child in children):
            time.sleep(0.1)


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("the simulated rig did not get going")
        QTest.qWait(20)


def pose(name, window, is_large):
    """Switch on what the picture shows beyond what opens by itself."""
    panel = window.docks.of(RESULTS)[0].panel
    if name == "photometry":
        panel.trials.setChecked(True)
        window.context.rig.mark("lever", "left")
        return
    window.docks.of("traces")[0].panel.signal.setCurrentIndex(1)
    if name == "ephys":
        panel.rasters.setChecked(is_large)
        if is_large and not window.docks.of("spikes"):
            window.docks.open_spikes("peth", panel.result["plots"][0]["evidence"]["channel"])


def is_ready(name, window):
    traces = window.docks.of("traces")[0].panel
    marks = sum(len(each.starts) for each in traces.picture.marks)
    return (
        marks >= (4 if name == "photometry" else 12)
        and traces.notice.isHidden()
        and all(dock.panel.trial for dock in window.docks.of("spikes"))
    )


def photograph(name, shots):
    """Save pictures of one rig. Each of `shots` is a size, a theme and a path."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        address = stack.enter_context(running(name, folder))
        viewer = Viewer(ViewSettings(rig=address, preferences=folder / "viewer.ini"))
        stack.callback(viewer.close)
        window = viewer.open_first()
        wait_for(
            lambda: any(
                r.data["trials"] >= RIGS[name][3] for r in window.context.data.results.values()
            )
        )
        wait_for(lambda: window.docks.of(RESULTS) and window.docks.of(RESULTS)[0].panel.result)
        for size, colours, path in shots:
            width, height = map(int, size.split("x"))
            window.resize(width, height - 70)  # less a title bar and a task bar
            theme.use(colours)
            QTest.qWait(300)
            window.docks.reset()
            pose(name, window, height > 900)
            QTest.qWait(2000)
            wait_for(lambda: is_ready(name, window))
            window.grab().save(str(path))
            print(path)


def photograph_analysis(path):
    with tempfile.TemporaryDirectory() as folder:
        rows = ["recording,animal,condition,day"]
        for seed, (animal, day) in enumerate(itertools.product((1, 2), (1, 2))):
            session, name = simulate(600, cues=20, per_minute=4, seed=seed), f"m{animal}_day{day}"
            session.signal[13_000:13_400] *= 0.9
            session.save(Path(folder, name))
            rows.append(f"{name},m{animal},{('saline', 'drug')[day - 1]},{day}")
        (table := Path(folder, "groups.csv")).write_text("\n".join(rows))
        window = AnalysisWindow(Project({"groups": table, "artifact": "255:273"}))
        window.show()
        wait_for(lambda: not window.is_busy)
        QTest.qWait(500)
        window.grab().save(str(path))
        window.quit()


def draw_figure(name, path):
    source, seconds, command = FIGURES[name]
    with tempfile.TemporaryDirectory() as folder:

        def run(text):
            subprocess.run([*RIGSTREAM, *shlex.split(text)], cwd=folder, check=True)

        address = free_address()
        record = [*RIGSTREAM, "record", "--out", "data", "--rig", str(address)]
        with subprocess.Popen(record, cwd=folder):
            unpaced = f"--speed 0 --seconds {seconds} --wait-for record"
            run(f"acquire {source} {unpaced} --listen {address}")
        next(Path(folder, "data").glob("2*")).rename(Path(folder, "simulated"))
        run(f"{command} --figure figure.png")
        with Image.open(Path(folder, "figure.png")) as image:
            image.convert("RGB").quantize().save(path)  # for a smaller file


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--all", nargs="*", choices=RIGS, help="these rigs, at each size and theme")
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    _app = QApplication([])
    sys.excepthook = sys.__excepthook__  # so that a fault in a window ends it
    gc.disable()  # Qt's objects must not be collected on another thread
    if options.all is None:
        for name, size in MANUAL:
            colours = "light" if name == "probe" else "dark"
            photograph(name, [(size, colours, options.out / f"viewer-{name}.png")])
        photograph_analysis(options.out / "analysis-window.png")
        for name in FIGURES:
            draw_figure(name, options.out / f"{name}.png")
        return
    for name in options.all or RIGS:
        looks = [(size, colours) for size in ("1366x768", "1920x1080") for colours in theme.THEMES]
        photograph(name, [(s, c, options.out / f"{name}-{s}-{c}.png") for s, c in looks])


if __name__ == "__main__":
    main()
