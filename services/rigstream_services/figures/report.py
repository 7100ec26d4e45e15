"""A peri-event result in words."""

from collections.abc import Sequence

from rigstream_protocols.names import counted, some_of
from rigstream_protocols.wire.results import (
    ARTIFACT,
    RESPONSIVE,
    TAGGED,
    UNDECIDED,
    AveragePlot,
    BasePlot,
    EventCounts,
    HistogramPlot,
    PethResult,
    TrackPosition,
    VerdictRow,
)

NOTABLE = TAGGED, RESPONSIVE, ARTIFACT
MOST_NAMED = 6


def count_of(event: str, counts: EventCounts) -> str:
    """Say how many trials an event has, and how many were left out."""
    left_out = sum(counts["rejected"].values())
    return _trials_of(event, counts["trials"]) + (f", {left_out} left out" if left_out else "")


def _trials_of(event: str, count: int) -> str:
    return f"{counted(count, 'trial')} of {event}"


def summary(result: PethResult, warnings: bool = True) -> str:
    """Sum a result up in one line: its trials, verdicts, transients and warnings."""
    parts = []
    for event, counts in result["events"].items():
        since = f" since {result['span'][0]:.1f} s" if result["joined_late"] else ""
        parts.append(_trials_of(event, counts["trials"]) + since)
        if counts["rejected"]:
            parts.append(f"left out: {_reasons(counts['rejected'])}")
        own = [plot for plot in result["plots"] if plot["event"] == event]
        parts += _other_counts(own, counts["trials"])
        parts += verdicts_in(own)
    dff = result.get("dff") if result["kind"] == "average" else None
    for name, signal in dff["signals"].items() if dff else ():
        if not signal["seconds"]:
            parts.append(f"no dF/F of {name} yet")
            continue
        found = counted(signal["transients"], "transient")
        text = f"{found} in {name}, {signal['per_minute']:.1f} a minute"
        size = signal["mean_amplitude"]
        parts.append(text + (f", mean {size:.2f}% dF/F" if size is not None else ""))
    parts += result["warnings"] * warnings
    if result["lost_events"]:
        parts.append(f"{result['lost_events']} events were lost")
    done = "demodulated" if "lock_in" in result else "processed"
    return "; ".join(parts) or f"{result['span'][1] - result['span'][0]:.1f} s {done}"


def _reasons(rejected: dict[str, int]) -> str:
    return ", ".join(f"{count} ({why})" for why, count in rejected.items())


def _other_counts(plots: Sequence[BasePlot], usual: int) -> list[str]:
    """Give a phrase for the plots that have another number of trials than their event."""
    names: dict[tuple[int, str], list[str]] = {}
    for plot in plots:
        if plot["trials"] != usual:
            why = _reasons(plot["rejected"])
            names.setdefault((plot["trials"], why), []).append(plot["name"])
    return [
        f"{trials} {'of them ' * (trials < usual)}usable in {some_of(own)}"
        + f", which left out {why}" * bool(why)
        for (trials, why), own in list(names.items())[:MOST_NAMED]
    ]


def title_of(plot: BasePlot, result: PethResult) -> str:
    """Name a plot, with its event and its trials where those are not the same for all."""
    usual = len(result["events"]) == 1 and plot["trials"] == result["trials"]
    return plot["name"] + f", {_trials_of(plot['event'], plot['trials'])}" * (not usual)


def time_label(result: PethResult) -> str:
    """Give the words that follow "Time" on a result's x axis."""
    event = result["event"] if len(result["events"]) == 1 else "the event"
    return f"from {event} ({'ms' if result['kind'] == 'histogram' else 's'})"


def verdicts_in(groups: Sequence[HistogramPlot | AveragePlot | VerdictRow]) -> list[str]:
    """Give a phrase for each verdict worth telling, among the plots of one event."""
    parts = []
    for verdict in NOTABLE:
        if names := [each["name"] for each in groups if each.get("verdict") == verdict]:
            parts.append(f"{verdict}: {some_of(names)}")
    others = {each.get("verdict") for each in groups} - {None}
    return parts or ([UNDECIDED if UNDECIDED in others else "no response"] if others else [])


def evidence_of(plot: HistogramPlot) -> str:
    """Give the main figures behind a plot's verdict, or nothing if it has none."""
    verdict, evidence = plot["verdict"], plot["evidence"]
    if verdict == RESPONSIVE and (change := evidence["rate_change"]):
        return (
            f"{change['baseline_rate']:.3g} to {change['rate']:.3g} spikes/s, "
            f"at {change['start'] * 1000:.0f}-{change['stop'] * 1000:.0f} ms"
        )
    latency, jitter, artifact = evidence["latency"], evidence["jitter"], evidence["artifact"]
    if verdict not in NOTABLE or latency is None or jitter is None:
        return ""
    when = f"{latency * 1000:.1f} ± {jitter * 1000:.2f} ms"
    if verdict == ARTIFACT and artifact is not None:
        after = " after the other edge" * (evidence["after"] != "trigger")
        return f"{artifact['reason']}, {when}{after}"
    parts = [f"{evidence['reliability']:.0%} at {when}"]
    if evidence["salt_p"] is not None:
        parts.append(f"SALT p {salt_p_text(evidence['salt_p'])}, I {evidence['salt_i']:.2f}")
    if evidence["waveform_correlation"] is not None:
        parts.append(f"waveform r {evidence['waveform_correlation']:.2f}")
    return ", ".join(parts + ["beside an artifact"] * bool(artifact))


def salt_p_text(p: float) -> str:
    return f"{p:.2g}" if p else "< 0.01"  # its steps are 1 in 190 at the coarsest


def track_lines(track: Sequence[TrackPosition]) -> list[str]:
    """Give a line for each archived position and event."""
    lines, width = [], max((len(each["label"]) for each in track), default=0)
    for each in track:
        events = {row["event"]: row["trials"] for row in each["groups"]}
        for event, trials in events.items():
            found = verdicts_in([row for row in each["groups"] if row["event"] == event])
            lines.append(
                f"{each['label']:<{width}}  {'; '.join([_trials_of(event, trials), *found])}"
            )
        if not events:
            lines.append(f"{each['label']:<{width}}  {each['trials']} trials")
    return lines


def conclusion(result: PethResult) -> str:
    """Give what is printed at the end: the track, and then the summary."""
    return "\n".join([*track_lines(result.get("track", [])), summary(result)])
