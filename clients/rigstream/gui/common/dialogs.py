"""Questions to the user. No dialog is modal, so that Disarm can always be reached."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QDialog, QFileDialog, QInputDialog, QMessageBox, QWidget

from rigstream.gui.common.widgets import as_tip, slot


def opened(dialog: QDialog) -> None:
    """Show a dialog that blocks nothing, and is deleted when it closes."""
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setWindowModality(Qt.WindowModality.NonModal)
    dialog.show()


def withdraw_questions(parent: QWidget) -> None:
    """Close the unanswered confirmations of a widget."""
    for box in parent.findChildren(QMessageBox):
        box.close()


def confirm(parent: QWidget, question: str, yes: str, action: Callable[[], object]) -> None:
    """Ask a question, and call `action` if the button `yes` is clicked."""
    withdraw_questions(parent)
    box = QMessageBox(QMessageBox.Icon.Question, "rigstream", "", parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(question)
    agree = box.addButton(yes, QMessageBox.ButtonRole.AcceptRole)
    box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))
    assert agree is not None
    agree.clicked.connect(slot(action))
    opened(box)


def ask_text(parent: QWidget, question: str, text: str, action: Callable[[str], Any]) -> None:
    """Ask for a line of text, and pass it to `action`."""
    dialog = QInputDialog(parent)
    dialog.setWindowTitle("rigstream")
    dialog.setLabelText(as_tip(question))
    dialog.setTextValue(text)
    dialog.textValueSelected.connect(action)
    opened(dialog)


def ask_path(
    parent: QWidget,
    title: str,
    start: str,
    action: Callable[[Path], Any],
    kinds: Sequence[str] | None,
    saving: bool = False,
) -> None:
    """Ask for a file of `kinds`, such as "Pictures (*.png)", or for a folder if that is None."""
    dialog = QFileDialog(parent, title, start, ";;".join(kinds or ()))
    if kinds is None:
        dialog.setFileMode(QFileDialog.FileMode.Directory)
        dialog.setOption(QFileDialog.Option.ShowDirsOnly)
    elif saving:

        def follow(kind: str) -> None:
            dialog.setDefaultSuffix(kind.rpartition(".")[2].rstrip(")"))

        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.filterSelected.connect(follow)
        follow(kinds[0])
    else:
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)

    def chosen(name: str) -> None:
        # Qt adds no suffix to a name such as m53_1.5mW.
        path, whole = Path(name), Path(f"{name}.{dialog.defaultSuffix()}")
        action(whole if saving and not (path.suffix[1:].isalpha() or whole.exists()) else path)

    dialog.fileSelected.connect(chosen)
    opened(dialog)
