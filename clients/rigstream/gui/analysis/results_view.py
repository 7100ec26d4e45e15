"""Browsing the figures and warnings in a folder of results."""

from pathlib import Path

from PyQt5.QtCore import QSignalBlocker, Qt, QUrl
from PyQt5.QtGui import QDesktopServices, QPainter, QPaintEvent, QPixmap
from PyQt5.QtWidgets import (
    QPlainTextEdit,
    QSplitter,
    QTreeWidget,
    QTreeWidgetItem,
    QVBoxLayout,
    QWidget,
)

from rigstream.gui.common import widgets
from rigstream_services.analysis.interactive import SavedResults, saved_results

PLACE = Qt.ItemDataRole.UserRole


class FigureView(QWidget):
    """A picture that shrinks to fit."""

    def __init__(self) -> None:
        super().__init__()
        self.pixmap = QPixmap()

    def paintEvent(self, _: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), Qt.GlobalColor.white)
            if not self.pixmap.isNull():
                ratio = self.devicePixelRatioF()
                fitted = self.pixmap.scaled(
                    (self.size() * ratio).boundedTo(self.pixmap.size()),
                    Qt.AspectRatioMode.KeepAspectRatio,
                    Qt.TransformationMode.SmoothTransformation,
                )
                fitted.setDevicePixelRatio(ratio)
                room = (self.size() - fitted.size() / ratio) / 2
                painter.drawPixmap(room.width(), room.height(), fitted)


class ResultsView(QSplitter):
    """A tree of the saved figures, beside the chosen one and its warnings."""

    def __init__(self) -> None:
        super().__init__()
        self.tree, self.picture, self.words = QTreeWidget(), FigureView(), QPlainTextEdit()
        self.tree.setHeaderHidden(True)
        self.tree.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.tree.currentItemChanged.connect(widgets.slot(self._chosen))
        self.words.setReadOnly(True)
        self.words.setPlaceholderText("Results appear here after a run.")
        self.words.setFixedHeight(6 * self.fontMetrics().height())
        self._shown: SavedResults | None = None
        report = widgets.button("Open report", "In the browser.", lambda: self._open(False))
        folder = widgets.button("Open folder", "It has the tables.", lambda: self._open(True))
        layout = QVBoxLayout(right := QWidget())
        layout.addWidget(self.picture, 1)
        layout.addWidget(self.words)
        layout.addLayout(widgets.row(None, report, folder))
        self.addWidget(self.tree)
        self.addWidget(right)
        self.setSizes([220, 680])
        self.setStretchFactor(1, 1)

    def browse(self, out: Path | None) -> None:
        with QSignalBlocker(self.tree):
            self.tree.clear()
        for saved in saved_results(out) if out else ():
            top = QTreeWidgetItem(self.tree, [saved.name])
            top.setData(0, PLACE, (saved, None))
            for png in saved.figures:
                QTreeWidgetItem(top, [png.stem.replace("_", " ")]).setData(0, PLACE, (saved, png))
        if (first := self.tree.topLevelItem(0)) is not None:
            first.setExpanded(True)
            self.tree.setCurrentItem(first)
        self._chosen()

    def _chosen(self) -> None:
        item = self.tree.currentItem()
        shown = item and (item.child(0) or item)
        self._shown, png = shown.data(0, PLACE) if shown else (None, None)
        self.picture.pixmap = QPixmap(str(png)) if png else QPixmap()
        self.picture.update()
        self.words.setPlainText("\n".join(self._shown.messages if self._shown else ()))

    def _open(self, whole_folder: bool) -> None:
        if self._shown is not None:
            report = self._shown.report.absolute()
            QDesktopServices.openUrl(
                QUrl.fromLocalFile(str(report.parent if whole_folder else report))
            )
