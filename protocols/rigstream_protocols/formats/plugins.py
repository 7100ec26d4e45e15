"""Formats that other packages add, each as the two functions `recognises` and `read`."""

import functools
import json
import tempfile
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.tables.cells import TABLE_SUFFIXES
from rigstream_protocols.plugins import PluginError, Plugins


@runtime_checkable
class FormatPlugin(Protocol):
    """What an entry point of the group `rigstream.formats` names, which is usually a module."""

    def recognises(self, path: Path, /) -> object: ...
    def read(self, path: Path, /) -> object: ...


def _checked(found: object) -> FormatPlugin:
    if not isinstance(found, FormatPlugin):
        raise TypeError("it needs the functions recognises(path) and read(path)")
    return found


FORMAT_PLUGINS = Plugins("format", _checked)
# A plugin may call `rigstream.read` on its own table, and then gets the general reader.
_being_read = ContextVar[Path | None]("file that a plugin is reading", default=None)


class Claim(NamedTuple):
    """The plugins that recognise a file, and what went wrong with any other, by its name."""

    plugins: list[str]
    problems: dict[str, str]


def claim(path: Path) -> Claim:
    """Ask every plugin about a file. No plugin is asked about a folder."""
    found = Claim([], {})
    if not path.is_file() or path == _being_read.get():
        return found
    suffix = path.suffix.lower() if path.suffix.lower() in TABLE_SUFFIXES else ""
    for name, plugin in FORMAT_PLUGINS.load_all().items():
        try:
            is_its_own = bool(plugin.recognises(path))
        except (Exception, SystemExit) as error:
            found.problems[name] = _failure(name, f"to tell whether {path.name} is its own", error)
            continue
        if is_its_own and _accepts_any(name, suffix or ".unknown"):
            found.problems[name] = (
                f"{FORMAT_PLUGINS.title(name)} is not used, as it recognises every "
                f"{suffix}{' ' * bool(suffix)}file; make its recognises() look at the content"
            )
        elif is_its_own:
            found.plugins.append(name)
    return found


@functools.cache
def _accepts_any(name: str, suffix: str) -> bool:
    """Say whether a plugin recognises an ordinary table, which cannot be one of its files."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, f"table{suffix}")
        table.write_text("time,unknown\n" + "".join(f"{n / 10},{n}\n" for n in range(100)))
        try:
            return bool(FORMAT_PLUGINS.load(name).recognises(table))
        except (Exception, SystemExit):
            return False


def read(path: Path, names: list[str]) -> Recording:
    """Read a file with the one plugin in `names`.

    A FormatError is the plugin's own word that the file is damaged. Any other failure is a
    PluginError.
    """
    name, *others = names
    if others:
        titles = " and ".join(map(FORMAT_PLUGINS.title, names))
        raise PluginError(f"{titles} each recognise {path.name}; mend or uninstall one")
    token = _being_read.set(path)
    try:
        recording = FORMAT_PLUGINS.load(name).read(path)
        if not isinstance(recording, Recording):
            raise TypeError(f"read() must return a Recording, not {type(recording).__name__}")
        metadata = json.loads(json.dumps(recording.metadata, default=_json_value))
    except FormatError as error:
        raise FormatError(f"{FORMAT_PLUGINS.title(name)} refuses {path}: {error}") from error
    except (Exception, SystemExit) as error:
        raise PluginError(_failure(name, f"to read {path.name}", error)) from error
    finally:
        _being_read.reset(token)
    warnings = list(map(str, recording.warnings))
    # The word keeps a plugin's name from passing for that of a built-in format.
    return replace(
        recording, path=path, format=f"{name} plugin", metadata=metadata, warnings=warnings
    )


def _json_value(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _failure(name: str, task: str, error: BaseException) -> str:
    return f"{FORMAT_PLUGINS.title(name)} failed {task} ({FORMAT_PLUGINS.explain(name, error)})"
