"""Finding and loading what other installed packages add to rigstream through entry points."""

import functools
import logging
import re
import sys
import traceback
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Generic, Literal, TypeVar, get_args

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.names import choices

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

log = logging.getLogger(__name__)

T = TypeVar("T")
Kind = Literal["source", "format", "step", "output", "panel"]
KINDS: tuple[Kind, ...] = get_args(Kind)
NAME_PATTERN = r"[a-z][a-z0-9_-]+"  # one letter before a colon would be a Windows drive


class PluginError(RigstreamError):
    """A plugin that was asked for by name is missing or broken."""


class Plugins(Generic[T]):
    """The plugins of one kind, which packages declare in the group `rigstream.<kind>s`.

    Making one costs nothing, so a host keeps it as a constant. `check` is given whatever an entry
    point names. It returns what the host will use, or raises a TypeError that says what it expects.
    No plugin may take a name in `built_in`.
    """

    def __init__(
        self, kind: Kind, check: Callable[[object], T], built_in: Collection[str] = ()
    ) -> None:
        self.kind, self._check, self._built_in = kind, check, built_in
        self._loaded: dict[str, T] = {}
        self._faults: dict[str, str] = {}
        self._reported: set[str] = set()

    def names(self) -> list[str]:
        """Return the name of every installed plugin, broken or not, and import none of them."""
        return sorted({entry.name for entry in declared(self.kind)})

    def load(self, name: str) -> T:
        """Import one plugin, or raise a PluginError that says why it cannot be used."""
        if name not in self.names():
            raise PluginError(self.unknown(name))
        if name not in self._loaded and name not in self._faults:
            try:
                self._loaded[name] = self._import(name)
            except PluginError as cause:
                self._faults[name] = f"{self.title(name)} cannot be used: {cause}"
        if name in self._faults:
            raise PluginError(f"{self._faults[name]}; mend or uninstall that package")
        return self._loaded[name]

    def load_all(self) -> dict[str, T]:
        """Import every plugin. A broken one is left out, with a warning the first time."""
        working = {}
        for name in self.names():
            try:
                working[name] = self.load(name)
            except PluginError:
                if name not in self._reported:
                    self._reported.add(name)
                    log.warning("%s; it is skipped", self._faults[name])
        return working

    def unknown(self, name: str) -> str:
        """Say that nothing has this name, and list the built-in and the installed ones."""
        known = dict.fromkeys([*self._built_in, *self.names()])
        return f"there is no {self.kind} '{name}'; {choices(name, known, most=30)}"

    def title(self, name: str) -> str:
        """Name a plugin for a message, as in "the step plugin 'rms' (from lab-tools 1.0)"."""
        packages = " and ".join(sorted(_package(entry) for entry in self._entries(name)))
        return f"the {self.kind} plugin '{name}' (from {packages})"

    def explain(self, name: str, error: BaseException) -> str:
        """Describe an error that a plugin raised, with the last of its own lines that ran."""
        package = self._entries(name)[0].value.partition(":")[0].partition(".")[0].strip()
        places = [
            f"{Path(frame.f_code.co_filename).name}, line {line}: "
            for frame, line in traceback.walk_tb(error.__traceback__)
            if str(frame.f_globals.get("__name__")).partition(".")[0] == package
        ]
        return f"{''.join(places[-1:])}{type(error).__name__}: {error}"

    def _entries(self, name: str) -> "list[EntryPoint]":
        return [entry for entry in declared(self.kind) if entry.name == name]

    def _import(self, name: str) -> T:
        entry, *others = self._entries(name)
        if name in self._built_in:
            raise PluginError(f"a built-in {self.kind} has that name")
        if others:  # which of them is found first is a matter of chance
            raise PluginError("several plugins have that name")
        if not re.fullmatch(NAME_PATTERN, name):
            raise PluginError("a name is a lower-case letter, then one or more of a-z, 0-9, _ or -")
        try:
            found = entry.load()
            try:
                return self._check(found)
            except (TypeError, RigstreamError) as error:
                wrong_kind = f"{entry.value} is no {self.kind}: {error}"
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raise PluginError(self.explain(name, error)) from error
        raise PluginError(wrong_kind)


def declared(kind: Kind) -> "list[EntryPoint]":
    """Return the entry points of one kind of plugin."""
    return [entry for entry in _entry_points() if entry.group == f"rigstream.{kind}s"]


@functools.cache
def _entry_points() -> "list[EntryPoint]":
    from importlib import metadata  # it takes tens of milliseconds, which most commands can save

    by_package: dict[str, list[EntryPoint]] = {}
    # "" is a notebook's current folder, which may be a recording that somebody else has sent.
    folders = [folder for folder in sys.path if folder]
    # One at a time, because `metadata.entry_points` fails whole if any package's list is damaged.
    for package in metadata.distributions(path=folders):
        text = ""
        try:
            if "[rigstream." in (text := package.read_text("entry_points.txt") or ""):
                # Python imports the first copy of a package that is installed twice.
                key = re.sub(r"[-_.]+", "-", str(package.name)).lower()
                by_package.setdefault(key, list(package.entry_points))
        except (OSError, TypeError, ValueError):
            if text:
                log.warning("the plugins of %s are skipped: their list is damaged", package.name)
    return [entry for entries in by_package.values() for entry in entries]


def _package(entry: "EntryPoint") -> str:
    return f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.value
