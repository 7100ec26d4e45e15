"""Counted spikes as parts of results: each group's plot and raster, and the batches of spikes."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.results import HistogramPlot, Raster, SpikeBatch
from rigstream_protocols.wire.spikes import SPIKES_RESULT
from rigstream_protocols.wire.values import Result
from rigstream_services.peth.conditions import LabelCounts
from rigstream_services.peth.spike_record import SpikeView
from rigstream_services.processing.optotagging.verdict import Judgement
from rigstream_services.processing.spans import Spans, around
from rigstream_services.processing.spikes.detections import waveform_reach
from rigstream_services.processing.spikes.histogram import Bins
from rigstream_services.processing.spikes.step import ThresholdSpikes

RASTER_SECONDS = 120.0  # of windows, which bounds the work for each result


def rasters(
    view: SpikeView, bins: Bins, newest_first: list[int], most_spikes: int, since: int
) -> tuple[NDArray[np.float64], list[Raster]]:
    """Return the times of as many of these trials as fit, and each group's spikes in them."""
    most_trials = max(1, int(RASTER_SECONDS * view.rate / (bins.last - bins.first)))
    events = np.array(newest_first[:most_trials], np.int64)
    events = events[~view.record.store.forgotten.touches(events + bins.first, events + bins.last)]
    spikes = view.counted(Spans.around(events, bins.first, bins.last))
    trials, which = around(spikes.samples, events, bins.first, bins.last)
    if (reasons := view.left_out(events + bins.first, events + bins.last, since)) is not None:
        kept = reasons[trials, view.group_of_row[spikes.rows[which]]] == ""
        trials, which = trials[kept], which[kept]
    if len(trials) > most_spikes:
        events = events[: trials[most_spikes]]
        trials, which = trials[trials < len(events)], which[trials < len(events)]
    lags = ((spikes.samples[which] - events[trials]) / view.rate).astype(np.float32)
    numbers, groups = (len(events) - 1 - trials), view.group_of_row[spikes.rows[which]]
    order = np.lexsort((lags, numbers, groups))
    parts = np.split(order, np.searchsorted(groups[order], np.arange(1, len(view.groups))))
    each = [Raster(trials=numbers[part].astype(np.int32), lags=lags[part]) for part in parts]
    return events[::-1] / view.rate, each[: len(view.groups)]


def histogram_plots(
    view: SpikeView,
    name: str,
    counted: LabelCounts,
    verdicts: list[Judgement],
    raster: list[Raster],
) -> list[HistogramPlot]:
    """Return each group's plot for the condition `name`."""
    source = view.record.source
    counts = counted.histogram.counts(source.rows)
    thresholds, by_wire = source.thresholds, isinstance(source, ThresholdSpikes)
    plots = []
    for number, (group, (verdict, evidence), spikes) in enumerate(
        zip(view.groups, verdicts, raster, strict=True)
    ):
        if not by_wire:  # a unit's row is no channel
            for response in filter(None, (evidence, evidence["artifact"])):
                response["channel"] = None
        own = counts[group.rows]
        seconds, left_out = counted.histogram.seconds(group.rows[0]), counted.left_out[number]
        plot: HistogramPlot = {
            "name": group.name,
            "channels": group.channels,
            "unit": "spikes/s",
            "event": name,
            "trials": counted.used - left_out.total(),
            "rejected": dict(counted.rejected + left_out),
            "mean": own.sum(axis=0) / seconds,
            "counts": own.sum(axis=0),
            "verdict": verdict,
            "evidence": evidence.copy(),
            "raster": spikes,
        }
        if by_wire:
            plot["channel_counts"] = own.astype(np.int32)
            plot["channel_means"] = (own / seconds).astype(np.float32)
            plot["thresholds"] = thresholds[group.rows]
        plots.append(plot)
    return plots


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
