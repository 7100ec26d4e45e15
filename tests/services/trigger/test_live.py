import json
import time

import numpy as np
import pytest

import rigstream
from support.devices import Serial
from support.rig import PROJECT, posix_only, refusal, run, wait_until

pytestmark = posix_only
PATIENT = "--max-age", 30  # where freshness is not the point, a busy machine must not matter


@pytest.fixture
def device():
    with Serial() as device:
        yield device


def spaced(samples, least):
    kept = []
    for sample in samples:
        if not kept or sample - kept[-1] >= least:
            kept.append(int(sample))
    return kept


def run_through(rig, device, source, seconds, *options):
    recorder = rig.record()
    trigger = rig.start("trigger", "--port", device.port, *PATIENT, *options)
    rig.acquire(
        source, "--speed", 0, "--seconds", seconds, "--wait-for", "record,trigger"
    ).finishes()
    trigger.finishes()
    return recorder.recording()


def test_an_edge_sends_the_byte_and_is_logged_outside_the_refractory_time(rig, device):
    options = "--event", "ttl_1", "--byte", 10, "--refractory", 0.15, "--arm"
    recording = run_through(rig, device, "sim:ephys:channels=4", 9, *options)
    expected = spaced(rigstream.simulator("sim:ephys").pulses(0, 270_000), 4500)
    assert len(expected) == 28
    assert recording.events["trigger"].samples.tolist() == expected
    assert device.received() == b"\n" * 28
    assert all(
        value["rule"] == "ttl_1" and -0.01 < value["latency"] < 30
        for value in recording.events["trigger"].values
    )


@pytest.mark.parametrize(("flag", "level"), [("--above", 1.62), ("--below", 1.56)])
def test_a_threshold_crossing_fires_on_its_first_sample(rig, device, flag, level):
    options = "--channel", "analog_1", flag, level, "--refractory", 1, "--arm"
    recording = run_through(rig, device, "sim:photometry", 60, *options)
    volts = recording.streams["photometry"].values()[:, 0]
    beyond = volts > level if flag == "--above" else volts < level
    expected = spaced(np.flatnonzero(beyond[1:] & ~beyond[:-1]) + 1, 130)
    assert len(expected) > 5
    assert recording.events["trigger"].samples.tolist() == expected
    assert device.received() == b"\1" * len(expected)


def test_nothing_is_sent_unless_armed(rig, device):
    recording = run_through(rig, device, "sim:photometry", 20, "--event", "digital_1")
    assert device.received() == b""
    assert "trigger" not in recording.events
    assert (
        recording.events["trigger_refused"].samples.tolist()
        == recording.events["digital_1"].samples.tolist()
    )


def live_trigger(rig, device, *options):
    daemon = rig.acquire("sim:photometry")
    options = "--event", "go", "--port", device.port, "--refractory", 0, *options
    trigger = rig.start("trigger", *options)
    rig.health("trigger")  # it has begun its loop, so the daemon may now be frozen
    return daemon, trigger


def test_it_is_armed_and_disarmed_by_command(rig, device):
    live_trigger(rig, device, *PATIENT)
    assert rig.client.command("trigger", "arm") == {"armed": True}
    rig.client.mark("go")
    wait_until(device.received)
    assert rig.client.command("trigger", "disarm") == {"armed": False}
    rig.client.mark("go")
    wait_until(lambda: rig.health("trigger")["refused"] == {"disarmed": 1})
    assert device.received() == b"\1"


def test_a_frozen_trigger_fires_nothing_stale_and_obeys_no_late_command(rig, device):
    _, trigger = live_trigger(rig, device, "--arm")
    with trigger.frozen():
        rig.client.mark("go", wait=True)
        with pytest.raises(rigstream.RigstreamError):
            rig.connect(timeout=0.5).command("trigger", "quit")
    wait_until(lambda: rig.health("trigger").get("refused") == {"stale": 1})
    assert rig.client.command("trigger", "disarm") == {"armed": False}
    assert device.received() == b""


def test_a_silent_daemon_disarms_it_for_good(rig, device):
    daemon, trigger = live_trigger(rig, device, "--arm", *PATIENT)
    with daemon.frozen():
        trigger.says("disarmed because").says("the daemon is silent")
    trigger.says("the daemon is back")
    rig.status()
    rig.client.mark("go")
    wait_until(lambda: rig.health("trigger").get("refused") == {"disarmed": 1})
    assert device.received() == b""


def test_an_unplugged_device_is_a_loud_failure_that_stays_on_the_roster(rig, device):
    _, trigger = live_trigger(rig, device, "--arm", *PATIENT)
    device.unplug()
    assert "check its cable" in trigger.finishes(1).err
    wait_until(lambda: rig.member("trigger")["state"] == "failed")


