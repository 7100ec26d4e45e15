"""A SpikeGLX .meta file: what its channels are, and what a count of each is worth."""

import math
import re
from pathlib import Path

from rigstream_protocols.errors import FormatError
from rigstream_protocols.textfiles import read_text
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import Channel

# Probe types whose table gives each channel's gains, and those with one fixed gain.
_FIRST_GENERATION = {0, 1020, 1030, 1100, 1120, 1121, 1122, 1123, 1200, 1300}
_FIXED_GAINS = {21: 80.0, 24: 80.0} | dict.fromkeys((2003, 2004, 2013, 2014, 2020, 2021), 100.0)
_ULTRA_DENSE = 1110


class Meta:
    def __init__(self, path: Path) -> None:
        pairs = (line.partition("=") for line in read_text(path, 2**22).splitlines())
        self.path = path
        self._values = {key.strip().lstrip("~").lower(): value.strip() for key, _, value in pairs}

    def text(self, key: str, default: str | None = None) -> str:
        if (value := self._values.get(key.lower()) or default) is None:
            raise FormatError(f"{self.path} does not give {key}")
        return value

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key, None if default is None else str(default))
        try:
            if math.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        raise FormatError(f"in {self.path}, {key} is not a number: {text[:40]!r}")

    def numbers(self, key: str) -> list[int]:
        """From a list such as 0:3,7."""
        parts = re.findall(r"(\d{1,5})(?:[:-](\d{1,5}))?", self.text(key, ""))
        return [n for first, last in parts for n in range(int(first), int(last or first) + 1)]

    def rate(self) -> float:
        keys = [key for key in ("imSampRate", "niSampRate", "obSampRate") if self.text(key, "")]
        own = {"imec": "imSampRate", "nidq": "niSampRate", "obx": "obSampRate"}
        return self.number(own.get(self.text("typeThis", "")) or next(iter(keys), "imSampRate"))

    def columns(self) -> list[tuple[str, int]]:
        """Each saved channel's name, and its number among those that were acquired."""
        entries = re.findall(r"\(([^;()]+);(\d+):\d+\)", self.text("snsChanMap"))
        columns, count = (
            sorted(((a, int(b)) for a, b in entries), key=lambda c: c[1]),
            self._count(),
        )
        if len(columns) != count:
            saved = set(self.numbers("snsSaveChanSubset"))
            columns = [each for each in columns if each[1] in saved]
        if len(columns) != count:
            raise FormatError(f"{self.path} counts {count} channels, but names {len(columns)}")
        return columns

    def channels(self) -> list[Channel]:
        table = re.findall(r"\(([^()]*)\)", self.text("imroTbl", ""))
        return [self._channel(name, table) for name, _ in self.columns()]

    def largest_count(self) -> float:
        """The size of the number at which a probe's converter saturates."""
        return self.number("imMaxInt", 512 if self._is_first_generation() else 8192)

    def _is_first_generation(self) -> bool:
        return int(self.number("imDatPrb_type", 0)) in (*_FIRST_GENERATION, _ULTRA_DENSE)

    def _count(self) -> int:
        if not 1 <= (count := int(self.number("nSavedChans"))) <= limits.CHANNELS:
            raise FormatError(f"in {self.path}, nSavedChans is {count}")
        return count

    def _channel(self, name: str, table: list[str]) -> Channel:
        kind = name[:2]
        if kind in ("AP", "LF"):
            volts, top, gain = self.number("imAiRangeMax"), *self._probe_gain(name, table)
        elif kind in ("MN", "MA", "XA"):
            card = "ob" if self.text("obAiRangeMax", "") else "ni"
            volts, top = self.number(f"{card}AiRangeMax"), self.number(f"{card}MaxInt", 32768)
            gain = 1.0 if kind == "XA" else self.number(f"ni{kind}Gain")
        else:
            return Channel(name, auxiliary=True)  # a word of digital lines
        if not min(volts, top, gain) > 0:
            raise FormatError(f"in {self.path}, the range or gain of {name} is not positive")
        if kind in ("MA", "XA"):
            return Channel(name, "V", volts / top / gain, bool(self.text("niMNChans1", "")))
        return Channel(name, "uV", 1e6 * volts / top / gain)

    def _probe_gain(self, name: str, table: list[str]) -> tuple[float, float]:
        """The largest count, and the gain."""
        probe, is_lf = int(self.number("imDatPrb_type", 0)), name.startswith("LF")
        top = self.largest_count()
        if self._is_first_generation():
            try:
                entry = table[0 if probe == _ULTRA_DENSE else 1 + int(name[2:])]
                return top, float(re.split(r"[ ,]", entry)[3 + is_lf])
            except (IndexError, ValueError):
                raise FormatError(f"in {self.path}, ~imroTbl has no gain for {name}") from None
        own = "imChan0lfGain" if is_lf and self.text("imChan0lfGain", "") else "imChan0apGain"
        return top, self.number(own, _FIXED_GAINS.get(probe))
