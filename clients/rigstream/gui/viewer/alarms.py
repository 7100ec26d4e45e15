"""What is wrong with a rig, in words."""

import math
from typing import NamedTuple

from rigstream.api.overview import LAG_ALARM_SECONDS
from rigstream.gui.viewer.data.receiver import ENDED, LIVE, SILENT, Receiver
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.names import counted
from rigstream_protocols.wire.health import RecorderHealth, Role, health_texts, read_health, role_of
from rigstream_protocols.wire.status import MemberStatus, RigStatus

STALE_SECONDS = 2.0
DUE_SECONDS = 3.0  # a recorder's last report is of its last sync, a little before its end


class Alarm(NamedTuple):
    """One line of the banner. A severe one is red, and any other amber."""

    text: str
    severe: bool = True
    key: object = None  # what a dismissal is remembered by; None if it cannot be dismissed


def staleness(receiver: Receiver, name: str) -> Alarm | None:
    """Say why a stream's traces stand still, if they do."""
    traces = receiver.live.get(name)
    if traces is None:
        return None
    run = next((s for s in receiver.status["streams"] if s["run"] == traces.info.run), None)
    quiet = now() - traces.arrived
    state, samples = (run["state"], run["samples"]) if run else (None, 0)
    if run and run["error"]:
        return Alarm(f"The source of {name} failed: {run['error']}", key=("failed", run["run"]))
    if receiver.state == ENDED or state == "ended":
        return Alarm(f"{name} has ended", severe=False)
    if receiver.state == SILENT or receiver.failure:
        return Alarm(f"No data for {quiet:.0f} s")
    if state == "silent":
        # A service that has died never ends what it derived, so that much can be dismissed.
        key = (state, traces.info.run) if traces.info.parent else None
        return Alarm(f"The source of {name} is SILENT: no data for {quiet:.0f} s", key=key)
    behind = (traces.info.start + samples - traces.extent[1]) / traces.info.rate
    if min(quiet, behind) > STALE_SECONDS:
        return Alarm(
            f"{name} is STALE: it flows, but has not reached this viewer for {quiet:.0f} s"
        )
    return None


class AlarmMonitor:
    """Finds a rig's alarms. It remembers the recorders, since one that exits is not listed."""

    def __init__(self) -> None:
        self._recording: dict[str, RecorderHealth] = {}  # the last health of each
        self._daemon: str | None = None

    def alarms(self, receiver: Receiver) -> list[Alarm]:
        """List everything that is wrong now, the worst first."""
        status = receiver.status
        if receiver.failure is not None:
            return [Alarm(f"Not receiving: {receiver.failure}")]
        if receiver.state == SILENT:
            return [Alarm(f"The daemon at {receiver.title} is SILENT. What you see is old.")]
        if not status["daemon"]:
            return []
        alarms = self._departure_alarms(status) if receiver.state == LIVE else []
        for member in sorted(status["members"], key=lambda m: role_of(m) != Role.RECORDER):
            alarms += _service_alarms(member) if member["kind"] == "service" else []
        alarms += [a for name in receiver.live if (a := staleness(receiver, name)) and a.severe]
        if held := status["waiting_for"]:
            alarms.append(Alarm(f"Nothing is acquired until {', '.join(held)} attaches", False))
        for stream in {each["name"]: each for each in status["streams"]}.values():
            name, gaps = stream["name"], stream["gaps"]
            if gaps:
                text = f"{name} has {counted(gaps, 'gap')}, of {stream['lost_samples']} samples"
                alarms.append(Alarm(text, key=(stream["run"], gaps)))
            if stream["state"] != "ended" and (warning := health_texts(stream)["warning"]):
                alarms.append(Alarm(f"{name}: {warning}", severe=False))
        for name, traces in receiver.live.items() if receiver.state == LIVE else ():
            # Unless a service has said it already.
            if (bad := traces.warning) and not any(bad in each.text for each in alarms):
                alarms.append(Alarm(f"{name}: {bad}", severe=False))
        return sorted(alarms, key=lambda alarm: not alarm.severe)

    def _departure_alarms(self, status: RigStatus) -> list[Alarm]:
        if status["daemon"] != self._daemon or status["finished"]:
            self._daemon, self._recording = status["daemon"], {}
        present = {member["name"] for member in status["members"]}
        gone = {name: health for name, health in self._recording.items() if name not in present}
        self._recording = dict(gone)
        for member in (each for each in status["members"] if each["kind"] == "service"):
            if (health := read_health(member, RecorderHealth)) and health["recording"]:
                self._recording[member["name"]] = health
        return [_departure_alarm(name, health) for name, health in gone.items()]


def _departure_alarm(name: str, health: RecorderHealth) -> Alarm:
    key, left = (name, health["path"]), (health["duration"] or math.inf) - (health["seconds"] or 0)
    if left < DUE_SECONDS:
        return Alarm(f"The recorder '{name}' has exited, at the end of its duration", False, key)
    return Alarm(f"The recorder '{name}' has EXITED, and records no more", key=key)


def _service_alarms(member: MemberStatus) -> list[Alarm]:
    name, whose = member["name"], (member["name"], member["pid"])
    who = f"The recorder '{name}'" if role_of(member) == Role.RECORDER else f"'{name}'"
    if member["state"] != "live":
        why = member["error"] or f"not heard for {member['last_heard']:.0f} s"
        return [Alarm(f"{who} is DEAD ({why})", key=(*whose, member["state"]))]
    alarms = []
    if gaps := member["gaps"]:
        alarms.append(Alarm(f"{who} has met {counted(gaps, 'gap')}", key=(*whose, gaps)))
    if (lag := member.get("lag") or 0) > LAG_ALARM_SECONDS:
        alarms.append(Alarm(f"{who} is {lag:.0f} s behind", severe=False))
    warning = health_texts(member)["warning"] or ""
    if (recorder := read_health(member, RecorderHealth)) and (alarm := recorder["alarm"]):
        key = None if recorder["state"] == "blocked" else (*whose, alarm)
        alarms.insert(0, Alarm(f"{name}: {alarm}", key=key))
        warning = warning.removeprefix(alarm).removeprefix("; ")
    if warning:
        alarms.append(Alarm(f"{name}: {warning}", severe=False))
    return alarms