def logged(recording, rules):
    """As a dry run lists them."""
    return sorted(
        (value["rule"], outcome, value.get("why"), sample, value["cause"])
        for rule in rules
        for outcome, ending in (("fired", ""), ("sham", "_sham"), ("refused", "_refused"))
        if (events := recording.events.get(f"trigger_{rule}{ending}"))
        for sample, value in zip(events.samples.tolist(), events.values, strict=True)
    )


AGREEING = {
    "sim:lfp": {
        "ripple": "channel=ca1 band=150,250 above=4 veto=cortex sham=0.3 ignore=0.1",
        "theta": "channel=ca1 phase=180 while_high=zone",
        "late": "event='zone falling' delay=0.25",
        "train": "every=3 count=3 period=0.1 pulse=0.01",
    },
    "sim:ephys:channels=8": {
        "burst": "channel=1-4 spikes=2 window=0.02 ignore=0.002",
        "light": "event=ttl_1 refractory=0 pulse=0.01 max_rate=15",
    },
    "sim:photometry": {
        "z": "channel=analog_1 control=analog_2 measure=zscore above=1.5 warm_up=3 hysteresis=1",
        "own": f"function='{PROJECT}/examples/rules.py:Slope' between=digital_1,digital_2",
    },
}


@pytest.mark.parametrize("source", AGREEING)
def test_live_decisions_are_those_of_a_dry_run(rig, source):
    rules = [f"--rule=name={name} {text}" for name, text in AGREEING[source].items()]
    recorder, trigger = rig.record(), rig.start("trigger", *rules, "--arm", *PATIENT)
    speed, seconds = (2, 8) if "ephys" in source else (10, 40)
    # With timers, a delayed firing may come before the block that holds another rule's cause.
    speed = 0 if source == "sim:lfp" else speed
    rig.acquire(
        source, "--speed", speed, "--seconds", seconds, "--wait-for", "record,trigger"
    ).finishes()
    trigger.finishes()
    recording, files = recorder.recording(), ("--out", "dry.json", "--figure", "dry.png")
    done = run("trigger", recording.path, *rules, *files, cwd=rig.folder)
    assert done.stdout.replace("Would have fired", "Fired") == trigger.out, done.stderr
    listed = json.loads((rig.folder / "dry.json").read_text())["decisions"]
    dry = sorted(
        tuple(each[key] for key in ("rule", "outcome", "why", "sample", "cause")) for each in listed
    )
    assert logged(recording, AGREEING[source]) == dry
    assert {each[0] for each in dry if each[1] == "fired"} == set(AGREEING[source])
    assert (rig.folder / "dry.png").read_bytes().startswith(b"\x89PNG")


def test_a_delay_is_timed_between_blocks_and_disarming_cancels_it(rig, device):
    rig.acquire("sim:photometry", "--block", 0.5)
    options = "--rule", "name=soon manual delay=0.3", "--rule", "name=later manual delay=600"
    rig.start("trigger", *options, "--port", device.port, "--arm", *PATIENT).says("attached")
    rig.runs_for(1)
    asked = time.monotonic()
    assert rig.client.command("trigger", "fire", rule="soon")["outcome"] == "waiting"
    wait_until(device.received)
    assert device.arrivals[0] - asked > 0.29
    assert wait_until(lambda: rig.health("trigger")["latency"])["p50"] >= 0
    rig.client.command("trigger", "fire", rule="later")
    rig.client.command("trigger", "disarm")
    assert rig.health("trigger")["refused"] == {"disarmed": 1}
    with pytest.raises(rigstream.Refused, match="did not fire: disarmed"):
        rig.client.command("trigger", "fire", rule="later")


def test_limits_hold_on_the_wall_clock_when_a_replay_runs_fast(rig, device):
    options = "--every", 1, "--max-rate", 1, "--arm"
    began, recording = time.monotonic(), run_through(rig, device, "sim:photometry", 600, *options)
    assert 1 <= len(device.received()) <= 1 + time.monotonic() - began
    assert {value["why"] for value in recording.events["trigger_refused"].values} == {"rate limit"}


@pytest.mark.parametrize("frozen", ["trigger", "daemon"])
def test_nothing_from_a_backlog_fires(rig, device, frozen):
    recorder, daemon = rig.record(), rig.acquire("sim:photometry", "--wait-for", "record")
    rules = "--rule=every=0.05 refractory=0", "--rule=every=0.07 delay=0.2 refractory=0"
    trigger = rig.start("trigger", *rules, "--port", device.port, "--max-age", 0.3, "--arm")
    wait_until(device.received)
    with {"trigger": trigger, "daemon": daemon}[frozen].frozen():
        began = time.monotonic()
        wait_until(lambda: time.monotonic() > began + 1.2, "the backlog to age")
    wait_until(lambda: rig.health("trigger")["refused"].get("stale", 0) > 10)
    rig.runs_for(0.5)
    rig.end()
    events = recorder.recording().events
    for name in ("trigger_rule1", "trigger_rule2"):
        late = [value["sent"] for value in events[name].values] - events[name].samples
        # One may be frozen between its byte and the reading of the clock.
        assert np.sort(late)[-2] < 0.6 * 130


