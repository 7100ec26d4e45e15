"""The style of every saved figure. matplotlib is slow to import, so it is imported on first use."""

import textwrap
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rigstream_services.figures.palette import BLACK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PRINT_DPI, SCREEN_DPI = 300, 120
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "text.color": BLACK,
    "axes.titlesize": 8.5,
    "figure.titlesize": 8.5,
    "figure.labelsize": 8,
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


@contextmanager
def new_figure(size: tuple[float, float]) -> Iterator["Figure"]:
    """Give an empty figure of this size in inches. Draw it and `save` it inside the block."""
    import matplotlib
    from matplotlib.figure import Figure

    with _STYLE_LOCK, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")  # a user's names cause these
        yield Figure(figsize=size, layout="constrained")


def save(figure: "Figure", *paths: Path, dpi: int) -> None:
    """Write a figure to each path, in the format that its suffix names."""
    for path in paths:
        undated: Mapping[str, Any] = {"metadata": {"Date": None}} if path.suffix == ".svg" else {}
        figure.savefig(path, dpi=dpi, **undated)
        figure.set_layout_engine("none")  # laying it out again would take as long as drawing it


def wrapped(text: str, width: int = 46, most_lines: int | None = 3) -> str:
    """Break a title into lines of at most `width` characters."""
    return "\n".join(textwrap.wrap(text, width, max_lines=most_lines))
