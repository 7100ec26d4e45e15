"""Choosing, suggesting and counting names."""

import difflib
import re
from collections.abc import Container, Iterable, Iterator, Sequence

_PRINTABLE_CHARACTERS = 90


def unused(name: str, taken: Container[str], separator: str = "_") -> str:
    """Return `name` if it is free, or else the first of name_2, name_3, ... that is."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}{separator}{number}"
    return candidate


class UniqueNames:
    """An ordered set that renames like `unused`, and stays quick however many names are equal."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}  # for each name, the last number that was put after it

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __contains__(self, name: object) -> bool:
        return name in self._numbers

    def add(self, name: str) -> str:
        """Take `name`, or else the first of name_2, name_3, ... that is free, and return it."""
        candidate = name
        while candidate in self._numbers:
            self._numbers[name] += 1
            candidate = f"{name}_{self._numbers[name]}"
        self._numbers[candidate] = 1
        return candidate


def printable(text: str) -> str:
    """Make any text from a file fit to name a channel or an event."""
    words = "".join(each if each.isprintable() else " " for each in text).split()
    return " ".join(words)[-_PRINTABLE_CHARACTERS:] or "unnamed"


def counted(number: int, thing: str) -> str:
    """Write a number with its noun, as in "1 mark" or "3 marks"."""
    return f"{number} {thing}{'' if number == 1 else 's'}"


def some_of(names: Sequence[str], most: int = 6) -> str:
    """A list of names, as in "a, b and 3 more"."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def choices(wrong: str, valid: Iterable[str], most: int = 12) -> str:
    """The end of a message about an unknown name: the nearest valid one, and the rest."""
    names = list(valid)
    if not names:
        return "there are none"
    listed = ", ".join(names[:most]) + (", ..." if len(names) > most else "")
    nearest = difflib.get_close_matches(wrong.lower(), names, n=1)
    return (
        f"did you mean '{nearest[0]}'? Choose from {listed}" if nearest else f"choose from {listed}"
    )


def loosely(name: str) -> str:
    """A name without its case and punctuation, since TDT writes PAB/ as PAB_ and 490R as _490R."""
    return re.sub(r"[\W_]", "", name).casefold()


def spelled_as(name: str, known: Iterable[str]) -> str | None:
    """The one of `known` that is meant, whatever its case, punctuation or leading path."""
    names = list(known)
    if name in names:
        return name
    for matches in (
        [each for each in names if loosely(each) == loosely(name)],
        [each for each in names if f"/{name.removesuffix('/Values')}".endswith(f"/{each}")],
    ):
        if len(matches) == 1:
            return matches[0]
    return None
