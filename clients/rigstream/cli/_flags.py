"""From a settings model to a command's flags, and from settings back to a command line."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, get_origin

import typer
from pydantic.fields import FieldInfo

from rigstream_services.runtime.command_lines import flag_name, is_negatable
from rigstream_services.runtime.settings import ServiceSettings, Settings, flag_of

S = TypeVar("S", bound=Settings)


def own_fields_first(model: type[Settings]) -> list[tuple[str, FieldInfo]]:
    """List a model's settings in the order of its help, with the inherited ones last."""
    own, common = inspect.get_annotations(model), ServiceSettings.model_fields
    return sorted(model.model_fields.items(), key=lambda f: (f[0] not in own, f[0] in common))


def with_flags(model: type[S]) -> Callable[[Callable[[S], None]], Callable[..., None]]:
    """Give a command one flag for each of the model's settings."""

    def decorate(function: Callable[[S], None]) -> Callable[..., None]:
        def parsed(given: dict[str, Any]) -> None:
            function(model.parse(given, flag_name))

        parsed.__doc__ = function.__doc__
        return with_typed_flags(model)(parsed)

    return decorate


def with_typed_flags(
    model: type[Settings],
) -> Callable[[Callable[[dict[str, Any]], None]], Callable[..., None]]:
    """Give a command the model's flags, and pass it those that were typed, unchecked."""

    def decorate(function: Callable[[dict[str, Any]], None]) -> Callable[..., None]:
        def command(context: typer.Context, **values: Any) -> None:
            # Only what was typed, since that outranks saved settings and a default does not.
            sources = {name: context.get_parameter_source(name) for name in values}
            typed = [
                name for name, source in sources.items() if source and source.name != "DEFAULT"
            ]
            function({name: values[name] for name in typed})

        parameters = [
            inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context),
            *(each for field in own_fields_first(model) for each in _parameters(*field)),
        ]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        command.__doc__ = function.__doc__
        return command

    return decorate


def _parameters(name: str, field: FieldInfo) -> Iterator[inspect.Parameter]:
    if also := flag_of(field).also:
        # Two options, so that giving both can be refused. The model says if neither is given.
        default = None if field.is_required() else field.default
        text = f"{field.description} Its older name is {flag_name(name)}."
        yield _parameter(also, field, default, help=text)
        yield _parameter(name, field, default, hidden=True)
    else:
        default = ... if field.is_required() else field.default
        yield _parameter(name, field, default, help=field.description)


def _parameter(name: str, field: FieldInfo, default: Any, **shown: Any) -> inspect.Parameter:
    flag = flag_of(field)
    shown["metavar"] = flag.metavar
    if flag.positional:
        option = typer.Argument(default, **shown)
    else:
        spelled = flag_name(name) + (f"/--no-{flag_name(name)[2:]}" if is_negatable(field) else "")
        option = typer.Option(default, spelled, show_default=bool(default), **shown)
    kind = list[str] if get_origin(field.annotation) is list else field.annotation
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind)
