"""A site's flat, saturated and non-finite stretches, which are left out of its analysis."""

import numpy as np

from rigstream_protocols.names import counted
from rigstream_protocols.wire.limits import MIB
from rigstream_services.analysis.channels import StreamChannel
from rigstream_services.analysis.results import BadStretch, RecordedSite
from rigstream_services.analysis.settings import Pair
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.quality.quality_log import (
    KINDS,
    NOT_FINITE,
    SATURATED,
    wording_of,
)

CLIPPING_BIAS = "If it is the largest responses that clip, what remains is too small"
DARK_SHARE, DARK_SECONDS = 0.5, 0.5


def bad_stretches(source: StreamChannel) -> list[BadStretch]:
    """Find a channel's bad stretches, in seconds on the recording's clock."""
    stream, info = source.stream, source.stream.info
    monitor = QualityMonitor(info, [source.column])
    for block in stream.blocks(info.start, stream.stop, max(MIB // info.row_bytes, 1)):
        monitor.take(block.start, block.data)
    found = monitor.log.stretches()
    edges = np.array([(s.start, s.stop, s.stop + monitor.recovery) for s in found], np.int64)
    times = stream.timeline.seconds(edges.reshape(-1)).reshape(-1, 3).tolist()
    return [
        BadStretch(source.name, each.kind, *own) for each, own in zip(found, times, strict=True)
    ]


def relevant_stretches(site: RecordedSite, artifacts: list[Pair]) -> list[BadStretch]:
    """Keep the bad stretches that lie in what is analysed."""
    return [each for each in site.bad_signal if _matters(site, each, artifacts)]


def bad_rows(site: RecordedSite) -> list[slice]:
    """Find the rows of each bad stretch, up to its recovery."""
    # A control's samples may lie between the signal's.
    before, after = 0.99 / site.rate, 0.01 / site.rate
    return [site.rows(each.start - before, each.recovered - after) for each in site.bad_signal]


def warnings_about(site: RecordedSite, is_left_out: bool) -> list[str]:
    """Describe a site's bad stretches, and any in which its light seems to be off."""
    warnings = []
    for channel, kind in dict.fromkeys(each[:2] for each in site.bad_signal):
        own = [each for each in site.bad_signal if each[:2] == (channel, kind)]
        seconds = sum(min(e.end, site.times[-1]) - max(e.start, site.times[0]) for e in own)
        text = f"'{channel}' is {wording_of(kind)} for {max(seconds, 1 / site.rate):.4g} s"
        text += f", at {counted(len(own), 'place')} from {max(own[0].start, site.times[0]):.6g} s"
        if is_left_out:
            text += "; that is left out, with the trials that touch it"
            warnings.append(text + f". {CLIPPING_BIAS}" * (kind == KINDS[SATURATED]))
        else:
            warnings.append(f"{text}; with --no-quality-check the results may be wrong")
    return warnings + _darkness(site)


def _darkness(site: RecordedSite) -> list[str]:
    # A dark fibre still has its detector's noise, so it is not flat. Only its user can be sure.
    step = max(round(site.rate * DARK_SECONDS / 4), 1)
    light, times = site.signal[::step], site.times[::step]
    if not len(known := light[~np.isnan(light)]):
        return []
    usual, high = np.percentile(known, [50, 90])
    dark = light < DARK_SHARE * usual
    # A signal that is dF/F already, or bleaches to half, varies as much at other times.
    if usual <= 0 or high > 1.5 * usual or dark.sum() * step < DARK_SECONDS * site.rate:
        return []
    seconds = dark.sum() * step / site.rate
    return [
        f"'{site.signal_name}' is under half its usual level for {seconds:.3g} s, from "
        f"{times[dark][0]:.6g} s. If the light was off, mark that as an artifact"
    ]


def _matters(site: RecordedSite, stretch: BadStretch, artifacts: list[Pair]) -> bool:
    rows = site.rows(stretch.start - 0.5 / site.rate, stretch.end - 0.5 / site.rate)
    if rows.stop <= rows.start:
        return False
    first, last = site.times[[rows.start, rows.stop - 1]]
    if any(start <= first and last <= end for start, end in artifacts):
        return False
    if stretch.kind != KINDS[NOT_FINITE] or stretch.channel == site.signal_name:
        return True
    return site.control is not None and bool(np.isnan(site.control[rows]).any())  # or bridged
