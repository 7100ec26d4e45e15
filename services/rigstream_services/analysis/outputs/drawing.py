"""What all the figures share: one style, and the few kinds of plot that they are made of."""

import textwrap
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rigstream_services.analysis.outputs.folder import ResultFolder
from rigstream_services.analysis.results import Doubles, MeanAndError, Significance, WindowMeasures
from rigstream_services.analysis.settings import Method
from rigstream_services.processing.statistics.bootstrap import mean_and_error

# Okabe and Ito's, which colour-blind eyes tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
BLUE, RED, GREEN, PURPLE, ORANGE, _, BLACK, GREY = COLOURS
PANEL, WIDE = (3.5, 2.7), 7.2  # inches: a journal's column, and its page
TALL = (3.5, 3.2)  # with room for a legend
MOST_POINTS, OUTLINE_COLUMNS = 1000, 2000
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "axes.titlesize": 8.5,
    "figure.titlesize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.xmargin": 0,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "rigstream",
    "text.parse_math": False,  # a '$' in a name is no formula
}
_STYLE_LOCK = threading.Lock()  # the style is global, and a Dask worker has several threads


class Picture(NamedTuple):
    section: str
    caption: str
    png: Path


class Album:
    """Each figure is saved as PNG and SVG."""

    def __init__(self, folder: ResultFolder) -> None:
        self._folder, self.pictures = folder, list[Picture]()
        self.section = ""

    @contextmanager
    def figure(
        self, words: Sequence[str], caption: str, size: tuple[float, float] = PANEL
    ) -> Iterator[Figure]:
        with _STYLE_LOCK, matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|constrained_layout")  # for a name's sake
            figure = Figure(figsize=size, layout="constrained")
            yield figure
            stem = self._folder.stem(*words)
            png = self._folder.file(f"figures/{stem}.png")
            figure.savefig(png, dpi=300)
            figure.set_layout_engine("none")
            figure.savefig(
                self._folder.file(f"figures/{stem}.svg"), dpi=300, metadata={"Date": None}
            )
        self.pictures.append(Picture(self.section, caption, png))


def title(text: str, width: int = 46) -> str:
    return "\n".join(textwrap.wrap(text, width, max_lines=3))


def colour(index: int, count: int) -> Any:
    """Many get shades in order."""
    return (
        matplotlib.colormaps["viridis"](0.9 * index / count)
        if count > len(COLOURS)
        else COLOURS[index]
    )


