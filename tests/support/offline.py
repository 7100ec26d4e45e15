"""Short ways to an offline analysis and its files."""

import csv
import json

import numpy as np

import rigstream


def site_of(path, *more, **settings):
    (site,) = rigstream.analyze(path, *more, **settings).sites.values()
    return site


def warnings_of(path, **settings):
    return "\n".join(rigstream.analyze(path, **settings).warnings)


def true_dff(session, site):
    return np.interp(site.times, session.times, session.dff)


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text("utf-8"))


def batch(paths=(), **settings):
    """The outcomes by name. Figures are slow, and so drawn only when asked for."""
    outcomes = rigstream.analyze_batch(paths, **{"figures": False} | settings)
    return {each.name: each for each in outcomes}


def write_table(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, "%.12g", ",", header=",".join(columns), comments="")
    return path
