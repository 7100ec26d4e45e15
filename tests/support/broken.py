"""Noise, with flat, railed and non-finite stretches spliced into it."""

import numpy as np
from hypothesis import strategies as st

from rigstream import Channel, StreamInfo

FAULTS = ("zeros", "held", "top", "bottom", "nan", "inf", "-inf")


def stream_of(channels, rate, dtype="float32", kind="other", scale=0.195, unit="uV", **more):
    names = tuple(Channel(f"CH{n + 1}", unit, scale) for n in range(channels))
    return StreamInfo("signal", float(rate), names, dtype, kind, **more)


def probe(channels, dtype="int16", **more):
    return stream_of(channels, 30_000, dtype, "extracellular", **more)


def noise(info, seconds, seed=0, level=0.0, sd=50.0, offsets=0.0):
    random = np.random.default_rng(seed)
    shape = round(seconds * info.rate), len(info.channels)
    values = (
        level + random.uniform(-offsets, offsets, shape[1]) + sd * random.standard_normal(shape)
    )
    return (np.rint(values) if info.dtype == "int16" else values).astype(info.dtype)


def splice(data, start, stop, fault, columns=slice(None)):
    """An integer cannot be NaN, so it is railed instead. A float's rails are not known."""
    values = {"zeros": 0, "held": data[max(start - 1, 0), columns], "top": 32767, "bottom": -32768}
    if fault not in values and data.dtype.kind != "f":
        fault = "top"
    data[start:stop, columns] = values[fault] if fault in values else float(fault)


def splices(first, last, shortest, longest, channels):
    """Lists of (start, length, fault, columns). They may touch or overlap."""
    columns = st.just([*range(channels)]) | st.lists(
        st.integers(0, channels - 1), min_size=1, unique=True
    )
    one = st.tuples(
        st.just(0) | st.integers(first, last),
        st.integers(shortest, longest),
        st.sampled_from(FAULTS),
        columns,
    )
    return st.lists(one, min_size=1, max_size=4)


def spliced(data, faults):
    """In order, and each after the one before on its channel, so that none is cut short."""
    data, free, done = data.copy(), np.zeros(data.shape[1], int), []
    for start, length, fault, columns in sorted(faults):
        start = max(start, free[columns].max())
        if start + length <= len(data):
            splice(data, start, start + length, fault, columns)
            # Until a channel has shown noise, one constant after another is a clean step.
            free[columns] = start + length + 60 * (start == 0)
            done.append((start, start + length, columns))
    return data, done
