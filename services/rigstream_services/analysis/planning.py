"""From flags, saved settings and a table of groups to one job for each recording."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.disk import safe_name
from rigstream_services.analysis import finding
from rigstream_services.analysis.entries import (
    LABELS,
    RUN_KEYS,
    RecordingEntry,
    read_groups,
    read_settings,
)
from rigstream_services.analysis.presets import resolve
from rigstream_services.analysis.settings import AnalyzeSettings, Method
from rigstream_services.runtime.settings import BadSetting, Spell

log = logging.getLogger(__name__)

GROUPS_FOLDER, RUN_FILE, SETTINGS_FILE = "groups", "run.toml", "settings.toml"


@dataclass(frozen=True)
class Job:
    """All that a worker needs to analyse one recording."""

    entry: RecordingEntry
    method: Method
    folder: Path


@dataclass(frozen=True)
class BatchPlan:
    """A batch whose settings have all been checked."""

    jobs: list[Job]
    method: Method  # what the jobs have in common
    run: AnalyzeSettings
    out: Path


def gather(
    given: Mapping[str, Any], spell: Spell = repr
) -> tuple[list[dict[str, Any]], AnalyzeSettings, list[RecordingEntry]]:
    """Sort what was given into the method's layers, the run's settings, and the recordings."""
    typed, given = given, AnalyzeSettings.with_stored_names(given, spell)
    spell = AnalyzeSettings.spelled_as_in(typed, spell)
    flags = {key: value for key, value in given.items() if key in Method.model_fields}
    rest = {key: value for key, value in given.items() if key not in flags}
    run = AnalyzeSettings.parse(rest, spell)
    saved, entries = read_settings(run.settings) if run.settings else ({}, [])
    run = AnalyzeSettings.parse(
        {key: saved.pop(key) for key in RUN_KEYS if key in saved} | rest, spell
    )
    resolve(saved, flags, spell=spell)
    if run.groups is not None:
        entries = [_laid_over(row, entries) for row in read_groups(run.groups)]
    if run.join and len(run.paths) < 2:
        raise BadSetting("--join needs the recording's parts, in order")
    if run.paths:
        entries = _listed(run, entries)
    return [saved, flags], run, entries


def plan(given: Mapping[str, Any], spell: Spell = repr) -> BatchPlan:
    """Plan a batch from the flags or keywords that were given."""
    layers, run, entries = gather(given, spell)
    if not entries:
        raise BadSetting(
            "name a recording or a folder, or give --group-table or --settings; "
            "--gui opens a window"
        )
    if run.out is None:
        raise BadSetting(f"{spell('out')} is required: the folder for the results")
    return plan_for(layers, run, entries, run.out.absolute(), spell)


def plan_for(
    layers: list[dict[str, Any]],
    run: AnalyzeSettings,
    entries: list[RecordingEntry],
    out: Path,
    spell: Spell = repr,
) -> BatchPlan:
    """Give each recording its method and its folder."""
    if out.exists() and not out.is_dir():
        raise BadSetting(f"{out} is a file; the results need a folder")
    _check_labels(entries)
    jobs = []
    for entry, name in zip(entries, _names(entries, out), strict=True):
        try:
            method = method_of(entry, layers, spell)
        except BadSetting as error:
            raise BadSetting(f"{name}: {error}") from None
        jobs.append(Job(replace(entry, name=name), method, out / name))
    return BatchPlan(jobs, resolve(*layers, spell=spell), run, out)


def _check_labels(entries: list[RecordingEntry]) -> None:
    """Refuse labels that would make one animal count twice, or not at all."""
    for label in LABELS:
        spellings: dict[str, str] = {}
        for text in filter(None, (entry.labels.get(label) for entry in entries)):
            if (first := spellings.setdefault(_normalised(text), text)) != text:
                raise BadSetting(f"there is the {label} '{first}' and also '{text}'; keep one")
    if alone := next((e for e in entries if e.labels and "animal" not in e.labels), None):
        raise BadSetting(f"{alone.paths[0].name} has a condition or a day, so it needs an animal")


def _normalised(label: str) -> str:
    plain = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    return re.sub(r"\.0*$|\0", "", plain)


def method_of(entry: RecordingEntry, layers: list[dict[str, Any]], spell: Spell = repr) -> Method:
    """Lay a recording's settings over the common ones. Artifacts and tables of events add up."""
    common, method = resolve(*layers, spell=spell), resolve(*layers, entry.settings)
    both = {
        key: list(dict.fromkeys([*getattr(common, key), *getattr(method, key)]))
        for key in ("artifact", "events")
    }
    both["events"] = [path.absolute() for path in both["events"]]
    both["covariate"] = [
        str(p.absolute()) if (p := Path(n).expanduser()).is_file() else n for n in method.covariate
    ]
    return method.model_copy(update=both | {"align": method.align and method.align.absolute()})


