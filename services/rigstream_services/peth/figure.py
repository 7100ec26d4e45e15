"""A peri-event result as a picture."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from rigstream_protocols.wire.results import (
    ARTIFACT,
    TAGGED,
    AveragePlot,
    AverageResult,
    Evidence,
    HistogramPlot,
    HistogramResult,
    PethResult,
)
from rigstream_services.figures import palette
from rigstream_services.figures.plots import band, bin_edges_ms, event_line
from rigstream_services.figures.report import NOTABLE, evidence_of, summary, time_label, title_of
from rigstream_services.figures.style import SCREEN_DPI, new_figure, save, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 48
P = TypeVar("P", HistogramPlot, AveragePlot)


def draw(result: PethResult, path: Path) -> None:
    """Save a figure with a panel for each plot, or for the most notable of too many."""
    spikes, title = result["kind"] == "histogram", summary(result)
    count = min(total := len(result["plots"]), MOST_PANELS)
    if total > count:
        title += f" (the {count} most notable of {total} plots)"
    if "label" in result:
        title = f"{result['label']}: {title}"
    columns = min(count, math.ceil(math.sqrt(2 * count)), 8) or 1
    if len(result["events"]) > 1 and 0 < count == total:
        columns = min(count // len(result["events"]), 8)  # a row for each event
    elif count == 4:
        columns = 2
    rows = math.ceil(count / columns) or 1
    size = max(8.0, 3.0 * columns), max(3.8, (2.9 if spikes else 2.3) * rows + 0.8)
    with new_figure(size) as figure:
        grid = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel().tolist()
        if result["kind"] == "histogram":
            for axes, plot in zip(grid, _most_notable(result["plots"]), strict=False):
                _histogram(axes, plot, result)
            figure.supylabel("Spikes/s, and a raster of the latest trials")
        else:
            _averages(grid, result)
        for index, axes in enumerate(grid):
            event_line(axes)
            if index >= count:
                axes.set_visible(False)
                grid[index - columns].tick_params(labelbottom=True)
        figure.supxlabel(f"Time {time_label(result)}")
        figure.suptitle(wrapped(title, round(16 * size[0]), None))
        save(figure, path, dpi=SCREEN_DPI)


def _most_notable(plots: list[P]) -> list[P]:
    def rank(index: int) -> tuple[int, float]:
        verdict = plots[index].get("verdict")
        place = NOTABLE.index(verdict) if verdict in NOTABLE else len(NOTABLE)
        return place, -float(np.ptp(np.nan_to_num(plots[index]["mean"])))

    return [plots[index] for index in sorted(sorted(range(len(plots)), key=rank)[:MOST_PANELS])]


def _averages(grid: Sequence["Axes"], result: AverageResult) -> None:
    first: dict[str, Axes] = {}
    for axes, plot in zip(grid, _most_notable(result["plots"]), strict=False):
        _average(axes, plot, result)
        # One channel has one scale, so that it can be compared across events.
        if (leader := first.setdefault(plot["name"], axes)) is not axes:
            axes.sharey(leader)
            leader.autoscale(axis="y")
    if first:
        grid[0].legend()


def _average(axes: "Axes", plot: AveragePlot, result: AverageResult) -> None:
    lags, mean = result["lags"], plot["mean"]
    band(axes, lags, mean - plot["sem"], mean + plot["sem"], palette.BLUE)
    axes.plot(lags, plot["recent_mean"], color=palette.RECENT_MEAN, linewidth=0.8, label="recent")
    axes.plot(lags, mean, color=palette.BLUE, label="all trials")
    axes.set_xlim(lags[0], max(lags[-1], lags[0] + 1e-9))
    axes.set_ylabel(f"mean ± SEM ({plot['unit']})")
    axes.set_title(title_of(plot, result).replace(", ", "\n"))


def _histogram(axes: "Axes", plot: HistogramPlot, result: HistogramResult) -> None:
    edges, rates = bin_edges_ms(result), np.nan_to_num(plot["mean"])
    if result["view"] == "flat" or "channel_means" not in plot:
        axes.stairs(rates, edges, fill=True, color=palette.BLUE)
    else:
        stacked, each = result["view"] == "aggregate", np.nan_to_num(plot["channel_means"])
        rates = np.cumsum(each, axis=0) if stacked else each
        for index, channel in enumerate(plot["channels"]):
            colour, depth = palette.SERIES[index % len(palette.SERIES)], 2 - index / len(each)
            axes.stairs(
                rates[index], edges, fill=stacked, label=str(channel), color=colour, zorder=depth
            )
        tight: dict[str, Any] = {"handlelength": 0.8, "handletextpad": 0.3, "columnspacing": 0.8}
        axes.legend(fontsize=6, loc="center right", bbox_to_anchor=(1, 0.635), ncols=8, **tight)
    # The histogram has the lower three fifths, and the raster the rest.
    top = max(float(rates.max()), 1.0)
    axes.set_ylim(0, top)
    axes.set_yticks([tick for tick in axes.get_yticks() if tick <= 1.02 * top])
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, top / 0.6))
    trials, raster = len(result["conditions"][plot["event"]]["raster_times"]), plot["raster"]
    heights = top / 0.6 * (0.99 - 0.32 * (raster["trials"] + 0.5) / max(trials, 1))
    axes.plot(raster["lags"] * 1000, heights, ".", color=palette.BLACK, markersize=1.5, mew=0)
    heading = f"{title_of(plot, result)}: {plot['verdict']}"
    lines = [*textwrap.wrap(heading, 44), *textwrap.wrap(evidence_of(plot), 44)]
    axes.set_title("\n".join(lines), color=palette.verdict_style(plot["verdict"]).colour)
    if plot["verdict"] in (TAGGED, ARTIFACT):
        _waveforms(axes, plot["evidence"], result)


def _waveforms(axes: "Axes", evidence: Evidence, result: HistogramResult) -> None:
    if evidence["evoked_waveform"] is None:
        return
    inset = axes.inset_axes((0.7, 0.3, 0.3, 0.25))
    for name, shape, colour, height in (
        ("spontaneous", evidence["spontaneous_waveform"], palette.DARK_GREY, -0.3),
        ("evoked", evidence["evoked_waveform"], palette.EVOKED, -0.14),
    ):
        if shape is not None:
            inset.plot(result["waveform_lags"], shape, color=colour, linewidth=1)
            inset.text(1, height, name, color=colour, size=6, ha="right", transform=inset.transAxes)
    inset.set_title(f"{evidence['amplitude']:.0f} µV", fontsize=6, pad=1)
    inset.axis("off")
