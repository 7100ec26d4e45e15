"""A rig in one TOML file: a section for each service, holding that command's settings."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field

from rigstream.gui.viewer.settings import ViewSettings
from rigstream_protocols.bus.address import Address
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.names import choices
from rigstream_protocols.textfiles import read_toml
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.bridges.settings import BridgeSettings
from rigstream_services.peth.settings import PethSettings
from rigstream_services.recorder.settings import RecordSettings
from rigstream_services.runtime.command_lines import command_line
from rigstream_services.runtime.settings import (
    BadSetting,
    ClientSettings,
    Settings,
    normalised_keys,
)
from rigstream_services.supervisor.supervisor import Program
from rigstream_services.trigger.settings import TriggerSettings

# In the order of starting.
SECTIONS: dict[str, type[Settings]] = {
    "acquire": AcquireSettings,
    "record": RecordSettings,
    "peth": PethSettings,
    "trigger": TriggerSettings,
    "bridge": BridgeSettings,
    "view": ViewSettings,
}
# Stimulation ends first. The daemon's end lets the others finish, the recorder last of all.
STOP_ORDER = ("trigger", "acquire", "peth", "bridge", "view", "record")
# A daemon that waits for its source has got its port, so the others can be made ready meanwhile.
READY_WHEN = {"acquire": ("serving ", "waiting for "), "record": ("attached ",)}


class RigSettings(ClientSettings):
    """The settings at the top of a rig file, above its sections."""

    max_restarts: int = Field(
        5, ge=0, description="How often in a row a crashed service is restarted."
    )


@dataclass(frozen=True)
class RigFile:
    """A rig file's own settings, and its services in the order of starting."""

    settings: RigSettings
    programs: list[Program]


def program(section: str, settings: Settings) -> Program:
    """Describe to the supervisor how a section's service is started, restarted and stopped."""
    return Program(
        getattr(settings, "name", None) or section,
        command_line(section, settings),
        command_line(section, _after_crash(settings)),
        STOP_ORDER.index(section),
        ready_when=READY_WHEN.get(section, ()),
        starts_first=section == "acquire",
        waits_for=tuple(settings.awaited) if isinstance(settings, AcquireSettings) else (),
        outlives_daemon=section == "view",
    )


def _after_crash(settings: Settings) -> Settings:
    if isinstance(settings, TriggerSettings):  # a person should look before it fires again
        return settings.model_copy(update={"arm": False})
    if isinstance(settings, PethSettings):  # its trials so far are rebuilt from the history
        return settings.model_copy(update={"past": 1e9})
    if isinstance(settings, AcquireSettings) and settings.speed:
        return settings.model_copy(update={"wait_for": ""})  # some may have finished for good
    return settings


def read_rig_file(path: Path) -> RigFile:
    """Read and check a rig file. An error names the file and the section."""
    content = read_toml(path)
    try:
        return _interpreted(normalised_keys(content))
    except RigstreamError as error:
        raise BadSetting(f"{path}: {error}") from None


def _interpreted(content: dict[str, Any]) -> RigFile:
    for key in content:
        if key not in (valid := [*SECTIONS, *RigSettings.model_fields]):
            raise BadSetting(f"'{key}' is neither a section nor a setting; {choices(key, valid)}")
    shared = RigSettings.parse({key: content[key] for key in content if key not in SECTIONS})
    sections = {name: _tables(name, content.get(name, [])) for name in SECTIONS}
    if len(sections["acquire"]) > 1:
        raise BadSetting("a rig has one [acquire]; list several sources in it")
    listen = next((table.get("listen") for table in sections["acquire"]), None)
    address = Address.parse(shared.rig or (str(listen) if listen else None)).to_connect()
    programs = []
    for section, tables in sections.items():
        defaults: dict[str, Any] = {"rig": str(address), "key": shared.key}
        if section == "acquire":
            defaults = {
                "listen": str(address if address.is_loopback else Address("0.0.0.0", address.port))
            }
        for table in tables:
            try:
                programs.append(program(section, SECTIONS[section].parse(defaults | table)))
            except BadSetting as error:
                raise BadSetting(f"in [{section}], {error}") from None
    names = [each.name for each in programs]
    if not names:
        raise BadSetting(f"it names no service; add a section such as [{'], ['.join(SECTIONS)}]")
    if twice := [name for name in names if names.count(name) > 1]:
        raise BadSetting(f"two services are called '{twice[0]}'; give one a name = \"...\"")
    return RigFile(shared, programs)


def _tables(section: str, value: object) -> list[dict[str, Any]]:
    tables: list[Any] = value if isinstance(value, list) else [value]
    if not all(isinstance(table, dict) for table in tables):
        raise BadSetting(f"'{section}' must be a section, written [{section}]")
    return [normalised_keys(table) for table in tables]
