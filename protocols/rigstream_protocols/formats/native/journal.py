"""Changes to a description, and the files that hold them once it is too long to rewrite."""

from collections.abc import Container, Mapping
from pathlib import Path
from typing import cast

from rigstream_protocols.formats.native import records
from rigstream_protocols.formats.native.schema import Description, JournalLine
from rigstream_protocols.wire.fields import Fields, maps, required, typed

FILES = ("journal.jsonl", "journal.copy.jsonl")
LISTS = ("notes", "changes", "gaps", "streams", "results")
_IDENTITIES = {"streams": "run", "results": "service"}


def _merge(fields: Fields, change: Mapping[str, object]) -> None:
    """Put the values of `change` into `fields`. A map is merged into the map that is there."""
    for key, value in change.items():
        if isinstance(value, dict) and isinstance(fields.get(key), dict):
            _merge(fields[key], value)
        else:
            fields[key] = value


def without(description: Description, keys: Container[str]) -> Description:
    """Return a shallow copy of a description that lacks these keys."""
    return cast(Description, {key: each for key, each in description.items() if key not in keys})


class DescriptionEditor:
    """Applies changes to a description, in a time that does not depend on its length."""

    def __init__(self, description: Description) -> None:
        self._description = cast(Fields, description)  # merging treats all keys alike
        self._entries = {
            (key, required(entry, identity, str)): entry
            for key, identity in _IDENTITIES.items()
            for entry in maps(description, key)
        }

    def apply(self, change: Description) -> None:
        """Merge in a change. An entry joins its list, or the entry of its run or service."""
        _merge(self._description, without(change, LISTS))
        for key in LISTS:
            for entry in maps(change, key):
                known = entry
                if key in _IDENTITIES:
                    known = self._entries.setdefault((key, entry[_IDENTITIES[key]]), entry)
                if known is entry:
                    self._description.setdefault(key, []).append(entry)
                else:
                    _merge(known, entry)


def read_changes(folder: Path) -> dict[int, Description]:
    """Read the changes by their numbers, from whichever copy of the journal has each intact."""
    lines = (
        typed(e, JournalLine) for name in FILES for e in records.read_lines(folder / name).good
    )
    return {line["number"]: line["change"] for line in lines}


def replay(folder: Path, description: Description) -> list[str]:
    """Bring `description` up to date, and return any warnings."""
    changes, editor = read_changes(folder), DescriptionEditor(description)
    for number in sorted(changes):
        editor.apply(changes[number])
    if changes and len(changes) == max(changes):
        return []
    # A later change to an entry whose beginning is lost describes nothing.
    description["streams"] = [each for each in description.get("streams") or [] if "folder" in each]
    description["results"] = [each for each in description.get("results") or [] if "file" in each]
    return [f"{' and '.join(FILES)} are damaged, so streams, gaps or notes may be missing"]
