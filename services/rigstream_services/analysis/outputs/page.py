"""A report as one HTML file that needs nothing else. All text is escaped here."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING

from rigstream_protocols.version import __version__
from rigstream_services.figures.palette import BLACK, DARK_GREY, LIGHT_GREY, WARNING

if TYPE_CHECKING:
    from rigstream_services.analysis.outputs.drawing import SavedFigure

MOST_ROWS = 200
_STYLE = Template("""
body { font: 15px/1.45 system-ui, sans-serif; color: $text }
body { max-width: 1120px; margin: 2em auto; padding: 0 1em }
h1, td, li { overflow-wrap: anywhere }
h2 { border-bottom: 1px solid $rule; margin-top: 1.8em }
table { border-collapse: collapse; margin: .6em 0 1.2em }
caption { text-align: left; font-weight: 600; white-space: nowrap }
th, td { padding: 2px 14px 2px 0; text-align: left; border-bottom: 1px solid ${rule}66 }
th { font-weight: 500; color: $faint }
.warnings { background: ${warning}22; border-left: 4px solid $warning; padding: .6em 1em .6em 2em }
figure { display: inline-block; vertical-align: top; margin: .6em .6em .6em 0; max-width: 100% }
img { width: 100% }
figcaption, footer { color: $faint; font-size: 13px }
""").substitute(text=BLACK, faint=DARK_GREY, rule=LIGHT_GREY, warning=WARNING)


class ReportPage:
    """A report that is built from top to bottom, and then written."""

    def __init__(self, title: str, lines: Iterable[str], warnings: Sequence[str]) -> None:
        self._title, self._parts = escape(title), [f"<h1>{escape(title)}</h1>"]
        self._parts.append(f"<p>{'<br>'.join(map(escape, lines))}</p>")
        if warnings:
            listed = "".join(f"<li>{escape(each)}</li>" for each in warnings)
            self._parts.append(f'<ul class="warnings">{listed}</ul>')

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def table(self, caption: str, rows: Sequence[Mapping[str, object]]) -> None:
        if not rows:
            return
        if len(rows) > MOST_ROWS:
            caption += f" (the first {MOST_ROWS} of {len(rows)}; the CSV files have all)"
        titles = list(dict.fromkeys(key for row in rows for key in row))
        head = "".join(f"<th>{escape(each.replace('_', ' '))}</th>" for each in titles)
        body = "".join(
            "<tr>" + "".join(f"<td>{escape(_shown(row.get(key)))}</td>" for key in titles) + "</tr>"
            for row in rows[:MOST_ROWS]
        )
        self._parts.append(
            f"<table><caption>{escape(caption)}</caption><tr>{head}</tr>{body}</table>"
        )

    def pictures(self, pictures: Iterable["SavedFigure"], section: str) -> None:
        """Embed the figures of one section, at half their resolution."""
        from PIL import Image

        for _, caption, png in (each for each in pictures if each.section == section):
            with Image.open(png) as image:
                image.reduce(2).convert("RGB").save(small := io.BytesIO(), "PNG")
                width = image.width // 2
            source = f"data:image/png;base64,{base64.b64encode(small.getvalue()).decode()}"
            self._parts.append(
                f'<figure style="width:{width}px"><img src="{source}" alt="{escape(caption)}">'
                f"<figcaption>{escape(caption)} ({escape(png.stem)})</figcaption></figure>"
            )

    def folded(self, caption: str, text: str) -> None:
        """Add a text that shows only when its caption is clicked."""
        self._parts.append(
            f"<details><summary>{escape(caption)}</summary><pre>{escape(text)}</pre></details>"
        )

    def write(self, path: Path) -> None:
        head = f'<meta charset="utf-8"><title>{self._title}</title><style>{_STYLE}</style>'
        body = "\n".join([*self._parts, f"<footer>rigstream {__version__}</footer>"])
        path.write_text(
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n',
            "utf-8",
            "replace",
        )


def _shown(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.4g}" if abs(value) < 100 else f"{value:.2f}"
    if isinstance(value, list | tuple):
        return (
            " to ".join(map(_shown, value))
            if isinstance(next(iter(value), ""), float)
            else ", ".join(map(_shown, value)) or "none"
        )
    return "" if value is None else str(value)
