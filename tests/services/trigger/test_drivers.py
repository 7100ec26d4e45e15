"""Each driver alone, against a fake device that has its firmware's quirks."""

import contextlib
import os
import threading
from types import SimpleNamespace

import pytest
import serial
from serial.tools import list_ports

from rigstream import RigstreamError
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.outputs.base import DeviceError
from rigstream_services.trigger.plan import plan
from rigstream_services.trigger.settings import TriggerSettings
from support import devices
from support.rig import posix_only, wait_until

pytestmark = posix_only


def planned(output, **rule):
    given = {"manual": True, "output": output, "max_pulse": 900, "max_duty": 1} | rule
    return plan(TriggerSettings.parse(given))[0]


class Driver:
    def __init__(self, output, max_age=30, **rule):
        self.rule = rule = planned(output, **rule)
        self.device = rule.target.device([(rule.target, rule.train)], max_age)

    def is_free(self):
        return not self.device.is_busy(self.rule.target)

    def fire(self):
        wait_until(self.is_free)
        self.device.fire(self.rule.target, self.rule.train, self.rule.limits)

    def failure(self):
        with pytest.raises(DeviceError) as raised:
            wait_until(self.device.check, "a failure", 10)
        return str(raised.value)

    def close(self):
        with contextlib.suppress(DeviceError):
            self.device.low()
        self.device.close()


@pytest.fixture
def connect():
    with contextlib.ExitStack() as stack:

        def connect(fake, output, **settings):
            stack.enter_context(fake)
            driver = Driver(output.format(fake.port), **settings)
            stack.callback(driver.close)
            return driver

        yield connect


@pytest.mark.parametrize("left", [{8: 2000, 9: 2000}, {14: 1, 15: 1}])
@pytest.mark.parametrize("channel", [1, 2, 3, 4])
def test_a_pulse_pal_that_was_left_with_bursts_gives_its_pulse(connect, channel, left):
    fake = devices.PulsePal()
    fake.parameters[channel] |= left
    fake.bursting.add(channel)
    connect(fake, f"pulsepal:{{}}:channel={channel}").fire()
    ((_, length),) = wait_until(lambda: fake.pulses(channel), timeout=10)
    assert length == pytest.approx(0.005)


@pytest.mark.parametrize(
    ("firmware", "seconds", "others_stay"), [(21, 13.1, True), (21, 13.1072, False), (22, 30, True)]
)
def test_a_long_train_is_programmed_within_a_pulse_pal_s_arrays(
    connect, caplog, firmware, seconds, others_stay
):
    fake = devices.PulsePal(firmware)
    before = dict(fake.parameters[1])
    connect(fake, "pulsepal:{}:channel=3,volts=2", pulse=seconds).fire()
    wait_until(lambda: fake.levels.get(3))
    own, other = fake.parameters[3], fake.parameters[1]
    assert (fake.faults, fake.volts) == ([], {2})
    assert (own[4], own[10], own[12]) == (round(seconds * 20_000),) * 2 + (0,)
    assert (other == before) == others_stay == ("channels 1, 2, 4" not in caplog.text)
    assert others_stay or (other[2], other[12], other[17]) == (32768, 0, 32768)


@pytest.mark.parametrize("firmware", [21, 22])
def test_no_trigger_queues_behind_a_click_of_the_joystick(connect, firmware):
    fake = devices.PulsePal(firmware)
    driver = connect(fake, "pulsepal:{}", pulse=0.3)
    driver.fire()
    wait_until(lambda: fake.levels.get(1))
    fake.click(60)
    assert "joystick" in driver.failure()
    assert not driver.is_free()


def test_a_trigger_that_a_pulse_pal_takes_late_is_reported_and_its_train_ended(connect):
    fake = devices.PulsePal()
    driver = connect(fake, "pulsepal:{}", max_age=0.4, pulse=900)
    fake.block(60)
    driver.device.fire(driver.rule.target, driver.rule.train, driver.rule.limits)
    assert "late" in driver.failure()
    fake.block(0)
    wait_until(lambda: fake.pulses(1))


@pytest.mark.parametrize("early", [False, True])
def test_a_pulse_pal_3_is_waited_for_and_cleared_of_an_earlier_session(connect, early):
    fake = devices.PulsePal(22, mute=0 if early else 5, early=early)
    fake.parameters[2] |= {1: 1, 7: 0}
    fake.modes, fake.stored = {1: 1, 2: 3}, dict(fake.parameters[1])
    fake.starts[1] = 7
    driver = connect(fake, "pulsepal:{}:channel=2,volts=1", pulse=0.01)
    fake.ttl(2)
    for _ in range(20):
        driver.fire()
    wait_until(lambda: len(fake.pulses(2)) == 20 and driver.is_free())
    driver.device.check()
    assert (fake.volts, fake.modes) == ({1}, {1: 1, 2: 0})


