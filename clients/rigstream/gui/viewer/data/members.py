"""The members' health as the window may rely on it, though any program can report any map."""

from rigstream_protocols.wire.fields import Fields

_NUMBER = (int, float)
# The keys that the window acts on. Each may also be None.
_KINDS: dict[str, tuple[type, ...]] = {
    "armed": (bool,),
    "rules": (list,),
    "recording": (bool,),
    "path": (str,),
    "out": (str,),
    "fallback": (str,),
    "alarm": (str,),
    "subject": (str,),
    "seconds": _NUMBER,
    "duration": _NUMBER,
    "free_bytes": _NUMBER,
    "seconds_left": _NUMBER,
}


def with_usable_health(status: Fields) -> Fields:
    """`status` without the health entries that the window would misread."""
    if "members" not in status:
        return status
    return status | {"members": [each | {"health": _usable(each)} for each in status["members"]]}


def _usable(member: Fields) -> Fields:
    health: Fields = member["health"]
    if member["kind"] != "service":  # a script's own keys make it no recorder
        return {key: value for key, value in health.items() if key not in _KINDS}
    if not (odd := [key for key, value in health.items() if not _fits(key, value)]):
        return health
    skipped = f"its health has an unusable '{odd[0]}'"
    warning = f"{health['warning']}; {skipped}" if health.get("warning") else skipped
    return {key: health[key] for key in health if key not in odd} | {"warning": warning}


def _fits(key: str, value: object) -> bool:
    if key not in _KINDS or value is None:
        return True
    items = value if isinstance(value, list) else ()
    return type(value) in _KINDS[key] and all(isinstance(each, str) for each in items)
