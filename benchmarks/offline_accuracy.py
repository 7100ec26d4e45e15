"""The offline analysis against simulated truth: 10 seeds of 20 minutes at 130 Hz for each row."""

import logging
import tempfile
from pathlib import Path

import numpy as np

import rigstream
from sessions import PEAK_LAG, simulate


def analysed(simulated, **settings):
    for seed in range(100, 110):  # not those that the defaults were chosen on
        with tempfile.TemporaryDirectory() as folder:
            truth = simulate(1200, 130, seed=seed, **{"noise": 0.4} | simulated)
            yield truth, rigstream.analyze(truth.save(Path(folder)), **settings).sites["NAc"]


def responses(preset):
    rows = []
    for truth, site in analysed({"cues": 50, "per_minute": 3}, preset=preset, measure="dff"):
        psth, true = site.events["cue"], np.interp(site.times, truth.times, truth.dff)
        late = 1e3 * (psth.lags[psth.mean.argmax()] - PEAK_LAG)
        rows.append([np.corrcoef(site.dff, true)[0, 1], psth.mean.max(), late])
    return "r {:.3f}, a peak of 5% found as {:.2f}%, {:+.0f} ms late".format(*np.mean(rows, axis=0))


def transients(**simulated):
    true = found = matched = 0
    for truth, site in analysed({"cues": 0} | simulated):
        distances = np.abs(site.transients.times[:, None] - truth.peaks)
        true, found = true + len(truth.peaks), found + len(site.transients.times)
        matched += np.count_nonzero(distances.min(axis=0, initial=1) < 0.25)
    return f"{matched} of {true} found, and {found - matched} false"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for preset in ("default", "guppy", "fp3002", "pyphotometry"):
        print(f"{preset:<13}", responses(preset))
    for simulated in ({"per_minute": 10}, {"per_minute": 10, "noise": 1.2}, {"per_minute": 35}, {}):
        print(f"{simulated!s:<36}", transients(**simulated))
