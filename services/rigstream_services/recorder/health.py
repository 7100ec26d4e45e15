"""How a recorder says that it is doing."""

from rigstream_protocols.wire.health import RecorderHealth
from rigstream_services.recorder.disks import Disks
from rigstream_services.recorder.storage import Storage

GIB = 2**30
LOW_DISK_SECONDS = 30 * 60
BEHIND_SECONDS = 5.0
_MOST_BYTES = 700  # of a text, so that all of them fit into a heartbeat


def health_of(
    storage: Storage,
    disks: Disks,
    name: str,
    bytes_per_second: float,
    low_gib: float,
    bad_signal: str | None,
) -> tuple[RecorderHealth, dict[str, str]]:
    """The recorder's health, and each problem by a key that stays the same while it lasts."""
    part = storage.active.part if storage.active else None
    queued = part.queued_bytes if part else 0
    free = (part.destination if part else disks.out).free_bytes
    left = free / bytes_per_second if free is not None and bytes_per_second else None
    space = "" if free is None else f"{free / GIB:.1f} GiB free"
    alarms, warnings = _alarms(storage, disks, name), {text: text for text in disks.warnings}
    if free is not None and (free < low_gib * GIB or (left or LOW_DISK_SECONDS) < LOW_DISK_SECONDS):
        warnings["low"] = f"low disk space: {space}, about {(left or 0) / 60:.0f} minutes"
    is_blocked = part is not None and part.problem is not None
    if part and not is_blocked and part.unsaved_seconds > BEHIND_SECONDS:
        warnings["behind"] = f"the disk is {part.unsaved_seconds:.0f} s behind"
    if disks.fallback is not None and (problem := disks.problem(disks.fallback)):
        warnings["fallback"] = f"the fallback {disks.fallback.folder} is of no use: {problem}"
    if bad_signal is not None:
        warnings["signal"] = bad_signal

    doing = "standby"
    if part is not None:
        samples = part.saved.counts["samples"]
        doing = f"{samples} samples on disk" if is_blocked else f"recording, {samples} samples"
    urgent = [*alarms.values(), *filter(None, [storage.moved])]
    health = RecorderHealth(
        state="standby" if part is None else "blocked" if is_blocked else "recording",
        recording=part is not None,
        summary=", ".join(filter(None, (doing, space))),
        alarm=_joined(urgent),
        warning=_joined([*urgent, *warnings.values()]),
        path=str(part.folder) if part else None,
        first_path=str(storage.first_folder) if part else None,
        out=str(disks.out.folder),
        fallback=str(disks.fallback.folder) if disks.fallback else None,
        subject=None,
        seconds=part.saved.seconds if part else None,
        duration=None,
        queued_bytes=queued,
        free_bytes=free,
        seconds_left=left,
    )
    if part is not None:
        counts = part.saved.counts
        health |= {"samples": counts["samples"], "events": counts["events"], "gaps": counts["gaps"]}
    return health, alarms | warnings


def _alarms(storage: Storage, disks: Disks, name: str) -> dict[str, str]:
    alarms = {}
    remedy = f"Mend that, or name another disk: rigstream command {name} fallback folder=PATH"
    if disks.fallback is not None and not disks.problem(disks.fallback):
        remedy = f"Unless that mends, it falls back to {disks.fallback.folder}"
    if (active := storage.active) is not None and (problem := active.part.problem):
        held = f"The last {active.part.unsaved_seconds:.0f} s wait in memory"
        held += "" if active.part.has_room else ", which is full, so only the history has the rest"
        folder = active.part.destination.folder
        alarms["blocked"] = f"NOT RECORDING into {folder}: {problem}. {held}. {remedy}"
    elif active is None and not storage.closing and (problem := disks.out.problem):
        alarms["standby"] = f"CANNOT RECORD into {disks.out.folder}: {problem}. {remedy}"
    for part in storage.closing:
        if problem := part.problem:
            alarms["unsaved"] = f"the end of {part.folder} is NOT SAVED yet: {problem}. {remedy}"
    return alarms


def _joined(texts: list[str]) -> str | None:
    return "; ".join(texts).encode(errors="replace")[:_MOST_BYTES].decode(errors="ignore") or None
