"""TDT blocks. TDT's own package reads the index; samples stay in the .tev or .sev files."""

import contextlib
import io
import re
import shutil
import struct
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.recording import ReadOptions
from rigstream_protocols.formats.model.sampled import FileContents, TimedColumns, TimedEvent
from rigstream_protocols.formats.model.stream import file_rows
from rigstream_protocols.formats.model.timestamps import Doubles, Sliceable, SteadyTimes
from rigstream_protocols.names import printable
from rigstream_protocols.wire.description import Channel

FORMAT = "TDT"
SUFFIXES = (".tsq", ".tev", ".tbk", ".tdx", ".tin", ".tnt", ".sev")
_HEADER_WORDS, _RECORD_BYTES = 10, 40
_STREAM = 0x8101
_FASTEST_PHOTOMETRY = 10_000
_DTYPES = ("<f4", "<i4", "<i2", "i1", "<f8", "<i8")
_SEV_HEADER = struct.Struct("<8x3sB4sH6xBBH12x")
_CLOCK_HZ = 25e6 / 2**12


def recognises(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in SUFFIXES


def load(path: Path, options: ReadOptions) -> FileContents:
    """Read the block that a file belongs to."""
    contents, folder = FileContents(FORMAT), path.parent
    found = [each for each in sorted(folder.glob("*.tsq")) if not each.name.startswith(".")]
    own = [each for each in found if each.stem == path.stem] or found
    if len(own) != 1:
        raise FormatError(
            f"{folder} holds {len(own)} TDT blocks; give each a folder"
            if own
            else f"{folder} has no .tsq file, the index of a TDT block; copy the whole block"
        )
    index = _read_index(own[0], len(found) == 1, contents)
    sev_stores = _sev_stores(folder, contents.warnings) if len(found) == 1 else []
    contents.metadata["started"] = datetime.fromtimestamp(round(index.start_time[0])).isoformat()
    rates = dict.fromkeys((each.name for each in sev_stores), 0.0)
    for _, store in index.stores.items():  # its values() are always empty
        if store.type_str == "epocs" and store.type == "onset":
            contents.events += _epocs(store)
        elif store.type_str == "streams" and store.name in rates:
            rates[store.name] = float(store.fs)
        elif store.type_str == "streams":
            _add_tev_store(own[0].with_suffix(".tev"), store, contents)
    for each in sev_stores:
        rate = each.hours[0][0].rate  # exact, unless a .sev's header cannot express it
        rate = rates[each.name] if abs((rates[each.name] or rate) / rate - 1) > 1e-6 else rate
        contents.signals.append(
            _timed_columns(each.name, each.times(rate), rate, each.numbers, each)
        )
    contents.signals.sort(key=lambda each: len(each.channels))  # demodulated before raw
    return contents


def _read_index(path: Path, is_alone: bool, contents: FileContents) -> Any:
    """Read the index, if need be from a copy: a cut record or a foreign date stops the package."""
    import tdt

    def of(folder: Path) -> Any:
        # Asked for scalars too, it fails on a store that has just one.
        read = partial(tdt.read_block, str(folder), headers=1, evtype=["epocs", "streams"])
        return _call_quietly(read, path.parent, contents)

    size = path.stat().st_size
    if size < 3 * _RECORD_BYTES:
        raise FormatError(f"{path} has only {size} bytes, so it lists no samples")
    if size % _RECORD_BYTES:
        contents.warnings.append(f"{path.name} is cut short, so the block ends early")
    elif is_alone:
        with contextlib.suppress(FormatError):
            return of(path.parent)
    with tempfile.TemporaryDirectory() as scratch:
        for suffix in (".Tbk", ".tnt"):
            if path.with_suffix(suffix).exists():
                shutil.copyfile(path.with_suffix(suffix), Path(scratch, f"block{suffix}"))
        _readable_records(path, contents).tofile(Path(scratch, "block.tsq"))
        index = of(Path(scratch))
    if path.with_name("Notes.txt").exists():
        contents.warnings.append("Notes.txt was passed over")
    return index


def _readable_records(path: Path, contents: FileContents) -> NDArray[np.uint32]:
    """Return the whole records, less those of one-piece streams, on which the package fails."""
    words = np.fromfile(path, "<u4", path.stat().st_size // _RECORD_BYTES * _HEADER_WORDS)
    records = words.reshape(-1, _HEADER_WORDS)
    codes, counts = np.unique(records[records[:, 1] & 0xFF0F == _STREAM, 2], return_counts=True)
    for code in (lone := codes[counts == 1]):
        name = printable(code.tobytes().decode("latin-1"))
        contents.warnings.append(f"'{name}' is left out: only one piece of it was stored")
    return np.asarray(records[~np.isin(records[:, 2], lone)])


def _call_quietly(read: Callable[[], Any], folder: Path, contents: FileContents) -> Any:
    """Call TDT's package, which prints, warns, leaves files open, and raises plain Exceptions."""
    found, failure = None, None
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("always")
        try:
            found = read()
        except Exception as error:
            failure = f"{folder} cannot be read as a TDT block: {error}"
    if failure:
        raise FormatError(failure)
    for each in caught:
        said = " ".join(str(each.message).split())
        if each.category is Warning and not said.lower().startswith(("tnt file", "bad tbk")):
            contents.warnings.append(f"TDT's reader says: {said}")
    return found


def _epocs(store: Any) -> Iterator[TimedEvent]:
    name = printable(store.name)
    for onset, offset, value in zip(store.onset, store.offset, store.data, strict=False):
        plain = None if not np.isfinite(value) else int(value) if value % 1 == 0 else float(value)
        yield TimedEvent(float(onset), name, "rising", plain)
        if np.isfinite(offset) and offset >= onset:
            yield TimedEvent(float(offset), name, "falling")


@dataclass(frozen=True)
class _TevStore:
    """A store whose samples lie in equal pieces at scattered places of the .tev."""

    path: Path
    places: NDArray[np.int64]  # pieces x channels, in bytes
    dtype: np.dtype[Any]
    piece: int  # samples

    def __len__(self) -> int:
        return len(self.places) * self.piece

    def __getitem__(self, rows: slice, /) -> NDArray[Any]:
        first, last, _ = rows.indices(len(self))
        places = self.places[first // self.piece : -(-last // self.piece)]
        pieces = np.empty((*places.shape, self.piece), self.dtype)
        with self.path.open("rb", buffering=0) as file:
            for place, piece in zip(places.flat, pieces.reshape(-1, self.piece), strict=True):
                file.seek(int(place))
                if file.readinto(piece.data) != piece.nbytes:
                    raise FormatError(f"{self.path} has become shorter since it was opened")
        flat = pieces.transpose(0, 2, 1).reshape(-1, places.shape[1])
        return flat[first % self.piece :][: last - first]


def _add_tev_store(samples: Path, store: Any, contents: FileContents) -> None:
    if store.ucf or store.dform >= len(_DTYPES):
        why = "its .sev files are missing" if store.ucf else "its sample format is unknown"
        contents.warnings.append(f"'{store.name}' is left out: {why}")
        return
    dtype, size = np.dtype(_DTYPES[store.dform]), (int(store.size) - _HEADER_WORDS) * 4
    of_channel = np.broadcast_to(store.chan, len(store.data))
    numbers = np.unique(of_channel).tolist()
    count = min(np.count_nonzero(of_channel == number) for number in numbers)
    places = np.column_stack([store.data[of_channel == n][:count] for n in numbers])
    places = places.astype(np.int64)
    whole = (places + size <= samples.stat().st_size).all(axis=1)
    if not whole.all():
        contents.warnings.append(f"{samples.name} is cut short, so '{store.name}' ends early")
    data = _TevStore(samples, places[whole], dtype, size // dtype.itemsize)
    starts = store.ts[of_channel == numbers[0]][:count][whole]
    if len(starts):
        times = _times(starts, float(store.fs), data.piece)
        contents.signals.append(_timed_columns(store.name, times, store.fs, numbers, data))


def _times(starts: Doubles, rate: float, piece: int) -> Sliceable:
    """Time the samples by their pieces' own times, since the rate is stored to only 7 digits."""
    if len(starts) > 1 and np.abs(np.diff(starts) * rate - piece).max() > 0.5:
        return (starts[:, None] + np.arange(piece) / rate).ravel()
    if len(starts) > 100:
        rate = piece * (len(starts) - 1) / float(starts[-1] - starts[0])
    return SteadyTimes(float(starts[0]), rate, len(starts) * piece)


def _timed_columns(
    store: str, times: Sliceable, rate: float, numbers: Any, data: Any
) -> TimedColumns:
    names = [f"{store}_{number}" for number in numbers] if len(numbers) > 1 else [store]
    kind = "photometry" if rate < _FASTEST_PHOTOMETRY else "other"
    return TimedColumns(store, times, [Channel(name) for name in names], [data], kind, float(rate))


class _SevFile(NamedTuple):
    path: Path
    dtype: np.dtype[Any]
    rate: float
    length: int


@dataclass(frozen=True)
class _SevStore:
    """A store that has a .sev file for each channel and each hour."""

    name: str
    numbers: list[int]  # of its channels
    hours: list[list[_SevFile]]

    @property
    def _counts(self) -> list[int]:
        return [min(file.length for file in files) for files in self.hours]

    def __len__(self) -> int:
        return sum(self._counts)

    def __getitem__(self, rows: slice, /) -> NDArray[Any]:
        first, last, _ = rows.indices(len(self))
        parts = []
        for files, count in zip(self.hours, self._counts, strict=True):
            a, b = (min(max(row, 0), count) for row in (first, last))
            parts.append(
                np.hstack([file_rows(f.path, f.dtype, 1, _SEV_HEADER.size)(a, b) for f in files])
            )
            first, last = first - count, last - count
        return np.concatenate(parts)

    def times(self, rate: float) -> Sliceable:
        """Time the samples by the logs, which count from 1 where each hour began and lost some."""
        runs, at = list[range](), 0
        for hour, count in enumerate(self._counts):
            name = f"{self.name}-{hour}h_log.txt" if hour else f"{self.name}_log.txt"
            path = self.hours[0][0].path.with_name(name)
            log = path.read_text("latin-1") if path.is_file() else ""
            if started := re.search(r"started at sample: (\d+)", log):
                at = max(at, int(started[1]) - 1)
            for last, resumed in re.findall(r"saved sample: (\d+), new saved sample: (\d+)", log):
                runs.append(range(at, min(int(last), at + count)))
                at, count = int(resumed) - 1, count - len(runs[-1])
            runs.append(range(at, at := at + count))
        if runs[-1].stop - runs[0].start == len(self):
            return SteadyTimes(runs[0].start / rate, rate, len(self))
        return np.concatenate([np.arange(run.start, run.stop) for run in runs]) / rate


def _sev_stores(folder: Path, warnings: list[str]) -> list[_SevStore]:
    found = defaultdict[str, dict[tuple[int, int], _SevFile]](dict)
    for path in sorted(each for each in folder.glob("*.sev") if not each.name.startswith(".")):
        with path.open("rb") as file:
            header = file.read(_SEV_HEADER.size).ljust(_SEV_HEADER.size, b"\0")
        mark, version, name, number, form, decimation, power = _SEV_HEADER.unpack(header)
        if not (mark == b"SEV" and 0 < version < 4 and decimation and form & 7 < len(_DTYPES)):
            warnings.append(f"{path.name} is left out: its header is not a known one")
            continue
        in_name = re.findall(r"(?=_(.{4})_)", path.stem) if version < 3 else []
        store = in_name[-1] if in_name else name.decode("latin-1")
        hour = re.search(r"-(\d+)h$", path.stem)
        dtype, rate = np.dtype(_DTYPES[form & 7]), _CLOCK_HZ * 2 ** min(power, 30) / decimation
        count = max(0, path.stat().st_size - _SEV_HEADER.size) // dtype.itemsize
        found[store][int(hour[1]) if hour else 0, number] = _SevFile(path, dtype, rate, count)
    stores = (_sev_store(name, files, warnings) for name, files in found.items())
    return [store for store in stores if store.hours]


def _sev_store(name: str, files: dict[tuple[int, int], _SevFile], warnings: list[str]) -> _SevStore:
    """Join the files up to the first that is missing or short, as nothing times what follows."""
    numbers, hours = sorted({number for _, number in files}), list[list[_SevFile]]()
    while all((len(hours), number) in files for number in numbers):
        hours.append([files[len(hours), number] for number in numbers])
        if len({file.length for file in hours[-1]}) > 1:
            break
    store = _SevStore(name, numbers, hours)
    if len(store) * len(numbers) < sum(file.length for file in files.values()):
        warnings.append(f"'{name}' ends early, as one of its .sev files is missing or cut short")
    return store
