"""Print rigstream/api/analysis_keywords.py from the settings' own definitions."""

import textwrap
from typing import Literal, get_args, get_origin

from rigstream_services.analysis.settings import AnalyzeSettings, Method, Pair
from rigstream_services.runtime.settings import UserPath, flag_of

INTRODUCTION = '''\
"""The settings of `analyze` and `analyze_batch`, for editors. `make docs` writes this file."""

import os
from collections.abc import Sequence
from typing import Literal, TypedDict

Place = str | os.PathLike[str]
Periods = str | Sequence[float] | Sequence[str | Sequence[float]]'''
ACCEPTED = {
    **{kind: kind.__name__ for kind in (bool, int, float, str)},
    Pair: "Sequence[float]",
    tuple[int, int]: "Sequence[int]",
    UserPath: "Place",
    list[UserPath]: "Place | Sequence[Place]",
}


def accepted(field):
    """The type of what a caller may pass, which is wider than that of the checked value."""
    kind, metavar = field.annotation, flag_of(field).metavar or ""
    if get_origin(kind) is Literal:
        return "Literal[{}]".format(", ".join(f'"{each}"' for each in get_args(kind)))
    if type(None) in get_args(kind):
        return f"{ACCEPTED[get_args(kind)[0]]} | None"
    if get_origin(kind) is list and kind not in ACCEPTED:
        return "Periods" if "START:END" in metavar else "str | Sequence[str]"
    return ACCEPTED[kind]


def declare(heading, names):
    print(f"\n\n{heading}")
    for own in names:
        field = AnalyzeSettings.model_fields[own]
        for name in filter(None, [flag_of(field).also, own]):
            text = AnalyzeSettings.description_of(name)
            text += "" if field.default in (None, []) else f" Default: {field.default!r}."
            lines = textwrap.wrap(f'"""{text}"""', 96)
            print(f"    {name}: {accepted(field)}", *lines, sep="\n    ")


if __name__ == "__main__":
    print(INTRODUCTION)
    declare("class AnalyzeKeywords(TypedDict, total=False):", Method.model_fields)
    others = [*Method.model_fields, "paths", "out", "gui"]
    of_batch = [name for name in AnalyzeSettings.model_fields if name not in others]
    declare("class BatchKeywords(AnalyzeKeywords, total=False):", of_batch)
