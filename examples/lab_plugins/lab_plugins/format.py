"""Files that end in .emg: pairs of float32 at 1 kHz, a muscle's signal and the level of a cue."""

import numpy as np

import rigstream

RATE = 1000


def recognises(path):
    return path.suffix == ".emg"


def read(path):
    if path.stat().st_size % 8:
        raise rigstream.FormatError(f"{path} is cut short")
    emg, cue = np.fromfile(path, "<f4").reshape(-1, 2).T
    onsets = (np.flatnonzero(np.diff(cue) > 0) + 1) / RATE
    return rigstream.Recording.from_arrays(
        emg, rate=RATE, channels=["emg"], units="mV", events={"cue": onsets}, kind="other"
    )
