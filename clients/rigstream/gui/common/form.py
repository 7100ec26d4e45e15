"""Settings that follow the rig until someone edits them here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from PyQt5.QtWidgets import QCheckBox, QFormLayout, QLabel, QSizePolicy, QWidget

from rigstream.gui.common import widgets

Value = str | bool


class Form:
    """Fields for settings, in any layouts. An edited one is bold until it has been applied."""

    def __init__(self, apply: Callable[[], object]) -> None:
        self.editors: dict[str, widgets.TextField | widgets.Choice | QCheckBox] = {}
        self._labels: dict[str, QLabel] = {}
        self._known: dict[str, Value] = {}
        self._apply = apply

    def add(
        self,
        layout: QFormLayout,
        name: str,
        title: str,
        tip: str,
        kind: type | Sequence[str],
        hint: str = "",
        wide: bool = False,
    ) -> None:
        """Add a field: a check box for `bool`, text for another type, or a choice among words."""
        editor: widgets.TextField | widgets.Choice | QCheckBox
        if kind is bool:
            editor = widgets.check("", tip)
        elif isinstance(kind, type):
            editor = widgets.TextField(tip, hint, 8)
            editor.returnPressed.connect(widgets.slot(self._apply))
        else:
            editor = widgets.Choice(tip, kind)
        self.editors[name], self._labels[name] = editor, widgets.with_tip(widgets.label(title), tip)
        self._known[name] = self.value(name)
        if not isinstance(editor, QCheckBox):  # it takes what its label leaves
            editor.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        if wide:
            layout.addRow(self._labels[name])
            layout.addRow(editor)
        else:
            layout.addRow(self._labels[name], editor)

    def value(self, name: str) -> Value:
        editor = self.editors[name]
        if isinstance(editor, QCheckBox):
            return editor.isChecked()
        return (
            editor.text().strip() if isinstance(editor, widgets.TextField) else editor.currentText()
        )

    def enter(self, name: str, value: Value) -> None:
        editor = self.editors[name]
        if isinstance(editor, QCheckBox):
            editor.setChecked(bool(value))
        elif isinstance(editor, widgets.TextField):
            editor.follow(str(value))
        else:
            editor.setCurrentIndex(editor.findText(str(value)))

    @property
    def edits(self) -> dict[str, Value]:
        """The values that differ from those last given to `follow`."""
        return {
            name: own for name in self.editors if (own := self.value(name)) != self._known[name]
        }

    def follow(self, values: Mapping[str, Any]) -> None:
        """Show the present values, except in fields that are being edited."""
        edited = self.edits
        for name in self.editors.keys() & values.keys():
            if (value := as_typed(values[name])) != self._known[name]:
                self._known[name] = value
                if name not in edited:
                    self.enter(name, value)
        edited = self.edits
        for name, label in self._labels.items():
            widgets.restyle(label, "QLabel { font-weight: bold; }" * (name in edited))

    def settle(self, sent: Mapping[str, Value]) -> None:
        """Let the fields that were sent follow again, unless they have been edited since."""
        for name, value in sent.items():
            if self.value(name) == value:
                self.enter(name, self._known[name])

    def revert(self) -> None:
        self.settle(self.edits)


def as_typed(value: Any) -> Value:
    """Return a setting's value as a user would type it."""
    if isinstance(value, bool):
        return value
    if isinstance(value, list):  # the semicolon keeps a lone name with a comma whole
        return "; ".join(value) + ";" * (len(value) == 1 and "," in value[0])
    if isinstance(value, tuple):
        return " ".join(str(as_typed(each)) for each in value)
    return "" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def form_layout(page: QWidget) -> QFormLayout:
    layout = QFormLayout(page)
    layout.setContentsMargins(4, 4, 4, 4)
    layout.setVerticalSpacing(3)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return layout
