"""A panel that counts each kind of event since the window was opened."""

from collections import Counter

from PyQt5.QtWidgets import QLabel

import rigstream


class Counts(QLabel):
    def __init__(self, source):
        super().__init__(windowTitle="Counts", margin=12)
        self.source, self.counts = source, Counter()
        if isinstance(source, rigstream.Recording):
            self.counts.update({name: len(each.onsets) for name, each in source.events.items()})
        self.refresh()

    def refresh(self):
        if isinstance(self.source, rigstream.Rig):
            self.counts.update(event.name for event in self.source.poll() if event.is_onset)
        self.setText("\n".join(f"{name}: {count}" for name, count in self.counts.items()))
