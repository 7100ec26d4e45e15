"""Comparing a recording with what its simulated source really produced."""

import numpy as np

import rigstream
from rigstream_protocols.formats.native.verify import verify


def edges(records):
    return [(event.name, event.sample, event.edge) for event in records if event.edge]


def assert_stored_samples_are_true(stream, source):
    truth = rigstream.simulator(source)
    for block in stream.blocks(stream.info.start, stream.stop, 30_000):
        assert block.data.tobytes() == truth.samples(block.start, block.stop).tobytes()


def assert_is_whole(recording, source, stop=None, name=None):
    """Byte for byte from sample 0, with every edge once, no gap and sound checksums."""
    stream = recording.streams[name or next(iter(recording.streams))]
    assert recording.gaps == []
    assert recording.warnings == []
    assert stream.info.start == 0
    assert len(stream) == stop if stop else len(stream) > 0
    assert_stored_samples_are_true(stream, source)
    assert edges(stream.records) == edges(rigstream.simulator(source).events(0, stream.stop))
    assert np.array_equal(stream.times(-1), [(stream.stop - 1) / stream.rate])
    assert verify(recording).damage == []


def stream_files(recording):
    """The bytes of everything that two recorders must agree on."""
    paths = [*recording.path.glob("streams/*/*"), *recording.path.glob("results/*")]
    return {path.relative_to(recording.path): path.read_bytes() for path in paths}