def _listed(run: AnalyzeSettings, known: list[RecordingEntry]) -> list[RecordingEntry]:
    """Find the recordings at the given paths, and give each what is known of it."""
    paths = list(dict.fromkeys(path.absolute() for path in run.paths))
    found = [RecordingEntry(paths)] if run.join else []
    for path in [] if run.join else paths:
        found += entries_at(path) or [RecordingEntry([path])]
    entries, used = [], set[int]()
    for entry in {tuple(p.resolve() for p in each.paths): each for each in found}.values():
        rows = [each for each in known if _same_place(each, entry)]
        if not rows and run.groups:
            rows = [each for each in known if _same_name(each, entry)]
            if any(sum(_same_name(row, each) for each in found) > 1 for row in rows):
                rows = []
            if not rows:
                log.warning(
                    "%s is in no row of %s, and so in no group", entry.paths[0], run.groups.name
                )
        used |= set(map(id, rows))
        entries += [
            replace(row, paths=entry.paths, settings=entry.settings | row.settings, checksums={})
            for row in rows
        ] or [entry]
    for row in known if run.groups else ():
        if id(row) not in used:
            log.warning(
                "%s of the table is not among the given paths, and is left out", row.paths[0].name
            )
    return entries


def entries_at(path: Path) -> list[RecordingEntry]:
    """Find the recordings at or below a path, each with the tables that are named after it."""
    entries = []
    for found in finding.recordings_in(path):
        tables = finding.tables_named_after(found) if found.is_file() and found != path else []
        entries.append(RecordingEntry([found], settings={"events": tables} if tables else {}))
    return entries


def is_row_of(row: RecordingEntry, entry: RecordingEntry) -> bool:
    """Whether a row of a group table means this recording, by its path or by its name."""
    return _same_place(row, entry) or _same_name(row, entry)


def _same_place(row: RecordingEntry, entry: RecordingEntry) -> bool:
    # A row may name the file where its folder was found.
    ours, theirs = ([path.resolve() for path in each.paths] for each in (row, entry))
    return ours == theirs or [path.parent for path in ours if path.is_file()] == theirs


def _same_name(row: RecordingEntry, entry: RecordingEntry) -> bool:
    path, wanted = entry.paths[0], row.paths[0]
    names = [path.name, path.stem, *(each.name for each in path.glob("*.*") if path.is_dir())]
    return (
        len(row.paths) == 1
        and not wanted.exists()
        and wanted.name in [*names, *(Path(n).stem for n in names)]
    )


def _laid_over(row: RecordingEntry, saved: list[RecordingEntry]) -> RecordingEntry:
    """Give a group table's row the settings that were saved for it, such as its artifacts."""
    same = [each for each in saved if _same_place(row, each)]
    return replace(row, settings=same[0].settings | row.settings) if len(same) == 1 else row


def _names(entries: list[RecordingEntry], out: Path) -> list[str]:
    """Choose folder names that tell the recordings from each other, and from earlier ones."""

    def candidates(entry: RecordingEntry) -> list[str]:
        path = entry.paths[0].resolve()
        own = entry.name or (path.name if path.is_dir() else path.stem)
        longer = [
            f"{path.parent.name}_{own}",
            f"{path.parent.parent.name}_{path.parent.name}_{own}",
        ]
        longer += [f"{own}_{'_'.join(entry.labels.values())}"] if entry.labels else []
        return [safe_name(each) for each in (own, *longer)]

    options = [candidates(entry) for entry in entries]
    counts = Counter(name.casefold() for own in options for name in set(own))
    names, taken = [], {GROUPS_FOLDER, RUN_FILE}
    for entry, own in zip(entries, options, strict=True):
        free = [name for name in own if counts[name.casefold()] == 1] or own[:1]
        numbered = (f"{free[0]}_{number}" for number in range(2, 10**6))
        unused = (name for name in chain(free, numbered) if name.casefold() not in taken)
        names.append(next(name for name in unused if _is_free(out / name, entry)))
        taken.add(names[-1].casefold())
    return names


def _is_free(folder: Path, entry: RecordingEntry) -> bool:
    """Whether a folder is new, or holds this very recording's results."""
    if not folder.exists():
        return True
    if not finding.is_results(folder):
        return folder.is_dir() and not any(folder.iterdir())
    try:
        earlier = read_settings(folder / SETTINGS_FILE)[1][0]
    except (RigstreamError, IndexError):
        return True  # it was cut short
    if _same_place(earlier, entry) or _same_place(entry, earlier):
        return True
    # Or the data have been moved since.
    if any(map(Path.exists, earlier.paths)) or not all(map(Path.exists, entry.paths)):
        return False
    now = finding.checksums(finding.input_files(entry.paths, resolve()))
    return now.items() <= earlier.checksums.items()
