"""Remakes tests/data/guppy.json: what GuPPy itself finds in a short simulated session.

Run it in an environment of its own: pip install guppy-neuro==2.0.0b4 polars
"""

import json
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from sessions import simulate

GOLDENS = Path(__file__).parents[1] / "tests/data/guppy.json"
SECONDS, RATE, ARTIFACT, POINTS = 150, 50.0, (60.01, 66.01), 24


class Comparison(NamedTuple):
    """One choice of options, as rigstream's settings and as those of GuPPy's steps."""

    ours: dict
    preprocessing: dict = {}  # noqa: RUF012
    psth: dict = {}  # noqa: RUF012
    removal: str | None = None  # how GuPPy removes the artifact


RUNS = {
    "defaults": Comparison({"significance": True}, psth={"compute_psth_significance": True}),
    "least_squares_modified_z": Comparison(
        {"fit": "least-squares", "zscore": "modified", "area_unit": "seconds", "bin_minutes": 1},
        {"control_fit_method": "OLS", "zscore_method": "modified z-score"},
        {"auc_units": "seconds", "bin_psth_trials": 1},
    ),
    "bleaching_term_dff": Comparison(
        {"fit": "least-squares", "bleaching": "term", "measure": "dff"},
        {"control_fit_method": "OLS", "photobleaching_detrend": True},
        {"select_for_compute_psth": "dff", "select_for_transients": "dff"},
    ),
    "fit_period_rise": Comparison(
        {"fit_period": (5, 70), "transient_method": "rise", "bin_trials": 4},
        {"control_fit_window_mode": "baseline epoch"}
        | {"control_fit_window_start": 5, "control_fit_window_end": 70},
        {"transient_detection_method": "minimum rise"}
        | {"bin_psth_trials": 4, "use_time_or_trials": "# of trials"},
    ),
    "no_control": Comparison({"control": "none"}, {"isosbestic_control": False}),
    "artifact_as_hole": Comparison({"artifact": ARTIFACT}, removal="replace with NaN"),
    "artifact_closed_baseline_z": Comparison(
        {"artifact": ARTIFACT, "artifact_mode": "join", "zscore_period": (10, 90)},
        {"zscore_method": "baseline z-score"}
        | {"baseline_window_start": 10, "baseline_window_end": 90},
        removal="concatenate",
    ),
    "two_parts": Comparison({}, {"combine_data": True}, {"combine_data": True}),
    "two_sites": Comparison(
        {"signal": ["sig", "sig2"], "control": ["ctl", "ctl2"], "site": ["A", "B"]}
        | {"cross_correlation": True},
        psth={"compute_corr": True},
    ),
}


def write_inputs(root, run):
    """The folders of a run's recording, in GuPPy's CSV layout."""
    first, second = (simulate(SECONDS, RATE, cues=5, per_minute=8, seed=n) for n in (1, 2))
    # One cue too near the start, and one too soon after another.
    first.cues = np.sort([3.0, *first.cues, first.cues[2] + 1.3])
    folder, other = first.save_for_guppy(root / "a", RATE), second.save_for_guppy(root / "b", RATE)
    if "site" in run.ours:
        for name in ("sig", "ctl"):
            (other / f"{name}.csv").rename(folder / f"{name}2.csv")
    return [folder, other] if run.preprocessing.get("combine_data") else [folder]


def some(values):
    """Values at even steps, with the first and the last."""
    return np.asarray(values, float)[np.linspace(0, len(values) - 1, POINTS).round().astype(int)]


def run_guppy(folders, run):
    """Take the folders through GuPPy's steps, and return the folder of its results."""
    from guppy.testing import api

    stores = {"sig": "signal_A", "ctl": "control_A", "cue": "cue"}
    if "site" in run.ours:
        stores |= {"sig2": "signal_B", "ctl2": "control_B"}
    if not (has_control := run.preprocessing.get("isosbestic_control", True)):
        del stores["ctl"]
    root, listed = str(folders[0].parent), [*map(str, folders)]
    where = {"base_dir": root, "selected_folders": listed}
    api.step1(**where, store_id_to_store_label=stores, run_name="1", isosbestic_control=has_control)
    where["selected_runs"] = {each: ["1"] for each in listed}
    api.step2(**where)
    api.step3(**where, **run.preprocessing)
    if run.removal:
        kept = {"A": np.column_stack([[0.5, *ARTIFACT, SECONDS + 1], np.zeros(4)])}
        where_and_how = where | run.preprocessing
        api.select_artifact_windows(
            **where_and_how, artifact_coords=kept, artifact_removal_method=run.removal
        )
        api.remove_artifacts(**where_and_how)
    api.step4(**where, **run.psth)
    out = api.default_output_root_folder(base_dir=root)
    found = api.locate_run_folder(session=listed[0], input_root_folder=root, output_root_folder=out)
    return Path(found)


def read_results(folder, run):
    from pandas import read_csv, read_hdf

    def stored(name, key="data"):
        with h5py.File(folder / f"{name}_A.hdf5") as file:
            return file[key][:]

    measure = run.psth.get("select_for_compute_psth", "z_score") + "_A"
    times, psth = stored("timeCorrection", "timestampNew"), read_hdf(folder / f"cue_A_{measure}.h5")
    transients = read_csv(folder / f"transientsOccurrences_{measure}.csv")
    found = {
        "samples": len(times),
        "times": some(times),
        "fit": some(stored("cntrl_sig_fit")),
        "dff": some(stored("dff")),
        "zscore": some(stored("z_score")),
        "transient_times": transients["timestamps"],
        "transient_amplitudes": transients["amplitude"],
        "per_minute": read_hdf(folder / f"freqAndAmp_{measure}.h5").iloc[0, 0],
        "event_times": stored("cue", "ts"),
        "lags": some(psth["timestamps"]),
        "mean": some(psth["mean"]),
        "sem": some(psth["err"]),
        "bins": [some(psth[name]) for name in psth if name.startswith("bin_")],
        "peak_trough_area": read_hdf(folder / f"peak_AUC_cue_A_{measure}.h5").iloc[[-1, 0]],
    }
    for path in folder.glob("cross_correlation_output/*.h5"):
        found["correlation"] = some(read_hdf(path)["mean"])
    for path in folder.glob("psth_significance_output/*.h5"):
        band = read_hdf(path)
        found["band"] = [some(band[name]) for name in ("ci_lower", "ci_upper")]
        found["significant_lags"] = band["significant"].sum()
    return found


def as_json(values):
    if np.ndim(values):
        return f"[{','.join(map(as_json, np.asarray(values, float)))}]"
    return "null" if np.isnan(values) else f"{values:.8g}"


if __name__ == "__main__":
    parts = [f'"made_by": "guppy-neuro {version("guppy-neuro")}, on a simulated session"']
    for name, run in RUNS.items():
        with tempfile.TemporaryDirectory() as scratch:
            found = read_results(run_guppy(write_inputs(Path(scratch, "data"), run), run), run)
        lines = ",\n".join(f'  "{key}": {as_json(values)}' for key, values in found.items())
        parts.append(f'"{name}": {{\n{lines}\n}}')
    json.loads(text := "{\n" + ",\n".join(parts) + "\n}\n")
    GOLDENS.write_text(text, "utf-8")
