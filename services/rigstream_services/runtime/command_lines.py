"""From settings back to the command line that gives them."""

import sys

from pydantic.fields import FieldInfo

from rigstream_services.runtime.settings import Settings, flag_of


def flag_name(setting: str) -> str:
    """The flag of a setting: `pre_roll` is `--pre-roll`."""
    return "--" + setting.replace("_", "-")


def is_negatable(field: FieldInfo) -> bool:
    """Whether a setting also has a flag that begins with `--no-`."""
    return field.default is True or flag_of(field).negatable


def command_line(command: str, settings: Settings) -> list[str]:
    """Build the command line that starts a process with these settings."""
    flags: list[str] = []
    positional: list[str] = []
    for name, field in type(settings).model_fields.items():
        value = getattr(settings, name)
        unsayable = value is None or (value is False and not is_negatable(field))
        if unsayable or (value == field.default and name not in settings.model_fields_set):
            continue
        if flag_of(field).positional:
            positional += map(str, value if isinstance(value, list) else [value])
        elif isinstance(value, bool):
            flags.append(flag_name(name if value else f"no_{name}"))
        elif isinstance(value, list):
            flags += [f"{flag_name(name)}={each}" for each in value]
        elif isinstance(value, tuple):
            flags += [flag_name(name), *map(str, value)]
        else:
            flags.append(f"{flag_name(name)}={value}")
    # -P keeps the files in a lab's working folder from shadowing our imports.
    return [sys.executable, "-P", "-m", "rigstream", command, *flags, "--", *positional]
