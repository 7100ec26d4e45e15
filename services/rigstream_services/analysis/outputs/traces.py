"""traces.h5: every sample and every trial. docs/analysis.md has its layout."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from rigstream_protocols.formats.hdf5 import opened
from rigstream_protocols.names import unused
from rigstream_services.analysis.results import Analysis, Doubles
from rigstream_services.analysis.settings import UNITS

_TRACES = ("signal", "control", "fit", *UNITS)


class CurveKey(NamedTuple):
    site: str
    measure: str
    event: str
    trials: str  # "all", or a bin's label


def write_traces(path: Path, analysis: Analysis) -> None:
    with h5py.File(path, "w", locking=False, track_order=True) as file:
        for site in analysis.sites.values():
            group = _named(file, site.name)
            group.attrs["rate"] = site.rate
            recorded = {"signal": site.signal, "control": site.control, "fit": site.fit}
            _put(group, "s", time=site.times)
            _put(
                group,
                site.unit,
                **{key: each for key, each in recorded.items() if each is not None},
            )
            for measure, unit in UNITS.items():
                _put(group, unit, **{measure: getattr(site, measure)})
            events = group.create_group("events", track_order=True)
            for measure, findings in site.findings.items():
                of_measure = _named(events, measure)
                for event, psth in findings.events.items():
                    own = _named(of_measure, event)
                    _put(own, "s", lags=psth.lags, times=psth.times)
                    _put(
                        own,
                        UNITS[measure],
                        trials=psth.trials,
                        baselines=psth.baselines,
                        mean=psth.mean,
                        sem=psth.sem,
                    )
                    bins = own.create_group("bins", track_order=True)
                    for label, average in psth.bins.items():
                        _put(
                            _named(bins, label), UNITS[measure], mean=average.mean, sem=average.sem
                        )


def read_means(path: Path) -> Iterator[tuple[CurveKey, Doubles, Doubles]]:
    """With its lags, each mean that has a trial."""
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
        group.create_dataset(name, data=values, dtype=kind).attrs["unit"] = unit
