"""A rig's status in words, the same in the terminal and in the viewer."""

from collections.abc import Iterable
from typing import NamedTuple

from rigstream_protocols.wire.health import health_texts
from rigstream_protocols.wire.status import MemberStatus, RigStatus, StreamStatus

STREAM_COLUMNS = ("Stream", "State", "Rate", "Channels", "Length", "Events", "Gaps")
MEMBER_COLUMNS = ("Name", "State", "Host", "Lag", "Gaps", "Doing")
LAG_ALARM_SECONDS = 2.0
EARLIER_RUNS = 4


class Row(NamedTuple):
    """One row of a status table, and whether it calls for attention."""

    cells: tuple[str, ...]
    alarming: bool


def duration(seconds: float) -> str:
    """Write seconds as "12.3 s", or from a minute on as "0:01:05"."""
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, whole = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{whole:02}"


def stream_rows(status: RigStatus) -> list[Row]:
    """Each stream's present run, and the last few before it that ended badly or have gaps."""
    latest = {stream["name"]: stream for stream in status["streams"]}
    troubled = [each for each in status["streams"] if each["error"] or each["gaps"]]
    shown = {each["run"] for each in (*troubled[-EARLIER_RUNS:], *latest.values())}
    return [
        Row(
            (
                stream["name"],
                _stream_state(stream, stream is latest[stream["name"]]),
                f"{stream['rate']:g} Hz",
                str(stream["channels"]),
                duration(stream["samples"] / stream["rate"]),
                str(stream["events"]),
                str(stream["gaps"]),
            ),
            bool(stream["state"] == "silent" or stream in troubled or _warning(stream)),
        )
        for stream in status["streams"]
        if stream["run"] in shown
    ]


def _warning(stream: StreamStatus) -> str | None:
    return None if stream["state"] == "ended" else health_texts(stream)["warning"]


def _stream_state(stream: StreamStatus, is_latest: bool) -> str:
    if stream["error"]:
        return f"{'failed' if is_latest else 'broke off'}: {stream['error']}"
    summary = None if stream["state"] == "ended" else health_texts(stream)["summary"]
    return ", ".join(filter(None, (stream["state"], _warning(stream), summary)))


def member_rows(members: Iterable[MemberStatus]) -> list[Row]:
    """A row for each service, viewer and subscriber. Other programs are left out."""
    rows = []
    for member in members:
        if member["kind"] == "client" and not member["subscribed"]:
            continue
        health, lag, live = health_texts(member), member.get("lag"), member["state"] == "live"
        doing = [health["warning"], health["summary"]] if live else [member["error"]]
        if member["state"] == "silent":
            doing = [f"not heard for {duration(member['last_heard'])}"]
        cells = (
            member["name"],
            member["state"],
            member["host"],
            "" if lag is None or not live else f"{lag:.2f} s",
            str(member["gaps"]),
            _printable("; ".join(filter(None, doing))),
        )
        lossy = member["kind"] == "service" and member["gaps"]
        late = (lag or 0) > LAG_ALARM_SECONDS
        rows.append(Row(cells, bool(not live or late or lossy or health["warning"])))
    return rows


def footer(status: RigStatus) -> str:
    """One line about the history, the services that are awaited, and refused requests."""
    history = status["history"]
    parts = [
        f"history {history['seconds']:.1f} of {history['max_seconds']:g} s, "
        f"{history['bytes'] / 2**20:.1f} of {history['max_bytes'] / 2**20:g} MiB"
    ]
    if status["waiting_for"]:
        parts.append(f"waiting for {', '.join(status['waiting_for'])}")
    if status["refused"]:
        parts.append("refused: " + ", ".join(f"{n} {why}" for why, n in status["refused"].items()))
    return "; ".join(parts)


def _printable(text: str) -> str:
    """Remove control characters, by which another program could steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
