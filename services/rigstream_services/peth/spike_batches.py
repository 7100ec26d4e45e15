"""Detected spikes as results, for recorders and anyone else. docs/protocol.md has the keys."""

from collections.abc import Iterator

import numpy as np

from rigstream_protocols.wire.results import SpikeBatch
from rigstream_protocols.wire.spikes import SPIKES_RESULT
from rigstream_protocols.wire.values import Result
from rigstream_services.peth.spike_record import SpikeView
from rigstream_services.processing.spans import Spans
from rigstream_services.processing.spikes.detections import waveform_reach

MOST_VALUES = 1_000_000


def spike_batches(view: SpikeView, start: int, stop: int) -> Iterator[Result]:
    """Give the spikes between two samples, in results that each fit in one message."""
    spans = Spans(start, stop) - view.record.unusable
    if not len(spans):
        return
    found = view.counted(spans, waveforms=True)
    if found.waveforms.size > MOST_VALUES and stop - start > 1:
        yield from spike_batches(view, start, (start + stop) // 2)
        yield from spike_batches(view, (start + stop) // 2, stop)
        return
    waveforms, searched = np.nan_to_num(found.waveforms), spans - view.blanked(spans)
    scale = max(float(np.abs(waveforms).max(initial=0)), 1.0) / 32767
    batch: SpikeBatch = {
        "stream": view.record.info.name,
        "run": view.record.info.run,
        "spans": np.column_stack([searched.starts, searched.stops]),
        "samples": found.samples,
        "channels": (found.rows + 1).astype(np.uint16),
        "amplitudes": found.amplitudes,
        "waveforms": np.rint(waveforms / scale).astype(np.int16),
        "waveform_scale": scale,
        "waveform_peak": waveform_reach(view.rate)[0],
    }
    yield Result("", SPIKES_RESULT, dict(batch))
