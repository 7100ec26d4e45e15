"""The source bpod:PORT, which records the soft codes that Bpod sends to its app port."""

import logging
import time
from collections.abc import Generator

import serial

from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.devices import bpod
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.marks import Mark, MarkSource
from rigstream_services.external.serial_ports import bpod_main_port, cannot_open
from rigstream_services.runtime.settings import BadSetting, Settings, split_options

log = logging.getLogger(__name__)

READ_SECONDS = 0.08
SEARCH_EVENT = "bpod_search"


class BpodOptions(Settings):
    softcode_222: bool = False  # the task sends this code, so it is no sign of a search


def open_bpod(text: str, settings: AcquireSettings) -> list[MarkSource]:
    """Open a Bpod's app port, and refuse its main port."""
    name, options = split_options(text, BpodOptions, "bpod")
    if not name.strip():
        raise BadSetting("name the state machine's app port, as in bpod:COM5")
    try:
        port = _opened(name, bpod.BEACON_SECONDS)
        if bpod.is_beacon(port.read(64)):
            port.close()
            raise bpod_main_port(name)
        port.timeout = READ_SECONDS
    except (OSError, ValueError) as error:
        raise cannot_open(name, error) from error
    return [MarkSource("bpod", _codes(name, port, options))]


def _opened(name: str, timeout: float = READ_SECONDS) -> serial.Serial:
    """Open the port for reading only, since a written byte would be a soft code for the task."""
    return serial.Serial(name, 115200, timeout=timeout, exclusive=True)


def _codes(
    name: str, port: serial.Serial, options: BpodOptions
) -> Generator[Mark | bool | None, None, None]:
    has_warned = False
    try:
        port.reset_input_buffer()  # what came while the daemon waited has no known time
        while True:
            try:
                if not port.is_open:
                    port = _opened(name)
                    yield True
                code = port.read(1)
            except OSError:
                port.close()
                time.sleep(0.2)
                yield False
                continue
            if not code:
                yield None
            elif code[0] != bpod.BEACON or options.softcode_222:
                yield Mark(f"softcode_{code[0]}", None, now_ns())
            else:
                yield Mark(SEARCH_EVENT, code[0], now_ns())
                if not has_warned:
                    has_warned = True
                    log.warning(
                        "%s sent the byte 222, which is recorded as %s: Bpod's software is "
                        "looking for this port, and cannot start while rigstream has it, so start "
                        "Bpod first. If your task sends soft code 222, add :softcode_222=true",
                        name,
                        SEARCH_EVENT,
                    )
    finally:
        port.close()
