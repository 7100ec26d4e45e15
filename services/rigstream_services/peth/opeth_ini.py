"""OPETH's settings files, as settings of `peth`."""

import logging
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

from rigstream_protocols.errors import FormatError
from rigstream_protocols.textfiles import read_text

log = logging.getLogger(__name__)

VIEWS = ("flat", "aggregate", "channels")
KEYS = (
    "histogram_type",
    "channels_per_plot",
    "ttl_trigger_channel",
    "roi_before",
    "roi_after",
    "spike_nthreshold",
    "spike_nthreshold_channels",
    "disabled_channels",
    "sampling_rate",  # which OPETH ignores too
)
LARGEST_VOLTS = 5.0


def read_opeth_ini(path: Path) -> dict[str, Any]:
    """Return the settings of `peth` that an OPETH .ini file stands for."""
    entries = _entries(path)

    def number(key: str, text: str | None = None) -> float:
        text = entries[key] if text is None else text
        try:
            value = float(text.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise FormatError(f"{path}: {key} must be a number, not '{text.strip()}'")
        return value

    def whole(key: str) -> int:
        if not number(key).is_integer():
            raise FormatError(f"{path}: {key} must be a whole number, not '{entries[key]}'")
        return int(number(key))

    def microvolts(key: str, text: str | None = None) -> float:
        if not 0 < (volts := abs(number(key, text))) <= LARGEST_VOLTS:
            raise FormatError(f"{path}: {key} is in volts, as 3e-05 for 30 µV; it has {volts:g}")
        return float(f"{volts * 1e6:.10g}")

    given = {key for key, text in entries.items() if text}
    settings: dict[str, Any] = {}
    if "histogram_type" in given:
        view = entries["histogram_type"].lower()
        if view not in VIEWS:
            log.warning(
                "%s: the view '%s' is unknown, so it is 'aggregate', as in OPETH", path, view
            )
        settings["view"] = view if view in VIEWS else "aggregate"
    if "channels_per_plot" in given:
        settings |= {"group": min(max(whole("channels_per_plot"), 1), 8), "groups": ""}
    if "ttl_trigger_channel" in given:
        if (line := whole("ttl_trigger_channel")) < 1:
            raise FormatError(f"{path}: ttl_trigger_channel counts from 1; it is {line}")
        settings |= {"event": [f"ttl_{line}"], "condition": []}
    if given & {"roi_before", "roi_after"}:
        usual = {"roi_before": -0.02, "roi_after": 0.05}
        settings["window"] = tuple(number(key) if key in given else usual[key] for key in usual)
    if "spike_nthreshold" in given:
        settings |= {"threshold": microvolts("spike_nthreshold"), "thresholds": ""}
    if (key := "spike_nthreshold_channels") in given:
        listed = entries[key].strip("[](),; ")
        parts = listed.split(";") if ";" in listed else re.split(r"\s*,\s*|\s+", listed)
        settings["thresholds"] = ", ".join(f"{microvolts(key, part):.10g}" for part in parts)
    if "disabled_channels" in entries:
        settings["disabled"] = entries["disabled_channels"]
    return settings


def _entries(path: Path) -> dict[str, str]:
    """Read the keys, whatever their sections. configparser would refuse a title line."""
    entries: dict[str, str] = {}
    unknown, key = [], ""
    for line in unicodedata.normalize("NFKC", read_text(path, max_bytes=2**20)).split("\n"):
        text = re.sub(r"(^\s*[#;]|\s#|\s;\s*[^\d\s]).*", "", line).strip()
        if found := re.fullmatch(r"([^\W\d][\w -]*?)\s*[=:]\s*(.*)", text):
            key, value = re.sub(r"[ -]", "_", found[1].lower()), found[2].strip("\"'“”")
            if key not in KEYS:
                unknown.append(found[1])
            elif entries.setdefault(key, value) != value:
                raise FormatError(f"{path} gives {key} twice; remove one")
        elif text and line[0].isspace() and text[0] != "[" and key in entries:
            entries[key] += " " + text
        elif text.lower().startswith(KEYS):
            raise FormatError(f"{path}: write '{text}' as KEY = VALUE")
    if not entries:
        raise FormatError(f"{path} holds none of OPETH's settings, such as roi_before")
    if unknown:
        log.warning("%s: left out, since OPETH has no such setting: %s", path, ", ".join(unknown))
    return entries
