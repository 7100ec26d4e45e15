"""Showing a function's settings to `help`."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from rigstream_services.runtime.settings import Settings

F = TypeVar("F", bound=Callable[..., object])


def showing(
    model: type[Settings], keywords: Mapping[str, object], **defaults: object
) -> Callable[[F], F]:
    """Make `help` and `inspect.signature` list each of the keywords in place of `**settings`."""

    def decorate(function: Any) -> Any:
        signature, entries = inspect.signature(function), []
        parameters = list(signature.parameters.values())[:-1]
        for name, kind in keywords.items():
            default = defaults.get(name, model.field_named(name).default)
            only = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, only, default=default, annotation=kind))
            text = textwrap.fill(model.description_of(name), 92)
            entries.append(f"{name} : default {default!r}\n{textwrap.indent(text, '    ')}\n")
        function.__signature__ = signature.replace(parameters=parameters)
        listed = f"Other Parameters\n----------------\n{''.join(entries)}\nRaises\n"
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("Raises\n", listed)
        return function

    return decorate
