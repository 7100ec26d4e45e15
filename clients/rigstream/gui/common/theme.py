"""Dark and light themes. Their colours are Okabe and Ito's, which colour-blind eyes tell apart."""

from typing import NamedTuple

from PyQt5.QtGui import QColor, QPalette
from PyQt5.QtWidgets import QApplication

ORANGE, SKY, GREEN, YELLOW = "#E69F00", "#56B4E9", "#009E73", "#F0E442"
BLUE, VERMILION, PURPLE = "#0072B2", "#D55E00", "#CC79A7"
# Behind white text, but for WARNING.
ALARM, WARNING, GOOD, NEUTRAL = "#B83A00", ORANGE, "#00694D", "#59616B"
# Each has a sign too, so that none depends on colour.
VERDICTS = {
    "tagged": ("✔", "#007A5A"),
    "responsive": ("▲", BLUE),
    "artifact": ("✖", ALARM),
    "none": ("○", NEUTRAL),
    "undecided": ("?", NEUTRAL),
}


class Theme(NamedTuple):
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
        "dark", "#15181C", "#262A30", "#DDE1E6", "#969EA8",
        (SKY, ORANGE, GREEN, PURPLE, YELLOW, VERMILION, "#DDE1E6", BLUE),
        (ORANGE, "#A5ADB8", YELLOW),
    ),
    "light": Theme(
        "light", "#FFFFFF", "#EEF0F2", "#1B1F24", "#79818A",
        (BLUE, ORANGE, GREEN, PURPLE, "#1B1F24", VERMILION, SKY),
        (ORANGE, "#6B737D", SKY),
    ),
}  # fmt: skip
_current = THEMES["dark"]


def current() -> Theme:
    return _current


def use(name: str) -> None:
    """For every window. Plots follow when they are next drawn."""
    global _current
    _current = theme = THEMES.get(name, THEMES["dark"])
    palette, role = (
        QPalette(QColor(theme.window).lighter(125), QColor(theme.window)),
        QPalette.ColorRole,
    )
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
    """The style sheet of a badge."""
    text = "black" if colour == WARNING else "white"
    return f"background: {colour}; color: {text}; padding: {padding}; border-radius: 3px;"
