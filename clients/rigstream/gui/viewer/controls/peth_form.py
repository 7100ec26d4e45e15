"""A field for each of `peth`'s settings, made from their own definitions."""

from collections.abc import Callable, Collection
from typing import get_args

from PyQt5.QtWidgets import QFormLayout, QFrame, QScrollArea, QStackedWidget, QWidget

from rigstream.gui.common import widgets
from rigstream.gui.common.form import Form, as_typed, form_layout
from rigstream_services.peth.saved import TRIGGERS
from rigstream_services.peth.settings import (
    AVERAGE_WINDOW,
    FILES,
    FIXED,
    SPIKE_WINDOW,
    PethSettings,
)
from rigstream_services.runtime.settings import flag_of

EDITABLE = {name: field for name, field in PethSettings.model_fields.items() if name not in FIXED}
SECTIONS = ("Averages", "dF/F", "Lock-in", "Spikes", "Verdict", "Files")
FIRST = ("event", "window")
WIDE = ("condition", "groups", "thresholds")
UNITS = {"UV": "µV", "HZ": "Hz", "LOW HIGH": "Hz", "PERCENT": "%", "MIB": "MiB", "TRIALS": "trials"}
UNITS |= dict.fromkeys(("SECONDS", "FROM TO", "BEFORE AFTER"), "s")
HINTS = {
    "condition": "e.g. off = ttl_1 falling",
    "threshold": "automatic",
    "thresholds": "e.g. 3=80",
    "groups": "e.g. 1-4; 5-8",
    "disabled": "e.g. 1-4, 17",
    "baseline": "from to",
    "blank": "from to",
}


class PethForm(QWidget):
    """The settings of a `peth`: the event and the window, above a page for each other kind."""

    def __init__(self, apply: Callable[[], object]) -> None:
        super().__init__()
        self.form, top = Form(apply), QWidget()
        self.section, self._pages = widgets.Choice("More settings", SECTIONS), QStackedWidget()
        self.section.currentIndexChanged.connect(self._pages.setCurrentIndex)
        layouts: dict[str | None, QFormLayout] = {None: form_layout(top)}
        for section in SECTIONS:
            area = QScrollArea()
            area.setFrameShape(QFrame.Shape.NoFrame)
            area.setWidgetResizable(True)
            area.setWidget(page := QWidget())
            layouts[section] = form_layout(page)
            self._pages.addWidget(area)
        self.sections: dict[str, str | None] = {}
        for name, field in sorted(EDITABLE.items(), key=lambda each: each[0] not in FIRST):
            prefix, _, rest = (tip := field.description or "").partition(": ")
            self.sections[name] = (
                "Files" if name in FILES else prefix if prefix in SECTIONS else None
            )
            tip = rest[:1].upper() + rest[1:] if prefix in SECTIONS else tip
            tip = tip.replace("Repeatable.", "Separate several with semicolons.")
            unit, words = UNITS.get(flag_of(field).metavar or ""), get_args(field.annotation)
            title = name.replace("_", " ") + (f" ({unit})" if unit else "")
            is_choice = bool(words) and all(isinstance(word, str) for word in words)
            kind = words if is_choice else bool if field.annotation is bool else str
            layout = layouts[self.sections[name]]
            self.form.add(layout, name, title, tip, kind, HINTS.get(name, ""), wide=name in WIDE)
        column = widgets.column(self, top, self.section, self._pages, margin=0, spacing=2)
        column.setStretchFactor(self._pages, 1)

    def adapt_to(self, spikes: bool) -> None:
        """Show the page and the usual window of spikes, or of averages."""
        self.section.setCurrentText("Spikes" if spikes else "Averages")
        window = self.form.editors["window"]
        assert isinstance(window, widgets.TextField)
        window.setPlaceholderText(f"{as_typed(SPIKE_WINDOW if spikes else AVERAGE_WINDOW)} (usual)")

    def enter(self, settings: PethSettings, but: Collection[str] = ()) -> None:
        """Type these settings into the form, as edits."""
        for name in EDITABLE.keys() - {*but, *FILES}:
            self.form.enter(name, as_typed(getattr(settings, name)))

    def enter_defaults(self) -> None:
        self.enter(PethSettings.model_construct(), but=TRIGGERS)
