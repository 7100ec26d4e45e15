"""All that a window needs of the analysis: a project to edit, previews, a batch, and results."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.tables import event_table
from rigstream_protocols.names import spelled_as
from rigstream_services.analysis import planning
from rigstream_services.analysis.batch import BackgroundBatch
from rigstream_services.analysis.channels import Pairing, channels_of, pairings
from rigstream_services.analysis.entries import (
    LABELS,
    RecordingEntry,
    from_text,
    read_groups,
    write_settings,
)
from rigstream_services.analysis.events import MOST_UNASKED, events_of, selector_of, suggested
from rigstream_services.analysis.groups import natural_order
from rigstream_services.analysis.loading import column, load, open_with_events
from rigstream_services.analysis.outputs.folder import REPORT, SUMMARY, earlier_summary
from rigstream_services.analysis.pipeline import conventions_of
from rigstream_services.analysis.preprocessing import preprocess
from rigstream_services.analysis.presets import minimal_settings, resolve
from rigstream_services.analysis.results import CorrectedSite, Doubles, RecordedSite, TimeSeries
from rigstream_services.analysis.settings import NONE, Method
from rigstream_services.runtime.settings import BadSetting, flag_of

__all__ = [
    "LABELLING",
    "LABELS",
    "BackgroundBatch",
    "Preview",
    "Previewer",
    "Project",
    "RecordingEntry",
    "SavedResults",
    "saved_results",
    "title_of",
]

LABELLING = ("signal", "control", "site", "event", "label")  # what says which is which


def title_of(setting: str) -> str:
    """Write a setting's name as a form shows it."""
    setting = flag_of(Method.model_fields[setting]).also or setting
    return setting.replace("_", " ").capitalize().replace("Leds", "LEDs").replace("Zs", "Z-s")


class Project:
    """What a window edits: some recordings, a method, and where the results go."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        layers, self._run, entries = planning.gather(given)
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
        """Write a file for `--settings`."""
        write_settings(path, minimal_settings(self.method) | {"out": self.out}, self.entries)
        self.mark_saved()

    def start(self) -> BackgroundBatch:
        """Begin to analyse every recording."""
        if not self.entries:
            raise BadSetting("add a recording first")
        assert self.out is not None
        plan = planning.plan_for([dict(self.method)], self._run, self.entries, self.out.absolute())
        return BackgroundBatch(plan)

    def method_of(self, entry: RecordingEntry) -> Method:
        """Lay a recording's own settings over the common ones."""
        return planning.method_of(entry, [dict(self.method)])

    def enter(self, name: str, typed: str | bool) -> None:
        """Change one setting to what a form holds. An empty field means the preset's value."""
        value = from_text(name, typed) if isinstance(typed, str) else typed
        preset = resolve({"preset": self.method.preset})
        self.change(**{name: getattr(preset, name) if typed == "" else value})

    def change(self, **settings: Any) -> None:
        """Change the common settings, or raise BadSetting."""
        self.method = resolve(minimal_settings(self.method), settings, spell=title_of)

    def add(self, place: Path) -> None:
        """Add a recording, or all that lie below a folder."""
        if not (found := planning.entries_at(place)):
            raise RigstreamError(f"there is no recording in {place}")
        known = {path.resolve() for entry in self.entries for path in entry.paths}
        self.entries += [each for each in found if each.paths[0].resolve() not in known]

    def add_groups(self, table: Path) -> None:
        """Label the recordings from a group table, and add those of its rows that are new."""
        for row in read_groups(table):
            known = [each for each in self.entries if planning.is_row_of(row, each)]
            if len(known) == 1 and known[0].labels.get("animal") in (None, row.labels["animal"]):
                known[0].labels, known[0].settings = row.labels, known[0].settings | row.settings
            else:
                self.entries.append(row)

    def add_events(self, entry: RecordingEntry, table: Path) -> None:
        """Give one recording a table of events."""
        event_table.events_in(table)  # a file that is no such table must not stay
        known = entry.settings.get("events", [])
        entry.settings = entry.settings | {"events": list(dict.fromkeys([*known, table]))}

    def join(self, parts: list[RecordingEntry]) -> None:
        """Make several recordings the parts of the first one."""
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
        """Say which channels and events are which, for this recording or for all."""
        current = self.method_of(entry)
        whole = {key: getattr(current, key) for key in LABELLING} | dict(settings)
        if for_all:
            self.change(**whole)
            entry.settings = {k: v for k, v in entry.settings.items() if k not in LABELLING}
        else:
            entry.settings = entry.settings | whole

    def set_artifacts(self, entry: RecordingEntry, periods: list[str]) -> None:
        """Replace one recording's artifacts."""
        # Common ones become each recording's own, so that they can be moved.
        for each in self.entries if self.method.artifact else ():
            each.settings = each.settings | {"artifact": self.method_of(each).artifact}
        self.change(artifact=[])
        own = {key: value for key, value in entry.settings.items() if key != "artifact"}
        entry.settings = own | ({"artifact": periods} if periods else {})


