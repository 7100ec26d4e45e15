"""The list of recordings, with each one's animal, condition and day."""

from PyQt5.QtCore import QSignalBlocker
from PyQt5.QtWidgets import QTableWidgetItem

from rigstream.gui.analysis.tables import CompactTable
from rigstream_services.analysis.interactive import LABELS, RecordingEntry

STATE = 1 + len(LABELS)


class Recordings(CompactTable):
    """A row for each recording. What is typed in it goes straight to the recording's entry."""

    def __init__(self) -> None:
        super().__init__(["Recording", *map(str.capitalize, LABELS), "Run"], [7, 9, 4, 7])
        self.setSelectionBehavior(self.SelectionBehavior.SelectRows)
        self._entries: list[RecordingEntry] = []
        self.itemChanged.connect(self._edited)

    @property
    def current(self) -> RecordingEntry | None:
        return self._entries[self.currentRow()] if self.currentRow() >= 0 else None

    @property
    def selected(self) -> list[RecordingEntry]:
        return [self._entries[at] for at in sorted({e.row() for e in self.selectedIndexes()})]

    def fill(self, entries: list[RecordingEntry]) -> None:
        with QSignalBlocker(self):
            row, self._entries = max(self.currentRow(), 0), [*entries]
            self.setRowCount(len(entries))
            names = [entry.name or entry.paths[0].absolute().name for entry in entries]
            for at, (entry, name) in enumerate(zip(entries, names, strict=True)):
                folder = f"{entry.paths[0].absolute().parent.name}/" * (names.count(name) > 1)
                more = f" + {len(entry.paths) - 1}" * (len(entry.paths) > 1)
                self.put(at, 0, folder + name + more, tip="\n".join(map(str, entry.paths)))
                for column, label in enumerate(LABELS, 1):
                    self.put(at, column, entry.labels.get(label, ""), True, f"Type its {label}.")
                self.put(at, STATE, "")
            self.setCurrentCell(min(row, len(entries) - 1), 0)

    def mark(self, row: int, state: str, why: str) -> None:
        self.put(row, STATE, state, tip=why)

    def _edited(self, item: QTableWidgetItem) -> None:
        if 0 < item.column() < STATE:
            entry = self._entries[item.row()]
            labels = entry.labels | {LABELS[item.column() - 1]: item.text().strip()}
            entry.labels = {key: labels[key] for key in LABELS if labels.get(key)}