def test_one_command_disarms_every_trigger_even_one_that_is_frozen(rig, device):
    _, first = live_trigger(rig, device, "--arm", *PATIENT)
    rig.start("trigger", "--name", "other", "--manual", "--arm").says("attached")
    assert wait_until(
        lambda: rig.health("other").get("armed") and rig.health("trigger").get("armed")
    )
    with first.frozen():
        wait_until(lambda: rig.member("trigger")["state"] == "silent")
        assert "'trigger' has not confirmed" in refusal("disarm", "--rig", rig.address)
        rig.client.mark("go", wait=True)
    wait_until(lambda: rig.health("trigger")["refused"] == {"disarmed": 1})
    assert (rig.health("other")["armed"], device.received()) == (False, b"")
    assert run("disarm", "--rig", rig.address).stdout == "Disarmed trigger, other\n"


def test_an_error_in_a_rule_disarms_and_arming_starts_it_afresh(rig, device):
    (rig.folder / "mine.py").write_text(
        "import os\ndef rule(_):\n    assert not os.path.exists('break'), 'oops'\n    return True"
    )
    rig.acquire("sim:photometry")
    rig.start("trigger", "--function", "mine.py:rule", "--port", device.port, "--arm", *PATIENT)
    wait_until(device.received)
    (rig.folder / "break").touch()
    warning = wait_until(lambda: rig.health("trigger").get("warning"))
    assert "mine.py, line 3: AssertionError: oops" in warning
    (rig.folder / "break").unlink()
    sent = device.received()
    rig.runs_for(0.3)
    assert (rig.health("trigger")["armed"], device.received()) == (False, sent)
    rig.client.command("trigger", "arm")
    wait_until(lambda: device.received() != sent)


def test_rules_come_from_a_rig_file_and_their_events_can_be_averaged_on(rig):
    (rig.folder / "rig.toml").write_text(f"""rig = "{rig.address}"
[acquire]
sources = ["sim:lfp"]
speed = 5
seconds = 12
wait_for = ["peth", "trigger"]
[peth]
event = ["trigger_trough", "cue"]
window = [-0.05, 0.05]
channel = "ca1"
out = "result.json"
[trigger]
arm = true
max_age = 30
[[trigger.rule]]
name = "trough"
channel = "ca1"
phase = 180
band = [6, 10]
[[trigger.rule]]
event = "zone"
output = "event:cue"
""")
    rig.command("up", "rig.toml").finishes()
    result = json.loads((rig.folder / "result.json").read_text())
    assert (result["trials"] > 70, result["events"]["cue"]["trials"]) == (True, 1)
    assert abs(result["lags"][np.argmin(result["plots"][0]["mean"])]) < 0.01


def test_a_dry_run_gates_what_peth_derived_by_its_sources_lines(rig):
    recorder, peth = rig.record(), rig.start("peth", "--signal", "analog_1", "--warm-up", 3)
    rig.acquire("sim:photometry", "--speed", 0, "--seconds", 100, "--wait-for", "record,peth")
    peth.finishes()
    recording, gate = recorder.recording(), ("--between", "digital_1", "digital_2")
    run(
        "trigger",
        recording.path,
        "--event",
        "analog_1_transient",
        *gate,
        "--out",
        rig.folder / "d.json",
    )
    listed = json.loads((rig.folder / "d.json").read_text())["decisions"]
    opened, closed = (np.append(-1, recording.events[name].samples) for name in gate[1:])
    peaks = recording.events["analog_1_transient"].samples
    is_open = [opened[opened <= peak].max() > closed[closed <= peak].max() for peak in peaks]
    assert [each["outcome"] == "fired" for each in listed] == is_open
    assert 5 < sum(is_open) < len(is_open)


def test_a_misspelt_edge_is_refused(rig):
    rig.acquire("sim:lfp")
    trigger = rig.start("trigger", "--every", 1, "--between", "zone", "zone fallng")
    assert "rising or falling" in trigger.finishes(2).err


def test_repaired_data_never_fires_however_patient_it_is(rig, device):
    rig.acquire("sim:ephys:channels=384", "--block", 0.001)
    options = "--every", 0.05, "--refractory", 0, "--port", device.port, "--max-age", 1000, "--arm"
    trigger = rig.start("trigger", *options)
    wait_until(device.received)
    with trigger.frozen():
        rig.runs_for(3)  # far more than the sockets hold, so the rest comes from history
    wait_until(lambda: rig.health("trigger")["refused"].get("stale"))
