"""HDF5 datasets that stay on disk. h5py is slow to import, so it is loaded on first use."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError

SUFFIXES = (".doric", ".nwb", ".h5", ".hdf5")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open an HDF5 file for reading, and turn any failure into a FormatError."""
    import h5py

    try:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError as error:
            if "locking" not in str(error):
                raise
            file = h5py.File(path, "r")  # the user's own script has it open, with a lock
        with file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise FormatError(f"{path} is no HDF5 file, or a damaged one: {error}") from error


def has_any(path: Path, suffix: str, *roots: str) -> bool:
    """Say whether a file has a format's own suffix, or is HDF5 with one of these groups."""
    if not path.is_file() or path.suffix.lower() not in SUFFIXES:
        return False
    if path.suffix.lower() in SUFFIXES[:2]:
        return path.suffix.lower() == suffix
    with opened(path) as file:
        return any(root in file for root in roots)


def groups(group: Any) -> Iterator[Any]:
    """Yield a group and every group below it, each once."""
    found = [group]
    group.visititems(lambda _, each: found.append(each) if hasattr(each, "keys") else None)
    return iter(found)


def is_numbers(item: Any) -> bool:
    """Say whether an item is a dataset with rows of numbers."""
    return hasattr(item, "dtype") and item.dtype.kind in "biuf" and bool(item.shape)


def text(value: Any) -> str:
    """Decode an attribute or a cell, which may be stored as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class LazyDataset:
    """A dataset whose rows are read when they are sliced. No file stays open between reads."""

    path: Path
    name: str
    count: int  # of the rows that are used
    dtype: Any = None
    flat: bool = False  # a single column, however it is stored

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: slice, /) -> NDArray[Any]:
        first, last, _ = rows.indices(self.count)
        with opened(self.path) as file:
            values = np.asarray(file[self.name][first:last], self.dtype)
        return values.ravel() if self.flat else values
