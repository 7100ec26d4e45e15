"""--preset guppy against GuPPy's own results, on other labs' recordings."""

import json
from functools import partial

import numpy as np
import pytest

import rigstream

VARIANTS = [
    "artifact_concatenate", "artifact_nan", "baseline_z", "detrend", "fit_epoch", "modified_z",
    "no_control", "ols", "rise_bins", "time_bins",
]  # fmt: skip
OURS = {  # GuPPy's names that are only positions
    "csv_generic": {},
    "doric_csv_constructed": {},
    "doric_v1_constructed": {},
    "doric_v6_constructed": {},
    "npm_flags": {"file0_chod5": "Region4G_470", "file0_chev5": "Region4G_415", "eventTrue": "ttl"},
    "npm_systemtimestamp": {"file0_chod1": "G0_470", "file0_chev1": "G0_415"},
    "nwb_constructed": {"traces_0": "NAc_470", "traces_1": "NAc_560"},
    "ppd_m53": {"sig": "analog_1", "ctl": "analog_2", "cue": "digital_1"},
    "tdt_hybrid": {},
}
RUNS = [f"{folder}/expected.json" for folder in OURS]
RUNS += [f"csv_generic/expected_{name}.json" for name in VARIANTS]


def settings_for(given):
    names = OURS[given["folder"]]
    roles = {role: names.get(name, name) for name, role in given["stores"].items()}
    settings = {"signal": roles["signal_A"], "control": roles.get("control_A", "none")}
    settings |= {"site": "A", "event": roles.get("cue", "none"), "preset": "guppy"}
    if keep := given.get("keep"):
        settings["artifact"] = [(a[1], b[0]) for a, b in zip(keep, keep[1:], strict=False)]  # noqa: RUF007
        settings["artifact_mode"] = "join" if given["method"] == "concatenate" else "nan"
    told = given.get("overrides", {})
    by_trials = told.get("use_time_or_trials") == "# of trials"
    translated = {
        "baselineWindowEnd": lambda end: {"zscore_period": (told["baselineWindowStart"], end)},
        "zscore_method": lambda name: {"zscore": name.split()[0]},
        "control_fit_method": lambda _: {"fit": "least-squares"},
        "photobleaching_detrend": lambda _: {"bleaching": "term"},
        "controlFitWindowEnd": lambda end: {"fit_period": (told["controlFitWindowStart"], end)},
        "filter_window": lambda width: {"smooth_samples": width},
        "auc_units": lambda unit: {"area_unit": unit},
        "transient_detection_method": lambda _: {"detector": "rise"},
        "bin_psth_trials": lambda size: {"bin_trials" if by_trials else "bin_minutes": size},
        "timeInterval": lambda seconds: {"burst": seconds},
    }
    for key in translated.keys() & told.keys():
        settings |= translated[key](told[key])
    return settings


def within(tolerance, found, expected):
    found, expected = np.asarray(found, float), np.array(expected, float)
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    worst = np.nanmax(np.abs(found - expected) / np.maximum(1, np.abs(expected)), initial=0)
    assert worst <= tolerance


def test_these_are_all_the_runs(reference):
    folder = reference / "analysis/data"
    assert sorted(RUNS) == sorted(p.relative_to(folder).as_posix() for p in folder.glob("*/exp*"))
    assert len(RUNS) == 19


@pytest.mark.parametrize("run", RUNS)
def test_the_preset_gives_guppys_numbers(reference, run):
    path = reference / "analysis/data" / run
    wanted = json.loads(path.read_text())
    site = rigstream.analyze(path.parent, **settings_for(wanted["input"])).sites["A"]
    # With no control the best exponential is a straight line here, so GuPPy's search stops where
    # rounding decides. On another processor GuPPy misses its own values by 9e-6.
    close = partial(within, 1e-4 if "no_control" in run else 1e-6)
    assert len(site.times) == wanted["n_samples"]
    within(1e-9, site.rate, wanted["sampling_rate"])
    rows, trace = wanted["trace"]["index"], wanted["trace"]
    for ours, name in ((site.times, "time"), (site.fit, "fitted_control"), (site.dff, "dff")):
        close(ours[rows], trace[name])
    close(site.zscore[rows], trace["z_score"])

    found, transients = site.transients, wanted["transients"]
    assert len(found.times) == transients["count"]
    close(found.per_minute, transients["per_minute"])
    close(found.amplitudes.mean(), transients["mean_amplitude"])
    close(found.times[:10], transients["first_times"])

    assert len(site.events) == ("psth" in wanted)
    for psth in site.events.values():
        lags, expected = wanted["psth"]["index"], wanted["psth"]
        assert psth.trials.shape == (expected["n_trials"], expected["n_points"])
        close(psth.times[: len(expected["event_times"])], expected["event_times"])
        for ours, name in ((psth.lags, "lag"), (psth.mean, "mean"), (psth.sem, "err")):
            close(ours[lags], expected[name])
        bins = [column[lags] for each in psth.bins.values() for column in (each.mean, each.sem)]
        close(bins, list(expected.get("bins", {}).values()))
        for row, name in enumerate(("mean", "first_trial")):
            ours = [each[row] for w in psth.windows for each in (w.peak, w.trough, w.area)]
            within(
                1e-3 if "no_control" in run else 1e-4, ours, list(wanted["peak_auc"][name].values())
            )
