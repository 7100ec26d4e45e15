"""Reading a service's file of results, and the spikes among them."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.formats.model.spikes import Spikes
from rigstream_protocols.formats.model.timeline import Timeline
from rigstream_protocols.formats.native import records
from rigstream_protocols.formats.native.schema import ResultRecord
from rigstream_protocols.wire.results import SpikeBatch
from rigstream_protocols.wire.spikes import SPIKES_RESULT
from rigstream_protocols.wire.values import Event

log = logging.getLogger(__name__)


class StoredResults:
    """One service's results, as far as its file reached when the recording was opened."""

    def __init__(self, service: str, path: Path, written: int, warnings: list[str]) -> None:
        """Expect `written` records if closed, and add damage to the recording's `warnings`."""
        self.service, self.path, self.written, self.warnings = service, path, written, warnings
        self._size = records.size_of(path)

    def __iter__(self) -> Iterator[ResultRecord]:
        good = damaged = 0
        for record, _ in records.frames(self.path, self._size):
            if record is None:
                damaged += 1
            else:
                good += 1
                yield record
        warning = f"{self.path} is damaged or cut off, so some results of {self.service} are lost"
        if (damaged or good < self.written) and warning not in self.warnings:
            self.warnings.append(warning)
            log.warning("%s", warning)  # whoever shows the list has done so already


_ARRAYS = "spans", "samples", "channels", "amplitudes", "waveforms"


def is_spike_batch(record: ResultRecord) -> bool:
    """Say whether a result is a batch of spikes, since any program may use that name."""
    data = record.get("data", {})
    arrays = all(isinstance(data.get(key), np.ndarray) for key in _ARRAYS)
    if record.get("name") != SPIKES_RESULT or not arrays:
        return False
    spans, samples, channels, amplitudes, waveforms = (data[key] for key in _ARRAYS)
    return bool(
        isinstance(data.get("run"), str)
        and isinstance(data.get("waveform_scale"), int | float)
        and isinstance(data.get("waveform_peak"), int)
        and (spans.shape[1:], waveforms.ndim) == ((2,), 2)
        and samples.shape == channels.shape == amplitudes.shape == waveforms.shape[:1]
        and {spans.dtype.kind, samples.dtype.kind} <= {"i"}
    )


class PublishedSpikes:
    """The spikes that a service published for one run of a stream."""

    def __init__(self, results: StoredResults, run: str) -> None:
        self._results, self._run = results, run

    def load(self, timeline: Timeline) -> Spikes | None:
        spans: list[list[int]] = []
        columns: list[list[NDArray[Any]]] = []
        for batch, new in self._batches():
            columns.append(
                [batch["samples"][new], batch["channels"][new], batch["amplitudes"][new]]
            )
            peak = batch["waveform_peak"]
            for start, stop in batch["spans"].tolist():
                if spans and start <= spans[-1][1]:
                    spans[-1][1] = max(spans[-1][1], stop)
                else:
                    spans.append([start, stop])
        if not columns:
            return None
        samples, channels, amplitudes = map(np.concatenate, zip(*columns, strict=True))
        parts = samples, channels.astype(np.int64), amplitudes, np.zeros(len(samples), np.int64)
        searched = np.array(spans, np.int64).reshape(-1, 2)
        name = self._results.service
        return Spikes(name, *parts, peak, self._waveforms, searched, timeline=timeline)

    def events(self, first: float, last: float) -> list[Event]:
        return []

    def _waveforms(self) -> NDArray[np.float32]:
        scaled = [
            b["waveforms"][new] * np.float32(b["waveform_scale"]) for b, new in self._batches()
        ]
        return np.concatenate(scaled, dtype=np.float32)

    def _batches(self) -> Iterator[tuple[SpikeBatch, NDArray[np.bool_]]]:
        """Yield each batch and which of its spikes are new, since a restart repeats some."""
        done = np.iinfo(np.int64).min
        for record in self._results:
            if is_spike_batch(record) and record["data"].get("run") == self._run:
                batch = cast(SpikeBatch, record["data"])
                yield batch, batch["samples"] >= done
                done = batch["spans"].max(initial=done)
