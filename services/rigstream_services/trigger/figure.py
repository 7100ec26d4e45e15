"""A dry run as a picture: where each rule would have fired, and the signal around those times."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.wire.values import Block
from rigstream_services.figures import palette, plots
from rigstream_services.figures.style import SCREEN_DPI, new_figure, save, wrapped
from rigstream_services.processing.spans import Spans
from rigstream_services.trigger.decider import FIRED, REFUSED, SHAM, Decision
from rigstream_services.trigger.plan import PlannedRule
from rigstream_services.trigger.rules.base import Detector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS, MOST_TRIALS, MOST_RULES = 3000, 100, 12
COLOURS = {FIRED: palette.STIMULUS, SHAM: palette.GREEN, REFUSED: palette.GREY}
BAD_COLOURS = {
    "flat": palette.BAD_SIGNAL,
    "saturated": palette.VERMILION,
    "not finite": palette.SKY,
}


class Overview:
    """Collects the lowest and highest value of what a rule watches, in a few thousand columns."""

    def __init__(self, stream: Stream, planned: PlannedRule, detector: Detector) -> None:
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
    """Save a row of two plots for each rule."""
    title += f" (the first {MOST_RULES} rules)" * (len(overviews) > MOST_RULES)
    overviews = overviews[:MOST_RULES]
    with new_figure((12, 1.2 + 2.4 * len(overviews))) as figure:
        grid = figure.subplots(len(overviews), 2, width_ratios=(3, 1), squeeze=False)
        for (whole, near), overview in zip(grid, overviews, strict=True):
            own = [each for each in decisions if each.cause.planned.name == overview.planned.name]
            samples = {kind: [d.cause.due for d in own if d.outcome == kind] for kind in COLOURS}
            _whole(whole, overview, samples)
            _near(near, overview, samples[FIRED])
        figure.suptitle(wrapped(title, 160, None))
        save(figure, path, dpi=SCREEN_DPI)


def _whole(axes: "Axes", overview: Overview, samples: dict[str, list[int]]) -> None:
    stream, detector, rule = overview.stream, overview.detector, overview.planned.rule
    times = (stream.info.start + overview.step * np.arange(len(overview.low))) / stream.rate
    both = np.column_stack([overview.low, overview.high]).ravel()
    axes.plot(np.repeat(times, 2), both, color=palette.BLUE, linewidth=0.5)
    if detector.trace is not None:
        level = rule.below if rule.above is None else rule.above
        axes.axhline(level or 0, color=palette.THRESHOLD, linewidth=0.6, linestyle=":")
    _shade_bad_signal(axes, overview)
    low, high = axes.get_ylim()
    for row, (kind, own) in enumerate(samples.items()):
        heights = np.full(len(own), high + (high - low) * (0.2 - 0.08 * row))
        label = f"{kind} ({len(own)})"
        axes.plot(
            np.array(own) / stream.rate, heights, "|", color=COLOURS[kind], mew=1.6, label=label
        )
    axes.legend(ncols=6, loc="lower right", bbox_to_anchor=(1, 0.98))
    name = overview.planned.name
    axes.set_title(f"{name}: " * bool(name) + detector.description, loc="left")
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
            seconds = np.column_stack([spans.starts, spans.stops]) / overview.stream.rate
            plots.shade_spans(axes, seconds, colour, kind)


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
        axes.plot(lags, trials[:: len(rows) // 20 + 1].T, color=palette.LIGHT_GREY, linewidth=0.4)
        axes.plot(lags, np.ma.masked_invalid(trials).mean(axis=0), color=palette.BLUE)
    plots.event_line(axes)
    axes.set_title(f"mean of {len(rows)} firings")
    axes.set(
        xlabel="From the firing (ms)", ylabel=f"{stream.channels[column]} ({stream.units[column]})"
    )