def legend(axes: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Below the plot, where it hides nothing."""
    short = [
        textwrap.shorten(each, 40, placeholder="…") if " " in each else each[:40] for each in labels
    ]
    columns = max(1, min(len(short), 52 // (max(map(len, short)) + 7)))
    step = -(-len(short) // 12)
    axes.figure.legend(handles[::step], short[::step], loc="outside lower center", ncols=columns)


def thinned(values: np.ndarray, most: int = MOST_POINTS) -> Doubles:
    """Means of neighbours along the last axis, where there are more than a figure can show."""
    firsts = np.arange(0, values.shape[-1], max(1, values.shape[-1] // most))
    counts = np.add.reduceat(~np.isnan(values), firsts, axis=-1, dtype=float)
    return np.asarray(
        np.add.reduceat(np.nan_to_num(values), firsts, axis=-1) / np.where(counts, counts, np.nan)
    )


def outline(times: Doubles, values: Doubles) -> tuple[Doubles, Doubles]:
    """Each column's lowest and highest value, so that no spike is lost from a long trace."""
    if len(times) < 3 * OUTLINE_COLUMNS:
        return times, values
    firsts = np.arange(0, len(times), len(times) // OUTLINE_COLUMNS)
    both = np.column_stack([np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)])
    return np.repeat(times[firsts], 2), both.ravel()


def around_event(axes: Axes, unit: str, heading: str) -> None:
    axes.axvline(0, color=BLACK, linewidth=0.6, linestyle=":", zorder=3)
    axes.set(xlabel="Time from event (s)", ylabel=unit, title=title(heading))


def means(
    axes: Axes,
    curves: Mapping[str, tuple[Doubles, MeanAndError]],
    tests: Sequence[Significance | None] = (),
) -> None:
    """Each with its standard error, and above them bars where `tests` are significant."""
    handles = []
    for index, (lags, average) in enumerate(curves.values()):
        x, mean, sem, shade = (
            thinned(lags),
            thinned(average.mean),
            thinned(average.sem),
            colour(index, len(curves)),
        )
        axes.fill_between(x, mean - sem, mean + sem, color=shade, alpha=0.25, linewidth=0)
        handles += axes.plot(x, mean, color=shade)
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    low, high = axes.get_ylim()
    for index, test in enumerate(tests):
        for stretch in test.stretches if test else ():
            height = high + 0.03 * index * (high - low)
            axes.plot(
                stretch,
                [height] * 2,
                color=colour(index, len(curves)),
                linewidth=2.2,
                solid_capstyle="butt",
            )
    if len(curves) > 1:
        legend(axes, handles, list(curves))


def singles(axes: Axes, lags: Doubles, rows: np.ndarray, mean: Doubles) -> None:
    shown = thinned(rows[:: -(-len(rows) // 100)], 400)
    axes.plot(
        thinned(lags, 400),
        shown.T,
        color=GREY,
        linewidth=0.4,
        alpha=max(0.25, min(0.9, 4 / len(shown))),
    )
    axes.plot(thinned(lags), thinned(mean), color=BLUE, linewidth=1.4)


def heat_map(
    axes: Axes, lags: Doubles, rows: np.ndarray, unit: str, labels: Sequence[str] = ()
) -> None:
    values = thinned(rows)
    known = np.abs(values[~np.isnan(values)])
    limit = (float(np.percentile(known, 99.5)) if len(known) else 0.0) or 1.0
    shades = matplotlib.colormaps["RdBu_r"].with_extremes(bad="#BBBBBB")
    extent = lags[0], lags[-1], len(rows) + 0.5, 0.5
    image = axes.imshow(
        values,
        shades,
        aspect="auto",
        interpolation="nearest",
        vmin=-limit,
        vmax=limit,
        extent=extent,
    )
    axes.figure.colorbar(image, ax=axes, label=unit).outline.set_visible(False)
    if labels:
        step = -(-len(labels) // 16)
        axes.set_yticks(np.arange(1, len(labels) + 1, step), [each[:20] for each in labels[::step]])
    else:
        axes.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]


def dots(
    axes: Axes, places: Sequence[float], columns: Sequence[Doubles], shade: Any, width: float = 0.5
) -> Any:
    """Each value, with the mean and its standard error over them."""
    handle = None
    for place, values in zip(places, columns, strict=True):
        spread = (np.arange(len(values)) * 0.618 % 1 - 0.5) * width * 0.7
        size, alpha = (2.8, 0.55) if len(values) > 20 else (4, 0.85)
        (handle,) = axes.plot(
            place + spread, values, "o", color=shade, markersize=size, alpha=alpha, mew=0
        )
        mean, sem, _ = mean_and_error(np.asarray(values, float)[:, None])
        axes.errorbar([place], mean, sem, width / 2, color=BLACK, linewidth=0.9, zorder=3)
    return handle


def categories(axes: Axes, labels: Sequence[str]) -> None:
    is_crowded = sum(map(len, labels)) > 34
    slant: dict[str, Any] = (
        {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    )
    axes.set_xticks(range(len(labels)), [each[:24] for each in labels], **slant)
    axes.set_xlim(-0.6, len(labels) - 0.4)


def window_panels(
    figure: Figure, windows: Sequence[WindowMeasures], unit: str, method: Method
) -> Iterator[tuple[Axes, str]]:
    """One each for peak, trough and area, with that field's name. Drawing is left to the caller."""
    area = f"Area ({unit} × {'s' if method.area_unit == 'seconds' else 'samples'})"
    labels = {"peak": f"Peak ({unit})", "trough": f"Trough ({unit})", "area": area}
    periods = [f"{each.start:.3g} to {each.end:.3g}".replace("-", "−") for each in windows]
    for axes, (key, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        categories(axes, periods)
        axes.set(xlabel="Window (s)", ylabel=label)
        yield axes, key


def difference(
    album: Album, words: list[str], test: Significance, unit: str, heading: str, method: Method
) -> None:
    caption = f"The difference, with its {100 - 100 * method.alpha:g}% band. Orange is significant."
    with album.figure([*words, test.name, "difference"], caption) as figure:
        axes, x = figure.subplots(), thinned(test.lags)
        axes.fill_between(
            x, thinned(test.lower), thinned(test.upper), color=BLUE, alpha=0.25, linewidth=0
        )
        axes.plot(x, thinned(test.estimate), color=BLUE)
        axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
        for start, end in test.stretches:
            axes.axvspan(start, end, color=ORANGE, alpha=0.2, linewidth=0, zorder=0)
        around_event(axes, unit, heading)
