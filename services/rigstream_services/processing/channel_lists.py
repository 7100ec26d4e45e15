"""Lists of channels as people type them, counted from 1. Each gives columns, counted from 0."""

import math
import re
import unicodedata

from rigstream_protocols.wire import limits

_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-"))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_DASHES).strip()


def parse_channels(text: str) -> list[int]:
    """Return the columns of a list such as `1-4, 17`."""
    columns: dict[int, None] = {}
    for part in re.findall(r"[^,;\s]+", re.sub(r"\s*-\s*", "-", _plain(text))):
        found = re.fullmatch(r"(?:ch)?(\d{1,9})(?:-(?:ch)?(\d{1,9}))?", part, re.IGNORECASE)
        if found is None:
            raise ValueError(f"'{part}' is no channel number or range; write them as 1-4, 17")
        first, last = int(found[1]), int(found[2] or found[1])
        if not 1 <= first <= last <= limits.CHANNELS:
            raise ValueError(f"in '{part}', channels count upward from 1 to {limits.CHANNELS}")
        columns |= dict.fromkeys(range(first - 1, last))
    return list(columns)


def parse_groups(text: str) -> list[tuple[str | None, list[int]]]:
    """Return each group's name, if any, and columns, from a list such as `1-4; CA1=13-16`."""
    groups: list[tuple[str | None, list[int]]] = []
    taken: set[int] = set()
    for part in filter(str.strip, text.split(";")):
        name, _, listed = part.rpartition("=")
        if not (columns := parse_channels(listed)):
            raise ValueError(f"the group '{part.strip()}' has no channels")
        if twice := taken.intersection(columns):
            raise ValueError(f"channel {min(twice) + 1} is in two groups")
        if name.strip() and name.strip() in (each for each, _ in groups):
            raise ValueError(f"two groups are called '{name.strip()}'")
        taken.update(columns)
        groups.append((name.strip() or None, columns))
    return groups


def parse_thresholds(text: str) -> dict[int, float]:
    """Return thresholds by column from `3=80, 5-8=60`, or from `30, 30, 45` in order."""
    thresholds: dict[int, float] = {}
    parts = [part for part in re.split(r"[,;]", _plain(text)) if part.strip()]
    if len({"=" in part for part in parts}) > 1:
        raise ValueError("write every entry as CHANNELS=UV, as in 3=80, 5-8=60, or none of them")
    for place, part in enumerate(parts):
        listed, equals, number = part.rpartition("=")
        try:
            value = abs(float(number))
        except ValueError:
            value = 0.0
        if not 0 < value < math.inf:
            raise ValueError(f"'{number.strip()}' is not a threshold in µV")
        thresholds |= dict.fromkeys(parse_channels(listed) if equals else [place], value)
    return thresholds
