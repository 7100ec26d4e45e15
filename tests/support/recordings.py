"""All that a user can get from a recording, as plain values that can be compared."""


def _of_events(events):
    keys = ("onsets", "offsets", "samples", "values")
    return {name: {key: getattr(each, key) for key in keys} for name, each in events.items()}


def _of_spikes(spikes):
    keys = ("times", "samples", "channels", "amplitudes", "units", "peak", "spans")
    return {key: getattr(spikes, key) for key in keys} | {"waveforms": spikes.waveforms()}


def everything_in(recording):
    streams = {
        name: {
            "info": stream.info.to_fields(),
            "values": stream.values(),
            "times": stream.times(),
            "events": _of_events(stream.events),
            "spikes": {key: _of_spikes(each) for key, each in stream.spikes.items()},
            "bad_signal": [tuple(each) for each in stream.bad_signal],
        }
        for name, stream in recording.streams.items()
    }
    return {
        "format": recording.format,
        "streams": streams,
        "events": _of_events(recording.events),
        "gaps": [str(gap) for gap in recording.gaps],
        "results": [(each.service, each.name, each.seq, each.data) for each in recording.results],
        "metadata": recording.metadata,
        "warnings": recording.warnings,
    }
