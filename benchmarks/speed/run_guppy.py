"""Runs GuPPy on a folder of sig.csv, ctl.csv and cue.csv, in an environment with guppy-neuro."""

import json
import sys
import time
from pathlib import Path

from guppy.testing import api

STORES = {"sig": "signal_A", "ctl": "control_A", "cue": "cue"}


def analyse(folder, stores=STORES, **preprocessing):
    where = {"base_dir": str(folder.parent), "selected_folders": [str(folder)]}
    has_control = {"isosbestic_control": "ctl" in stores}
    api.step1(**where, store_id_to_store_label=stores, run_name="1", **has_control)
    where["selected_runs"] = {str(folder): ["1"]}
    api.step2(**where)
    api.step3(**where, **has_control, **preprocessing)
    api.step4(**where)


if __name__ == "__main__":
    analyse(Path(sys.argv[1]))  # a short one, for the imports that it makes late
    began = time.perf_counter()
    analyse(Path(sys.argv[2]))
    print(json.dumps({"seconds": time.perf_counter() - began}))
