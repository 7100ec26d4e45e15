"""The kinds of plot that figures are made of."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigstream_protocols.wire.results import HistogramResult
from rigstream_services.figures.palette import BLACK, BLUE, GREY, LIGHT_GREY, SERIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Doubles = NDArray[np.float64]
MOST_POINTS, OUTLINE_COLUMNS = 1000, 2000


def colour(index: int, count: int) -> Any:
    """Return the colour of one of `count` curves. Many curves get shades of one scale, in order."""
    from matplotlib import colormaps

    return colormaps["viridis"](0.9 * index / count) if count > len(SERIES) else SERIES[index]


def bin_edges_ms(result: HistogramResult) -> Doubles:
    """Return the edges of a histogram's bins, in milliseconds."""
    lags, half = result["lags"], result["bin"] / 2
    return np.asarray(np.append(lags - half, lags[-1] + half) * 1000, float)


def event_line(axes: "Axes") -> None:
    """Mark time zero."""
    axes.axvline(0, color=BLACK, linewidth=0.6, linestyle=":", zorder=3)


def band(axes: "Axes", x: Doubles, low: Doubles, high: Doubles, shade: Any) -> None:
    """Draw a faint band, such as a mean's standard error."""
    axes.fill_between(x, low, high, color=shade, alpha=0.25, linewidth=0)


def shade_spans(axes: "Axes", spans: ArrayLike, shade: str, label: str | None = None) -> None:
    """Shade the plot's whole height over each start and end. Even the shortest span shows."""
    if bars := [(start, end - start) for start, end in np.reshape(spans, (-1, 2)).tolist()]:
        place = axes.get_xaxis_transform()
        axes.broken_barh(bars, (0, 1), transform=place, color=shade, alpha=0.3, lw=0.5, label=label)


def legend(axes: "Axes", handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Add a legend below the plot, where it hides nothing."""
    short = [
        textwrap.shorten(each, 40, placeholder="…") if " " in each else each[:40] for each in labels
    ]
    columns = max(1, min(len(short), 52 // (max(map(len, short)) + 7)))
    step = -(-len(short) // 12)
    axes.figure.legend(handles[::step], short[::step], loc="outside lower center", ncols=columns)


def thinned(values: np.ndarray, most: int = MOST_POINTS) -> Doubles:
    """Average neighbours along the last axis, where there are more than a figure can show."""
    firsts = np.arange(0, values.shape[-1], max(1, values.shape[-1] // most))
    counts = np.add.reduceat(~np.isnan(values), firsts, axis=-1, dtype=float)
    return np.asarray(
        np.add.reduceat(np.nan_to_num(values), firsts, axis=-1) / np.where(counts, counts, np.nan)
    )


def outline(times: Doubles, values: Doubles) -> tuple[Doubles, Doubles]:
    """Reduce a long trace to each column's lowest and highest value, so that no spike is lost."""
    if len(times) < 3 * OUTLINE_COLUMNS:
        return times, values
    firsts = np.arange(0, len(times), len(times) // OUTLINE_COLUMNS)
    both = np.column_stack([np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)])
    return np.repeat(times[firsts], 2), both.ravel()


def single_trials(axes: "Axes", lags: Doubles, rows: np.ndarray, mean: Doubles) -> None:
    """Draw up to 100 rows as thin lines, and their mean over them."""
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
    axes: "Axes", lags: Doubles, rows: np.ndarray, unit: str, labels: Sequence[str] = ()
) -> None:
    """Draw rows against time, in colours that are symmetric about zero."""
    from matplotlib import colormaps

    values = thinned(rows)
    known = np.abs(values[~np.isnan(values)])
    limit = (float(np.percentile(known, 99.5)) if len(known) else 0.0) or 1.0
    shades = colormaps["RdBu_r"].with_extremes(bad=LIGHT_GREY)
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
        axes.locator_params("y", integer=True, min_n_ticks=1)


def dots(
    axes: "Axes",
    places: Sequence[float],
    columns: Sequence[Doubles],
    shade: Any,
    width: float = 0.5,
) -> Any:
    """Draw each value as a dot, with each column's mean ± SEM. Return a legend's handle."""
    from rigstream_services.processing.statistics.bootstrap import mean_and_error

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


def categories(axes: "Axes", labels: Sequence[str]) -> None:
    """Name the places 0, 1, 2... of the x axis."""
    is_crowded = sum(map(len, labels)) > 34
    slant: dict[str, Any] = (
        {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    )
    axes.set_xticks(range(len(labels)), [each[:24] for each in labels], **slant)
    axes.set_xlim(-0.6, len(labels) - 0.4)
