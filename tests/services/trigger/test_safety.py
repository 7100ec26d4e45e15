"""A trigger fires only while its decisions are recorded, and only on outputs that it owns."""

import logging
import re
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

import rigstream
from cable import Cable
from ports import free_address
from rigstream_protocols.bus.keys import add_key, create_keys
from rigstream_services.runtime.service import deliver
from rigstream_services.trigger.outputs.serial_byte import SerialByte
from rigstream_services.trigger.service import TriggerService
from rigstream_services.trigger.settings import TriggerSettings
from support.devices import Serial
from support.rig import posix_only, wait_until

pytestmark = posix_only
SOURCE = "sim:photometry:rate=1000"
OFTEN = "--every", 0.02, "--refractory", 0, "--max-age", 30, "--arm"


@pytest.fixture
def device():
    with Serial() as device:
        yield device


class LaserKey:
    """A rig with keys, one of which the trigger has to itself."""

    def __init__(self, rig):
        self.folder = rig.folder / "keys"
        self.rig, rig.key, _ = create_keys(self.folder)
        self._list = self.folder / "allowed.toml"
        self._others = self._list.read_text()
        self.path = add_key(self.folder, "laser", "control")
        self._entry = self._list.read_text().removeprefix(self._others)

    def revoke(self):
        self._list.write_text(self._others)

    def lower(self):
        self._list.write_text(self._others + self._entry.replace("control", "view"))

    def restore(self):
        self._list.write_text(self._others + self._entry)


class ControlCable(Cable):
    """A cut spares the data connection."""

    def __init__(self, near, far):
        self._control = far.port
        super().__init__(near, far)

    def _relay(self, client, target):
        never_cut = SimpleNamespace(_cuts=0, is_cut=False)
        Cable._relay(self if target[1] == self._control else never_cut, client, target)


@pytest.mark.parametrize("change", ["revoke", "lower"])
def test_a_withdrawn_key_disarms_and_every_byte_is_recorded(rig, device, change):
    key = LaserKey(rig)
    recorder = rig.record("--key", rig.key)
    rig.acquire(SOURCE, "--key", key.rig, "--wait-for", "record")
    trigger = rig.start("trigger", *OFTEN, "--port", device.port, "--key", key.path)
    wait_until(lambda: len(device.received()) > 5)
    getattr(key, change)()
    trigger.says("disarmed because its decisions cannot be recorded", timeout=10)
    wait_until(lambda: not rig.health("trigger")["armed"])
    with pytest.raises(rigstream.Refused):
        rig.client.command("trigger", "arm")
    wait_until(lambda: rig.member("trigger")["error"] or rig.member("trigger")["kind"] == "client")
    assert rig.client.disarm() == []
    trigger.kill()
    rig.client.command("record", "quit")
    events = recorder.recording().events
    assert len(events["trigger"]) == len(device.received())
    assert "key" in events["trigger_disarmed"].values[0]["why"]


def test_a_revoked_trigger_ends_the_boards_train_and_can_be_armed_once_restored(rig):
    key = LaserKey(rig)
    rig.acquire("board:virtual", "--outputs", "Y9", "--key", key.rig)
    train = "--output", "board:Y9", "--pulse", 0.01, "--period", 0.05, "--count", 5000
    trigger = rig.start("trigger", "--manual", *train, "--max-age", 30, "--arm", "--key", key.path)
    wait_until(lambda: rig.health("trigger").get("warning", "") is None)
    rig.runs_for(0.2)
    rig.client.command("trigger", "fire")
    wait_until(lambda: rig.client.poll("pulse_Y9"))
    key.revoke()
    trigger.says("disarmed because its decisions cannot be recorded", timeout=10)
    rig.runs_for(0.3)
    rig.client.poll()
    rig.runs_for(0.3)
    assert rig.client.poll("pulse_Y9") == []
    wait_until(lambda: rig.member("trigger")["state"] == "failed")
    key.restore()
    wait_until(lambda: rig.member("trigger")["state"] == "live")

    def armed():
        try:
            return rig.client.command("trigger", "arm")
        except rigstream.Refused:  # its next check is yet to come
            return None

    wait_until(armed)


