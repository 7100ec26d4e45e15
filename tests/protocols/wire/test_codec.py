import json
import re

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigstream import Block, Channel, Event, Malformed, Result, StreamInfo
from rigstream_protocols.wire import codec, limits, topics
from rigstream_protocols.wire.continuity import Continuity
from rigstream_protocols.wire.fields import label, plain_value
from rigstream_protocols.wire.heartbeat import Heartbeat
from support.rig import PROJECT

INFO = StreamInfo("fiber", 130.0, (Channel("a", "V", 0.5), Channel("b", "V", 2.0)), run="r1")
RUNS = {"r1": INFO}
GOLDEN = json.loads((PROJECT / "docs/golden_frames.json").read_text())
SAMPLES = np.array([[1, -2], [300, 4], [-32768, 32767]], "<i2")
STATUS = {
    "daemon": "d1",
    "clock": 5_000_000_000,
    "uptime": 2.5,
    "finished": 0,
    "topics": {"samples/fiber/r1/": [7, 263]},
    "streams": [{"name": "fiber", "run": "r1", "state": "live"}],
}


def golden(name):
    frames = GOLDEN[name]
    return frames["topic"], bytes.fromhex(frames["header"]), bytes.fromhex(frames["payload"])


def test_messages_are_encoded_as_the_golden_frames():
    edge = Event(INFO, "digital_1", 261, "rising", seq=3, clock=5_000_000_000)
    mark = Event(INFO, "reward", 262, None, 2.5, "task", seq=4, clock=5_000_000_000)
    made = {
        "samples": (
            topics.samples(INFO),
            codec.SamplesHeader("d1", "r1").pack(7, 5_000_000_000, 260, 3),
            SAMPLES.tobytes(),
        ),
        "edge": (topics.events(INFO), codec.event_header("d1", edge), b""),
        "mark": (topics.events(INFO), codec.event_header("d1", mark), b""),
        "result": (
            topics.results("peth"),
            codec.result_header("d1", 1, 5_000_000_000, "peth", "peth", True),
            codec.pack({"trials": 2, "mean": np.array([0.5, -1.0])}),
        ),
        "heartbeat": (topics.STATUS, codec.heartbeat_header(STATUS), b""),
    }
    assert made == {name: golden(name) for name in GOLDEN}


@pytest.mark.parametrize("name", GOLDEN)
def test_golden_headers_mean_what_they_say_to_plain_msgpack(name):
    assert msgpack.unpackb(golden(name)[1]) == GOLDEN[name]["header_means"]


def test_golden_frames_are_decoded():
    decoded = {name: codec.decode(*golden(name)[1:], RUNS) for name in GOLDEN}
    daemon, seq, block = decoded["samples"]
    assert (daemon, seq, block.start, block.stop) == ("d1", 7, 260, 263)
    assert block.values().tolist() == [[0.5, -4.0], [150.0, 8.0], [-16384.0, 65534.0]]
    assert block.times()[0] == 2.0
    assert (decoded["edge"][2].edge, decoded["edge"][2].sample) == ("rising", 261)
    assert (decoded["mark"][2].value, decoded["mark"][2].origin) == (2.5, "task")
    assert decoded["result"][2].data["mean"].tolist() == [0.5, -1.0]
    assert decoded["heartbeat"][2].topics["samples/fiber/r1/"].sample == 263


def test_unknown_fields_and_kinds_are_tolerated():
    _, header, payload = golden("samples")
    fields = msgpack.unpackb(header)
    assert codec.decode(msgpack.packb(fields | {"new": [1]}), payload, RUNS)[2].start == 260
    assert codec.decode(msgpack.packb(fields | {"kind": "video"}), b"?", RUNS) == ("d1", 7, None)


@pytest.mark.parametrize(
    "change",
    [
        {"v": 2},
        {"v": True},
        {"count": 4},
        {"count": -3},
        {"start": 1.5},
        {"start": 2**63},
        {"seq": 0},
        {"run": 1},
    ],
)
def test_a_block_that_contradicts_itself_is_refused(change):
    _, header, payload = golden("samples")
    with pytest.raises(Malformed):
        codec.decode(msgpack.packb(msgpack.unpackb(header) | change), payload, RUNS)


def test_an_oversized_message_is_refused():
    with pytest.raises(Malformed, match="over the limit"):
        codec.unpack(msgpack.packb({"a": bytes(limits.MESSAGE_BYTES)}))


