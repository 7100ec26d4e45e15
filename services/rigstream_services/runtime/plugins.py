"""A lab's own code: loading it from a plain file, its options, and where it went wrong."""

import functools
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import create_model

from rigstream_protocols.names import choices
from rigstream_services.runtime.settings import BadSetting, Settings


@functools.cache
def load_function(text: str) -> tuple[Path, Callable[..., Any]]:
    """Run the file of a text such as FILE.py:NAME, and return its path and what NAME is in it."""
    file, _, name = text.rpartition(":")
    if not (path := Path(file).expanduser().absolute()).is_file():
        raise BadSetting(f"there is no file {path}")
    specification = importlib.util.spec_from_file_location(f"user_{len(sys.modules)}", path)
    if specification is None or specification.loader is None:
        raise BadSetting(f"{path} is no Python file; its name must end in .py")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.append(str(path.parent))  # last, so that its neighbours shadow nothing
    try:
        specification.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise BadSetting(explained(error, path)) from error
    if not callable(found := getattr(module, name, None)):
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        raise BadSetting(f"{path} has no function or class '{name}'; {choices(name, own)}")
    return path, found


def settings_of(function: Callable[..., object]) -> type[Settings]:
    """Make a model with a setting for each parameter, typed by its annotation or its default."""
    fields: dict[str, Any] = {}
    for name, each in inspect.signature(function).parameters.items():
        if each.kind == each.POSITIONAL_ONLY:
            raise TypeError(f"its parameter '{name}' must be one that can be given by name")
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            usual = type(each.default) if isinstance(each.default, int | float) else str
            kind = usual if each.annotation is each.empty else each.annotation
            fields[name] = kind, ... if each.default is each.empty else each.default
    # In the function's module, so that annotations in quotes are found.
    model = create_model("Options", __base__=Settings, __module__=function.__module__, **fields)
    model.model_rebuild()
    return model


def with_place(model: type[Settings], place: str, options: dict[str, str]) -> dict[str, str]:
    """Add the WHERE of KIND:WHERE:OPTION=VALUE to the options, as the first of the settings."""
    if not place:
        return options
    if (first := next(iter(model.model_fields), None)) is None or first in options:
        raise BadSetting(f"'{place}' is one value too many; leave it out")
    return {first: place} | options


def explained(error: BaseException, path: Path) -> str:
    """Describe an error, with the last line of this file that ran."""
    lines = [
        each.lineno
        for each in traceback.extract_tb(error.__traceback__)
        if each.filename == str(path)
    ]
    where = f"{path.name}, line {lines[-1]}" if lines else path.name
    return f"{where}: {type(error).__name__}: {error}"
