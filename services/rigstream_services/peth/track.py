"""The positions that a probe has been through, each with its verdicts."""

from rigstream_protocols.wire import limits
from rigstream_protocols.wire.results import HistogramPlot, PethResult, TrackPosition, VerdictRow


def next_event(service: str) -> str:
    """Name the event with which a service marks a new position, so that a file splits alike."""
    return f"{service}_next"


def label_of(given: object, track: list[TrackPosition]) -> str:
    """Return the label that was given, tidied, or else the number of the next position."""
    text = "" if given is None else " ".join(str(given).split())[: limits.NAME_CHARACTERS]
    return text or f"position {len(track) + 1}"


def position(label: str, result: PethResult) -> TrackPosition:
    """Return a result's entry in the track."""
    rows = [*map(_verdict_row, result["plots"])] if result["kind"] == "histogram" else []
    run, span, trials = result["run"], result["span"], result["trials"]
    return {"label": label, "run": run, "span": span, "trials": trials, "groups": rows}


def _verdict_row(plot: HistogramPlot) -> VerdictRow:
    evidence = plot["evidence"]
    return {
        "name": plot["name"],
        "event": plot["event"],
        "trials": plot["trials"],
        "verdict": plot["verdict"],
        "salt_p": evidence["salt_p"],
        "salt_i": evidence["salt_i"],
        "reliability": evidence["reliability"],
        "latency": evidence["latency"],
        "jitter": evidence["jitter"],
        "waveform_correlation": evidence["waveform_correlation"],
        "amplitude": evidence["amplitude"],
        "channel": evidence["channel"],
        "baseline_rate": evidence["baseline_rate"],
        "artifact": artifact["reason"] if (artifact := evidence["artifact"]) else None,
    }


def latest(track: list[TrackPosition], most_rows: int) -> list[TrackPosition]:
    """Return as many of the last positions as have `most_rows` rows between them."""
    first = len(track)
    while first and (most_rows := most_rows - len(track[first - 1]["groups"]) - 1) >= 0:
        first -= 1
    return track[first:]
