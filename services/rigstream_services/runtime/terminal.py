"""Printing that never waits or fails, whatever becomes of the terminal, pipe or log file.

After `guard`, all that the process prints goes into a bounded queue, and a thread writes it out.
A paused terminal (Ctrl-S, a selection in a Windows console, a full pipe) holds only that thread.
"""

import atexit
import contextlib
import io
import logging
import os
import signal
import stat
import sys
import threading
import time
from collections import deque
from typing import Any

from rigstream_protocols.names import counted

if sys.platform == "win32":
    import _winapi
    import msvcrt
else:
    import fcntl

QUEUE_BYTES = 2**20
GIVE_UP_SECONDS = 10.0  # a service that is ending gives up on a terminal that takes nothing
_LINE_BYTES = 100  # what a queued line costs in memory, beyond its text
_WRITE_BYTES = 512  # so that a slow terminal is seen to make progress
_PIPE_BYTES = 2**20  # the most that Linux gives an ordinary user


class _Queue:
    """The lines on their way to one destination. When it is full, the oldest are dropped."""

    def __init__(self) -> None:
        self._lines: deque[tuple[_Stream, bytes]] = deque()
        self._changed = threading.Condition()
        self._size = self._dropped = 0
        self._is_writing = False
        self.progress_at = time.monotonic()
        threading.Thread(target=self._run, name="terminal", daemon=True).start()

    @property
    def is_empty(self) -> bool:
        with self._changed:
            return not (self._lines or self._is_writing)

    def put(self, stream: "_Stream", text: bytes) -> None:
        with self._changed:
            self._lines.append((stream, text))
            self._size += len(text) + _LINE_BYTES
            while self._size > QUEUE_BYTES and len(self._lines) > 1:
                self._dropped += self._take()[1].count(b"\n")
            self._changed.notify()

    def _take(self) -> tuple["_Stream", bytes]:
        stream, text = self._lines.popleft()
        self._size -= len(text) + _LINE_BYTES
        return stream, text

    def _run(self) -> None:
        while True:
            with self._changed:
                self._is_writing = False
                self._changed.wait_for(lambda: self._lines)
                self._is_writing = True
                stream, text = self._take()
                # Together, as this thread may have to wait for the interpreter after each write.
                parts = [text]
                while self._lines and self._lines[0][0] is stream and len(parts) < 1000:
                    parts.append(self._take()[1])
                dropped, self._dropped = self._dropped, 0
            text = b"".join(parts)
            notice = f"[{counted(dropped, 'line')} dropped here: the output was not being read]"
            try:
                self._write(stream, (notice + os.linesep).encode() + text if dropped else text)
            except OSError as error:  # a terminal is gone for good, but a full disk may recover
                stream.error = error
                with self._changed:
                    self._dropped += dropped + text.count(b"\n")

    def _write(self, stream: "_Stream", text: bytes) -> None:
        rest, size = memoryview(text), _WRITE_BYTES if stream.can_pause else len(text)
        while rest:
            if (count := stream.destination.write(rest[: _whole_characters(rest, size)])) is None:
                time.sleep(0.02)  # another program has made the terminal non-blocking
            else:
                rest, self.progress_at = rest[count:], time.monotonic()


def _whole_characters(text: memoryview, size: int) -> int:
    """Lengthen `size` so as to split no UTF-8 character, which a Windows console would spoil."""
    while size < len(text) and text[size] & 0xC0 == 0x80:
        size += 1
    return size


class _Stream(io.RawIOBase):
    """Stands in for standard output or standard error, beneath Python's text layer."""

    def __init__(self, descriptor: int, queue: _Queue, is_service: bool) -> None:
        self.name, self.queue, self.is_service = descriptor, queue, is_service
        self._pid = os.getpid()
        # `open` knows a Windows console, which takes other calls than a file does.
        self.destination = open(os.dup(descriptor), "wb", buffering=0, closefd=False)  # noqa: SIM115
        self.can_pause = not stat.S_ISREG(os.fstat(descriptor).st_mode)
        self.error: OSError | None = None
        self._is_terminal = self.destination.isatty()

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._is_terminal

    def fileno(self) -> int:
        return self.name

    def write(self, data: Any) -> int:
        text = bytes(data)
        # In these two cases the thread is gone, and may have left the queue locked.
        if os.getpid() != self._pid:
            with contextlib.suppress(OSError):
                os.write(self.name, text)
        elif text and not sys.is_finalizing():
            self.queue.put(self, text)
        return len(text)


