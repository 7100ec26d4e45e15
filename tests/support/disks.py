"""A recorder whose disk misbehaves on demand, and what its parts must then hold."""

import sys
from itertools import pairwise

import numpy as np

import rigstream
from support.rig import wait_until
from support.truth import assert_stored_samples_are_true

# While the file `hang` exists no sync under data/ returns, and while `full` does each fails.
FAULTY = """
import errno, os, pathlib, sys, time
from rigstream.cli import main
from rigstream_services.recorder import part, storage

def fsync(descriptor, real=os.fsync, data=pathlib.Path("data")):
    while os.path.exists("hang") or os.path.exists("full"):
        inode = os.fstat(descriptor).st_ino
        if not any(each.stat().st_ino == inode for each in (data, *data.rglob("*"))):
            break
        if os.path.exists("full"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        time.sleep(0.05)
    real(descriptor)

os.fsync = fsync
exec(sys.argv.pop(1))
main()
"""


def faulty_recorder(rig, *arguments, setup=""):
    """`setup` is a statement that may shorten the recorder's limits."""
    where = "--out", rig.folder / "data", "--rig", rig.address
    return rig.spawn(sys.executable, "-c", FAULTY, setup, "record", *where, *arguments)


def on_disk(rig, samples=1):
    """The recording's folder, once it holds that many samples."""
    wait_until(lambda: rig.health("record").get("samples", 0) >= samples, "samples on the disk")
    return rig.health("record")["path"]


def alarm(rig, text):
    def raised():
        health = rig.health("record")
        return text in (health["warning"] or "") and health

    return wait_until(raised, f"the alarm {text!r}")


def ended(rig, daemon):
    """The number of samples that the rig has made by its end."""
    rig.end()
    return int(daemon.finishes().err.split("ended after ")[1].split()[0])


def assert_hold_everything(source, stop, *folders):
    """Between them the parts have every sample and edge, and each names the next and the last."""
    parts = [rigstream.read(folder) for folder in folders]
    covered, edges = np.zeros(stop, bool), set()
    for part in parts:
        (stream,) = part.streams.values()
        assert_stored_samples_are_true(stream, source)
        edges |= {(event.name, event.sample) for event in stream.records if event.edge}
        for segment in stream.segments:
            covered[segment.start : segment.stop] = True
    assert covered.all()
    assert edges == {(e.name, e.sample) for e in rigstream.simulator(source).events(0, stop)}
    for earlier, later in pairwise(parts):
        assert f"it goes on in {later.path}" in " ".join(earlier.warnings)
        assert f"it continues {earlier.path}" in " ".join(later.warnings)
        assert earlier.metadata["streams_started"] == later.metadata["streams_started"]
    return parts
