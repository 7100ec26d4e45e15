"""Saving all of one recording's results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rigstream_services.analysis.entries import RecordingEntry, write_settings
from rigstream_services.analysis.outputs.folder import REPORT, TRACES, ResultFolder
from rigstream_services.analysis.outputs.page import ReportPage
from rigstream_services.analysis.outputs.tables import tables_of
from rigstream_services.analysis.outputs.traces import write_traces
from rigstream_services.analysis.planning import SETTINGS_FILE
from rigstream_services.analysis.results import Analysis
from rigstream_services.analysis.summary import RecordingSummary, each_measure
from rigstream_services.offline.files import Written, write_each

if TYPE_CHECKING:
    from rigstream_services.analysis.outputs.drawing import SavedFigure

# Saved with the recording, so that they are not applied when its settings are used on another.
_ITS_OWN = ("artifact", "events", "align", "covariate")


def save(analysis: Analysis, entry: RecordingEntry, path: Path, fingerprint: str) -> None:
    """Write a recording's settings, traces, tables, figures, report and summary."""
    folder, common, summary = ResultFolder(path), dict(analysis.method), analysis.summary
    own = {key: value for key in _ITS_OWN if (value := common.pop(key))}
    write_settings(
        settings := folder.file(SETTINGS_FILE), common, [replace(entry, labels={}, settings=own)]
    )
    pictures: list[SavedFigure] = []

    def draw(_: Path) -> None:
        # matplotlib is slow to import.
        from rigstream_services.analysis.outputs.drawing import FigureSet
        from rigstream_services.analysis.outputs.figures import draw_recording

        drawn = FigureSet(folder)
        try:
            draw_recording(drawn, analysis)
        finally:
            pictures.extend(drawn.saved)

    def table(name: str, blocks: Sequence[Mapping[str, object]], _: Path) -> None:
        folder.table(name, blocks)

    def report(_: Path) -> None:
        page = _page(summary, pictures)
        page.folded("Settings and checksums", settings.read_text("utf-8"))
        page.write(folder.file(REPORT))

    writers: dict[Path, Callable[[Path], None]] = {
        path / TRACES: lambda _: write_traces(folder.file(TRACES), analysis),
        **{path / f"{n}.csv": partial(table, n, own) for n, own in tables_of(analysis).items()},
        **({path / "figures": draw} if analysis.method.figures else {}),
        path / REPORT: report,
    }
    # Without its summary the folder does not pass for whole, and is made again by the next run.
    Written([], write_each(writers).failures).check()
    folder.finish(summary, fingerprint)


def _page(summary: RecordingSummary, pictures: list["SavedFigure"]) -> ReportPage:
    lines = [f"{' + '.join(summary['paths'])} ({summary['format']})"]
    keys = "subject", "started", "preset"
    lines += [f"{key.capitalize()}: {value}" for key in keys if (value := summary.get(key))]
    page = ReportPage(summary["recording"], lines + summary.get("notes", []), summary["warnings"])
    for name, site in summary["sites"].items():
        page.heading(name)
        columns = "signal", "control", "rate", "samples", "missing"
        page.table("Signal", [{key: site.get(key) for key in columns}])
        page.table("Flat, saturated (clipped) or non-finite signal (s)", site.get("bad_signal", []))
        page.table("Fit", site["fits"])
        for found in each_measure(site):
            events, unit = found["events"].items(), found["unit"]
            page.table(f"Transients ({unit})", [found["transients"]])
            caption = f"The mean around each event ({unit}; areas in {found['area_unit']})"
            windows = ((name, each["trials"], w) for name, each in events for w in each["windows"])
            page.table(caption, [{"event": event, "trials": n, **w} for event, n, w in windows])
            page.table("Significant stretches (s)", found["significance"])
        page.table("Epochs", site["epochs"])
        page.table("Covariates", site["covariates"])
        page.pictures(pictures, name)
        dropped = [{"event": e, **d} for e, each in site["events"].items() for d in each["dropped"]]
        page.table("Dropped events", dropped)
    if summary["cross_correlations"]:
        page.heading("Between sites")
        page.table("Cross-correlation", summary["cross_correlations"])
        page.pictures(pictures, "Between sites")
    return page