class _Capture:
    """Leads a descriptor into its stream's queue, for C libraries and child processes."""

    def __init__(self, stream: _Stream) -> None:
        self._stream, (self._pipe, inlet) = stream, _large_pipe()
        # A library that holds the interpreter's lock would wait for our thread for ever.
        if hasattr(os, "set_blocking"):  # not on Windows before Python 3.12
            os.set_blocking(inlet, False)
        os.dup2(inlet, stream.fileno())
        os.close(inlet)
        self._thread = threading.Thread(target=self._run, name="libraries' output", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while text := os.read(self._pipe, 2**16):
            self._stream.queue.put(self._stream, text)

    def close(self) -> None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        self._thread.join(0.5)  # a child process may keep the pipe open


_streams: dict[int, _Stream] = {}
_captures: list[_Capture] = []


def guard(*, is_service: bool, libraries: bool = False) -> None:
    """From now on, no `print`, log line, warning or traceback waits or fails.

    At its exit, the process waits for its last lines to be written. A service gives up once the
    terminal has taken nothing for `GIVE_UP_SECONDS`. With `libraries`, what is written straight
    to descriptors 1 and 2 is queued too, so that they are no longer the terminal.
    """
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        if not isinstance(old := getattr(sys, name), io.TextIOWrapper):  # closed from the start
            continue
        old.flush()
        # One queue keeps the order of the two, and two keep a pipe clear of a paused terminal.
        first = _streams.get(1)
        is_shared = first is not None and os.path.sameopenfile(first.destination.fileno(), 2)
        queue = first.queue if first and is_shared else _Queue()
        stream = _streams[descriptor] = _Stream(descriptor, queue, is_service)
        new = io.TextIOWrapper(stream, old.encoding, old.errors, line_buffering=True)
        setattr(sys, name, new)
        for handler in logging.getLogger().handlers:
            if isinstance(handler, logging.StreamHandler) and handler.stream is old:
                handler.setStream(new)
        if libraries and stream.can_pause:
            if descriptor == 2:
                _report_crashes()
            _captures.append(_Capture(stream))
        elif stream.isatty():
            _accept_escape_codes(descriptor)
    atexit.register(finish)


def is_behind() -> bool:
    """Whether earlier lines are still waiting, so that a display had better skip a frame."""
    return not all(stream.queue.is_empty for stream in _streams.values())


def deliver_output() -> None:
    """Wait until standard output is written, and raise the error if some of it could not be.

    A service does neither, because what it prints is not its work.
    """
    if (stream := _streams.get(1)) is not None and not stream.is_service:
        sys.stdout.flush()
        while not stream.queue.is_empty:
            time.sleep(0.002)
        if stream.error is not None:
            raise stream.error


def finish() -> None:
    """Wait for the last lines to be written. It runs at exit; call it before `os._exit`."""
    for text_layer in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, ValueError):  # absent, or closed by a user's code
            text_layer.flush()
    if _captures:
        _flush_c_streams()
    for capture in _captures:
        capture.close()
    began, is_slow = time.monotonic(), False
    with contextlib.suppress(KeyboardInterrupt):
        while waiting := [each for each in _streams.values() if not each.queue.is_empty]:
            stalled = time.monotonic() - max(began, *(each.queue.progress_at for each in waiting))
            if stalled > GIVE_UP_SECONDS and waiting[0].is_service:
                return
            if not is_slow and (is_slow := time.monotonic() - began > 0.5):
                for stream in waiting:  # a reader that comes late then finds the end as well
                    _enlarge(stream.destination.fileno())
                for number in (signal.SIGINT, signal.SIGTERM):
                    signal.signal(number, signal.default_int_handler)
            time.sleep(0.002)


def _large_pipe() -> tuple[int, int]:
    if sys.platform == "win32":
        outlet, inlet = (msvcrt.open_osfhandle(h, 0) for h in _winapi.CreatePipe(None, _PIPE_BYTES))
    else:
        outlet, inlet = os.pipe()
        _enlarge(inlet)
    return outlet, inlet


def _enlarge(pipe: int) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # it is no pipe, or the user has too many
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def _report_crashes() -> None:
    """Have a crash print its place, since what a library printed last is lost with the queue."""
    if sys.platform == "linux":  # only there can a terminal be opened anew, so as not to wait
        import faulthandler

        with contextlib.suppress(OSError):
            faulthandler.enable(os.open("/dev/fd/2", os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY))


def _flush_c_streams() -> None:
    import ctypes

    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)


def _accept_escape_codes(console: int) -> None:
    """Turn on a Windows console's escape codes, so that rich writes through the queue too."""
    if sys.platform == "win32":
        import ctypes

        kernel, mode = ctypes.windll.kernel32, ctypes.c_ulong()
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(console))
        if kernel.GetConsoleMode(handle, ctypes.byref(mode)):
            kernel.SetConsoleMode(handle, mode.value | 4)  # ENABLE_VIRTUAL_TERMINAL_PROCESSING