def survives(header, payload):
    try:
        message = codec.decode(header, payload, RUNS)[2]
    except (Malformed, codec.UnknownRun):
        return
    assert isinstance(message, Block | Event | Result | Heartbeat | None)


anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3)
    ),
    max_leaves=6,
)


@settings(max_examples=500)
@given(st.binary(max_size=80), st.binary(max_size=30))
def test_arbitrary_bytes_are_refused_or_decoded(header, payload):
    survives(header, payload)


@settings(max_examples=500)
@given(st.sampled_from(sorted(GOLDEN)), st.data())
def test_any_value_in_any_field_is_refused_or_decoded(name, data):
    _, header, payload = golden(name)
    fields = msgpack.unpackb(header)
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(anything)
    survives(msgpack.packb(fields), payload)


@given(anything)
def test_any_array_extension_is_refused_or_decoded(inner):
    for content in (
        inner,
        ["float64", inner, bytes(8)],
        [inner, [1], bytes(8)],
        ["int8", [1], inner],
    ):
        survives(
            golden("result")[1], msgpack.packb({"a": msgpack.ExtType(1, msgpack.packb(content))})
        )


@pytest.mark.parametrize("name", GOLDEN)
def test_every_flipped_bit_and_every_prefix_is_refused_or_decoded(name):
    _, *frames = golden(name)
    for which, frame in enumerate(frames):
        damaged = [frame[:size] for size in range(len(frame))]
        damaged += [
            frame[:at] + bytes([frame[at] ^ 1 << bit]) + frame[at + 1 :]
            for at in range(len(frame))
            for bit in range(8)
        ]
        for each in damaged:
            survives(*((each, frames[1]) if which == 0 else (frames[0], each)))


def test_the_shortcut_for_blocks_accepts_nothing_that_the_decoder_would_read_otherwise():
    topic, header, payload = golden("samples")
    accepted = 0
    for at in range(-1, len(header)):
        for bit in range(8 if at >= 0 else 1):
            changed = (
                header
                if at < 0
                else header[:at] + bytes([header[at] ^ 1 << bit]) + header[at + 1 :]
            )
            continuity = Continuity("d1", ("samples/",), True, {topic: (5, 259)})
            continuity.learn([INFO], Heartbeat.from_fields(STATUS))
            continuity.live(topic, 6, Block(INFO, 259, SAMPLES[:1]))
            if block := continuity.next_block(topic.encode(), changed, payload):
                daemon, seq, slow = codec.decode(changed, payload, RUNS)
                assert (daemon, seq, slow.start, slow.clock) == ("d1", 7, block.start, block.clock)
                assert np.array_equal(slow.data, block.data)
                accepted += 1
    assert accepted >= 1


def test_a_description_survives_the_wire():
    assert StreamInfo.from_fields(codec.unpack(codec.pack(INFO.to_fields()))) == INFO


def test_values_become_what_a_recording_will_give_back():
    assert plain_value({"a": (np.float32(1.5), np.arange(2)), 1: "é"}) == {
        "a": [1.5, [0, 1]],
        "1": "é",
    }


@pytest.mark.parametrize("value", [float("nan"), b"bytes", "x" * 5000, 2**64, object(), "\udc80"])
def test_values_that_could_not_be_stored_are_refused(value):
    with pytest.raises(Malformed):
        plain_value(value)


@pytest.mark.parametrize("name", ["", " ", "a\nb", "x" * 101, 5])
def test_unusable_names_are_refused(name):
    with pytest.raises(Malformed):
        label(name, "a name")


def test_one_stream_is_not_a_prefix_of_another():
    other = StreamInfo("fiber2", 1.0, INFO.channels, run="r2")
    wanted = topics.prefixes(topics.KINDS, ["fiber"])
    assert topics.samples(INFO).startswith(wanted)
    assert not topics.samples(other).startswith(wanted)
    assert max(*wanted, topics.STATUS) == topics.STATUS


def test_the_documented_limits_are_the_real_ones():
    text = (PROJECT / "docs/protocol.md").read_text("utf-8")
    documented = dict(re.findall(r"^\| `([A-Z_]+)` \| ([0-9,.]+)", text, re.MULTILINE))
    actual = {
        name: value for name, value in vars(limits).items() if name.isupper() and "IB" not in name
    }
    assert {name: float(value.replace(",", "")) for name, value in documented.items()} == actual
