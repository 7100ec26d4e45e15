"""TDT stores that have a .sev file for each channel and hour.

TDT's package would load them whole, and give zeros for whatever is missing.
"""

import re
import struct
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.formats.stamps import Stamps, Steady
from rigstream_protocols.formats.stream import file_rows

DTYPES = ("<f4", "<i4", "<i2", "i1", "<f8", "<i8")
_HEADER = struct.Struct("<8x3sB4sH6xBBH12x")
_CLOCK_HZ = 25e6 / 2**12


class _File(NamedTuple):
    path: Path
    dtype: np.dtype[Any]
    rate: float
    length: int


@dataclass(frozen=True)
class SevStore:
    name: str
    numbers: list[int]  # of its channels
    hours: list[list[_File]]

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
                np.hstack([file_rows(f.path, f.dtype, 1, _HEADER.size)(a, b) for f in files])
            )
            first, last = first - count, last - count
        return np.concatenate(parts)

    def times(self, rate: float) -> Stamps:
        """A log beside each hour's files says where it began and what was lost, counting from 1."""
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
            return Steady(runs[0].start / rate, rate, len(self))
        return np.concatenate([np.arange(run.start, run.stop) for run in runs]) / rate


def stores_in(folder: Path, warnings: list[str]) -> list[SevStore]:
    found = defaultdict[str, dict[tuple[int, int], _File]](dict)
    for path in sorted(each for each in folder.glob("*.sev") if not each.name.startswith(".")):
        with path.open("rb") as file:
            header = file.read(_HEADER.size).ljust(_HEADER.size, b"\0")
        mark, version, name, number, form, decimation, power = _HEADER.unpack(header)
        if not (mark == b"SEV" and 0 < version < 4 and decimation and form & 7 < len(DTYPES)):
            warnings.append(f"{path.name} is left out: its header is not a known one")
            continue
        in_name = re.findall(r"(?=_(.{4})_)", path.stem) if version < 3 else []
        store = in_name[-1] if in_name else name.decode("latin-1")
        hour = re.search(r"-(\d+)h$", path.stem)
        dtype, rate = np.dtype(DTYPES[form & 7]), _CLOCK_HZ * 2 ** min(power, 30) / decimation
        count = max(0, path.stat().st_size - _HEADER.size) // dtype.itemsize
        found[store][int(hour[1]) if hour else 0, number] = _File(path, dtype, rate, count)
    stores = (_store(name, files, warnings) for name, files in found.items())
    return [store for store in stores if store.hours]


def _store(name: str, files: dict[tuple[int, int], _File], warnings: list[str]) -> SevStore:
    """Up to the first file that is missing or short, as nothing times what follows it."""
    numbers, hours = sorted({number for _, number in files}), list[list[_File]]()
    while all((len(hours), number) in files for number in numbers):
        hours.append([files[len(hours), number] for number in numbers])
        if len({file.length for file in hours[-1]}) > 1:
            break
    store = SevStore(name, numbers, hours)
    if len(store) * len(numbers) < sum(file.length for file in files.values()):
        warnings.append(f"'{name}' ends early, as one of its .sev files is missing or cut short")
    return store
