"""Reading text files as people, editors and other programs really save them."""

import codecs
import json
import logging
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from rigstream_protocols.errors import FormatError

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(beginning: bytes) -> str | None:
    """Return the encoding that a text's first four bytes give away, if any."""
    marked = next((name for mark, name in _MARKS if beginning.startswith(mark)), None)
    if marked is None and b"\0" in beginning[:2]:
        return "utf-16-be" if beginning[0] == 0 else "utf-16-le"
    return marked


def decode_text(raw: bytes, where: object = "some text") -> str:
    """Decode by the byte-order mark, else as UTF-8, else (with a warning) as Windows-1252."""
    encoding = encoding_of(raw[:4])
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # A stray byte in what is otherwise UTF-8 must not garble every other accent.
        if encoding is None and raw.decode(errors="ignore").isascii():
            encoding = "cp1252"
        text = raw.decode(encoding or "utf-8", errors="replace")
        log.warning(
            "%s is not valid Unicode, so names in it may be misread; save it as UTF-8", where
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, max_bytes: int = 64 * 2**20) -> str:
    """Read a text file in any common encoding, with its line ends as newlines."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}") from error
    if len(raw) > max_bytes:
        raise FormatError(f"{path} is over {max_bytes} bytes, too large for this kind of file")
    return decode_text(raw, path)


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(content, dict):
        raise FormatError(f"{path} must hold a JSON object")
    return content


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file. An error says how to mend the common mistakes."""
    text = read_text(path, max_bytes=2**20)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FormatError(
            f"{path} is not valid TOML: {error}{_toml_hint(text, str(error))}"
        ) from error


def _toml_hint(text: str, error: str) -> str:
    if any(word in error for word in ("Unescaped", "hex value", "Unicode scalar")):
        return "; put Windows paths in single quotes"
    if place := re.search(r"line (\d+), column (\d+)", error):
        rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :]
        if not rest[:1].isascii():  # as when pasted from a word processor
            return f"; retype the {unicodedata.name(rest[0], 'character').lower()} there"
        if rest.startswith("```"):
            return "; remove the ``` lines"
        if error.startswith("Invalid value"):
            return "; text needs quotes, and true and false are in lower case"
    return ""
