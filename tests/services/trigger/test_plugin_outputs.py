"""A plugin's output is timed, limited and lowered by the trigger, whatever its own code does."""

import importlib
import sys
import time

import pytest

from rigstream import RigstreamError
from rigstream_services.trigger import outputs
from rigstream_services.trigger.devices import Devices
from rigstream_services.trigger.outputs.base import DeviceError
from rigstream_services.trigger.outputs.plugin import output_plugins
from rigstream_services.trigger.plan import plan
from rigstream_services.trigger.settings import TriggerSettings
from support.plugins import use_packages, write_package
from support.rig import wait_until

CODE = """
import threading, time
import rigstream

calls, threads, release = [], set(), threading.Event()

class Lamp(rigstream.Output):
    def __init__(self, place, volts=5.0, fault: "str | None" = None):
        self.place, self.fault, self.has_risen = place, fault, False
        calls.append((place, volts))
        if fault == "open":
            raise OSError("no such lamp")

    def set_level(self, high):
        threads.add(threading.get_ident())
        if high and self.fault == "late":
            release.wait()
        calls.append((self.place, high))
        self.has_risen |= high
        if high and self.fault == "exit":
            raise SystemExit(4)
        if high and self.fault == "hang" or self.has_risen and self.fault == "dead" and not high:
            release.wait()

    def close(self):
        threads.add(threading.get_ident())
        calls.append((self.place, "closed"))

class Flash(rigstream.Output):
    def __init__(self, place): pass
    def pulse(self, seconds): calls.append(seconds)

class Neither(rigstream.Output):
    def __init__(self, place): pass
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    names = {"lamp": "Lamp", "flash": "Flash", "neither": "Neither", "list": "calls"}
    write_package(tmp_path, "lab_outputs", CODE, outputs=names)
    use_packages(tmp_path, monkeypatch)
    monkeypatch.setattr(outputs, "OUTPUT_PLUGINS", output_plugins(outputs.DEVICES))
    yield (module := importlib.import_module("lab_outputs"))
    module.release.set()
    del sys.modules["lab_outputs"]


def opened(*rules, max_age=2, **flags):
    named = [f"name=r{number} manual=true {rule}" for number, rule in enumerate(rules)]
    planned = plan(TriggerSettings.parse({"rule": named, **flags}))
    return Devices(planned, max_age), *planned


def levels(lab, place):
    return [what for where, what in lab.calls if where == place][1:]


def test_a_train_is_timed_and_limited_and_every_call_comes_from_one_thread(lab):
    devices, rule = opened("output=lamp:A:volts=3 pulse=0.01 period=0.02 count=3", max_count=5)
    assert lab.calls == [("A", 3.0), ("A", False)]
    began = time.perf_counter()
    devices.fire(rule)
    wait_until(lambda: levels(lab, "A") == [False, *[True, False] * 3])
    assert time.perf_counter() - began >= 0.05
    assert devices.refusal_reason(rule) == "count limit"
    devices.close()
    assert lab.calls[-1] == ("A", "closed") and len(lab.threads) == 1


def test_a_pulse_is_cut_short_when_the_outputs_are_lowered(lab):
    devices, rule = opened("output=lamp:A pulse=60", max_pulse=60, duty_window=200)
    devices.fire(rule)
    assert devices.refusal_reason(rule) == "busy"
    devices.low()
    assert levels(lab, "A") == [False, True, False]
    devices.close()


def test_a_device_that_times_its_own_pulses_is_told_each_length(lab):
    devices, short, long = opened("output=flash:A pulse=0.002", "output=flash:A pulse=0.25")
    devices.fire(short)
    devices.fire(long)
    assert lab.calls == [0.002, 0.25]
    devices.close()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("exit", r"lab_outputs.py, line 20: SystemExit: 4"), ("hang", "did not return within 0.3 s")],
)
def test_an_output_that_fails_after_going_high_is_set_low(lab, fault, cause):
    devices, rule = opened(f"output=lamp:A:fault={fault}", max_age=0.3)
    with pytest.raises(DeviceError, match=rf"go high.*'lamp' \(from lab_outputs 1.0\).*{cause}"):
        devices.fire(rule)
    assert levels(lab, "A") == [False, True, False]
    lab.release.set()
    devices.close()


def test_a_high_that_arrives_after_its_deadline_is_followed_by_a_low(lab):
    devices, rule = opened("output=lamp:A:fault=late", max_age=0.3)
    with pytest.raises(DeviceError):
        devices.fire(rule)
    lab.release.set()
    wait_until(lambda: levels(lab, "A") == [False, False, True, False])
    devices.close()


def test_an_output_that_hangs_for_good_holds_up_neither_another_nor_the_end(lab, caplog):
    limits = {"max_age": 0.3, "pulse": 60, "max_pulse": 60, "duty_window": 200}
    devices, dead, sound = opened("output=lamp:A:fault=dead", "output=lamp:B", **limits)
    devices.fire(dead)
    devices.fire(sound)
    devices.close()
    assert levels(lab, "B") == [False, True, False, "closed"]
    assert "lamp:a failed to go low, so it may still be high" in caplog.text


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        (["output=lamb:A"], "did you mean 'lamp'? Choose from board, pulsepal"),
        (["output=lamp:A:volts=high"], "'volts' of lamp:A: input should be a valid number"),
        (["output=lamp:A:volt=1"], "did you mean 'volts'?"),
        (["output=lamp:A:place=B"], "'A' is one value too many"),
        (["output=lamp:A pulse=2"], "over --max-pulse"),
        (["output=lamp:A", "output=lamp:a"], "in the same way"),
        (["output=lamp:A:fault=open"], "line 11: OSError: no such lamp"),
        (["output=neither:A"], "it must define either set_level or pulse"),
        (["output=list:A"], "it must be a subclass of rigstream.Output"),
    ],
)
def test_a_mistake_is_explained_and_nothing_goes_high(lab, rules, cause):
    with pytest.raises(RigstreamError) as raised:
        opened(*rules)
    assert cause in str(raised.value)
    assert not any(what is True for _, what in lab.calls)
