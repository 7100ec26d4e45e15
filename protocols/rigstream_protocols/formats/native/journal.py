"""Changes to a description, and the files that hold them once it is too long to rewrite."""

from pathlib import Path

from rigstream_protocols.formats.native import records
from rigstream_protocols.wire.fields import Fields, maps, required

FILES = ("journal.jsonl", "journal.copy.jsonl")
LISTS = ("notes", "changes", "gaps", "streams", "results")
_IDENTITIES = {"streams": "run", "results": "service"}


def merge(fields: Fields, change: Fields) -> None:
    """Put the values of `change` into `fields`. A map is merged into the map that is there."""
    for key, value in change.items():
        if isinstance(value, dict) and isinstance(fields.get(key), dict):
            merge(fields[key], value)
        else:
            fields[key] = value


class Editor:
    """Applies changes to a description, in a time that does not depend on its length."""

    def __init__(self, description: Fields) -> None:
        self._description = description
        self._entries = {
            (key, required(entry, identity, str)): entry
            for key, identity in _IDENTITIES.items()
            for entry in maps(description, key)
        }

    def apply(self, change: Fields) -> None:
        """Entries are added to their list, or merged into the entry of their run or service."""
        merge(self._description, {key: change[key] for key in change if key not in LISTS})
        for key in LISTS:
            for entry in maps(change, key):
                known = entry
                if key in _IDENTITIES:
                    known = self._entries.setdefault((key, entry[_IDENTITIES[key]]), entry)
                if known is entry:
                    self._description.setdefault(key, []).append(entry)
                else:
                    merge(known, entry)


def read_changes(folder: Path) -> dict[int, Fields]:
    """By their numbers, which count from 1, and from whichever copy has each intact."""
    lines = (line for name in FILES for line in records.read_lines(folder / name).good)
    return {required(line, "number", int): required(line, "change", dict) for line in lines}


def replay(folder: Path, description: Fields) -> list[str]:
    """Bring `description` up to date. Returns warnings."""
    changes, editor = read_changes(folder), Editor(description)
    for number in sorted(changes):
        editor.apply(changes[number])
    if changes and len(changes) == max(changes):
        return []
    # A later change to an entry whose beginning is lost describes nothing.
    for key, needed in (("streams", "folder"), ("results", "file")):
        description[key] = [entry for entry in maps(description, key) if needed in entry]
    return [f"{' and '.join(FILES)} are damaged, so streams, gaps or notes may be missing"]
