"""A site's flat, saturated and non-finite stretches, which are left out of its analysis."""

import numpy as np

from rigstream_protocols.names import counted
from rigstream_protocols.wire.limits import MIB
from rigstream_services.analysis.channels import StreamChannel
from rigstream_services.analysis.results import BadStretch, Site
from rigstream_services.analysis.settings import Method
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.quality.quality_log import KINDS, NOT_FINITE, SATURATED, said

CLIPPING_BIAS = "If it is the largest responses that clip, what remains is too small"
DARK_SHARE, DARK_SECONDS = 0.5, 0.5


def bad_stretches(source: StreamChannel) -> list[BadStretch]:
    """In seconds on the recording's clock, each with the time that it takes to recover."""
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


def leave_out_bad_signal(site: Site, method: Method) -> list[str]:
    """Blank the site's bad stretches, keep those that lie in what is analysed, and warn of them."""
    site.bad_signal = [each for each in site.bad_signal if _matters(site, each)]
    warnings = []
    for channel, kind in dict.fromkeys(each[:2] for each in site.bad_signal):
        own = [each for each in site.bad_signal if each[:2] == (channel, kind)]
        seconds = sum(min(e.end, site.times[-1]) - max(e.start, site.times[0]) for e in own)
        text = f"'{channel}' is {said(kind)} for {max(seconds, 1 / site.rate):.4g} s"
        text += f", at {counted(len(own), 'place')} from {max(own[0].start, site.times[0]):.6g} s"
        if method.quality_check:
            text += "; that is left out, with the trials that touch it"
            warnings.append(text + f". {CLIPPING_BIAS}" * (kind == KINDS[SATURATED]))
        else:
            warnings.append(f"{text}; with --no-quality-check the results may be wrong")
    if method.quality_check:
        for each in site.bad_signal:
            # A control's samples may lie between the signal's.
            rows = site.rows(each.start - 0.99 / site.rate, each.recovered - 0.01 / site.rate)
            for values in (site.signal, site.control):
                if values is not None:
                    values[rows] = np.nan
    return warnings + _darkness(site)


def _darkness(site: Site) -> list[str]:
    """A dark fibre still has its detector's noise, so it is not flat. Only its user can be sure."""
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


def _matters(site: Site, stretch: BadStretch) -> bool:
    rows = site.rows(stretch.start - 0.5 / site.rate, stretch.end - 0.5 / site.rate)
    if rows.stop <= rows.start:
        return False
    first, last = site.times[[rows.start, rows.stop - 1]]
    if any(start <= first and last <= end for start, end in site.artifacts):
        return False
    if stretch.kind != KINDS[NOT_FINITE] or stretch.channel == site.signal_name:
        return True
    return site.control is not None and bool(np.isnan(site.control[rows]).any())  # or bridged
