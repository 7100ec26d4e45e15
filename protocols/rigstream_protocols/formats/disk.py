"""Writing so that a crash, a power cut or a full disk spoils nothing already written."""

import contextlib
import errno
import os
import re
import secrets
import sys
import time
import unicodedata
from pathlib import Path
from typing import BinaryIO

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_WRITE_BEHIND_BYTES = 8 * 2**20
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def safe_name(text: str) -> str:
    """Turn text into one file name that Windows, macOS and Linux all accept."""
    name = re.sub(r"[^\w.+-]+", "_", unicodedata.normalize("NFC", text)).strip("._-")[:50]
    name = name.rstrip(".") or "unnamed"
    return f"_{name}" if _RESERVED.fullmatch(name) else name


def sync_descriptor(descriptor: int) -> None:
    """Wait until what was written to an open file is on the disk."""
    if sys.platform == "darwin":
        try:  # a plain fsync leaves the data in the drive's cache
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError:
            pass  # network drives refuse it
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Make a new or renamed file's name durable. Windows has no such call, and no need."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError:
            pass  # some network file systems refuse; a failing disk shows in the files' own syncs
        finally:
            os.close(descriptor)


def replace_file(path: Path, content: bytes) -> None:
    """Write a file so that it holds either all of the old content or all of the new."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.new")  # ours alone
    try:
        with temporary.open("wb", buffering=0) as file:
            write_all(file, content)
            sync_descriptor(file.fileno())
        for tries_left in range(20, -1, -1):
            try:
                temporary.replace(path)
                break
            except PermissionError:  # Windows, while a reader or a virus scanner has it open
                if not tries_left:
                    raise
                time.sleep(0.05)
    finally:
        temporary.unlink(missing_ok=True)
    sync_folder(path.parent)


def write_all(file: BinaryIO, content: bytes | memoryview) -> None:
    """Write all the bytes to an unbuffered file, which may take them in parts."""
    view = memoryview(content).cast("B")
    while view:
        view = view[file.write(view) :]


def check_in_place(file: BinaryIO, path: Path) -> None:
    """Raise FileNotFoundError unless `path` still leads to this open file.

    Writing goes on without an error to a file that is deleted, or whose disk is unmounted.
    """
    named = path.stat()
    # Windows lets no open file be replaced, and its network drives number files unreliably.
    if sys.platform != "win32" and not os.path.samestat(named, os.fstat(file.fileno())):
        raise FileNotFoundError(errno.ENOENT, "another file has taken its place", str(path))


class AppendFile:
    """A file that only grows. It is unbuffered, so what was written outlives the process."""

    def __init__(self, path: Path, keep: int | None = None) -> None:
        """Create the file or, with `keep`, continue it after that many bytes."""
        self._path, is_new = path, keep is None or not path.exists()
        self._file: BinaryIO = path.open("xb" if keep is None else "ab", buffering=0)
        if keep is not None:
            self._file.truncate(keep)
        self._dirty, self._unstarted = False, 0
        if is_new:
            sync_folder(path.parent)

    def write(self, content: bytes | memoryview) -> None:
        if self._file.closed:
            self._path.stat()  # one that has gone must not be begun anew
            self._file = self._path.open("ab", buffering=0)
        self._dirty = True
        write_all(self._file, content)
        self._unstarted += len(content)
        if self._unstarted >= _WRITE_BEHIND_BYTES and sys.platform == "linux":
            # The disk then works while we do, and hours of samples do not fill the page cache.
            self._unstarted = 0
            with contextlib.suppress(OSError):
                os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def sync(self) -> None:
        if self._dirty:
            sync_descriptor(self._file.fileno())
            self._dirty = False

    def check_in_place(self) -> None:
        if not self._file.closed:
            check_in_place(self._file, self._path)

    def close(self) -> None:
        """Sync and close the file. Another `write` opens it again."""
        try:
            self.sync()
        finally:
            self._dirty = False
            self._file.close()


def try_lock(path: Path) -> BinaryIO | None:
    """Lock a file until it is closed or the process dies. Return None if another has the lock."""
    file = path.open("ab")
    try:
        if sys.platform == "win32":
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        file.close()
        return None
    return file
