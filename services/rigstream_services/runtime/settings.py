"""Settings are defined once, as models. Flags, the rig file and the docs all come from them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from rigstream_protocols.bus.address import ADDRESS_HELP
from rigstream_protocols.bus.keys import KEY_HELP
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.names import choices


def _not_empty(given: object) -> object:
    if given == "":  # it would silently mean the current folder
        raise ValueError("a path cannot be empty")
    return given


def as_list(given: object) -> Sequence[object]:
    return given if isinstance(given, list | tuple) else [] if given is None else [given]


# One may stand without brackets.
Names = Annotated[list[Annotated[str, Field(min_length=1)]], BeforeValidator(as_list)]
UserPath = Annotated[Path, BeforeValidator(_not_empty), AfterValidator(Path.expanduser)]


class BadSetting(RigstreamError):
    """A setting is unknown, missing, or has a value that cannot be used."""

    exit_code = 2


@dataclass(frozen=True)
class Flag:
    """How a setting appears on the command line, where the default is not right."""

    metavar: str | None = None
    positional: bool = False
    negatable: bool = False  # it has a --no- form, though it is off by default


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any], spell: Callable[[str], str] = repr) -> Self:
        """Check `given`. `spell` writes a setting's name as the person typed it."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise BadSetting(explain(error, cls.model_fields, spell)) from None


def explain(error: ValidationError, valid: Iterable[str], spell: Callable[[str], str]) -> str:
    """One line about the most telling fault: a typo also causes a missing setting."""
    unknown = ("extra_forbidden", "unexpected_keyword_argument")
    fault = min(error.errors(), key=lambda each: each["type"] not in unknown)
    message = fault["msg"].removeprefix("Value error, ")
    if not fault["loc"]:
        return message
    name = str(fault["loc"][0])
    if fault["type"] in unknown:
        return f"{spell(name)} is not a setting; {choices(name, valid, most=20)}"
    if fault["type"].startswith("missing") and len(fault["loc"]) == 1:
        return f"{spell(name)} is required"
    if fault["type"] in ("int_parsing", "int_from_float"):
        message = "it must be a whole number"
    return f"{spell(name)}: {message[0].lower()}{message[1:]} (got {fault['input']!r})"


def normalised_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Keys may be spelled as their flags are, and in any case."""
    normal = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in normal:
            raise BadSetting(f"'{key}' is given twice")
        normal[name] = value
    return normal


def split_pair(model: type[Settings], name: str, value: Any) -> Any:
    """A setting of two values, from "1,2" or "1 2". Any other is left as it is."""
    field = model.model_fields.get(name)
    if field is None or not isinstance(value, str) or "tuple" not in str(field.annotation):
        return value
    return [part.strip() for part in value.split("," if "," in value else None)]


def check_picture(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"the figure {path} must end in .png, .svg or .pdf")


class ClientSettings(Settings):
    rig: Annotated[str | None, Flag("ADDRESS")] = Field(None, description=ADDRESS_HELP)
    key: Annotated[UserPath | None, Flag("FILE")] = Field(None, description=KEY_HELP)


class ServiceSettings(ClientSettings):
    name: Annotated[str | None, Flag("NAME")] = Field(
        None, description="This service's name on the rig. Default: the command's name."
    )


S = TypeVar("S", bound=Settings)


def split_place(text: str) -> tuple[str, dict[str, str]]:
    """What stands before the options, which may itself hold colons, and the options."""
    place, *listed = re.split(r"(?:^|:)(?=\s*[\w-]+\s*=)", text, maxsplit=1)
    return place, parse_options("".join(listed))


def split_options(text: str, model: type[S], scheme: str) -> tuple[str, S]:
    place, options = split_place(text)
    return place, model.parse(options, lambda name: f"'{name}' of {scheme}:{place}")


def parse_options(listed: str) -> dict[str, str]:
    options = {}
    for pair in filter(str.strip, listed.split(",")):
        name, equals, value = pair.partition("=")
        name = name.strip().lower().replace("-", "_")
        if not equals:
            raise BadSetting(
                f"write the option '{pair}' as NAME=VALUE, with commas between options"
            )
        if name in options:
            raise BadSetting(f"the option '{name}' is given twice")
        options[name] = value.strip()
    return options
