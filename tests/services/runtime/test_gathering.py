import json
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rigstream import Block, Channel, Event, Gap, StreamInfo
from rigstream_protocols.wire import limits
from rigstream_services.peth.service import PethService
from rigstream_services.peth.settings import PethSettings
from rigstream_services.runtime.gathering import joined
from rigstream_services.runtime.service import run_service
from rigstream_services.runtime.stopping import Stop
from support.rig import run, wait_until

A, B = (StreamInfo(name, 100.0, (Channel("x"), Channel("y"))) for name in "ab")


def sample_by_sample(items):
    for item in items:
        if type(item) is Block:
            yield from ((item.stream, item.start + n, *row) for n, row in enumerate(item.data))
        else:
            yield item


def test_joining_blocks_changes_no_sample_and_no_order():
    chance, items, at = random.Random(3), [], {"a": 0, "b": 0}
    for clock in range(600):
        info, what = chance.choice([A, A, A, B]), chance.random()
        if what < 0.1:
            items.append(Event(info, "lick", at[info.name]))
        elif what < 0.15:
            at[info.name] += 5
            items += [Gap(info.name, at[info.name] - 5, at[info.name], 5)] * chance.randrange(2)
        else:
            data = np.full((chance.randint(1, 4), 2), clock, np.int16)
            items.append(Block(info, at[info.name], data, clock))
            at[info.name] += len(data)
    made = list(joined(items))
    assert list(sample_by_sample(made)) == list(sample_by_sample(items))
    assert len(made) < 0.7 * len(items)
    assert all(item.clock == item.data[-1, 0] for item in made if type(item) is Block)


def test_joined_blocks_stay_within_the_limit():
    rows = limits.BLOCK_BYTES // 4 // 3
    blocks = [Block(A, n * rows, np.zeros((rows, 2), np.int16)) for n in range(7)]
    assert [len(block.data) // rows for block in joined(blocks)] == [3, 3, 1]


def test_peth_is_prompt_only_while_more_than_a_recorder_may_wait_for_its_dff(rig):
    settings = PethSettings(rig=str(rig.address), signal="analog_1", event="digital_1")
    peth, stop = PethService(settings), Stop()
    rig.enter_context(pool := ThreadPoolExecutor(1))
    rig.callback(stop.request)
    running = pool.submit(run_service, peth, settings, stop)
    rig.record()
    rig.acquire("sim:photometry", "--wait-for", "record,peth")

    def is_prompt_beside(*names):
        def has_seen_them():
            members = peth.subscription.status["members"]
            return {each["name"] for each in members if each["health"]} == {"peth", *names}

        wait_until(has_seen_them)
        rig.client.command("peth", "get")  # it takes stock before it answers
        return peth.is_prompt

    rig.health("peth")
    assert not is_prompt_beside("record")
    trigger = rig.start("trigger", "--channel", "analog_1_dff", "--above", 3)
    assert is_prompt_beside("record", "trigger")
    trigger.interrupt().finishes()
    assert not is_prompt_beside("record")
    rig.start("trigger", "--event", "digital_1")
    assert is_prompt_beside("record", "trigger")
    rig.client.command("peth", "set", signal="")
    assert not is_prompt_beside("record", "trigger")
    stop.request()
    running.result()


QUIET_SOURCE = """
import numpy as np
from rigstream import Event, StreamInfo

def source():
    yield (info := StreamInfo("quiet", 100.0, ["x"]))
    events = {100: "cue", 300: "peth_next", 500: "cue", 700: "peth_next", 900: "cue"}
    for start in range(0, 1100, 10):
        if start in events:
            yield Event(info, events[start], start + 3)
        yield np.arange(start, start + 10)
"""


def test_a_marked_position_begins_at_its_sample_however_much_is_gathered(rig):
    (rig.folder / "quiet.py").write_text(QUIET_SOURCE)
    analysis = "--event", "cue", "--window", -1, 1
    recorder, peth = rig.record(), rig.start("peth", *analysis, "--out", "live.json")
    rig.acquire("python:quiet.py", "--wait-for", "record,peth").finishes()
    peth.finishes()
    run("peth", recorder.recording().path, *analysis, "--out", rig.folder / "file.json")
    live, file = (json.loads((rig.folder / f"{n}.json").read_text()) for n in ("live", "file"))
    positions = [(each["span"], each["trials"]) for each in (*live["track"], live)]
    assert positions == [([0, 3.03], 1), ([3.03, 7.03], 1), ([7.03, 11], 1)]
    assert live == file
