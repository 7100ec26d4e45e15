"""The text that Open Ephys's Network Events plugin takes and gives."""

import re

from rigstream_protocols.devices.open_ephys import LINES

PORT = 5556
IS_ACQUIRING, IS_RECORDING = "IsAcquiring", "IsRecording"
START_RECORD, STOP_RECORD = "StartRecord", "StopRecord"
NOT_HANDLED, INVALID_LINE = "NotHandled", "InvalidChannel"
KEPT_CHARACTERS = 512  # of a message

_COMMAND = re.compile(r"\s*(ttl|(start|stop|is|get)(acqui|record|experiment|node))", re.IGNORECASE)


def set_line(line: int, high: bool) -> str:
    """Write a TTL request in both dialects, since a plugin without its own keys sets line 1."""
    return f"TTL Line={line} State={high:d} Channel={line} on={high:d}"


def confirms(reply: str, line: int, high: bool) -> bool:
    """Return whether a reply says that this line was set to this level."""
    found = re.fullmatch(r"TTLHandled: (?:Line|Channel)=(\d+) (?:State|on)=(\d)\s*", reply, re.I)
    return found is not None and (int(found[1]), int(found[2])) == (line, high)


def as_message(text: str) -> str:
    """Return text that the plugin records, and cannot take for a command."""
    return (f"rigstream: {text}" if _COMMAND.match(text) else text)[:KEPT_CHARACTERS]


def parse_request(text: str) -> tuple[str, dict[str, str]]:
    """Split a request into its command and its options, with their names in lower case."""
    word, *rest = text.split(maxsplit=1) or [""]
    pairs = re.findall(r"""(?<!\S)(\w+)=("[^"]*"|'[^']*'|\S*)""", "".join(rest))
    return word.lower(), {key.lower(): value.strip("\"'") for key, value in pairs}


def requested_line(keys: dict[str, str]) -> tuple[int, bool, str] | None:
    """Return a TTL request's line, its level and the reply to it, or None if it is invalid."""
    line_key, state_key = ("Line", "State") if "line" in keys else ("Channel", "on")
    line, state = keys.get(line_key.lower(), ""), keys.get("state", keys.get("on", ""))
    if not re.fullmatch(r"[0-9]{1,3}", line) or not 1 <= int(line) <= LINES:
        return None
    if not re.fullmatch(r"[0-9]{1,9}", state):
        return None
    high = bool(int(state))
    return int(line), high, f"TTLHandled: {line_key}={int(line)} {state_key}={high:d}"
