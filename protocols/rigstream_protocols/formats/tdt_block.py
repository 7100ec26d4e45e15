"""TDT blocks. TDT's own package reads the index; the samples stay in the .tev until asked for."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.recording import ReadOptions
from rigstream_protocols.formats.sampled import Contents, Moment, Sampled
from rigstream_protocols.formats.stamps import Doubles, Stamps, Steady
from rigstream_protocols.names import printable
from rigstream_protocols.wire.description import Channel

FORMAT = "TDT"
SUFFIXES = (".tsq", ".tev", ".tbk", ".tdx", ".tin", ".tnt", ".sev")
_DTYPES = ("<f4", "<i4", "<i2", "i1", "<f8", "<i8")
_HEADER_WORDS = 10
_FASTEST_PHOTOMETRY = 10_000


@dataclass(frozen=True)
class _Store:
    """Equal pieces at scattered places of the .tev."""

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


def recognises(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in SUFFIXES


def load(path: Path, options: ReadOptions) -> Contents:
    import tdt

    contents, folder = Contents(FORMAT), path.parent
    if not any(folder.glob("*.tsq")):
        raise FormatError(
            f"{folder} has no .tsq file, the index of a TDT block; copy the whole block"
        )
    with _quietly(folder, contents):
        index = tdt.read_block(str(folder), headers=1)
        apart = tdt.read_sev(str(folder)) if any(folder.glob("*.sev")) else None
    contents.metadata["started"] = datetime.fromtimestamp(round(index.start_time[0])).isoformat()
    separate = {key: each for key, each in (apart.items() if apart else ()) if hasattr(each, "fs")}
    for key, store in index.stores.items():
        if store.type_str == "epocs" and store.type == "onset":
            contents.moments += _epocs(store)
        elif store.type_str == "streams" and key not in separate:
            _add_store(Path(index.tev_path), store, contents)
    for store in separate.values():
        data = np.atleast_2d(store.data).T
        times = Steady(float(store.start_time), float(store.fs), len(data))
        contents.sampled.append(
            _sampled(store.name, times, store.fs, range(1, data.shape[1] + 1), data)
        )
    contents.sampled.sort(key=lambda each: len(each.channels))  # demodulated before raw
    return contents


@contextlib.contextmanager
def _quietly(folder: Path, contents: Contents) -> Iterator[None]:
    """The package prints, warns, and raises plain Exceptions."""
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("always")
        try:
            yield
        except Exception as error:
            raise FormatError(f"{folder} cannot be read as a TDT block: {error}") from None
    for each in caught:
        said = " ".join(str(each.message).split())
        if each.category is Warning and not said.lower().startswith(("tnt file", "bad tbk")):
            contents.warnings.append(f"TDT's reader says: {said}")


def _epocs(store: Any) -> Iterator[Moment]:
    name = printable(store.name)
    for onset, offset, value in zip(store.onset, store.offset, store.data, strict=False):
        plain = None if not np.isfinite(value) else int(value) if value % 1 == 0 else float(value)
        yield Moment(float(onset), name, "rising", plain)
        if np.isfinite(offset) and offset >= onset:
            yield Moment(float(offset), name, "falling")


def _add_store(samples: Path, store: Any, contents: Contents) -> None:
    if store.ucf or store.dform >= len(_DTYPES):
        why = "its .sev files are missing" if store.ucf else "its sample format is unknown"
        contents.warnings.append(f"'{store.name}' is left out: {why}")
        return
    dtype, size = np.dtype(_DTYPES[store.dform]), (int(store.size) - _HEADER_WORDS) * 4
    of_channel = np.broadcast_to(store.chan, len(store.data))
    numbers = np.unique(of_channel).tolist()
    count = min(np.count_nonzero(of_channel == number) for number in numbers)
    places = np.column_stack([store.data[of_channel == n][:count] for n in numbers]).astype(
        np.int64
    )
    whole = (places + size <= samples.stat().st_size).all(axis=1)
    if not whole.all():
        contents.warnings.append(f"{samples.name} is cut short, so '{store.name}' ends early")
    data = _Store(samples, places[whole], dtype, size // dtype.itemsize)
    starts = store.ts[of_channel == numbers[0]][:count][whole]
    if len(starts):
        times = _times(starts, float(store.fs), data.piece)
        contents.sampled.append(_sampled(store.name, times, store.fs, numbers, data))


def _times(starts: Doubles, rate: float, piece: int) -> Stamps:
    """The rate is stored to seven digits only, so the pieces' own times are believed."""
    if len(starts) > 1 and np.abs(np.diff(starts) * rate - piece).max() > 0.5:
        return (starts[:, None] + np.arange(piece) / rate).ravel()
    if len(starts) > 100:
        rate = piece * (len(starts) - 1) / float(starts[-1] - starts[0])
    return Steady(float(starts[0]), rate, len(starts) * piece)


def _sampled(store: str, times: Stamps, rate: float, numbers: Any, data: Any) -> Sampled:
    names = [f"{store}_{number}" for number in numbers] if len(numbers) > 1 else [store]
    kind = "photometry" if rate < _FASTEST_PHOTOMETRY else "other"
    return Sampled(store, times, [Channel(name) for name in names], [data], kind, float(rate))
