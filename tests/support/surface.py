"""What programs and users may rely on, as one line of text for each fact."""

import dataclasses
import importlib
import inspect
import os
import re
import typing
from collections.abc import Mapping

import numpy as np
import typer

import rigstream
from rigstream.cli._app import COMMANDS
from support.rig import PROJECT

FOLDER = PROJECT / "tests/data/surface"


def check(name, facts):
    """Fail if a recorded fact is gone, or if a new one is not recorded. None is ever removed."""
    path, facts = FOLDER / f"{name}.txt", set(facts)
    recorded = set(path.read_text("utf-8").splitlines()) if path.exists() else set()
    if os.environ.get("RIGSTREAM_RECORD_SURFACE"):
        recorded |= facts
        path.write_text("".join(f"{line}\n" for line in sorted(recorded)), "utf-8")
    assert not sorted(recorded - facts), "programs may rely on these, and they are gone"
    assert not sorted(facts - recorded), "new: run again with RIGSTREAM_RECORD_SURFACE=1"


def command_facts():
    for name in COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command()(importlib.import_module(f"rigstream.cli.{name}").run)
        position = 0
        for each in typer.main.get_command(app).params:
            if each.param_type_name == "argument":
                position += 1
                spellings = [f"argument {position}"]
            else:
                spellings = [*each.opts, *each.secondary_opts]
            values = 0 if getattr(each, "is_flag", False) else each.nargs
            for spelling in spellings:
                yield f"{name} {spelling} takes {'any number' if values < 0 else values}"
                if each.multiple:
                    yield f"{name} {spelling} can be repeated"
                if not each.required:
                    yield f"{name} {spelling} is optional"


def setting_facts(page):
    """The rig file's keys and the sources' options, from the text of docs/settings.md."""
    for line in page.splitlines():
        if line.startswith("## "):
            section = line[3:]
        elif row := re.match(r"\| `(\w+)` \| (.*?) \|", line):
            meaning, _, older = line.partition(" Its older name is ")
            for name in (row[1], *re.findall(r"`(\w+)`", older)):
                yield f"{section}: {name}"
                for choice in re.findall(r"`(.+?)`", meaning.partition(" One of ")[2]):
                    yield f"{section}: {name} may be {choice}"
                if row[2] not in ("", "required"):
                    yield f"{section}: {name} is {row[2]} by default"


def _signature_facts(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name == "self" or each.name.startswith("_") or each.kind is each.VAR_KEYWORD:
            continue
        stars = "*" if each.kind is each.VAR_POSITIONAL else ""
        where = "by keyword" if each.kind is each.KEYWORD_ONLY else f"at {position}"
        yield f"{name}({stars}{each.name}) {where}"
        if each.default is not each.empty:
            is_plain = isinstance(each.default, int | float | str | None)
            yield f"{name}({each.name}) " + (f"= {each.default!r}" if is_plain else "is optional")


def member_facts(name, thing, documented):
    """The documented attributes of a class or an object, and the signatures of its methods."""
    kind = thing if isinstance(thing, type) else type(thing)
    members = {*dir(thing), *getattr(kind, "__dataclass_fields__", ())}
    members |= {each for base in kind.__mro__ for each in inspect.get_annotations(base)}
    for member in members & (documented | {"__len__", "__iter__", "__enter__"}):
        yield f"{name}.{member}"
        if inspect.isfunction(method := getattr(kind, member, None)):
            yield from _signature_facts(f"{name}.{member}", method)


def documented_words(section=None):
    page = (PROJECT / "docs/python.md").read_text("utf-8")
    if section is not None:
        page = page.split(f"\n## {section}\n")[1].split("\n## ")[0]
    spans = re.findall(r"```.*?```|`[^`]+`", page, re.DOTALL)
    return {word for span in spans for word in re.findall(r"\b[a-z]\w*", span)}


def python_facts():
    documented = documented_words()
    for name in rigstream.__all__:
        yield name
        thing = getattr(rigstream, name)
        if inspect.isfunction(thing):
            yield from _signature_facts(name, thing)
        elif isinstance(thing, type) and issubclass(thing, Exception):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-2])
        elif typing.is_typeddict(thing):
            yield from (f"{name}[{key!r}]" for key in thing.__annotations__)
        elif isinstance(thing, type):
            yield from member_facts(name, thing, documented)
            if dataclasses.is_dataclass(thing) and thing.__module__.split(".")[1] == "wire":
                yield from _signature_facts(name, thing)  # a `python:` source makes these


def key_facts(name, value):
    """Every key in nested maps and lists, and the kind of its value."""
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield f"{name}.{key}"
            yield from key_facts(f"{name}.{key}", each)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from key_facts(f"{name}[]", each)
    elif isinstance(value, np.ndarray):
        yield f"{name} is a {value.ndim}-dimensional array of {value.dtype}"
    elif value is not None:
        kinds = {bool: "true or false", str: "text", int: "a number", float: "a number"}
        yield f"{name} is {kinds[type(value)]}"