def behind_a_cut_cable(rig, device):
    recorder = rig.record()
    rig.acquire(SOURCE, "--wait-for", "record")
    rig.callback((cable := ControlCable(near := free_address(), rig.address)).close)
    trigger = rig.command("trigger", *OFTEN, "--port", device.port, "--rig", near)
    wait_until(lambda: len(device.received()) > 5)
    cable.cut()
    trigger.says("disarmed because its decisions cannot be recorded", timeout=10)
    return recorder, cable, trigger


def test_a_cut_control_connection_disarms_and_the_last_decisions_arrive_later(rig, device):
    recorder, cable, _ = behind_a_cut_cable(rig, device)
    cable.mend()
    wait_until(lambda: not rig.health("trigger")["armed"])
    assert "does not acknowledge" in rig.health("trigger")["warning"]
    rig.end()
    assert len(recorder.recording().events["trigger"]) == len(device.received())


def test_decisions_that_never_arrive_are_named_at_both_ends(rig, device):
    rig.client.poll()
    recorder, _, trigger = behind_a_cut_cable(rig, device)
    trigger.interrupt()
    wait_until(lambda: rig.client.poll("trigger_silent"))
    named = {int(each) for each in re.findall(r"trigger at sample (\d+)", trigger.finishes().err)}
    rig.client.command("record", "quit")
    recording = recorder.recording()
    assert "'trigger' fell silent at" in " ".join(recording.warnings)
    recorded = set(recording.events["trigger"].samples.tolist())
    assert named - recorded and len(named | recorded) == len(device.received())


def test_a_stalled_daemon_disarms_at_once_only_if_a_train_is_under_way(rig, device):
    daemon = rig.acquire(SOURCE)
    options = "--manual", "--max-age", 30, "--arm"
    train = "--port", device.port, "--count", 5000, "--period", 0.05
    busy = rig.start("trigger", *options, *train)
    rig.start("trigger", *options, "--name", "idle")
    wait_until(lambda: all(rig.health(n).get("warning", "") is None for n in ("trigger", "idle")))
    rig.runs_for(0.2)
    rig.client.command("trigger", "fire")
    with daemon.frozen():
        busy.says("disarmed because its decisions cannot be recorded", timeout=10)
    rig.runs_for(1)
    assert (rig.health("trigger")["armed"], rig.health("idle")["armed"]) == (False, True)


def test_a_daemon_that_is_busy_for_a_second_holds_the_fire_and_does_not_disarm(rig, device):
    script = f"""
import sys, time
from rigstream.cli import main
from rigstream_services.acquisition.posts import PostPublisher
PostPublisher._result = lambda *_: time.sleep(1.1)
sys.argv = ["rigstream", "acquire", "{SOURCE}", "--listen", "{rig.address}"]
main()
"""
    rig.spawn(sys.executable, "-c", script).says("serving")
    rig.start("trigger", *OFTEN, "--port", device.port)
    wait_until(device.received)
    rig.client.publish("slow", {}, wait=True)
    wait_until(lambda: rig.health("trigger")["refused"].get("unloggable"))
    sent = device.received()
    wait_until(lambda: device.received() != sent)
    assert rig.health("trigger")["armed"]


def test_a_trigger_that_was_itself_frozen_stays_armed(rig, device):
    rig.acquire(SOURCE)
    trigger = rig.start("trigger", *OFTEN, "--port", device.port)
    wait_until(device.received)
    with trigger.frozen():
        wait_until(lambda: rig.member("trigger")["state"] == "silent")
    rig.runs_for(1)
    sent = device.received()
    wait_until(lambda: device.received() != sent)
    assert rig.health("trigger")["armed"]


def test_a_daemon_that_goes_silent_while_it_starts_leaves_it_disarmed(rig):
    daemon = rig.acquire(SOURCE)
    script = f"""
import os, signal, sys
from rigstream.cli import main
from rigstream_services.trigger.service import TriggerService
attached = TriggerService.attached
TriggerService.attached = lambda self: (os.kill({daemon.pid}, signal.SIGSTOP), attached(self))
sys.argv = ["rigstream", "trigger", "--manual", "--arm", "--rig", "{rig.address}"]
main()
"""
    trigger = rig.spawn(sys.executable, "-c", script).says("attached")
    with daemon.frozen():
        trigger.says("disarmed because the daemon went silent")
    assert rig.health("trigger")["armed"] is False
    rig.end()
    trigger.finishes()


