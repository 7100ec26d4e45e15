"""Reading one service's file of results, which happens only when they are asked for."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rigstream_protocols.formats.native import records
from rigstream_protocols.wire.fields import Fields

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredResults:
    service: str
    path: Path
    written: int  # records; 0 until the recording is closed
    warnings: list[str]  # the recording's

    def __iter__(self) -> Iterator[Fields]:
        good = damaged = 0
        for record, _ in records.frames(self.path):
            if record is None:
                damaged += 1
            else:
                good += 1
                yield record
        warning = f"{self.path} is damaged or cut off, so some results of {self.service} are lost"
        if (damaged or good < self.written) and warning not in self.warnings:
            self.warnings.append(warning)
            log.warning("%s", warning)  # whoever shows the list has done so already
