"""Saving the groups' results: one folder for all, and one for each condition."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rigstream_protocols.formats.disk import safe_name
from rigstream_protocols.names import some_of, unused
from rigstream_protocols.version import __version__
from rigstream_services.analysis.entries import RecordingEntry
from rigstream_services.analysis.finding import is_results
from rigstream_services.analysis.groups import ConditionDay, GroupMember, PooledResults, pool
from rigstream_services.analysis.outputs.folder import (
    REPORT,
    TRACES,
    ResultFolder,
    earlier_summary,
    fingerprint,
    read_summary,
)
from rigstream_services.analysis.outputs.page import ReportPage
from rigstream_services.analysis.outputs.tables import (
    Columns,
    band_columns,
    curve_columns,
    window_columns,
)
from rigstream_services.analysis.outputs.traces import read_means
from rigstream_services.analysis.pipeline import conventions_of
from rigstream_services.analysis.planning import Job
from rigstream_services.analysis.quality import CLIPPING_BIAS
from rigstream_services.analysis.results import Outcome, WindowMeasures
from rigstream_services.analysis.settings import UNITS, Method
from rigstream_services.analysis.summarising import significance_summary
from rigstream_services.analysis.summary import (
    MEAN_KEYS,
    GroupSignificanceSummary,
    GroupSummary,
    GroupWindowSummary,
    MemberSummary,
    RecordingSummary,
    ResponseKeys,
    WholeRecordingsSummary,
    as_json,
    each_measure,
)
from rigstream_services.processing.quality.quality_log import KINDS, SATURATED, wording_of
from rigstream_services.processing.statistics.bootstrap import mean_and_error

if TYPE_CHECKING:
    from rigstream_services.analysis.outputs.drawing import SavedFigure

ALL, NO_CONDITION = "all", "no condition"


def save_groups(
    jobs: list[Job], failed: list[RecordingEntry], method: Method, root: Path, force: bool
) -> Iterator[Outcome]:
    """Pool the recordings that have been saved, and yield each folder's outcome as it is done."""
    unnamed = NO_CONDITION if any("condition" in job.entry.labels for job in jobs) else ALL
    summaries = {job.entry.name: read_summary(job.folder) for job in jobs}
    members = [_member(job, summaries[job.entry.name], unnamed) for job in jobs]
    conditions = list(dict.fromkeys(member.condition for member in members))
    entries = [job.entry for job in jobs]
    made_from = [(each.name, each.labels, summaries[each.name]["fingerprint"]) for each in entries]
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
        earlier, title = earlier_summary(root / name), f"{root.name}/{name}"
        if earlier and earlier.get("fingerprint") == mark and not force:
            yield Outcome(title, root / name, "skipped", warnings=earlier["warnings"] + also)
            continue
        own = [each for each in members if condition in (None, each.condition)]
        group = pool(own, conventions_of(method))
        absent = [e.name for e in failed if condition in (None, e.labels.get("condition", unnamed))]
        warnings = [f"these failed, and are not in it: {', '.join(absent)}"] if absent else []
        warnings += group.warnings + _bad_signal({each.name: summaries[each.name] for each in own})
        if condition is None:
            warnings += _unmatched(group, conditions, method) + _unlike(jobs)
        summary = _summary(group, condition or "All conditions", warnings)
        _save(group, summary, method, folder := ResultFolder(root / name))
        folder.finish(summary, mark)
        yield Outcome(title, root / name, "done", warnings=warnings + also)


def _unmatched(group: PooledResults, conditions: list[str], method: Method) -> list[str]:
    events = {key.event for key in group.responses}
    return [
        f"'{a},{b}' is not compared: they are not two of the conditions or two of the events"
        for a, b in method.comparisons
        if not ({a, b} <= events or {a, b} <= {*conditions})
    ]


def _bad_signal(summaries: dict[str, RecordingSummary]) -> list[str]:
    names: dict[str, dict[str, None]] = {}
    for name, summary in summaries.items():
        for site in summary["sites"].values():
            for stretch in site.get("bad_signal", []):
                names.setdefault(stretch["kind"], {})[name] = None
    return [
        f"some signal is {wording_of(kind)} in {some_of([*own], 20)}; see each one's report"
        + f". {CLIPPING_BIAS}" * (kind == KINDS[SATURATED])
        for kind, own in names.items()
    ]


def _unlike(jobs: list[Job]) -> list[str]:
    keys = "preset", "bleaching", "zscore", "window", "baseline", "detector", "transient_threshold"
    differing = ", ".join(k for k in keys if len({getattr(job.method, k) for job in jobs}) > 1)
    return [f"the recordings were analysed with different settings: {differing}"] * bool(differing)


