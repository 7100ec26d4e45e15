"""Settings are defined once, as models. Flags, the rig file and the docs all come from them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic.fields import FieldInfo

from rigstream_protocols.bus.address import ADDRESS_HELP
from rigstream_protocols.bus.keys import KEY_HELP
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.names import choices

Spell = Callable[[str], str]  # writes a setting's name as the person would type it


def _not_empty(given: object) -> object:
    if given == "":  # it would silently mean the current folder
        raise ValueError("a path cannot be empty")
    return given


def as_list(given: object) -> Sequence[object]:
    """A list as it is, None as an empty list, and any other value as a list of one."""
    return given if isinstance(given, list | tuple) else [] if given is None else [given]


# A single name may stand without brackets.
Names = Annotated[list[Annotated[str, Field(min_length=1)]], BeforeValidator(as_list)]
UserPath = Annotated[Path, BeforeValidator(_not_empty), AfterValidator(Path.expanduser)]


class BadSetting(RigstreamError):
    """A setting is unknown, missing, or has a value that cannot be used."""

    exit_code = 2


@dataclass(frozen=True)
class Flag:
    """How a setting is named and shown, where the default is not right.

    `also` is a clearer name, which is accepted wherever the field's own name is, and shown first.
    The field's own name is the one that is stored and published, so older programs can read it.
    """

    metavar: str | None = None
    positional: bool = False
    negatable: bool = False  # it has a --no- form, though it is off by default
    also: str | None = None


def flag_of(field: FieldInfo) -> Flag:
    """The `Flag` that a setting is annotated with, or the default one."""
    return next((each for each in field.metadata if isinstance(each, Flag)), Flag())


class Settings(BaseModel):
    """The base of all settings models, which are frozen and refuse unknown names."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any], spell: Spell = repr) -> Self:
        """Check `given`, in which a setting may have either of its names."""
        try:
            return cls.model_validate(cls.with_stored_names(given, spell))
        except ValidationError as error:
            valid = [*cls.second_names(), *cls.model_fields]
            raise BadSetting(explain(error, valid, cls.spelled_as_in(given, spell))) from None

    @model_validator(mode="before")
    @classmethod
    def _accept_second_names(cls, given: object) -> object:
        return cls.with_stored_names(given) if isinstance(given, Mapping) else given

    @classmethod
    @cache
    def second_names(cls) -> Mapping[str, str]:
        """Map each `Flag.also` to the name of its field."""
        return {also: name for name, f in cls.model_fields.items() if (also := flag_of(f).also)}

    @classmethod
    def field_named(cls, name: str) -> FieldInfo:
        """Look a setting up by either of its names."""
        return cls.model_fields[cls.second_names().get(name, name)]

    @classmethod
    def description_of(cls, name: str) -> str:
        """Describe a setting with its unit or form, or point from its older name to the other."""
        flag = flag_of(field := cls.field_named(name))
        if flag.also not in (None, name):
            return f"The older name of `{flag.also}`."
        return f"({flag.metavar}) " * bool(flag.metavar) + str(field.description)

    @classmethod
    def with_stored_names(cls, given: Mapping[str, Any], spell: Spell = repr) -> dict[str, Any]:
        """Replace second names by the fields' own. Do this before laying settings over others."""
        stored = cls.second_names()
        for also, name in stored.items():
            if also in given and name in given:
                raise BadSetting(
                    f"{spell(also)} and {spell(name)} are two names for one setting; "
                    f"give only {spell(also)}"
                )
        return {stored.get(name, name): value for name, value in given.items()}

    @classmethod
    def spelled_as_in(cls, given: Iterable[str], spell: Spell = repr) -> Spell:
        """Make messages call each setting by the name that it has in `given`."""
        typed = {cls.second_names().get(name): name for name in given}
        return lambda name: spell(typed.get(name, name))


def explain(error: ValidationError, valid: Iterable[str], spell: Spell) -> str:
    """Describe the most telling fault in one line. A typo outranks the gap that it leaves."""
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
    """Rewrite keys that are spelled as flags, or in capitals, as the settings' names."""
    normal = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in normal:
            raise BadSetting(f"'{key}' is given twice")
        normal[name] = value
    return normal


def split_pair(model: type[Settings], name: str, value: Any) -> Any:
    """Split "1,2" or "1 2" if the setting takes two values. Leave any other value as it is."""
    field = model.model_fields.get(name)
    if field is None or not isinstance(value, str) or "tuple" not in str(field.annotation):
        return value
    return [part.strip() for part in value.split("," if "," in value else None)]


def check_picture(path: Path | None) -> None:
    """Raise ValueError unless a figure can be saved in the format that `path` names."""
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"the figure {path} must end in .png, .svg or .pdf")


class ClientSettings(Settings):
    """The settings of every program that connects to a rig."""

    rig: Annotated[str | None, Flag("ADDRESS")] = Field(None, description=ADDRESS_HELP)
    key: Annotated[UserPath | None, Flag("FILE")] = Field(None, description=KEY_HELP)


class ServiceSettings(ClientSettings):
    """The settings of every program that joins a rig under a name."""

    name: Annotated[str | None, Flag("NAME")] = Field(
        None, description="This service's name on the rig. Default: the command's name."
    )


S = TypeVar("S", bound=Settings)


def split_place(text: str) -> tuple[str, dict[str, str]]:
    """Split "PLACE:NAME=VALUE,..." into the place, which may hold colons, and the options."""
    place, *listed = re.split(r"(?:^|:)(?=\s*[\w-]+\s*=)", text, maxsplit=1)
    return place, parse_options("".join(listed))


def split_options(text: str, model: type[S], scheme: str) -> tuple[str, S]:
    """Split as `split_place` does, and check the options against `model`."""
    place, options = split_place(text)
    return place, model.parse(options, lambda name: f"'{name}' of {scheme}:{place}")


def parse_options(listed: str) -> dict[str, str]:
    """Read "NAME=VALUE,NAME=VALUE" into a dict."""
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
