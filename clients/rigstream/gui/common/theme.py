"""Dark and light themes for the windows."""

from typing import NamedTuple

from PyQt5.QtGui import QColor, QPalette
from PyQt5.QtWidgets import QApplication

from rigstream_services.figures.palette import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SERIES,
    SKY,
    VERMILION,
    WARNING,
    YELLOW,
)


class Theme(NamedTuple):
    """The colours of the windows' backgrounds, text and curves."""

    name: str
    background: str
    window: str
    foreground: str
    faint: str
    series: tuple[str, ...]
    lines: tuple[str, ...]  # TTL

    def colour(self, index: int) -> str:
        return self.series[index % len(self.series)]


THEMES = {
    "dark": Theme(
        "dark", "#15181C", "#262A30", "#DDE1E6", GREY,
        (SKY, ORANGE, GREEN, PURPLE, YELLOW, VERMILION, "#DDE1E6", BLUE),
        (ORANGE, "#A5ADB8", YELLOW),
    ),
    "light": Theme(
        "light", "#FFFFFF", "#EEF0F2", BLACK, "#79818A",
        SERIES,
        (ORANGE, "#6B737D", SKY),
    ),
}  # fmt: skip
_current = THEMES["dark"]


def current() -> Theme:
    return _current


def use(name: str) -> None:
    """Switch every window to a theme. Plots follow when they are next drawn."""
    global _current
    _current = theme = THEMES.get(name, THEMES["dark"])
    palette = QPalette(QColor(theme.window).lighter(125), QColor(theme.window))
    role = QPalette.ColorRole
    for each in (role.WindowText, role.Text, role.ButtonText, role.ToolTipText):
        palette.setColor(each, QColor(theme.foreground))
        palette.setColor(QPalette.ColorGroup.Disabled, each, QColor(theme.faint))
    for each in (role.Base, role.AlternateBase, role.ToolTipBase):
        palette.setColor(each, QColor(theme.window).lighter(160))
    palette.setColor(role.PlaceholderText, QColor(theme.faint))
    palette.setColor(role.Highlight, QColor(BLUE))
    palette.setColor(role.HighlightedText, QColor("white"))
    QApplication.setStyle("Fusion")  # the one style that obeys a palette on every platform
    QApplication.setPalette(palette)


def filled(colour: str, padding: str = "2px 6px") -> str:
    """Return the style sheet of a badge."""
    text = "black" if colour == WARNING else "white"
    return f"background: {colour}; color: {text}; padding: {padding}; border-radius: 3px;"
