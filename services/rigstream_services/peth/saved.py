"""Settings in files: each subject's own, a named one, or OPETH's."""

import json
import logging
import unicodedata
import zlib
from pathlib import Path
from typing import Any

import platformdirs

from rigstream_protocols.errors import FormatError, RigstreamError
from rigstream_protocols.formats.disk import replace_file, safe_name
from rigstream_protocols.textfiles import read_toml
from rigstream_services.peth.opeth_ini import read_opeth_ini
from rigstream_services.peth.settings import FILES, FIXED, PethSettings
from rigstream_services.runtime.settings import BadSetting, normalised_keys, split_pair

log = logging.getLogger(__name__)

HEADER = "# Settings of `rigstream peth`."
TRIGGERS = ("event", "condition")


def file_of(subject: str, settings: PethSettings) -> Path:
    """Return the path of a subject's settings. Case does not count, as on Windows and macOS."""
    folder = settings.settings_folder or platformdirs.user_config_path("rigstream", False) / "peth"
    name = unicodedata.normalize("NFC", subject).strip().lower()
    stem = name if safe_name(name) == name else f"{safe_name(name)}-{zlib.crc32(name.encode()):08x}"
    return folder / f"{stem}.toml"


def save(settings: PethSettings, path: Path) -> None:
    """Write the settings of the analysis as TOML, but never over another program's file."""
    if path.suffix.lower() != ".toml":
        raise BadSetting(f"settings are saved as TOML, so {path} must end in .toml")
    lines = [
        f"{name} = {json.dumps(value, ensure_ascii=False)}".replace("\x7f", "\\u007f")
        for name, value in settings.of_analysis().items()
        if value is not None
    ]
    try:
        if path.exists() and HEADER.encode() not in path.read_bytes()[:100]:
            raise BadSetting(f"{path} exists, and `peth` did not save it; choose another name")
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, "\n".join([HEADER, *lines, ""]).encode())
    except OSError as error:
        raise RigstreamError(f"cannot write {path}: {error.strerror}") from error


def loaded(present: PethSettings, path: Path) -> PethSettings:
    """Apply a file. TOML stands for all settings of the analysis, and OPETH's for those it has."""
    if path.suffix.lower() == ".toml":
        kept = present.model_dump(include={*FIXED, *FILES, *TRIGGERS})
    else:
        kept = present.model_dump()
    return _parsed(_overlaid(kept, _read(path)), path)


def with_saved(given: PethSettings) -> PethSettings:
    """Lay the given settings over the named file's, and those over the subject's."""
    paths = [given.settings] if given.settings else []
    if given.subject and (own := file_of(given.subject, given)).exists():
        paths.insert(0, own)
    elif given.subject:
        log.info("'%s' has no saved settings yet", given.subject)
    values: dict[str, Any] = {}
    for path in paths:
        values = _overlaid(values, _read(path))
        log.info("using the settings in %s", path)
    if paths:
        given = _parsed(_overlaid(values, given.model_dump(exclude_unset=True)), paths[-1])
    given.check_complete()
    return given


def _overlaid(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """Lay settings over others, dropping any below that says the same thing in another way."""
    rivals = {
        "event": "condition",
        "condition": "event",
        "group": "groups",
        "threshold": "thresholds",
    }
    beaten = {rival for name, rival in rivals.items() if above.get(name)}
    return {name: value for name, value in below.items() if name not in beaten} | above


def _read(path: Path) -> dict[str, Any]:
    if path.suffix.lower() != ".toml":
        log.info("OPETH neither filters nor references; to match it, --no-filter --reference none")
        return read_opeth_ini(path)
    values = PethSettings.with_stored_names(normalised_keys(read_toml(path)))
    if others := [name for name in values if name in (*FIXED, *FILES)]:
        raise FormatError(f"{path}: '{others[0]}' is no setting of the analysis; give it as a flag")
    return values


def _parsed(values: dict[str, Any], path: Path) -> PethSettings:
    try:
        return PethSettings.parse(values)
    except BadSetting as error:
        raise BadSetting(f"with {path}, {error}") from None


def changed(present: PethSettings, values: dict[str, Any]) -> PethSettings:
    """Apply the values of a `set` command, which may be text as it was typed."""
    spell = PethSettings.spelled_as_in(values := normalised_keys(values))
    values = PethSettings.with_stored_names(values)
    if fixed := [name for name in values if name in FIXED]:
        raise BadSetting(f"'{fixed[0]}' cannot change while it runs; start another `peth`")
    typed = {name: _from_text(name, value) for name, value in values.items()}
    kept = present.model_dump(exclude={"groups"} if "group" in values else set())
    settings = PethSettings.parse(kept | typed, spell)
    settings.check_complete()
    # Its text is partly the sender's, so it must not become a script, such as a shell's own.
    if settings.out and settings.out != present.out and settings.out.suffix.lower() != ".json":
        raise BadSetting(f"the result {settings.out} must end in .json")
    return settings


def _from_text(name: str, value: Any) -> Any:
    field = PethSettings.model_fields.get(name)
    if field is None or not isinstance(value, str):
        return value
    if not value.strip() or (field.default is None and value.lower() in ("auto", "none")):
        return field.default
    if isinstance(field.default, list):
        parts = value.split(";" if name == "condition" or ";" in value else ",")
        return [part.strip() for part in parts if part.strip()]
    return split_pair(PethSettings, name, value)