@pytest.mark.parametrize(
    "mishap", ["did not start", "ended early", "something else started", "was changed"]
)
def test_a_pulse_pal_3_confirms_each_start_and_its_program(connect, mishap):
    fake = devices.PulsePal(22)
    driver = connect(fake, "pulsepal:{}:channel=4", pulse=900)
    fake.drops_triggers = mishap == "did not start"
    if mishap == "something else started":
        fake.trigger(4)
    elif mishap == "was changed":
        fake.parameters[4][2] = 65535
    else:
        driver.fire()
    if mishap == "ended early":
        wait_until(lambda: fake.levels.get(4))
        fake.click(0)
    assert mishap in driver.failure()
    wait_until(lambda: not fake.levels.get(4))


def test_a_mega_is_left_alone_until_it_is_out_of_its_bootloader(connect):
    fake = devices.Arduino(boot=3, pins=70, analog=16, bootloader=1)
    connect(fake, "firmata:{}:pin=40").fire()
    wait_until(lambda: fake.pulses(40))


@pytest.mark.parametrize(
    ("pins", "analog", "pin", "said"),
    [
        (20, 6, 20, "pins 2 to 19"),
        (20, 6, 40, "pins 2 to 19"),
        (25, 12, 11, "flashes"),
        (46, 8, 6, "flashes"),
    ],
)
def test_a_pin_that_an_arduino_lacks_or_flashes_is_refused(connect, pins, analog, pin, said):
    fake = devices.Arduino(0.1, pins, analog)
    with pytest.raises(BadSetting, match=said):
        connect(fake, f"firmata:{{}}:pin={pin}")
    serial.Serial(fake.port, exclusive=True).close()


@pytest.mark.parametrize(("mishap", "said"), [("hung", "did not confirm"), ("input", "not set")])
def test_a_pulse_that_an_arduino_did_not_give_is_reported(connect, mishap, said):
    fake = devices.Arduino(0.1)
    driver = connect(fake, "firmata:{}:pin=7")
    driver.fire()
    wait_until(lambda: fake.pulses(7))
    driver.device.check()
    fake.hung = mishap == "hung"
    fake.outputs.discard(7)
    driver.fire()
    assert said in driver.failure()


def test_a_sketch_that_answers_no_queries_still_works_and_is_warned_of(connect, caplog):
    fake = devices.Arduino(0.1, queries=False)
    driver = connect(fake, "firmata:{}:pin=7")
    driver.fire()
    wait_until(lambda: fake.pulses(7))
    assert "cannot confirm" in caplog.text
    assert b"\xf0" not in fake.received().partition(b"\x90\x00\x01")[2]


def test_what_a_device_cannot_do_is_refused_before_it_is_opened():
    for output, rule, said in [
        ("firmata:COM3:pin=7,baud=9600", {"pulse": 0.002}, "9600 baud"),
        ("board:Y9", {"count": 70_000, "period": 0.1}, "65535"),
        ("bpod:COM5:byte=15", {}, "ignores"),
    ]:
        with pytest.raises(BadSetting, match=said):
            Driver(output, **rule)


@pytest.mark.parametrize("output", ["serial:{}:byte=82", "bpod:{}:byte=3"])
def test_bpod_s_main_port_is_refused(connect, output):
    fake = devices.BpodMainPort()
    with pytest.raises(BadSetting, match="main port"):
        connect(fake, output)
    assert fake.received() == b""


@pytest.mark.parametrize(
    ("product", "location", "said"),
    [(0x0483, "1-2:1.0", "no app port"), (0x048B, "1-2:1.0", "main port"), (0x048B, "1-2:1.2", "")],
)
def test_a_silent_bpod_port_is_known_by_its_usb_id(connect, monkeypatch, product, location, said):
    fake = devices.Serial()
    port = SimpleNamespace(device=fake.port, vid=0x16C0, pid=product, location=location)
    monkeypatch.setattr(list_ports, "comports", lambda: [port])
    with pytest.raises(BadSetting, match=said) if said else contextlib.nullcontext():
        connect(fake, "bpod:{}:byte=20,codes=30").fire()
        assert wait_until(fake.received) == b"\x14"