@pytest.mark.parametrize(
    "cause",
    [
        lambda service: deliver(service, rigstream.Silence()),
        lambda service: deliver(service, rigstream.Restart("other")),
        lambda service: service._hung(),
        lambda service: service.commands()["disarm"](),
        lambda service: service.finish(),
    ],
    ids=["silence", "restart", "watchdog", "command", "stop"],
)
def test_outputs_go_low_before_anything_is_logged_or_marked(device, monkeypatch, cause):
    service = TriggerService(TriggerSettings(manual=True, port=device.port, arm=True))
    service.link, order = SimpleNamespace(health={}), []
    monkeypatch.setattr(SerialByte, "low", lambda _: order.append("low"))
    monkeypatch.setattr(logging.Logger, "handle", lambda *_: order.append("logged"))
    monkeypatch.setattr(service, "_mark", lambda *_: order.append("marked"))
    with closing(service):
        cause(service)
        assert order[0] == "low" and "marked" in order


def on_the_pin(rig, name, output="board:Y9"):
    options = "--every", 0.1, "--pulse", 0.045, "--max-duty", 0.45, "--max-age", 30, "--arm"
    return rig.start("trigger", *options, "--output", output, "--name", name)


def has_fired(rig, name):
    return rig.member(name).get("health", {}).get("fired")


def test_a_pin_has_one_owner_however_it_is_written_until_that_one_dies(rig):
    rig.acquire("a=board:virtual", "--outputs", "Y9,Y10")
    first = on_the_pin(rig, "first")
    on_the_pin(rig, "neighbour", "board:Y10")
    wait_until(lambda: has_fired(rig, "first") and has_fired(rig, "neighbour"))
    second = on_the_pin(rig, "second", "board:y9:stream=a").finishes(1)
    assert f"belongs to the trigger 'first' (process {first.pid} on" in second.err
    assert "Fired 0 times" in second.out
    first.kill()
    again = on_the_pin(rig, "first")
    wait_until(lambda: rig.member("first").get("pid") == again.pid and has_fired(rig, "first"))
    again.kill()
    on_the_pin(rig, "third")
    wait_until(lambda: has_fired(rig, "third"))


def test_of_triggers_that_start_together_one_gets_the_output(rig):
    options = "--every", 0.1, "--output", "event:light", "--max-age", 30, "--arm"
    triggers = [rig.start("trigger", *options, "--name", f"t{n}") for n in range(4)]
    for trigger in triggers:
        trigger.says("waiting for a rig")
    rig.acquire(SOURCE)
    wait_until(lambda: sum(trigger.running for trigger in triggers) == 1)
    (owner,) = (n for n, trigger in enumerate(triggers) if trigger.running)
    wait_until(lambda: has_fired(rig, f"t{owner}"))
    for loser in triggers[:owner] + triggers[owner + 1 :]:
        assert "belongs to the trigger" in loser.err and "Fired 0 times" in loser.out


def test_an_owner_that_was_replaced_while_frozen_fires_no_more(rig):
    rig.acquire(SOURCE)
    options = "--every", 0.1, "--output", "event:light", "--max-age", 30, "--arm"
    old = rig.start("trigger", *options, "--name", "old")
    wait_until(lambda: has_fired(rig, "old"))
    with old.frozen():
        rig.start("trigger", *options, "--name", "new")
        wait_until(lambda: has_fired(rig, "new"))
        lights = rig.client.subscribe(kinds="events")
    assert "belongs to the trigger 'new'" in old.finishes(1).err
    rig.runs_for(0.3)
    rig.end()
    assert {e.origin for e in lights if getattr(e, "name", "") == "light"} == {"new"}


def test_a_port_that_another_trigger_has_open_is_refused_with_its_name(rig, device):
    rig.acquire(SOURCE)
    rig.start("trigger", *OFTEN, "--port", device.port, "--name", "first")
    wait_until(lambda: has_fired(rig, "first"))
    second = rig.start("trigger", "--manual", "--port", device.port)
    assert "belongs to the trigger 'first'" in second.finishes(1).err
