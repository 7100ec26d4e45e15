"""Checking the arrays from which a user or a plugin makes a recording."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigstream_protocols.errors import Malformed
from rigstream_protocols.formats.model.sampled import (
    FileContents,
    TimedColumns,
    TimedEvent,
    with_ends,
)
from rigstream_protocols.formats.model.timestamps import Sliceable, SteadyTimes
from rigstream_protocols.names import choices, printable
from rigstream_protocols.wire.description import MICROVOLTS, Channel
from rigstream_protocols.wire.fields import label

StreamKind = Literal["photometry", "extracellular", "other"]


def contents_of_arrays(
    values: ArrayLike,
    channels: Sequence[str],
    rate: float | None,
    times: ArrayLike | None,
    units: str | Sequence[str],
    events: Mapping[str, ArrayLike] | None,
    kind: StreamKind,
) -> FileContents:
    """Check the arguments of `Recording.from_arrays`, and raise Malformed for any fault."""
    if kind not in get_args(StreamKind):
        raise Malformed(f"there is no kind {kind!r}; {choices(str(kind), get_args(StreamKind))}")
    columns, data = _channels(channels, units, kind), _numbers(values, "the values", "biuf")
    data = data[:, None] if data.ndim == 1 else data
    if data.shape[1:] != (len(columns),):
        hint = "; transpose them" * (data.ndim == 2 and len(data) == len(columns))
        raise Malformed(
            f"the values have the shape {data.shape}, but need a row for each sample and a column "
            f"for each channel, of which there are {len(columns)}{hint}"
        )
    if len(data) < 2:
        raise Malformed(f"a recording needs at least 2 samples; got {len(data)}")
    seconds = _sample_times(times, rate, len(data))
    stated = None if rate is None else float(rate)
    contents = FileContents("arrays", [TimedColumns(kind, seconds, columns, [data], kind, stated)])
    if events is not None and not isinstance(events, Mapping):
        raise Malformed("the events must map each name to its times, as in {'cue': [1.5, 9.0]}")
    span = float(seconds[:1][0]), float(seconds[-1:][0])
    for name, own in (events or {}).items():
        _add_events(contents, name, own, span)
    return contents


def _numbers(given: ArrayLike, what: str, kinds: str = "iuf") -> NDArray[Any]:
    try:
        array = np.asanyarray(given)
    except (TypeError, ValueError) as error:
        raise Malformed(f"{what} are no array of numbers: {error}") from None
    if array.dtype.kind not in kinds:
        raise Malformed(f"{what} must be real numbers, not of type {array.dtype}")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    return np.asarray(array)


def _names(given: object, what: str) -> list[str]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if isinstance(given, set) or not all(isinstance(each, str) for each in listed):
        raise Malformed(f"{what} must be a list of text, in the order of the columns")
    return list(map(str, listed))


def _channels(names: Sequence[str], units: str | Sequence[str], kind: str) -> list[Channel]:
    names = [label(name, "a channel's name") for name in _names(names, "the channels")]
    units = [units] * len(names) if isinstance(units, str) else _names(units, "the units")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise Malformed(f"several channels are called '{twice[0]}'; give each its own name")
    if len(units) != len(names):
        raise Malformed(f"there are {len(names)} channels, but {len(units)} units")
    if kind != "extracellular":
        return [Channel(name, unit) for name, unit in zip(names, units, strict=True)]
    if not set(units) <= MICROVOLTS.keys():
        raise Malformed("extracellular signals need their units: 'uV', 'mV' or 'V'")
    return [Channel(n, "uV", MICROVOLTS[unit]) for n, unit in zip(names, units, strict=True)]


def _sample_times(times: ArrayLike | None, rate: object, count: int) -> Sliceable:
    if rate is not None and not (isinstance(rate, numbers.Real) and 0 < float(rate) < np.inf):
        raise Malformed(f"the rate must be a number above 0 Hz; got {rate!r}")
    if times is None:
        if rate is None:
            raise Malformed("give the rate in Hz, or the times of the samples in seconds")
        return SteadyTimes(0.0, float(rate), count)
    seconds = _numbers(times, "the times").astype(np.float64)
    if seconds.shape != (count,):
        raise Malformed(f"there are {count} samples, but the times have the shape {seconds.shape}")
    if not np.isfinite(seconds).all():
        raise Malformed(f"the time in row {np.isfinite(seconds).argmin()} is not a finite number")
    return seconds


def _add_events(
    contents: FileContents, name: str, given: ArrayLike, span: tuple[float, float]
) -> None:
    name = contents.lines.add(printable(label(name, "an event's name")))
    what = f"the times of '{name}'"
    times = np.atleast_1d(_numbers(given, what)).astype(np.float64)
    if times.shape[1:] not in ((), (1,), (2,)):
        raise Malformed(
            f"{what} have the shape {times.shape}; give onsets, or rows of (onset, offset)"
        )
    onsets = times if times.ndim == 1 else times[:, 0]
    offsets = times[:, 1] if times.shape[1:] == (2,) else np.full(len(times), np.nan)
    if not np.isfinite(onsets).all() or (offsets < onsets).any():
        raise Malformed(f"each onset of '{name}' must be a finite number, and not after its offset")
    edge: Literal["rising"] | None = "rising" if times.shape[1:] == (2,) else None
    added = with_ends(
        (TimedEvent(onset, name, edge), offset if offset < np.inf else None)
        for onset, offset in zip(onsets.tolist(), offsets.tolist(), strict=True)
    )
    contents.events += added
    if overlaps := len(onsets) + int(np.isfinite(offsets).sum()) - len(added):
        contents.warnings.append(
            f"{overlaps} pulses of '{name}' overlap the next, and have no offset"
        )
    if repeats := len(onsets) - len(np.unique(onsets)):
        contents.warnings.append(f"{repeats} onsets of '{name}' repeat another; give each once")
    if outside := np.count_nonzero((onsets < span[0]) | (onsets > span[1])):
        contents.warnings.append(
            f"{outside} of {len(onsets)} onsets of '{name}' lie outside the signal, which lasts "
            f"from {span[0]:g} to {span[1]:g} s; are they in seconds, on the signal's clock?"
        )
