"""traces.h5: every sample and every trial. docs/analysis.md has its layout."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from rigstream_protocols.formats.hdf5 import opened
from rigstream_protocols.names import unused
from rigstream_services.analysis.results import Analysis, CurveKey, Doubles
from rigstream_services.analysis.settings import UNITS

_TRACES = ("signal", "control", "fit", *UNITS)


def write_traces(path: Path, analysis: Analysis) -> None:
    """Write every site's traces, and each event's trials and means."""
    with h5py.File(path, "w", locking=False, track_order=True) as file:
        for site in analysis.sites.values():
            group = _named(file, site.name)
            group.attrs["rate"] = site.rate
            _put(group, "s", time=site.times)
            _put(group, site.unit, signal=site.signal, control=site.control, fit=site.fit)
            for measure, unit in UNITS.items():
                _put(group, unit, **{measure: site.trace(measure)})
            events = group.create_group("events", track_order=True)
            for measure, findings in site.findings.items():
                of_measure, unit = _named(events, measure), UNITS[measure]
                for event, psth in findings.events.items():
                    own = _named(of_measure, event)
                    _put(own, "s", lags=psth.lags, times=psth.times)
                    _put(own, unit, trials=psth.trials, baselines=psth.baselines)
                    _put(own, unit, mean=psth.mean, sem=psth.sem)
                    bins = own.create_group("bins", track_order=True)
                    for label, average in psth.bins.items():
                        _put(_named(bins, label), unit, mean=average.mean, sem=average.sem)


def read_means(path: Path) -> Iterator[tuple[CurveKey, Doubles, Doubles]]:
    """Read each mean that has a trial, with its lags."""
    with opened(path) as file:
        for site in file.values():
            for measure in site["events"].values():
                for event in (each for each in measure.values() if len(each["times"])):
                    key = CurveKey._make(
                        [*(each.attrs["name"] for each in (site, measure, event)), ""]
                    )
                    bins = {each.attrs["name"]: each for each in event["bins"].values()}
                    for label, group in ({"all": event} | bins).items():
                        yield key._replace(trials=label), event["lags"][:], group["mean"][:]


def _named(parent: Any, name: str) -> Any:
    group = parent.create_group(
        unused(name.replace("/", "_").strip(".") or "_", parent), track_order=True
    )
    group.attrs["name"] = name
    return group


def _put(group: Any, unit: str, **arrays: Any) -> None:
    for name, values in arrays.items():
        # Seven digits are more than any sensor has, but too few for times.
        kind = "float32" if name in _TRACES else None
        if values is not None:
            group.create_dataset(name, data=values, dtype=kind).attrs["unit"] = unit
