import pytest

from rigstream_protocols.bus.yielding import YieldAfterSend


def sending(spacing, cost, count=10_000):
    """How often it gave way, and the share of the time that this took."""
    clock = {"now": 0, "yields": 0}

    def give_way():
        clock["now"] += cost
        clock["yields"] += 1

    way = YieldAfterSend(give_way, lambda: clock["now"])
    for _ in range(count):
        way.after_send(clock["now"])
        clock["now"] += spacing
    return clock["yields"] / count, clock["yields"] * cost / clock["now"]


def test_each_paced_block_leaves_at_once():
    assert sending(1_000_000, 40_000)[0] == 1


def test_a_burst_is_not_broken_up():
    assert sending(10_000, 40_000)[0] < 0.04


@pytest.mark.parametrize("spacing", [100_000, 1_000_000])
def test_a_busy_machine_does_not_hold_the_source_up(spacing):
    assert sending(spacing, 4_000_000)[1] < 0.013
