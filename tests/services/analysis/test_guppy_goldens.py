"""--preset guppy against the results that GuPPy itself gave on a simulated session."""

import json

import numpy as np
import pytest

import rigstream
from guppy_goldens import GOLDENS, RUNS, some, write_inputs


def results_of(analysis):
    site = analysis.sites["A"]
    cue, transients = site.events["cue"], site.transients
    found = {name: some(getattr(site, name)) for name in ("times", "fit", "dff", "zscore")}
    found |= {name: some(getattr(cue, name)) for name in ("lags", "mean", "sem")}
    found |= {
        "samples": len(site.times),
        "transient_times": transients.times,
        "transient_amplitudes": transients.amplitudes,
        "per_minute": transients.per_minute,
        "event_times": cue.times,
        "bins": [some(column) for each in cue.bins.values() for column in (each.mean, each.sem)],
        "peak_trough_area": [
            [each[row] for w in cue.windows for each in (w.peak, w.trough, w.area)]
            for row in (0, 1)  # the mean, and the first trial
        ],
    }
    for each in analysis.correlations:
        found["correlation"] = some(each.average.mean)
    for band in next(iter(site.findings.values())).significance:
        found["band"] = [some(band.lower), some(band.upper)]
        found["significant_lags"] = sum(
            np.count_nonzero((band.lags >= start) & (band.lags <= end))
            for start, end in band.stretches
        )
    return found


@pytest.mark.parametrize("name", RUNS)
def test_the_preset_gives_guppys_numbers_on_a_simulated_session(tmp_path, name):
    settings = {"preset": "guppy", "signal": "sig", "control": "ctl", "site": "A"} | RUNS[name].ours
    found = results_of(rigstream.analyze(*write_inputs(tmp_path, RUNS[name]), **settings))
    wanted = json.loads(GOLDENS.read_text("utf-8"))[name]
    assert found.keys() == wanted.keys()
    for key, values in wanted.items():
        tolerance = 1e-4 if key == "peak_trough_area" else 1e-6  # GuPPy sums those in float32
        ours, theirs = np.array(found[key], float), np.array(values, float)
        assert ours.shape == theirs.shape, key
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=key)
