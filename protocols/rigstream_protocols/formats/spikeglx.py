"""SpikeGLX's pairs of .bin and .meta files: Neuropixels probes, NI cards and the OneBox."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.events import LazyEvents
from rigstream_protocols.formats.model.recording import ReadOptions, Recording, named
from rigstream_protocols.formats.model.stream import Segment, Stream, file_rows
from rigstream_protocols.formats.model.timeline import through_knots
from rigstream_protocols.textfiles import read_text
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Event

log = logging.getLogger(__name__)

FORMAT = "SpikeGLX"
_NAME = re.compile(r"(.*?)\.?\b(imec\d*\.(?:ap|lf)|nidq|obx\d*(?:\.obx)?)\.meta", re.IGNORECASE)
SYNC, SYNC_BIT = "sync", 6
SCAN_BYTES = 2**24
STEADY_SECONDS = 0.005  # by which two streams' sync edges may disagree from one to the next
# Probe types whose table gives each channel's gains, and those with one fixed gain.
_FIRST_GENERATION = {0, 1020, 1030, 1100, 1120, 1121, 1122, 1123, 1200, 1300}
_FIXED_GAINS = {21: 80.0, 24: 80.0} | dict.fromkeys((2003, 2004, 2013, 2014, 2020, 2021), 100.0)
_ULTRA_DENSE = 1110


def recognises(path: Path) -> bool:
    return bool(_metas(path))


def _metas(path: Path) -> list[Path]:
    """List the .meta files at a path. A probe's file brings along the cards of its run."""
    if path.is_dir():
        levels = ("*.meta", "*/*.meta", "*_g*/*/*.meta")
        return sorted(f for level in levels for f in path.glob(level) if _NAME.fullmatch(f.name))
    meta = path.with_suffix(".meta") if path.suffix.lower() == ".bin" else path
    if (own := _NAME.fullmatch(meta.name)) is None:
        return []
    nearby = (each for folder in meta.parents[:2] for each in folder.glob("*.meta"))
    cards = [
        each
        for each in (nearby if own[2].lower().startswith("imec") else ())
        if (name := _NAME.fullmatch(each.name)) and name[1] == own[1] and "imec" not in name[2]
    ]
    return [meta, *sorted(cards)]


def read(path: Path, options: ReadOptions) -> Recording:
    files = [(meta, name) for meta in _metas(path) if (name := _NAME.fullmatch(meta.name))]
    runs, streams = ({name[part] for _, name in files} for part in (1, 2))
    if len(runs) > 1 or len(streams) < len(files):
        raise FormatError(
            f"{path} holds {max(len(runs), 2)} recordings; open one file, such as {files[0][0]}"
        )
    warnings: list[str] = []
    parts = []
    for file, name in files:
        if not file.exists():
            raise FormatError(
                f"{file.name} is missing; SpikeGLX's samples cannot be read without it"
            )
        if file.with_suffix(".bin").exists():
            parts.append(
                _open_file(_MetaFile(file), name[2].lower().removesuffix(".obx"), warnings)
            )
        else:
            warnings.append(f"{file.name} has no .bin beside it")
    if not parts:
        raise FormatError(f"{files[0][0]} has no .bin beside it")
    started = parts[0].meta.text("fileCreateTime", "") or None
    return Recording(path, FORMAT, named(_with_lines(parts)), {"started": started}, warnings)


class _MetaFile:
    """The keys and values of a .meta file."""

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
        """Read a list such as 0:3,7."""
        parts = re.findall(r"(\d{1,5})(?:[:-](\d{1,5}))?", self.text(key, ""))
        return [n for first, last in parts for n in range(int(first), int(last or first) + 1)]

    def rate(self) -> float:
        keys = [key for key in ("imSampRate", "niSampRate", "obSampRate") if self.text(key, "")]
        own = {"imec": "imSampRate", "nidq": "niSampRate", "obx": "obSampRate"}
        return self.number(own.get(self.text("typeThis", "")) or next(iter(keys), "imSampRate"))

    def columns(self) -> list[tuple[str, int]]:
        """List each saved channel's name, and its number among those that were acquired."""
        entries = re.findall(r"\(([^;()]+);(\d+):\d+\)", self.text("snsChanMap"))
        columns = sorted(((a, int(b)) for a, b in entries), key=lambda c: c[1])
        if not 1 <= (count := int(self.number("nSavedChans"))) <= limits.CHANNELS:
            raise FormatError(f"in {self.path}, nSavedChans is {count}")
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
        """Return the size of the number at which a probe's converter saturates."""
        return self.number("imMaxInt", 512 if self._is_first_generation() else 8192)

    def _is_first_generation(self) -> bool:
        return int(self.number("imDatPrb_type", 0)) in (*_FIRST_GENERATION, _ULTRA_DENSE)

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
        """Return a probe channel's largest count, and its gain."""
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


class _LineSource(NamedTuple):
    name: str
    column: int
    bit: int | None
    threshold: float = 0.0  # in counts, for an analog one


