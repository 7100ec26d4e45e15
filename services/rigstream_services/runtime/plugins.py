"""Loading a function from a user's own Python file, and telling where it went wrong."""

import functools
import importlib.util
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rigstream_protocols.names import choices
from rigstream_services.runtime.settings import BadSetting


@functools.cache
def load_function(text: str) -> tuple[Path, Callable[..., Any]]:
    """From FILE.py:NAME."""
    file, _, name = text.rpartition(":")
    if not (path := Path(file).expanduser().absolute()).is_file():
        raise BadSetting(f"there is no file {path}")
    specification = importlib.util.spec_from_file_location(f"user_{len(sys.modules)}", path)
    assert specification is not None and specification.loader is not None
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.append(str(path.parent))  # last, so that its neighbours shadow nothing
    try:
        specification.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise BadSetting(explained(error, path)) from error
    if not callable(found := getattr(module, name, None)):
        own = [key for key, value in vars(module).items() if callable(value)]
        raise BadSetting(f"{path} has no function '{name}'; {choices(name, own)}")
    return path, found


def explained(error: BaseException, path: Path) -> str:
    lines = [
        each.lineno
        for each in traceback.extract_tb(error.__traceback__)
        if each.filename == str(path)
    ]
    where = f"{path.name}, line {lines[-1]}" if lines else path.name
    return f"{where}: {type(error).__name__}: {error}"
