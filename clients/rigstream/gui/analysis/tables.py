"""What the window's tables have in common."""

from collections.abc import Sequence

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem

from rigstream.gui.common import widgets


class CompactTable(QTableWidget):
    """A table with low rows, whose first column takes the room that the others leave."""

    def __init__(self, titles: Sequence[str], widths: Sequence[int]) -> None:
        super().__init__(0, len(titles))
        self.setHorizontalHeaderLabels(titles)
        self.setWordWrap(False)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        across, down = self.horizontalHeader(), self.verticalHeader()
        assert across is not None and down is not None
        across.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        for column, characters in enumerate(widths, 1):
            self.setColumnWidth(column, self.fontMetrics().horizontalAdvance("0" * characters))
        down.setDefaultSectionSize(self.fontMetrics().height() + 9)
        down.hide()

    def put(
        self, row: int, column: int, text: str, editable: bool = False, tip: str = ""
    ) -> QTableWidgetItem:
        item = QTableWidgetItem(text)
        item.setToolTip(widgets.as_tip(tip or text))
        item.setFlags(item.flags() if editable else item.flags() ^ Qt.ItemFlag.ItemIsEditable)
        self.setItem(row, column, item)
        return item

    def cell(self, row: int, column: int) -> QTableWidgetItem:
        item = self.item(row, column)
        assert item is not None
        return item