class EventChoice(NamedTuple):
    """One event that the user can tick."""

    text: str  # as `--event` takes it
    occurrences: int
    is_chosen: bool


@dataclass
class Preview:
    """One recording's channels, events and fit, as far as they could be worked out."""

    method: Method
    channels: list[str] = field(default_factory=list)
    pairs: list[Pairing] = field(default_factory=list)
    unlabelled: dict[str, TimeSeries] = field(default_factory=dict)  # to tell the channels apart
    sites: list[RecordedSite] = field(default_factory=list)
    corrected: dict[str, CorrectedSite] = field(default_factory=dict)  # those that were fitted
    choices: list[EventChoice] = field(default_factory=list)
    events: dict[str, Doubles] = field(default_factory=dict)
    error: str | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def has_its_signals(self) -> bool:
        """Whether the recording has every signal that the method names."""
        return all(spelled_as(name, self.channels) for name in self.method.signal)


class Previewer:
    """Makes previews, and keeps the last recording open for the next one."""

    def __init__(self) -> None:
        self._opened: tuple[object, list[Recording]] = None, []

    def preview(self, paths: list[Path], method: Method) -> Preview:
        """Load and fit a recording. What goes wrong is in the preview's `error`."""
        found = Preview(method)
        try:
            if (key := (paths, method.rate, method.leds, method.events)) != self._opened[0]:
                self._opened = key, [open_with_events(path, method) for path in paths]
            try:
                _fill(found, self._opened[1])
            finally:
                found.choices = _event_choices(self._opened[1][0], method, found.events)
        except (RigstreamError, OSError) as error:
            found.error = str(error)
        return found


def _fill(found: Preview, parts: list[Recording]) -> None:
    channels = channels_of(parts[0])
    found.channels = list(channels)
    try:
        found.pairs = pairings(parts[0], found.method)[0]
    except RigstreamError:
        found.unlabelled = {name: column(channels[name]) for name in found.channels[:3]}
        if found.method.signal or not channels or parts[0].metadata.get("leds_unknown"):
            raise
        raise RigstreamError("Under Channels, tick the signal and choose its control.") from None
    # Artifacts stay open, so that the plot's times are the recording's.
    method = found.method.model_copy(update={"artifact_mode": "nan", "events": []})
    try:
        loaded = load(parts, conventions_of(method))
    except RigstreamError as error:
        found.error, without = str(error), {"event": [NONE], "covariate": []}
        loaded = load(parts, conventions_of(method.model_copy(update=without)))
    found.events = {name: each.times for name, each in loaded.events.items()}
    found.sites, found.warnings = loaded.sites, [*loaded.warnings]
    for site in loaded.sites:
        try:
            found.corrected[site.name], warnings = preprocess(site, conventions_of(method))
            found.warnings += warnings
        except RigstreamError as error:  # its channels are still worth seeing
            found.error = str(error)


def _event_choices(
    recording: Recording, method: Method, times: dict[str, Doubles]
) -> list[EventChoice]:
    every, usual = events_of(recording), suggested(recording)
    asked = [] if method.event == [NONE] else method.event or usual[:MOST_UNASKED]
    choices = {name: EventChoice(name, len(own), False) for name, own in every.items() if len(own)}
    choices |= {text: EventChoice(text, 0, False) for text in usual if text not in choices}
    for text in asked:
        selector = selector_of(text, every, method)
        text = selector.event if spelled_as(text, every) == selector.event else text
        own = (t for name, t in times.items() if selector.label in (name, name.partition(": ")[0]))
        count = len(every[text]) if text in every else sum(map(len, own))
        choices[text] = EventChoice(text, count, True)
    return list(choices.values())


class SavedResults(NamedTuple):
    """One folder of results, and the lines that its user should read."""

    name: str
    report: Path
    figures: list[Path]
    messages: list[str]


def saved_results(out: Path) -> list[SavedResults]:
    """List the results in a batch's folder: the recordings', and then the groups'."""
    found = []
    for pattern in (f"*/{SUMMARY}", f"{planning.GROUPS_FOLDER}/*/{SUMMARY}"):
        folders = (each.parent for each in out.glob(pattern))
        for folder in sorted(folders, key=lambda each: natural_order(each.name)):
            figures, lines = [], []
            if summary := earlier_summary(folder):
                figures = [folder / name for name in summary["files"] if name.endswith(".png")]
                lines = [f"Warning: {each}" for each in summary.get("warnings", [])]
                lines = lines + summary.get("notes", []) or ["No warnings."]
            name = folder.relative_to(out).as_posix()
            found.append(SavedResults(name, folder / REPORT, figures, lines))
    return found
