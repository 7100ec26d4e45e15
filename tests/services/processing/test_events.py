"""The one grammar of events, and the three ways of applying it, beside each other."""

import math

import numpy as np
import pytest

from rigstream import Channel, Event, StreamInfo
from rigstream_protocols.formats.model.events import by_name
from rigstream_protocols.formats.model.timeline import Timeline
from rigstream_services.processing.events import EventLog, EventMatcher, parse_event, select_times

INFO = StreamInfo("box", 100.0, (Channel("a", "V"),), "float32")
KNOWN = ["ttl_1", "PAB/", "lick", "CS-", "size", "a=b", "go after cue", "x falling", "message"]


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("ttl_1", ("ttl_1", "ttl_1", False, None, None)),
        ("TTL1", ("TTL1", "ttl_1", False, None, None)),
        ("ttl_1 rising", ("ttl_1 rising", "ttl_1", False, None, None)),
        ("ttl_1 Falling", ("ttl_1 Falling", "ttl_1", True, None, None)),
        ("ttl_1:offset", ("ttl_1:offset", "ttl_1", True, None, None)),
        ("box/ttl_1", ("box/ttl_1", "ttl_1", False, None, None)),
        ("PAB/=16", ("PAB/=16", "PAB/", False, "16", None)),
        ("PAB_ = 16 falling", ("PAB_ = 16 falling", "PAB/", True, "16", None)),
        ("PAB16", ("PAB16", "PAB/", False, "16", None)),
        ("off = ttl_1 falling", ("off", "ttl_1", True, None, None)),
        ("big = PAB/=16 after go", ("big", "PAB/", False, "16", "go")),
        ("lick after *", ("lick", "lick", False, None, "*")),
        ("lick after a=b", ("lick after a=b", "lick", False, None, "a=b")),
        ("reward=5", ("reward=5", "reward", False, "5", None)),
    ],
)
@pytest.mark.parametrize("is_named", [False, True])
def test_spellings(text, meant, is_named):
    assert parse_event(text, KNOWN, is_named)[:5] == meant


@pytest.mark.parametrize("name", KNOWN)
def test_a_name_that_exists_is_never_parsed(name):
    assert parse_event(name, KNOWN)[:5] == (name, name, False, None, None)


@pytest.mark.parametrize("text", ["CS+", "size>1", "size<1", "ttl_12", "lick falling falling"])
def test_what_only_resembles_a_known_event_is_not_that_event(text):
    assert parse_event(text, KNOWN).event not in KNOWN


def test_only_a_condition_takes_an_unknown_word_after_the_sign_for_the_event():
    assert parse_event("state=wait", KNOWN)[:4] == ("state=wait", "state", False, "wait")
    assert parse_event("state=lick", KNOWN)[:4] == ("state=lick", "state", False, "lick")
    assert parse_event("state=wait", KNOWN, True)[:4] == ("state", "wait", False, None)


def test_a_mark_that_has_the_whole_text_for_its_name_is_the_one_meant():
    matcher = EventMatcher(parse_event("lever=left"))
    assert matcher.matches(Event(INFO, "lever=left", 1))
    assert not matcher.matches(Event(INFO, "lever", 2, value="left"))


def session(seed):
    random, events = np.random.default_rng(seed), []
    for sample in range(10, 2000, 20):
        if random.random() < 0.2:
            events.append(Event(INFO, "message", sample, value=str(random.choice(["go", "Stop"]))))
        events.append(Event(INFO, "PAB/", sample, "rising", float(random.choice([8, 16]))))
        events.append(Event(INFO, "PAB/", sample + 5, "falling"))
    return events


@pytest.mark.parametrize("edge", ["", " falling"])
@pytest.mark.parametrize("value", ["", "=16"])
@pytest.mark.parametrize("after", ["", " after stop"])
def test_a_stream_a_log_and_a_recording_choose_what_a_plain_loop_does(edge, value, after):
    events, selector = session(1), parse_event(f"PAB/{value}{edge}{after}", KNOWN)
    wanted, message = [], None
    for event in events:
        if event.name == "message":
            message = event.value
        elif event.is_onset and (not value or event.value == 16):
            wanted += [event.sample + 5 * bool(edge)] * (not after or message == "Stop")
    assert len(wanted) > 10

    matcher, log = EventMatcher(selector), EventLog()
    assert [event.sample for event in events if matcher.matches(event)] == wanted
    for event in events:
        log.add(event, True)
    logged = log.between(selector, 0, math.inf).tolist()
    assert [at for at in logged if selector.label_after(log.message_at("message", at))] == wanted
    assert log.before(selector, logged[5]) == logged[4]
    (times,) = select_times(selector, by_name(events, [], Timeline(100.0))).values()
    assert (times * 100).round().tolist() == wanted


def test_after_a_star_splits_a_recordings_events_by_their_message():
    events = by_name(session(1), [], Timeline(100.0))
    found = select_times(parse_event("PAB/ after *", KNOWN), events)
    assert set(found) == {"PAB/: no message", "PAB/: go", "PAB/: Stop"}
    assert sum(map(len, found.values())) == 100
