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
from rigstream_services.analysis.groups import naturally
from rigstream_services.analysis.outputs.folder import REPORT, SUMMARY, earlier_summary
from rigstream_services.analysis.planning import GROUPS_FOLDER

PLACE = Qt.ItemDataRole.UserRole


class FigureView(QWidget):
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
    def __init__(self) -> None:
        super().__init__()
        self.tree, self.picture, self.words = QTreeWidget(), FigureView(), QPlainTextEdit()
        self.tree.setHeaderHidden(True)
        self.tree.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.tree.currentItemChanged.connect(widgets.slot(self._chosen))
        self.words.setReadOnly(True)
        self.words.setPlaceholderText("Results appear here after a run.")
        self.words.setFixedHeight(6 * self.fontMetrics().height())
        self._folder: Path | None = None
        report = widgets.button("Open report", "In the browser.", lambda: self._open(REPORT))
        folder = widgets.button("Open folder", "It has the tables.", lambda: self._open(""))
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
        for pattern in (f"*/{SUMMARY}", f"{GROUPS_FOLDER}/*/{SUMMARY}") if out else ():
            assert out is not None
            for folder in sorted(
                (e.parent for e in out.glob(pattern)), key=lambda f: naturally(f.name)
            ):
                top = QTreeWidgetItem(self.tree, [folder.relative_to(out).as_posix()])
                top.setData(0, PLACE, (folder, None))
                files = (earlier_summary(folder) or {}).get("files", [])
                for png in (folder / name for name in files if name.endswith(".png")):
                    item = QTreeWidgetItem(top, [png.stem.replace("_", " ")])
                    item.setData(0, PLACE, (folder, png))
        if (first := self.tree.topLevelItem(0)) is not None:
            first.setExpanded(True)
            self.tree.setCurrentItem(first)
        self._chosen()

    def _chosen(self) -> None:
        item = self.tree.currentItem()
        shown = item and (item.child(0) or item)
        self._folder, png = shown.data(0, PLACE) if shown else (None, None)
        self.picture.pixmap = QPixmap(str(png)) if png else QPixmap()
        self.picture.update()
        summary = (self._folder and earlier_summary(self._folder)) or {}
        lines = [f"Warning: {each}" for each in summary.get("warnings", [])]
        lines += summary.get("notes", [])
        self.words.setPlainText("\n".join(lines or ["No warnings."] * bool(summary)))

    def _open(self, name: str) -> None:
        if self._folder is not None:
            QDesktopServices.openUrl(QUrl.fromLocalFile(str((self._folder / name).absolute())))
