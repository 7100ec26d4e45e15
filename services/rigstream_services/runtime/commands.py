"""Carrying out a command by name, with its arguments checked against the function's own types."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import ConfigDict, ValidationError, validate_call

from rigstream_protocols.errors import Refused
from rigstream_protocols.names import choices
from rigstream_services.runtime.settings import explain

T = TypeVar("T")

TOO_LATE = "the command arrived too late to be carried out"
_ARGUMENTS = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)


def call_command(
    owner: str, commands: Mapping[str, Callable[..., T]], name: str, arguments: dict[Any, Any]
) -> T:
    """Call the command `name`, or raise `Refused` if it or an argument is unknown or unusable."""
    if name not in commands:
        raise Refused(f"{owner} has no command '{name}'; {choices(name, commands)}")
    if not all(isinstance(key, str) for key in arguments):
        raise Refused("a command's arguments are named by text")
    try:
        return validate_call(config=_ARGUMENTS)(commands[name])(**arguments)
    except ValidationError as error:
        raise Refused(explain(error, inspect.signature(commands[name]).parameters, repr)) from None