class _FileLines:
    """The digital lines of one file, whose edges are found on first use."""

    def __init__(self, meta: _MetaFile, stream: Stream) -> None:
        self.meta, self.stream = meta, stream
        self.is_probe = stream.name.startswith("imec")
        self._lines = list(self._sources())
        self.names = [line.name for line in self._lines]

    def _sources(self) -> Iterator[_LineSource]:
        meta, columns = self.meta, self.meta.columns()
        has_sync = self.stream.name == "nidq" and bool(meta.text("syncNiChan", ""))
        sync = (meta.number("syncNiChanType", 0), meta.number("syncNiChan")) if has_sync else None
        used = None if meta.text("niXDChans2", "") else meta.numbers("niXDChans1")
        for column, (name, acquired) in enumerate(columns):
            if name == "SY0" and meta.text("imProbeOpt", ""):  # the first probes had 16 inputs
                yield from (_LineSource(f"SY{bit}", column, bit) for bit in range(16))
            elif name == "SY0":
                yield _LineSource(SYNC, column, SYNC_BIT)
            elif name.startswith("XD") and name[2:].isdecimal():
                for line in range(first := 16 * int(name[2:]), first + 16):
                    if sync == (0, line):
                        yield _LineSource(SYNC, column, line % 16)
                    if not used or line in used:
                        yield _LineSource(f"XD{line}", column, line % 16)
            elif sync == (1, acquired):
                channel = self.stream.info.channels[column]
                volts = channel.scale * (1e-6 if channel.unit == "uV" else 1)
                yield _LineSource(SYNC, column, None, meta.number("syncNiThresh", 1.1) / volts)

    @cached_property
    def events(self) -> list[Event]:
        """The edges of all lines. A line that is high at the first sample has no onset there."""
        info, events = self.stream.info, []
        columns = sorted({line.column for line in self._lines})
        rows, last = max(1, SCAN_BYTES // info.row_bytes), None
        for block in self.stream.blocks(info.start, self.stream.stop, rows) if columns else ():
            words = block.data[:, columns]
            words = np.concatenate([words[:1] if last is None else last, words])
            last = words[-1:]
            for line in self._lines:
                word = words[:, columns.index(line.column)]
                high = word > line.threshold if line.bit is None else (word >> line.bit & 1) > 0
                events += [
                    Event(
                        info, line.name, block.start + row, "rising" if high[row + 1] else "falling"
                    )
                    for row in np.flatnonzero(np.diff(high)).tolist()
                ]
        return sorted(events, key=lambda event: event.sample)

    def sync_edges(self) -> NDArray[np.float64]:
        return np.array([e.sample for e in self.events if e.name == SYNC and e.is_onset], float)


def _open_file(meta: _MetaFile, name: str, warnings: list[str]) -> _FileLines:
    path, channels = meta.path.with_suffix(".bin"), meta.channels()
    start = int(meta.number("firstSample", 0))
    kind = "extracellular" if name.endswith(".ap") or channels[0].name[:2] == "MN" else "other"
    about: Fields = {"spikeglx": {key: meta.text(key, "") for key in ("appVersion", "imDatPrb_pn")}}
    if channels[0].name[:2] in ("AP", "LF"):  # a probe's converter has fewer than 16 bits
        about["saturation"] = [-meta.largest_count(), meta.largest_count() - 1]
    info = StreamInfo(name, meta.rate(), tuple(channels), "int16", kind, (), start, "", about)
    rows, spare = divmod(size := path.stat().st_size, info.row_bytes)
    if size != (stated := int(meta.number("fileSizeBytes", size))) or spare:
        warnings.append(f"{path.name} has {size} bytes, of {stated}; its whole samples are read")
    segments = [Segment(start, start + rows, file_rows(path, info.sample_type, len(channels)))]
    return _FileLines(meta, Stream.of(info, segments if rows else [], []))


def _with_lines(files: list[_FileLines]) -> Iterator[Stream]:
    """Give each stream its lines. A probe gets the cards' too, by the sync wave that both saw."""
    for own in files:
        cards = [f for f in files if own.is_probe and not f.is_probe and SYNC in f.names]
        cards = cards if SYNC in own.names else []
        names = [f"{f.stream.name}_{name}" for f in cards for name in f.names if name != SYNC]
        info = replace(own.stream.info, lines=(*own.names, *names))
        yield replace(own.stream, info=info, records=LazyEvents(partial(_all_events, own, cards)))


def _all_events(probe: _FileLines, cards: list[_FileLines]) -> list[Event]:
    events = list(probe.events)
    for card in cards:
        moved = [event for event in card.events if event.name != SYNC]
        if (knots := _paired_edges(card, probe)) is None:
            log.warning(
                "%s and %s have no sync wave in common, so the first's lines are not on the second",
                card.stream.name,
                probe.stream.name,
            )
            continue
        samples = through_knots(np.array([event.sample for event in moved], float), *knots)
        events += [
            Event(probe.stream.info, f"{card.stream.name}_{event.name}", round(sample), event.edge)
            for event, sample in zip(moved, samples.tolist(), strict=True)
        ]
    return sorted(events, key=lambda event: event.sample)


def _paired_edges(
    card: _FileLines, probe: _FileLines
) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
    """Pair the edges of the steady sync wave, following the lag from near 0 at the start."""
    edges = card.sync_edges(), probe.sync_edges()
    here, there = (
        (own - each.stream.info.start) / each.stream.rate
        for own, each in zip(edges, (card, probe), strict=True)
    )
    pairs: list[tuple[int, int]] = []
    lag, slack = 0.0, 0.25 * card.meta.number("syncSourcePeriod", 1.0)
    for index, seconds in enumerate(here.tolist() if len(there) else ()):
        low = max(int(np.searchsorted(there, seconds + lag)) - 1, 0)
        partner = low + int(np.abs(there[low : low + 2] - seconds - lag).argmin())
        error = there[partner] - seconds - lag
        if abs(error) < slack and (not pairs or partner > pairs[-1][1]):
            pairs.append((index, partner))
            lag, slack = lag + error, STEADY_SECONDS
    if len(pairs) < max(2, 0.8 * min(len(here), len(there))):
        return None
    ours, theirs = np.array(pairs).T
    return edges[0][ours], edges[1][theirs]
