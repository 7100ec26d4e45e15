"""What a notebook shows of a rig's values, and handing them to another process."""

import pickle

import numpy as np
import pytest

from rigstream import Block, Channel, Event, Result, Start, StreamInfo

CHANNELS = tuple(Channel(f"CH{number}", "uV", 0.195) for number in range(384))
INFO = StreamInfo("probe", 30_000.0, CHANNELS, run="0123456789ab", metadata={"map": [0] * 384})


def test_values_print_on_one_short_line_however_much_they_hold():
    about = "<StreamInfo 'probe', 384 channels of int16 at 30000 Hz, run 0123456789ab>"
    assert repr(Start(INFO, 5)) == f"Start(info={about}, sample=5)"
    block = Block(INFO, 30, np.zeros((30, 384), np.int16))
    assert repr(block) == "<Block of 'probe', samples 30 to 60, 384 channels>"
    edge = Event(INFO, "ttl_1", 15_000, "rising")
    assert repr(edge) == "<Event 'ttl_1' of 'probe' at sample 15000 (0.5000 s), edge='rising'>"
    assert len(repr(Event(INFO, "note", 0, value={"text": "x" * 4000}, origin="me"))) < 130
    result = Result("peth", "peth", {f"k{number}": block.data for number in range(9)}, True)
    assert repr(result) == "<Result 'peth' of 'peth', interim: k0, k1, k2, k3, k4, k5 and 3 more>"


def test_a_live_rigs_items_pickle_and_its_connection_says_why_it_cannot(rig):
    rig.acquire("sim:ephys:channels=384", "--seconds", 0.3, "--wait-for", "test")
    rig.client.publish("mine", {"mean": np.arange(3.0)}, wait=True)
    rig.client.mark("reward", {"size": 2}, wait=True)
    subscription = rig.client.subscribe()
    assert repr(rig.client) == f"<Rig at {rig.address}, online>"
    items = list(subscription)
    assert (
        repr(subscription) == f"<Subscription to samples, events, results at {rig.address}, ended>"
    )
    assert {type(item).__name__ for item in items} == {"Start", "Block", "Event", "Result", "End"}
    for item, copy in zip(items, pickle.loads(pickle.dumps(items)), strict=True):
        if type(item) is Block:
            assert (copy.info, copy.start) == (item.info, item.start)
            assert np.array_equal(copy.values(), item.values())
        elif type(item) is Result:
            assert copy.data["mean"].tolist() == [0, 1, 2]
        else:
            assert copy == item
    with pytest.raises(TypeError, match="connect in the other process"):
        pickle.dumps(rig.client)