def _member(job: Job, summary: RecordingSummary, unnamed: str) -> GroupMember:
    scalars, labels = dict[tuple[str, str], float | None](), job.entry.labels
    for name, site in summary["sites"].items():
        for found in each_measure(site):
            measure, unit, transients = found["measure"], found["unit"], found["transients"]
            scalars[name, f"transients per minute, in {measure}"] = transients["per_minute"]
            scalars[name, f"transient amplitude ({unit})"] = transients["mean_amplitude"]
            for each in site["epochs"]:
                scalars[name, f"mean in {each['epoch']} ({unit})"] = each[MEAN_KEYS[measure]]
    numbers = {key: np.nan if value is None else value for key, value in scalars.items()}
    curves = {key: (lags, mean) for key, lags, mean in read_means(job.folder / TRACES)}
    condition, day = labels.get("condition", unnamed), labels.get("day", "")
    return GroupMember(job.entry.name, labels["animal"], condition, day, curves, numbers)


def _save(
    group: PooledResults, summary: GroupSummary, method: Method, folder: ResultFolder
) -> None:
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
        "Each animal counts once; errors are SEM over animals.",
        f"Preset: {method.preset}. Areas are value x {method.area_unit}.",
    ]
    page = ReportPage(summary["group"], lines, summary["warnings"])
    page.table("Recordings", summary["members"])
    captions: dict[str, Sequence[Columns]] = {
        "Around events": summary["windows"],
        "Significant stretches (s)": summary["significance"],
        "Whole recordings": summary["whole_recordings"],
    }
    for site in dict.fromkeys(site for site, _ in group.scalars):
        page.heading(site)
        page.pictures(pictures, site)
        for caption, rows in captions.items():
            own = (row for row in rows if row["site"] == site)
            page.table(caption, [{k: v for k, v in row.items() if k != "site"} for row in own])
    page.write(folder.file(REPORT))


def _summary(group: PooledResults, title: str, warnings: list[str]) -> GroupSummary:
    windows, tests = list[GroupWindowSummary](), list[GroupSignificanceSummary]()
    for key, response in group.responses.items():
        about = ResponseKeys(site=key.site, measure=key.measure, event=key.event)
        tests += [{**about, **significance_summary(each)} for each in response.tests.values()]
        for cell, measured in response.windows.items() if key.trials == "all" else ():
            windows += [_window_summary(about, cell, window) for window in measured]
    scalars = [
        WholeRecordingsSummary(
            site=site,
            what=what,
            condition=condition,
            day=day,
            mean=mean[0],
            sem=sem[0],
            animals=n[0],
        )
        for (site, what), cells in group.scalars.items()
        for (condition, day), (_, _, (mean, sem, n)) in cells.items()
    ]
    members = [
        MemberSummary(
            recording=each.name, animal=each.animal, condition=each.condition, day=each.day
        )
        for each in group.members
    ]
    summary = GroupSummary(
        group=title,
        software=__version__,
        warnings=warnings,
        members=members,
        windows=windows,
        significance=tests,
        whole_recordings=scalars,
    )
    return as_json(summary)


def _window_summary(
    about: ResponseKeys, cell: ConditionDay, window: WindowMeasures
) -> GroupWindowSummary:
    mean, sem, n = mean_and_error(np.column_stack([window.peak, window.trough, window.area])[1:])
    return {
        **about,
        "condition": cell.condition,
        "day": cell.day,
        "animals": n[0],
        "start": window.start,
        "end": window.end,
        "peak": mean[0],
        "peak_sem": sem[0],
        "trough": mean[1],
        "trough_sem": sem[1],
        "area": mean[2],
        "area_sem": sem[2],
    }


def _tables(
    group: PooledResults, summary: GroupSummary, method: Method
) -> dict[str, list[Columns]]:
    found: dict[str, list[Columns]] = defaultdict(list, members=[*summary["members"]])
    for key, response in group.responses.items():
        about = {"site": key.site, "measure": key.measure, "unit": UNITS[key.measure]}
        about |= {"event": key.event, "trials": key.trials}
        found["significance"] += [about | band_columns(each) for each in response.tests.values()]
        for cell, animals in response.cells.items():
            own = about | cell._asdict()
            found["psth"].append(own | curve_columns(response.lags, animals.average))
            found["windows_by_animal"] += [
                own | {"animal": animals.names} | window_columns(window, slice(1, None), method)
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