def test_any_byte_still_goes_to_a_serial_device_that_talks(connect):
    fake = devices.BpodMainPort()
    fake._step = lambda: (devices.Serial._step(fake), os.write(fake.far, b"\xde\x01"))
    connect(fake, "serial:{}:byte=200").fire()
    assert wait_until(fake.received) == b"\xc8"


def test_a_byte_that_the_device_does_not_take_is_reported_and_discarded(connect, monkeypatch):
    driver, discarded = connect(devices.Serial(), "serial:{}", max_age=0.1), []
    driver.fire()
    # A pseudo-terminal has no queue of its own, as a USB port has.
    monkeypatch.setattr(serial.Serial, "out_waiting", 1)
    monkeypatch.setattr(serial.Serial, "reset_output_buffer", lambda _: discarded.append(True))
    assert "has not taken" in driver.failure()
    assert discarded


def test_open_ephys_is_asked_after_every_train_whether_it_was_acquiring(connect):
    fake = devices.NetworkEvents()
    driver = connect(fake, "openephys:localhost:{}")
    driver.fire()
    wait_until(lambda: fake.pulses(1) and driver.is_free())
    fake.acquiring = False
    driver.fire()
    assert "not acquiring" in driver.failure()


def test_an_edge_that_open_ephys_sets_late_is_reported(connect):
    fake = devices.NetworkEvents()
    driver = connect(fake, "openephys:localhost:{}", max_age=0.3, count=3, period=0.1)
    fake.delay = 0.8
    driver.fire()
    assert "late" in driver.failure()
    wait_until(driver.is_free)
    assert len(fake.pulses(1)) == 1


def test_a_line_is_lowered_before_open_ephys_is_warned_of(connect, monkeypatch):
    fake, asked = devices.NetworkEvents(), []
    fake.acquiring = False
    warning = "rigstream_services.trigger.outputs.open_ephys.log.warning"
    monkeypatch.setattr(warning, lambda *_: asked.extend(fake.requests))
    connect(fake, "openephys:localhost:{}")
    assert any("State=0" in each for each in asked)


@pytest.mark.parametrize(
    ("make", "output", "line"),
    [
        (lambda: devices.Arduino(0.1), "firmata:{}:pin=7", 7),
        (devices.NetworkEvents, "openephys:localhost:{}", 1),
        (lambda: devices.PulsePal(22), "pulsepal:{}", 1),
    ],
)
def test_other_threads_may_lower_an_output_at_any_moment(connect, make, output, line):
    driver, done = connect(fake := make(), output, pulse=900), threading.Event()

    def lower():
        while not done.wait(0.01):
            driver.device.low()

    threads = [threading.Thread(target=lower) for _ in range(3)]
    for thread in threads:
        thread.start()
    try:
        for _ in range(25):
            driver.fire()
            driver.device.check()
    finally:
        done.set()
    for thread in threads:
        thread.join()
    driver.device.low()
    wait_until(lambda: len(fake.pulses(line)) == 25)


def test_lowering_leaves_a_failure_for_the_trigger_to_record(connect):
    fake = devices.NetworkEvents()
    driver = connect(fake, "openephys:localhost:{}")
    fake.acquiring = False
    driver.fire()
    driver.device.low()
    assert "not acquiring" in driver.failure()


def test_every_spelling_of_an_output_is_one_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ports").mkdir()
    (tmp_path / "ports/tty").touch()
    (tmp_path / "folder").symlink_to("ports")
    (tmp_path / "link").symlink_to("ports/tty")
    paths = "ports/tty", "folder/tty", "link", f"{tmp_path}/ports/../ports//tty"
    hosts = "localhost", "LocalHost:5556", "127.0.0.1:05556", "tcp://127.0.0.1", "0.0.0.0"
    for spellings in (
        [f"pulsepal:{path}" for path in paths],
        [f"serial:{name}" for name in ("COM12", "com12", r"\\.\COM12", "COM12:")],
        ["openephys:[::1]", "openephys:[0:0::1]:5556"],
        [f"openephys:{host}:line=2" for host in hosts],
    ):
        assert len({planned(each).target.line for each in spellings}) == 1, spellings


def test_a_serial_port_has_one_user(connect):
    connect(fake := devices.Serial(), "serial:{}")
    with pytest.raises(RigstreamError, match="no other program has it"):
        Driver(f"serial:{fake.port}")
