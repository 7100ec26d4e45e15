"""Open Ephys's bytes, and what becomes of them when some are lost or the GUI changes."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gui import Plugin
from rigstream import Block, Event, Gap, Malformed, StreamInfo
from rigstream_protocols.devices import event_broadcaster, network_events, zmq_interface
from rigstream_protocols.devices.event_broadcaster import Broadcast
from rigstream_protocols.devices.open_ephys import Spike, Ttl, line_numbers
from rigstream_protocols.devices.open_ephys_runs import BlockAssembler, BroadcastRuns, StreamHints
from rigstream_protocols.wire.continuity import lost_events


def check_content(content, expected):
    if isinstance(content, Ttl):
        assert content[:3] == (expected["sample"], expected["line0"] + 1, expected["state"])
    elif isinstance(content, Spike):
        assert content.sample == expected["sample"]
        assert content.value.waveform == expected.get("waveform", [[]])[0]
        assert list(content.value.amplitudes) == ([] if "note" in expected else [-80.5, -40])
    else:
        rows = expected.get("channels_by_samples") or [expected["samples"]]
        assert np.frombuffer(content.content, "<f4").reshape(len(rows), -1).tolist() == rows
        assert (content.start, content.rate) == (expected["first_sample"], expected["rate"])
        assert content.channel == expected.get("channel0", 0)


def test_every_wire_example_decodes(reference):
    examples = json.loads((reference / "ephys/data/wire_examples.json").read_text())["examples"]
    assert len(examples) == 32
    for example in examples:
        name, expected = example["name"], example["decodes_to"]
        frames = [bytes.fromhex(frame) for frame in example["frames_hex"]]
        if name == "A/data_empty":
            assert zmq_interface.decode(*frames[1:]) == (3, True, None)
        elif name[:2] in ("A/", "B/"):
            message = zmq_interface.decode(*frames[1:])
            assert message.old == (name[0] == "A")
            check_content(message.content, expected)
        elif name.startswith("broadcaster"):
            broadcast = event_broadcaster.decode(frames)
            assert broadcast.rate == (None if name.startswith("broadcaster/raw") else 30_000)
            check_content(broadcast.content, expected)
        elif name == "heartbeat/request":
            assert zmq_interface.answer(frames[0]).decode() == expected["reply"]
        elif name == "heartbeat/reply":
            assert zmq_interface.answer(zmq_interface.heartbeat("id")) == frames[0]
        elif name.endswith("ttl_request"):
            command, keys = network_events.parse_request(frames[0].decode())
            line, high, reply = network_events.requested_line(keys)
            assert (command, line, high) == ("ttl", 3, True)
            assert reply == frames[0].decode().replace("TTL", "TTLHandled:")
        else:
            assert network_events.confirms(frames[0].decode(), 3, True)


def signal(start, count, channels, run=0):
    """Each value says where it belongs."""
    return np.add.outer(np.arange(start, start + count), 1000 * np.array(channels)) + 10_000 * run


def assembled(messages, hints=None):
    assembler, decoder, readings = (
        BlockAssembler(hints or StreamHints()),
        zmq_interface.Decoder(),
        [],
    )
    for _, header, payload in messages:
        message = decoder.decode(header, payload)
        assert message == zmq_interface.decode(header, payload)
        readings += assembler.feed(message, 0)
    return readings + assembler.idle()


def of(kind, readings):
    return [each for each in readings if isinstance(each, kind)]


@pytest.mark.parametrize("old", [True, False])
def test_a_block_leaves_with_its_last_channel_and_after_its_ttls(old):
    plugin, assembler = Plugin(old), BlockAssembler(StreamHints())
    plugin.number = 2**31 - 9  # the counter wraps on the way
    for start in range(0, 50, 10):
        messages = plugin.block(start, signal(start, 10, [0, 1, 2]), [(start + 3, 2, True)])
        readings = [assembler.feed(zmq_interface.decode(*each[1:]), 0) for each in messages]
        if start >= 30:
            *earlier, (event, block) = readings
            assert not any(earlier) and (event.name, event.sample) == ("ttl_2", start + 3)
            assert_array_equal(block.data, signal(start, 10, [0, 1, 2]))


STEP = st.tuples(
    st.sampled_from(["block"] * 8 + ["restart", "rewind", "select", "skip"]),
    st.integers(1, 9),
    st.sets(st.integers(0, 3), min_size=1),
)


@settings(max_examples=200)
@given(st.booleans(), st.lists(STEP, max_size=25), st.sets(st.integers(0, 90), max_size=12))
def test_whatever_happens_nothing_is_wrong_and_no_ttl_goes_missing_in_silence(old, steps, lost):
    plugin, messages, ttls = Plugin(old), [], set()
    run, start, channels = 0, 100, [0, 1, 2]
    for what, count, selection in [("block", 5, ())] * 2 + steps:
        if what in ("restart", "rewind") and start > 100 - 10 * run:
            run += 1
            start = max(100 - 10 * run, 0)
            plugin.restart() if what == "restart" else None
        elif what == "select":
            channels = list(range(len(selection))) if old else sorted(selection)
        start += 7 * (what == "skip")
        data = signal(start, count, channels, run)
        messages += plugin.block(start, data, [(start, run + 1, True)], channels)
        ttls.add((run, start))
        start += count
    readings = assembled(m for n, m in enumerate(messages) if n not in lost)
    runs = {}
    for block in of(Block, readings):
        own = [int(name[2:]) - 1 for name in block.info.channel_names]
        run = int(block.data[0, 0] // 10_000)
        assert_array_equal(block.data, signal(block.start, len(block.data), own, run))
        runs.setdefault(id(block.info), []).append((run, block))
    for blocks in runs.values():
        events = [e for e in of(Event, readings) if e.info is blocks[0][1].info]
        gaps = [gap for gap in map(lost_events, events) if gap]
        position = blocks[0][1].info.start
        for run, block in blocks:
            assert block.start >= position and (run == blocks[0][0] or lost)
            position = block.stop
            found = [e for e in events if (e.name, e.sample) == (f"ttl_{run + 1}", block.start)]
            assert len(found) == 1 or any(g.start <= block.start < g.stop for g in gaps)
    if not lost:
        assert len(of(Block, readings)) >= len(ttls) - 1 - sum(s[0] == "select" for s in steps)
        assert not any(map(lost_events, of(Event, readings)))


def test_loss_is_a_gap_and_a_restart_or_another_selection_a_new_run():
    plugin = Plugin()

    def block(start, channels=(0, 5)):
        return plugin.block(start, signal(start, 10, channels), channels=channels)

    messages = [*block(0), *block(10), *block(20)[:1], *block(30), *block(40, [5])]
    messages += [*block(50, [5]), *block(60, [5, 6]), *block(70, [5, 6]), *block(80, [5, 6])]
    plugin.restart()
    readings = assembled([*messages, *block(0), *block(10)])
    runs = [(each.start, each.channel_names) for each in of(StreamInfo, readings)]
    assert runs == [(0, ["CH1", "CH6"]), (40, ["CH6"]), (70, ["CH6", "CH7"]), (0, ["CH1", "CH6"])]
    assert [each.start for each in of(Block, readings)] == [0, 10, 30, 40, 50, 60, 70, 80, 0, 10]
    assert [(each.start, each.stop) for each in of(Gap, readings)] == [(20, 30)]


def test_a_gui_that_was_restarted_during_a_long_cut_is_not_taken_for_a_gap():
    plugin, assembler, readings = Plugin(old=True), BlockAssembler(StreamHints()), []
    for seconds, start in ((0, 0), (100, 30_000), (100, 30_010)):
        plugin.number += 50 * (start == 30_000)
        (message,) = plugin.block(start, signal(start, 10, [0]))
        readings += assembler.feed(zmq_interface.decode(*message[1:]), seconds)
    assert [each.start for each in of(StreamInfo, readings)] == [0, 30_010]


def test_what_the_plugin_does_not_say_can_be_stated():
    messages = Plugin(old=True, rate=30_000.5).block(0, np.zeros((4, 3)))
    (info,) = of(StreamInfo, assembled(messages, StreamHints(30_000.5, None, {1: 1, 2: 2})))
    assert [(c.unit, c.auxiliary) for c in info.channels] == [("uV", 0), ("uV", 1), ("V", 1)]
    assert (info.rate, info.kind) == (30_000.5, "extracellular")


def test_a_header_that_an_accent_has_cut_short_is_read():
    _, header, payload = Plugin(stream="Sonde à").block(0, np.zeros((4, 1)))[0]
    assert zmq_interface.decode(header[:-1], payload).content.stream == "Sonde à"


@given(st.booleans(), st.data())
def test_a_damaged_message_is_refused_or_read_but_breaks_nothing(old, data):
    _, header, payload = data.draw(st.sampled_from(Plugin(old).block(0, [[1]], [(0, 1, True)])))
    fields = json.loads(header)
    odd = st.sampled_from([None, -1, 0, 2**70, 1.5, "x", [], {}, True])
    fields["content"][data.draw(st.sampled_from(sorted(fields["content"])))] = data.draw(odd)
    try:
        readings = assembled([[b"", json.dumps(fields).encode(), payload]] * 2)
    except Malformed:
        return
    assert all(block.data.tolist() == [[1]] for block in of(Block, readings))


def test_a_broadcaster_s_stream_advances_with_its_events_and_keeps_sources_apart():
    runs = BroadcastRuns(StreamHints(), None)
    sent = [("a", 100, 1), ("b", 7, 1), ("a", 60_000, 2), ("a", 59_000, 1), ("a", 5, 1)]
    readings = [
        reading
        for stream, sample, node in sent
        for reading in runs.feed(Broadcast(stream, 30_000.0, Ttl(sample, 1, True, node)), 0)
    ]
    assert [(e.name, e.sample) for e in of(Event, readings)] == [
        ("ttl_1", 100),
        ("node2_ttl_1", 60_000),
        ("ttl_1", 59_000),
        ("ttl_1", 5),
    ]
    assert [each.start for each in of(StreamInfo, readings)] == [100, 5]
    assert [each.stop for each in of(Block, readings)] == [101, 60_001, 6] and runs.others == {"b"}


def test_lines_keep_their_numbers_where_they_can():
    names = ["lick", "digital_1", "digital_3", "ttl_1"]
    assert line_numbers(names, {"cue": 2}) == {
        "cue": 2,
        "ttl_1": 1,
        "digital_3": 3,
        "lick": 4,
        "digital_1": 5,
    }


@pytest.mark.parametrize("text", ["StopRecord", " stopacquisition now", "ttl_1", "TTL Line=1"])
def test_a_message_is_never_a_command(text):
    assert network_events.parse_request(network_events.as_message(text))[0] == "rigstream:"


def test_any_number_of_other_lines_take_the_free_numbers_in_order():
    others = [f"mark{number}" for number in range(50_000)]
    numbers = line_numbers([*others, "ttl_2", "mark0", "digital_2", "ttl_0"], {"cue": 4})
    assert [numbers[name] for name in ("ttl_2", "cue", *others[:3])] == [2, 4, 1, 3, 5]
    assert sorted(numbers.values()) == list(range(1, 50_005))
