"""Choosing, suggesting and counting names."""

import difflib
from collections.abc import Container, Iterable

_PRINTABLE_CHARACTERS = 90


def unused(name: str, taken: Container[str], separator: str = "_") -> str:
    """`name`, or the first of name_2, name_3, ... that is free."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}{separator}{number}"
    return candidate


def printable(text: str) -> str:
    """Any text from a file, as the name of a channel or an event."""
    words = "".join(each if each.isprintable() else " " for each in text).split()
    return " ".join(words)[-_PRINTABLE_CHARACTERS:] or "unnamed"


def counted(number: int, thing: str) -> str:
    return f"{number} {thing}{'' if number == 1 else 's'}"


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
