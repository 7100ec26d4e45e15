"""The set of figures in a result folder, and the plots that recordings and groups share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rigstream_services.analysis.outputs.folder import ResultFolder
from rigstream_services.analysis.results import Doubles, MeanAndError, Significance, WindowMeasures
from rigstream_services.analysis.settings import Method
from rigstream_services.figures import plots
from rigstream_services.figures.palette import BLUE, GREY, ORANGE
from rigstream_services.figures.plots import thinned
from rigstream_services.figures.style import PRINT_DPI, new_figure, save, wrapped

PANEL, WIDE = (3.5, 2.7), 7.2  # inches: a journal's column, and its page
TALL = (3.5, 3.2)  # with room for a legend


class SavedFigure(NamedTuple):
    """A figure's file, and where the report shows it."""

    section: str
    caption: str
    png: Path


class FigureSet:
    """Saves each figure of one result folder as PNG and SVG, and lists them for the report."""

    def __init__(self, folder: ResultFolder) -> None:
        self._folder, self.saved = folder, list[SavedFigure]()
        self.section = ""

    @contextmanager
    def figure(
        self, words: Sequence[str], caption: str, size: tuple[float, float] = PANEL
    ) -> Iterator[Figure]:
        """Give an empty figure, and save it under a name made of `words` when the block ends."""
        with new_figure(size) as figure:
            yield figure
            stem = self._folder.stem(*words)
            png, svg = (self._folder.file(f"figures/{stem}.{kind}") for kind in ("png", "svg"))
            save(figure, png, svg, dpi=PRINT_DPI)
        self.saved.append(SavedFigure(self.section, caption, png))

    @contextmanager
    def around_event(
        self,
        words: Sequence[str],
        caption: str,
        unit: str,
        heading: str,
        size: tuple[float, float] = PANEL,
    ) -> Iterator[Axes]:
        """Give the axes of a figure with one plot, whose x is the time from an event."""
        with self.figure(words, caption, size) as figure:
            axes = figure.subplots()
            axes.set(xlabel="Time from event (s)", ylabel=unit, title=wrapped(heading))
            yield axes
            plots.event_line(axes)


def means(
    axes: Axes,
    curves: Mapping[str, tuple[Doubles, MeanAndError]],
    tests: Sequence[Significance | None] = (),
) -> None:
    """Draw each mean with its standard error, and bars above them where `tests` are significant."""
    handles, shades = [], [plots.colour(index, len(curves)) for index in range(len(curves))]
    for (lags, average), shade in zip(curves.values(), shades, strict=True):
        x, mean, sem = thinned(lags), thinned(average.mean), thinned(average.sem)
        plots.band(axes, x, mean - sem, mean + sem, shade)
        handles += axes.plot(x, mean, color=shade)
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    low, high = axes.get_ylim()
    for index, (test, shade) in enumerate(zip(tests, shades, strict=False)):
        heights = [high + 0.03 * index * (high - low)] * 2
        for stretch in test.stretches if test else ():
            axes.plot(stretch, heights, color=shade, linewidth=2.2, solid_capstyle="butt")
    if len(curves) > 1:
        plots.legend(axes, handles, list(curves))


def window_panels(
    figure: Figure, windows: Sequence[WindowMeasures], unit: str, method: Method
) -> Iterator[tuple[Axes, str]]:
    """Give empty axes for the peak, the trough and the area, each with that field's name."""
    area = f"Area ({unit} × {'s' if method.area_unit == 'seconds' else 'samples'})"
    labels = {"peak": f"Peak ({unit})", "trough": f"Trough ({unit})", "area": area}
    periods = [f"{each.start:.3g} to {each.end:.3g}".replace("-", "−") for each in windows]
    for axes, (key, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        plots.categories(axes, periods)
        axes.set(xlabel="Window (s)", ylabel=label)
        yield axes, key


def difference(
    figures: FigureSet, words: list[str], test: Significance, unit: str, name: str, method: Method
) -> None:
    """Add the figure of a difference between two means, with its confidence band."""
    caption = f"The difference, with its {100 - 100 * method.alpha:g}% band. Orange is significant."
    with figures.around_event([*words, test.name, "difference"], caption, unit, name) as axes:
        x = thinned(test.lags)
        plots.band(axes, x, thinned(test.lower), thinned(test.upper), BLUE)
        axes.plot(x, thinned(test.estimate), color=BLUE)
        axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
        for start, end in test.stretches:
            axes.axvspan(start, end, color=ORANGE, alpha=0.2, linewidth=0, zorder=0)
