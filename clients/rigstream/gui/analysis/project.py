"""What the window edits: recordings, a method, and where the results go. It uses no Qt."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rigstream_protocols.formats.tables import event_table
from rigstream_services.analysis import planning
from rigstream_services.analysis.entries import RecordingEntry, read_groups, write_settings
from rigstream_services.analysis.presets import briefly, resolve
from rigstream_services.analysis.settings import Method
from rigstream_services.runtime.settings import BadSetting

LABELLING = ("signal", "control", "site", "event", "label")


def spoken(setting: str) -> str:
    return setting.replace("_", " ").capitalize().replace("Leds", "LEDs").replace("Zs", "Z-s")


class Project:
    def __init__(self, given: Mapping[str, Any]) -> None:
        layers, self._run, entries = planning.gathered(given)
        self.method, self.out = resolve(*layers), self._run.out
        # Here the data are looked at anew, so they may have changed.
        self.entries = [replace(each, checksums={}) for each in entries]
        self.mark_saved()

    @property
    def is_saved(self) -> bool:
        return self._saved == repr([self.method, self.entries])

    def mark_saved(self) -> None:
        self._saved = repr([self.method, self.entries])

    def save(self, path: Path) -> None:
        write_settings(path, briefly(self.method) | {"out": self.out}, self.entries)
        self.mark_saved()

    def plan(self) -> planning.BatchPlan:
        if not self.entries:
            raise BadSetting("add a recording first")
        assert self.out is not None
        return planning.plan_for([dict(self.method)], self._run, self.entries, self.out.absolute())

    def method_of(self, entry: RecordingEntry) -> Method:
        return planning.method_of(entry, [dict(self.method)])

    def change(self, **settings: Any) -> None:
        self.method = resolve(briefly(self.method), settings, spell=spoken)

    def add(self, found: list[RecordingEntry]) -> None:
        known = {path.resolve() for entry in self.entries for path in entry.paths}
        self.entries += [each for each in found if each.paths[0].resolve() not in known]

    def add_groups(self, table: Path) -> None:
        for row in read_groups(table):
            known = [each for each in self.entries if planning.is_row_of(row, each)]
            if len(known) == 1 and known[0].labels.get("animal") in (None, row.labels["animal"]):
                known[0].labels, known[0].settings = row.labels, known[0].settings | row.settings
            else:
                self.entries.append(row)

    def add_events(self, entry: RecordingEntry, table: Path) -> None:
        event_table.events_in(table)  # a file that is no such table must not stay
        known = entry.settings.get("events", [])
        entry.settings = entry.settings | {"events": list(dict.fromkeys([*known, table]))}

    def join(self, parts: list[RecordingEntry]) -> None:
        """The first takes the others' files."""
        if any(each.settings.get("events") for each in parts):
            raise BadSetting("to be joined, each part needs a folder with its own tables of events")
        if any(each.settings.get("artifact") for each in parts[1:]):
            raise BadSetting("remove the later parts' artifacts, and mark them after joining")
        parts[0].paths = [path for each in parts for path in each.paths]
        self.remove(parts[1:])

    def remove(self, entries: list[RecordingEntry]) -> None:
        self.entries = [each for each in self.entries if not any(each is e for e in entries)]

    def label(
        self, entry: RecordingEntry, settings: Mapping[str, list[str]], for_all: bool
    ) -> None:
        current = self.method_of(entry)
        whole = {key: getattr(current, key) for key in LABELLING} | dict(settings)
        if for_all:
            self.change(**whole)
            entry.settings = {k: v for k, v in entry.settings.items() if k not in LABELLING}
        else:
            entry.settings = entry.settings | whole

    def set_artifacts(self, entry: RecordingEntry, periods: list[str]) -> None:
        """Those of all recordings become each one's own, so that they can be moved."""
        for each in self.entries if self.method.artifact else ():
            each.settings = each.settings | {"artifact": self.method_of(each).artifact}
        self.change(artifact=[])
        own = {key: value for key, value in entry.settings.items() if key != "artifact"}
        entry.settings = own | ({"artifact": periods} if periods else {})
