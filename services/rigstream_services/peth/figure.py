"""A peri-event result as a picture."""

import math
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rigstream_protocols.wire.fields import Fields
from rigstream_services.peth.report import NOTABLE, evidence_of, summary, time_label, title_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 48
BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#D55E00", "#666666"
WIRES = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", RED, "#F0E442", GREY)
VERDICT_COLOURS = {"tagged": "#007A59", "artifact": RED, "responsive": BLUE}


def draw(result: Fields, path: Path) -> None:
    import matplotlib  # slow to import, and only needed at the end
    from matplotlib.figure import Figure

    spikes, plots, title = result["kind"] == "histogram", result["plots"], summary(result)
    if len(plots) > MOST_PANELS:
        title += f" (the {MOST_PANELS} most notable of {len(plots)} plots)"
        ranked = sorted(range(len(plots)), key=lambda index: _rank(plots[index]))
        plots = [plots[index] for index in sorted(ranked[:MOST_PANELS])]
    if "label" in result:
        title = f"{result['label']}: {title}"
    columns = min(len(plots), math.ceil(math.sqrt(2 * len(plots))), 8) or 1
    if len(result["events"]) > 1 and 0 < len(plots) == len(result["plots"]):
        columns = min(len(plots) // len(result["events"]), 8)  # a row for each event
    elif len(plots) == 4:
        columns = 2
    rows = math.ceil(len(plots) / columns) or 1
    # Names are the user's text, so a '$' in one is no formula.
    with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none"}):
        size = max(8.0, 3.0 * columns), max(3.8, (2.9 if spikes else 2.3) * rows + 0.8)
        figure = Figure(figsize=size, dpi=120, layout="constrained")
        grid = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel()
        for axes, plot in zip(grid, plots, strict=False):
            axes.spines[["top", "right"]].set_visible(False)
            (_histogram if spikes else _average)(axes, plot, result)
            axes.axvline(0, color=RED, linewidth=0.8, linestyle="--", zorder=0)
        if not spikes:
            _share_scales(grid, plots)
        for index in range(len(plots), len(grid)):
            grid[index].set_visible(False)
            grid[index - columns].tick_params(labelbottom=True)
        figure.supxlabel(f"Time {time_label(result)}", fontsize="medium")
        if spikes:
            figure.supylabel("Spikes/s, and a raster of the latest trials", fontsize="medium")
        elif plots:
            grid[0].legend(fontsize="small", frameon=False)
        figure.suptitle(textwrap.fill(title, round(13 * size[0])), fontsize="medium")
        figure.savefig(path)


def _share_scales(grid: Iterable["Axes"], plots: list[Fields]) -> None:
    """So that one channel can be compared across events."""
    first: dict[str, Axes] = {}
    for axes, plot in zip(grid, plots, strict=False):
        if (leader := first.setdefault(plot["name"], axes)) is not axes:
            axes.sharey(leader)
            leader.autoscale(axis="y")


def _rank(plot: Fields) -> tuple[int, float]:
    verdict = plot.get("verdict")
    place = NOTABLE.index(verdict) if verdict in NOTABLE else len(NOTABLE)
    return place, -float(np.ptp(np.nan_to_num(plot["mean"])))


def _average(axes: "Axes", plot: Fields, result: Fields) -> None:
    lags, mean = result["lags"], plot["mean"]
    band = mean - plot["sem"], mean + plot["sem"]
    axes.fill_between(lags, *band, color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(lags, plot["recent_mean"], color=ORANGE, linewidth=0.8, label="recent")
    axes.plot(lags, mean, color=BLUE, label="all trials")
    axes.set_xlim(lags[0], max(lags[-1], lags[0] + 1e-9))
    axes.set_ylabel(f"mean ± SEM ({plot['unit']})")
    axes.set_title(title_of(plot, result).replace(", ", "\n"), fontsize=9)


def _histogram(axes: "Axes", plot: Fields, result: Fields) -> None:
    lags, half = result["lags"] * 1000, result["bin"] * 500
    edges, rates = np.append(lags - half, lags[-1] + half), np.nan_to_num(plot["mean"])
    if result["view"] == "flat" or "channel_means" not in plot:
        axes.stairs(rates, edges, fill=True, color=BLUE)
    else:
        stacked, each = result["view"] == "aggregate", np.nan_to_num(plot["channel_means"])
        rates = np.cumsum(each, axis=0) if stacked else each
        for index, channel in enumerate(plot["channels"]):
            style: Fields = {"color": WIRES[index % len(WIRES)], "zorder": 2 - index / len(each)}
            axes.stairs(rates[index], edges, fill=stacked, label=str(channel), **style)
        tight: Fields = {"handlelength": 0.8, "handletextpad": 0.3, "columnspacing": 0.8}
        place: Fields = {"loc": "center right", "bbox_to_anchor": (1, 0.635), "ncols": 8}
        axes.legend(fontsize=6, frameon=False, **tight, **place)
    # The histogram has the lower three fifths, and the raster the rest.
    top = max(float(rates.max()), 1.0)
    axes.set_ylim(0, top)
    axes.set_yticks([tick for tick in axes.get_yticks() if tick <= 1.02 * top])
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, top / 0.6))
    axes.tick_params(labelsize=8)
    trials, raster = len(result["conditions"][plot["event"]]["raster_times"]), plot["raster"]
    heights = top / 0.6 * (0.99 - 0.32 * (raster["trials"] + 0.5) / max(trials, 1))
    axes.plot(raster["lags"] * 1000, heights, ".", color="k", markersize=1.5, markeredgewidth=0)
    heading = f"{title_of(plot, result)}: {plot['verdict']}"
    lines = [*textwrap.wrap(heading, 44), *textwrap.wrap(evidence_of(plot), 44)]
    axes.set_title("\n".join(lines), fontsize=8, color=VERDICT_COLOURS.get(plot["verdict"], GREY))
    if plot["verdict"] in ("tagged", "artifact"):
        _waveforms(axes, plot["evidence"], result)


def _waveforms(axes: "Axes", evidence: Fields, result: Fields) -> None:
    if evidence["evoked_waveform"] is None:
        return
    inset = axes.inset_axes((0.7, 0.3, 0.3, 0.25))
    for name, colour in (("spontaneous", GREY), ("evoked", ORANGE)):
        if (shape := evidence[f"{name}_waveform"]) is not None:
            inset.plot(result["waveform_lags"], shape, color=colour, linewidth=1)
            height = -0.14 if name == "evoked" else -0.3
            inset.text(1, height, name, color=colour, size=6, ha="right", transform=inset.transAxes)
    inset.set_title(f"{evidence['amplitude']:.0f} µV", fontsize=6, pad=1)
    inset.axis("off")
