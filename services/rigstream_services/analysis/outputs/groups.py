"""Saving the groups' results: one folder for all, and one for each condition."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rigstream_protocols.formats.disk import safe_name
from rigstream_protocols.names import some_of, unused
from rigstream_protocols.textfiles import read_json
from rigstream_protocols.version import __version__
from rigstream_protocols.wire.fields import Fields
from rigstream_services.analysis.entries import RecordingEntry
from rigstream_services.analysis.finding import is_results
from rigstream_services.analysis.groups import GroupMember, PooledResults, pool
from rigstream_services.analysis.outputs import tables
from rigstream_services.analysis.outputs.folder import (
    REPORT,
    SUMMARY,
    TRACES,
    ResultFolder,
    earlier_summary,
    fingerprint,
)
from rigstream_services.analysis.outputs.page import ReportPage
from rigstream_services.analysis.outputs.summary import each_measure, plain, tested
from rigstream_services.analysis.outputs.traces import read_means
from rigstream_services.analysis.planning import Job
from rigstream_services.analysis.quality import CLIPPING_BIAS
from rigstream_services.analysis.settings import UNITS, Method
from rigstream_services.processing.quality.quality_log import KINDS, SATURATED, said
from rigstream_services.processing.statistics.bootstrap import mean_and_error

if TYPE_CHECKING:
    from rigstream_services.analysis.outputs.drawing import SavedFigure

ALL, NO_CONDITION = "all", "no condition"


def save_groups(
    jobs: list[Job], failed: list[RecordingEntry], method: Method, root: Path, force: bool
) -> Iterator[tuple[Path, list[str], bool]]:
    """Each folder as it is done, with its warnings, and whether it was up to date already."""
    unnamed = NO_CONDITION if any("condition" in job.entry.labels for job in jobs) else ALL
    members = [_member(job, unnamed) for job in jobs]
    conditions = list(dict.fromkeys(member.condition for member in members))
    sources = [(job.entry, read_json(job.folder / SUMMARY)["fingerprint"]) for job in jobs]
    made_from = [(entry.name, entry.labels, own) for entry, own in sources]
    mark = fingerprint(method, [made_from, [(each.name, each.labels) for each in failed]])
    names: dict[str | None, str] = {}
    for condition in [None, *(conditions if len(conditions) > 1 else [])]:
        names[condition] = unused(safe_name(condition or ALL).lower(), names.values())
    left_over = [
        f"{root.name}/{each.name} is from an earlier run, and none of today's conditions"
        for each in sorted(root.glob("*"))
        if is_results(each) and each.name not in names.values()
    ]
    for condition, name in names.items():
        also = left_over if condition is None else []
        earlier = earlier_summary(root / name)
        if earlier and earlier.get("fingerprint") == mark and not force:
            yield root / name, earlier["warnings"] + also, True
            continue
        group = pool([each for each in members if condition in (None, each.condition)], method)
        absent = [e.name for e in failed if condition in (None, e.labels.get("condition", unnamed))]
        if absent:
            group.warnings.insert(0, f"these failed, and are not in it: {', '.join(absent)}")
        own = {member.name for member in group.members}
        group.warnings += _bad_signal([job for job in jobs if job.entry.name in own])
        if condition is None:
            group.warnings += _unmatched(group, conditions, method) + _unlike(jobs)
        summary = _summary(group, condition or "All conditions") | {"fingerprint": mark}
        _save(group, summary, method, ResultFolder(root / name))
        yield root / name, group.warnings + also, False


def _unmatched(group: PooledResults, conditions: list[str], method: Method) -> list[str]:
    events = {key.event for key in group.responses}
    return [
        f"'{a},{b}' is not compared: they are not two of the conditions or two of the events"
        for a, b in method.comparisons
        if not ({a, b} <= events or {a, b} <= {*conditions})
    ]


def _bad_signal(jobs: list[Job]) -> list[str]:
    names: dict[str, dict[str, None]] = {}
    for job in jobs:
        for site in read_json(job.folder / SUMMARY)["sites"].values():
            for stretch in site.get("bad_signal", []):
                names.setdefault(stretch["kind"], {})[job.entry.name] = None
    return [
        f"some signal is {said(kind)} in {some_of([*own], 20)}; see each one's report"
        + f". {CLIPPING_BIAS}" * (kind == KINDS[SATURATED])
        for kind, own in names.items()
    ]


def _unlike(jobs: list[Job]) -> list[str]:
    keys = "preset", "bleaching", "zscore", "window", "baseline", "detector", "transient_threshold"
    differing = [key for key in keys if len({getattr(job.method, key) for job in jobs}) > 1]
    return [f"the recordings were analysed with different settings: {', '.join(differing)}"] * bool(
        differing
    )


def _member(job: Job, unnamed: str) -> GroupMember:
    scalars, labels = dict[tuple[str, str], float](), job.entry.labels
    for name, site in read_json(job.folder / SUMMARY)["sites"].items():
        for found in each_measure(site):
            measure, transients = found["measure"], found["transients"]
            own = {
                f"transients per minute, in {measure}": transients["per_minute"],
                f"transient amplitude ({found['unit']})": transients["mean_amplitude"],
            }
            own |= {
                f"mean in {each['epoch']} ({found['unit']})": each[f"mean_{measure}"]
                for each in site["epochs"]
            }
            scalars |= {
                (name, key): np.nan if value is None else value for key, value in own.items()
            }
    curves = {key: (lags, mean) for key, lags, mean in read_means(job.folder / TRACES)}
    return GroupMember(
        job.entry.name,
        labels["animal"],
        labels.get("condition", unnamed),
        labels.get("day", ""),
        curves,
        scalars,
    )


def _save(group: PooledResults, summary: Fields, method: Method, folder: ResultFolder) -> None:
    for name, blocks in _tables(group, summary, method).items():
        folder.table(name, blocks)
    pictures: list[SavedFigure] = []
    if method.figures:
        from rigstream_services.analysis.outputs.drawing import FigureSet
        from rigstream_services.analysis.outputs.group_figures import draw_group

        draw_group(drawn := FigureSet(folder), group, method)
        pictures = drawn.saved
    animals = len({member.animal for member in group.members})
    lines = [
        f"{len(group.members)} recordings of {animals} animals. "
        "Each animal counts once; errors are SEM over animals."
    ]
    page = ReportPage(
        summary["group"],
        [*lines, f"Preset: {method.preset}. Areas are value x {method.area_unit}."],
        group.warnings,
    )
    page.table("Recordings", summary["members"])
    for site in dict.fromkeys(site for site, _ in group.scalars):
        page.heading(site)
        page.pictures(pictures, site)
        captions = {
            "windows": "Around events",
            "significance": "Significant stretches (s)",
            "whole_recordings": "Whole recordings",
        }
        for key, caption in captions.items():
            page.table(
                caption,
                [
                    {k: v for k, v in row.items() if k != "site"}
                    for row in summary[key]
                    if row["site"] == site
                ],
            )
    page.write(folder.file(REPORT))
    folder.finish(summary)


def _summary(group: PooledResults, title: str) -> Fields:
    windows, tests = [], []
    for key, response in group.responses.items():
        about = {"site": key.site, "measure": key.measure, "event": key.event}
        tests += [about | tested(each) for each in response.tests.values()]
        for cell, measured in response.windows.items() if key.trials == "all" else ():
            for window in measured:
                mean, sem, n = mean_and_error(
                    np.column_stack([window.peak, window.trough, window.area])[1:]
                )
                row = (
                    about
                    | cell._asdict()
                    | {"animals": n[0], "start": window.start, "end": window.end}
                )
                for at, name in enumerate(("peak", "trough", "area")):
                    row |= {name: mean[at], f"{name}_sem": sem[at]}
                windows.append(row)
    scalars = [
        {"site": site, "what": what}
        | cell._asdict()
        | dict(zip(("mean", "sem", "animals"), (c[0] for c in each.average), strict=True))
        for (site, what), cells in group.scalars.items()
        for cell, each in cells.items()
    ]
    members = [
        dict(zip(("recording", "animal", "condition", "day"), each, strict=False))
        for each in group.members
    ]
    summary: Fields = plain(
        {"group": title, "software": __version__, "warnings": group.warnings, "members": members}
        | {"windows": windows, "significance": tests, "whole_recordings": scalars}
    )
    return summary


def _tables(group: PooledResults, summary: Fields, method: Method) -> dict[str, list[tables.Block]]:
    found: dict[str, list[tables.Block]] = defaultdict(list, members=summary["members"])
    for key, response in group.responses.items():
        about = {
            "site": key.site,
            "measure": key.measure,
            "unit": UNITS[key.measure],
            "event": key.event,
            "trials": key.trials,
        }
        found["significance"] += [about | tables.band(each) for each in response.tests.values()]
        for cell, animals in response.cells.items():
            own = about | cell._asdict()
            found["psth"].append(own | tables.curve(response.lags, animals.average))
            found["windows_by_animal"] += [
                own | {"animal": animals.names} | tables.measured(window, slice(1, None), method)
                for window in response.windows[cell]
            ]
        for condition, animals in response.conditions.items() if key.trials == "all" else ():
            found["psth_by_animal"] += [
                about
                | {"condition": condition, "animal": name, "lag_s": response.lags, "mean": row}
                for name, row in zip(animals.names, animals.rows, strict=True)
            ]
    found["whole_recordings_by_animal"] = [
        {"site": site, "what": what}
        | cell._asdict()
        | {"animal": each.names, "value": each.rows[:, 0]}
        for (site, what), cells in group.scalars.items()
        for cell, each in cells.items()
    ]
    return found
