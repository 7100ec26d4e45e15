"""What an NWB file says that a recording cannot know: the animal, and the optics."""

import re
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from rigstream_protocols.errors import FormatError
from rigstream_protocols.textfiles import read_toml

UNKNOWN = "unknown"
_DURATION = r"P(?=\d|T\d)(\d+(\.\d+)?[YMWD])*(T(\d+(\.\d+)?[HMS])+)?"


class _TomlTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class SubjectMetadata(_TomlTable):
    """The table `subject` of the metadata file."""

    subject_id: str | None = None
    species: str | None = None
    sex: Literal["M", "F", "O", "U"] = "U"
    age: str = "P0D/"  # NWB's way to say "any age"
    strain: str | None = None
    genotype: str | None = None
    weight: str | None = None
    description: str | None = None


class ChannelMetadata(_TomlTable):
    """What the metadata file says of one channel."""

    location: str = UNKNOWN
    indicator: str = UNKNOWN
    fiber: str = "fiber"
    excitation_nm: float = Field(default=float("nan"), gt=0)
    emission_nm: float = Field(default=float("nan"), gt=0)


class NwbMetadata(_TomlTable):
    """The content of a metadata file."""

    session_description: str | None = None
    experiment_description: str | None = None
    experimenter: list[str] | str | None = None
    institution: str | None = None
    lab: str | None = None
    keywords: list[str] | None = None
    location: str = UNKNOWN  # of the electrodes
    subject: SubjectMetadata = SubjectMetadata()
    channels: dict[str, ChannelMetadata] = {}


def read_metadata(path: Path) -> NwbMetadata:
    """Read and check the TOML file that `export --metadata` names."""
    try:
        details = NwbMetadata.model_validate(_lowered(read_toml(path)))
    except ValidationError as error:
        fault = error.errors()[0]
        why = (
            "it is not a known key" if fault["type"] == "extra_forbidden" else fault["msg"].lower()
        )
        raise FormatError(f"{path}: {'.'.join(map(str, fault['loc']))}: {why}") from None
    if not re.fullmatch(f"{_DURATION}(/({_DURATION})?)?", details.subject.age):
        raise FormatError(f"{path}: write subject.age as an ISO 8601 duration, such as P90D")
    return details


def _lowered(table: dict[str, Any], own_names: bool = False) -> dict[str, Any]:
    return {
        key if own_names else key.strip().lower().replace("-", "_"): (
            _lowered(value, key.lower() == "channels") if isinstance(value, dict) else value
        )
        for key, value in table.items()
    }
