"""A trigger on a board's pin, while the daemon stops, refuses it or is gone."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from rigstream_protocols.bus.link import Link
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_services.trigger.outputs.base import DeviceError
from rigstream_services.trigger.plan import plan
from rigstream_services.trigger.settings import TriggerSettings
from support.rig import wait_until


def board_stream(name):
    board = {"outputs": ["Y9"], "longest_pulse": 60}
    return StreamInfo(name, 130.0, (Channel("analog_1"),), metadata={"board": board})


def planned(output="board:Y9", **rule):
    given = {"manual": True, "output": output, "count": 5000, "period": 0.1} | rule
    return plan(TriggerSettings.parse(given))[0]


@pytest.fixture
def pin(rig):
    """The driver on a real rig, in the middle of a long train."""
    daemon, rule = rig.acquire("board:virtual", "--outputs", "Y9"), planned()
    rig.runs_for(0.1)
    link = rig.enter_context(contextlib.closing(Link(rig.address, "trigger")))
    wait_until(link.online.is_set)
    with rig.client.subscribe() as subscription:
        (stream,) = subscription.streams.values()
        device = rule.target.device([(rule.target, rule.train)], 30)
        device.attach(link, stream, [stream])
        device.fire(rule.target, rule.train, rule.limits)
        wait_until(lambda: getattr(subscription.get(1), "name", "") == "pulse_Y9")
    return device, daemon, link


def test_quitting_the_daemon_in_a_train_ends_the_trigger_well(rig):
    recorder = rig.record()
    rig.acquire("board:virtual", "--outputs", "Y9", "--wait-for", "record")
    options = "--output", "board:Y9", "--count", 5000, "--period", 0.1, "--max-age", 30, "--arm"
    trigger = rig.start("trigger", "--every", 0.1, *options)
    wait_until(lambda: rig.health("trigger")["fired"])
    rig.runs_for(0.2)
    rig.end()
    assert "could not be ended" not in trigger.finishes().err
    events = recorder.recording().events
    assert "trigger_failed" not in events
    assert len(events["pulse_Y9"].onsets) == len(events["pulse_Y9"].offsets) > 0


def test_a_pulse_that_a_stopping_board_refuses_is_recorded_and_ends_nothing(rig):
    recorder = rig.record()
    daemon = rig.acquire("board:virtual", "--outputs", "Y9", "--wait-for", "record")
    options = "--output", "board:Y9", "--event", "go", "--max-age", 30, "--arm"
    trigger = rig.start("trigger", *options).says("board:y9")
    wait_until(lambda: rig.health("trigger")["armed"])
    with trigger.frozen():
        rig.client.mark("go", wait=True)
        daemon.interrupt()
        wait_until(lambda: rig.status()["streams"][0]["state"] == "ended")
    assert "did not confirm its pulse" in trigger.finishes().err
    events = recorder.recording().events
    assert "did not confirm its pulse" in events["trigger_failed"].values[0]["error"]
    assert "pulse_Y9" not in events or not len(events["pulse_Y9"])


@pytest.mark.parametrize("gone", ["daemon", "link"])
def test_lowering_from_other_threads_is_safe_without_a_daemon(pin, gone):
    device, daemon, link = pin
    daemon.kill() if gone == "daemon" else link.close()
    wait_until(lambda: not link.online.is_set())
    with ThreadPoolExecutor() as pool:
        for lowering in [pool.submit(device.low) for _ in range(4)]:
            assert lowering.result() is None
    device.check(), device.close()


def test_a_pulse_for_a_board_that_has_stopped_is_no_error(rig, pin, caplog):
    device, daemon, _ = pin
    with rig.record().says("recording to").frozen():  # it keeps the daemon waiting
        daemon.interrupt()
        wait_until(lambda: rig.status()["streams"][0]["state"] == "ended")
        rule = planned()
        device.fire(rule.target, rule.train, rule.limits)
        wait_until(lambda: device.check() or "the board has stopped" in caplog.text)


def test_a_new_daemon_without_that_board_is_no_failure_to_end_its_train(rig, pin):
    device, daemon, link = pin
    daemon.kill()
    wait_until(lambda: not link.online.is_set())
    device.low()
    assert device.is_busy(planned().target)
    rig.acquire("sim:photometry")
    wait_until(lambda: device.check() or not device.is_busy(planned().target))


def test_an_abort_that_the_daemon_refuses_is_an_error_with_a_remedy(pin, monkeypatch):
    device, _, link = pin
    request = link.request
    monkeypatch.setattr(link, "request", lambda op, **sent: request(op, **sent | {"expires": 1}))
    with pytest.raises(DeviceError, match="command acquire abort"):
        device.low()
        wait_until(device.check)


@pytest.mark.parametrize(("pulse", "is_warned"), [(0.001, True), (0.005, False), (0.099, True)])
def test_pulses_or_pauses_that_the_board_times_roughly_are_warned_of(caplog, pulse, is_warned):
    rule, stream = planned(pulse=pulse, max_duty=1), board_stream("photometry")
    rule.target.device([(rule.target, rule.train)], 1).attach(None, stream, [stream])
    assert ("over 1 ms late" in caplog.text) == is_warned


def test_a_pin_is_one_output_whether_or_not_its_board_is_named():
    left, right = board_stream("left"), board_stream("right")

    def line(output, source, streams):
        target = planned(output).target
        return target.device.on_rig(target, source, streams).line

    assert line("board:Y9", left, [left]) == line("BOARD:y9:stream=left", left, [left])
    assert line("board:Y9", right, [left, right]) == line("board:Y9:stream=right", left, [right])
    assert line("board:Y9", right, [left, right]) != line("board:Y9", left, [left, right])
