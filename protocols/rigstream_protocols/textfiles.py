"""Reading text files as people, editors and other programs really save them."""

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

from rigstream_protocols.errors import FormatError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(raw: bytes) -> str:
    """By its byte-order mark, else as UTF-8, else as the Western Windows code page."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode(encoding or "cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, max_bytes: int = 64 * 2**20) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}") from error
    if len(raw) > max_bytes:
        raise FormatError(f"{path} is over {max_bytes} bytes, too large for this kind of file")
    return decode_text(raw)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(content, dict):
        raise FormatError(f"{path} must hold a JSON object")
    return content


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, max_bytes=2**20))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ""
        if any(word in str(error) for word in ("Unescaped", "hex value", "Unicode scalar")):
            hint = "; put Windows paths in single quotes"
        raise FormatError(f"{path} is not valid TOML: {error}{hint}") from error
