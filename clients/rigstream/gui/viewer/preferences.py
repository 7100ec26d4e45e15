"""What the viewer remembers between sessions."""

import json
from pathlib import Path
from typing import Any, TypeVar

import platformdirs
from PyQt5.QtCore import QSettings

T = TypeVar("T")
MOST_RECENT = 8


class Preferences:
    """A file of JSON values that viewers may share. An unreadable value counts as unset."""

    def __init__(self, path: Path | None) -> None:
        path = path or platformdirs.user_config_path("rigstream", False) / "viewer.ini"
        self._store = QSettings(str(path), QSettings.Format.IniFormat)

    def get(self, name: str, default: T) -> T:
        self._store.sync()
        try:
            value = json.loads(self._store.value(name))
        except (TypeError, ValueError):
            return default
        return value if isinstance(value, type(default)) else default

    def set(self, name: str, value: Any) -> None:
        self._store.setValue(name, json.dumps(value))
        self._store.sync()

    @property
    def recent_rigs(self) -> dict[str, str]:
        """The addresses of recent rigs, latest first, each with its key's path or nothing."""
        rigs: dict[str, Any] = self.get("recent_rigs", {})
        return {address: key for address, key in rigs.items() if isinstance(key, str)}

    def remember_rig(self, address: str, key: Path | None) -> None:
        others = [each for each in self.recent_rigs.items() if each[0] != address]
        latest = address, str(key.absolute()) if key else ""
        self.set("recent_rigs", dict([latest, *others][:MOST_RECENT]))
