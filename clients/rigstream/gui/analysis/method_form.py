"""Every setting of the method that is not a label or an artifact."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, get_args, get_origin

from PyQt5.QtCore import QSignalBlocker
from PyQt5.QtWidgets import QCheckBox, QScrollArea, QWidget

from rigstream.gui.common import widgets
from rigstream.gui.common.form import Form, as_typed, form_layout
from rigstream_services.analysis.interactive import LABELLING, title_of
from rigstream_services.analysis.settings import Method
from rigstream_services.runtime.settings import BadSetting, flag_of

ELSEWHERE = (*LABELLING, "events", "align", "artifact")
HEADINGS = {  # by the first setting under each
    "event_unit": "Reading",
    "trim": "From the channels to dF/F",
    "detector": "Transients",
    "window": "Around events",
    "cross_correlation": "More",
}
UNITS = {"SECONDS": "s", "HZ": "Hz", "MINUTES": "min", "MADS": "MADs"}


class MethodForm(QScrollArea):
    """A field for each setting. `change` raises BadSetting for a value that cannot be used."""

    def __init__(self, change: Callable[[str, Any], None], complain: Callable[[str], None]) -> None:
        super().__init__()
        self._change, self._complain, self._method = change, complain, Method.parse({})
        self.form, layout = Form(lambda: None), form_layout(page := QWidget())
        for name, field in Method.model_fields.items():
            if name in ELSEWHERE:
                continue
            if name in HEADINGS:
                layout.addRow(heading := widgets.label(HEADINGS[name]))
                heading.setStyleSheet("font-weight: bold; margin-top: 8px")
            shape = flag_of(field).metavar or ""
            title = title_of(name) + (f" ({UNITS[shape]})" if shape in UNITS else "")
            kind: Any = bool if field.annotation is bool else str
            kind = get_args(field.annotation) if get_origin(field.annotation) is Literal else kind
            tip = (field.description or "").replace("repeatable", "put ; between several")
            self.form.add(layout, name, title, tip, kind, "" if shape in UNITS else shape.lower())
            editor, edited = self.form.editors[name], widgets.slot(partial(self._edited, name))
            if isinstance(editor, widgets.TextField):
                editor.editingFinished.connect(edited)
            elif isinstance(editor, QCheckBox):
                editor.clicked.connect(edited)
            else:
                editor.activated.connect(edited)
        self.setWidget(page)
        self.setWidgetResizable(True)

    @property
    def refusal_reason(self) -> str | None:
        """Why the text in some field was refused, if any was."""
        fields = [e for e in self.form.editors.values() if isinstance(e, widgets.TextField)]
        return next((each.refusal_reason for each in fields if each.refusal_reason), None)

    def follow(self, method: Method) -> None:
        """Show a method's values, except in a field whose text was refused."""
        self._method = method
        for name, editor in self.form.editors.items():
            if not (isinstance(editor, widgets.TextField) and editor.refusal_reason):
                with QSignalBlocker(editor):
                    self.form.enter(name, as_typed(getattr(method, name)))

    def _edited(self, name: str) -> None:
        value, editor = self.form.value(name), self.form.editors[name]
        if value == as_typed(getattr(self._method, name)):
            return
        try:
            self._change(name, value)
        except BadSetting as error:
            self._complain(str(error))
            if isinstance(editor, widgets.TextField):
                editor.show_error(str(error))
            self.follow(self._method)
