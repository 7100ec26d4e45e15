"""A dry run as a picture: where each rule would have fired, and the signal around those times."""

import math
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.spans import Spans
from rigstream_services.trigger.decider import FIRED, REFUSED, SHAM, Decision
from rigstream_services.trigger.plan import Planned
from rigstream_services.trigger.rules.base import Detector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS, MOST_TRIALS, MOST_RULES = 3000, 100, 12
COLOURS = {FIRED: "#D55E00", SHAM: "#009E73", REFUSED: "#999999"}
BAD_COLOURS = {"flat": "#E69F00", "saturated": "#CC79A7", "not finite": "#56B4E9"}
BLUE = "#0072B2"


class Overview:
    """The least and greatest of what a rule watches, in each of a few thousand stretches."""

    def __init__(self, stream: Stream, planned: Planned, detector: Detector) -> None:
        self.stream, self.planned, self.detector = stream, planned, detector
        self.step = max(1, math.ceil(len(stream) / COLUMNS))
        self.low, self.high = np.full((2, math.ceil(len(stream) / self.step)), np.nan)

    def add(self, block: Block) -> None:
        column = self.detector.column
        raw = block.start, block.data[:, column] * block.info.scales[column]
        start, values = self.detector.trace or raw
        values = np.where(np.isinf(values), np.nan, values)
        places = (start + np.arange(len(values)) - self.stream.info.start) // self.step
        firsts = np.flatnonzero(np.diff(places, prepend=-1))
        for kept, pick in ((self.low, np.fmin), (self.high, np.fmax)):
            kept[places[firsts]] = pick(kept[places[firsts]], pick.reduceat(values, firsts))


def draw(overviews: list[Overview], decisions: list[Decision], title: str, path: Path) -> None:
    import matplotlib  # slow to import, and only needed at the end
    from matplotlib.figure import Figure

    title += f" (the first {MOST_RULES} rules)" * (len(overviews) > MOST_RULES)
    overviews = overviews[:MOST_RULES]
    with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none"}):
        figure = Figure(figsize=(12, 1.2 + 2.4 * len(overviews)), dpi=120, layout="constrained")
        grid = figure.subplots(len(overviews), 2, width_ratios=(3, 1), squeeze=False)
        for (whole, near), overview in zip(grid, overviews, strict=True):
            own = [each for each in decisions if each.cause.planned.name == overview.planned.name]
            samples = {kind: [d.cause.due for d in own if d.outcome == kind] for kind in COLOURS}
            _whole(whole, overview, samples)
            _near(near, overview, samples[FIRED])
            for axes in (whole, near):
                axes.spines[["top", "right"]].set_visible(False)
        figure.suptitle(textwrap.fill(title, 120))
        figure.savefig(path)


def _whole(axes: "Axes", overview: Overview, samples: dict[str, list[int]]) -> None:
    stream, detector, rule = overview.stream, overview.detector, overview.planned.rule
    times = (stream.info.start + overview.step * np.arange(len(overview.low))) / stream.rate
    both = np.column_stack([overview.low, overview.high]).ravel()
    axes.plot(np.repeat(times, 2), both, color=BLUE, linewidth=0.5)
    if detector.trace is not None:
        level = rule.below if rule.above is None else rule.above
        axes.axhline(level or 0, color="k", linewidth=0.6, linestyle=":")
    _shade_bad_signal(axes, overview)
    low, high = axes.get_ylim()
    for row, (kind, own) in enumerate(samples.items()):
        heights = np.full(len(own), high + (high - low) * (0.2 - 0.08 * row))
        label = f"{kind} ({len(own)})"
        axes.plot(np.array(own) / stream.rate, heights, "|", color=COLOURS[kind], label=label)
    axes.legend(ncols=6, fontsize=8, frameon=False, loc="lower right", bbox_to_anchor=(1, 0.98))
    name = overview.planned.name
    axes.set_title(f"{name}: " * bool(name) + detector.description, fontsize=9, loc="left")
    raw = f"{stream.channels[detector.column]} ({stream.units[detector.column]})"
    axes.set(xlabel="Time (s)", ylabel=raw if detector.trace is None else detector.unit)
    axes.set_xlim(
        stream.info.start / stream.rate, max(stream.stop, stream.info.start + 1) / stream.rate
    )


def _shade_bad_signal(axes: "Axes", overview: Overview) -> None:
    detector = overview.detector
    bad = [] if detector.masker is None else detector.masker.log.stretches()
    for kind, colour in BAD_COLOURS.items():
        if own := [each for each in bad if each.kind == kind and detector.depends_on(each.column)]:
            spans = Spans([each.start for each in own], [each.stop + overview.step for each in own])
            bars = (
                np.column_stack([spans.starts, spans.stops - spans.starts]) / overview.stream.rate
            )
            place = axes.get_xaxis_transform()
            axes.broken_barh(
                bars.tolist(), (0, 1), transform=place, color=colour, alpha=0.3, lw=0, label=kind
            )


def _near(axes: "Axes", overview: Overview, fired: list[int]) -> None:
    stream, column, rule = overview.stream, overview.detector.column, overview.planned.rule
    usual = 0.01 if stream.info.kind == "extracellular" else 200 / stream.rate
    seconds = {"spikes": 0.003, "phase": 0.15, "band": 0.08}.get(str(rule.kind), usual)
    reach, origin = max(1, round((seconds + rule.delay) * stream.rate)), stream.info.start
    reach = min(reach, 2**20 // len(stream.channels))
    rows = [sample - origin for sample in fired if origin + reach <= sample < stream.stop - reach]
    rows = rows[:: max(1, math.ceil(len(rows) / MOST_TRIALS))]
    lags = np.arange(-reach, reach + 1) / stream.rate * 1000
    if rows:
        trials = np.array([stream.values(row - reach, row + reach + 1)[:, column] for row in rows])
        axes.plot(lags, trials[:: len(rows) // 20 + 1].T, color="#BBBBBB", linewidth=0.4)
        axes.plot(lags, np.ma.masked_invalid(trials).mean(axis=0), color=BLUE)
    axes.axvline(0, color=COLOURS[FIRED], linewidth=0.8, linestyle="--")
    axes.set_title(f"mean of {len(rows)} firings", fontsize=9)
    axes.set(
        xlabel="From the firing (ms)", ylabel=f"{stream.channels[column]} ({stream.units[column]})"
    )
