"""A lab's step from a plain file, in `peth` and in a trigger, live and from a recording."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import rigstream
from rigstream_services.peth.settings import PethSettings
from support import lab_steps
from support.rig import PROJECT, run, wait_until
from support.rules import decided, fired

LAB = PROJECT / "tests/support/lab_steps.py"
SMOOTH = f"{PROJECT / 'examples/steps.py'}:Smooth"


def test_the_examples_stream_is_recorded_averaged_and_triggered_on(rig):
    recorder, patient = rig.record(), ("--max-age", 60, "--refractory", 0, "--arm")
    source = rigstream.simulator("sim:photometry")
    values = source.samples(0, 7800)[:, 0] * source.info.scales[0]
    kept = np.exp(-1 / (0.2 * 130))
    smooth, _ = lfilter([1 - kept], [1, -kept], values, zi=kept * values[:1])
    level = "--channel", "smooth", "--above", np.quantile(smooth, 0.7)
    rig.start("trigger", "--name", "follows", "--stream", "left_smooth", *level, *patient)
    rig.start("trigger", "--name", "hosts", "--step", SMOOTH, *level, *patient)
    peth = rig.start(
        "peth", "--name", "left", "--event", "digital_1", "--window", -1, 2, "--step", SMOOTH
    )
    waits = "--wait-for", "record,left,follows,hosts"
    rig.acquire("sim:photometry", "--speed", 30, "--seconds", 70, *waits).finishes()
    peth.finishes()
    recording = recorder.recording()
    assert recording.gaps == []
    assert_allclose(recording.streams["left_smooth"].values(0, 7800)[:, 0], smooth, rtol=1e-6)

    crossings = np.flatnonzero((smooth[1:] > level[-1]) & (smooth[:-1] <= level[-1])) + 1
    assert len(crossings) > 2
    for name in ("follows", "hosts"):
        # A new stream's first blocks may have to be repaired, and nothing fires on those.
        decisions = (recording.events.get(each) for each in (f"{name}_refused", name))
        samples = np.concatenate([each.samples for each in decisions if each is not None])
        assert_array_equal(np.sort(samples[samples < 7800]), crossings)
        assert len(recording.events[name]) > len(crossings) / 2

    (live,) = [each for each in recording.results if each.name == "peth"][-1].data["plots"]
    (again,) = rigstream.peth(recording, event="digital_1", window=(-1, 2), step=SMOOTH)["plots"]
    assert live["name"] == "smooth"
    assert live["trials"] == again["trials"] > 2
    assert_allclose(live["mean"], again["mean"])


def test_a_step_that_fails_is_named_and_ended_and_no_command_loads_another(rig):
    steps = "--step", f"{LAB}:Faulty:how=raises,at=200", "--step", f"{LAB}:Rise"
    peth = rig.start("peth", *steps, "--settings-folder", "saved")
    rig.acquire("sim:photometry", "--speed", 10, "--wait-for", "peth")
    warning = wait_until(lambda: rig.health("peth")["warning"])
    assert "the step 'faulty' failed: lab_steps.py, line" in warning

    def streams():
        return {each["name"]: each for each in rig.status()["streams"]}

    wait_until(lambda: streams()["peth_faulty"]["state"] == "ended")
    with pytest.raises(rigstream.Refused, match="'step' cannot change"):
        rig.client.command("peth", "set", step=SMOOTH)
    (rig.folder / "sly.toml").write_text(f"step = [{SMOOTH!r}]")
    with pytest.raises(rigstream.Refused, match="'step' is no setting of the analysis"):
        rig.client.command("peth", "load", file="sly.toml")
    run = streams()["peth_rise"]["run"]
    rig.client.command("peth", "set", event="digital_1")
    wait_until(lambda: rig.health("peth")["trials"])
    assert streams()["peth_rise"]["run"] == run
    rig.end()
    peth.finishes()


def test_settings_from_a_rig_or_a_recording_name_no_code():
    assert PethSettings.from_published({"step": [SMOOTH], "bin": 0.002}).step == []


@pytest.fixture(scope="module")
def recording():
    source = rigstream.simulator("sim:photometry")
    values = source.samples(0, 13_000) * source.info.scales
    events = {"cue": np.arange(40.0, 95.0, 5.0)}
    channels = source.info.channel_names
    return rigstream.Recording.from_arrays(values, channels=channels, rate=130, events=events)


def test_a_step_can_read_dff_at_a_lower_rate_and_its_events_can_be_averaged_around(recording):
    common = {"signal": "analog_1", "window": (-1, 1), "event": ["cue", "tick"]}
    steps = [f"{LAB}:Ticks", f"{LAB}:Rise:input=dff,channel=analog_1_dff,every=2"]
    result = rigstream.peth(recording, step=steps, **common)
    assert [(p["name"], p["event"]) for p in result["plots"]] == [("rise", "cue"), ("rise", "tick")]
    assert result["warnings"] == ["peth_dff has another rate, and so is not averaged"]
    assert result["plots"][1]["rejected"]["warm-up"] > 30
    dff = rigstream.peth(recording, channel="analog_1_dff", step=steps, **common)["plots"][0]
    assert_allclose(result["plots"][0]["mean"][1:], np.diff(dff["mean"])[1::2], atol=1e-5)
    with pytest.raises(rigstream.RigstreamError, match="different rates"):
        rigstream.peth(recording, channel=["analog_1", "rise"], step=steps, **common)


def test_a_failing_step_stops_the_analysis_of_a_file(recording):
    with pytest.raises(rigstream.RigstreamError, match="the step 'faulty' failed"):
        rigstream.peth(recording, step=f"{LAB}:Faulty:how=raises")


def test_a_trigger_fires_on_its_steps_events_but_not_on_bad_signal():
    source = rigstream.simulator("sim:photometry")
    data = source.samples(0, 1000).copy()
    data[450:650] = data[450]
    decisions = decided(source.info, data, size=7, step=f"{LAB}:Ticks", event="tick")
    assert fired(decisions) == [0, 100, 200, 300, 400, 700, 800, 900]
    with pytest.raises(rigstream.RigstreamError, match="has no event 'tock'"):
        decided(source.info, data, step=f"{LAB}:Ticks", event="tock")
    with pytest.raises(rigstream.RigstreamError, match="--step does nothing in this every rule"):
        decided(source.info, data, step=f"{LAB}:Ticks", every=1)


def test_one_class_twice_keeps_its_events_and_channels_apart(recording):
    steps = [f"{LAB}:Rise:above=0.004", f"{LAB}:Rise:name=big,above=0.008"]
    alone = [rigstream.peth(recording, step=each, event="jump")["events_seen"] for each in steps]
    both = rigstream.peth(recording, step=steps, event=["jump", "peth_big/big_jump"])
    assert [own["events_seen"] for own in both["events"].values()] == alone
    assert alone[0] > alone[1] > 0
    assert [plot["name"] for plot in both["plots"][:2]] == ["rise", "big_rise"]
    with pytest.raises(rigstream.RigstreamError, match=r"'peth_big' has no event 'jump'.*big_jump"):
        rigstream.peth(recording, step=steps, event="peth_big/jump")


def test_a_notebook_passes_a_class_gets_its_results_and_sees_the_settings(recording):
    result = rigstream.peth(recording, step=lab_steps.Late, event="cue")
    assert result["step_results"] == {"read": {"stop": 13_000}}
    assert repr(pickle.loads(pickle.dumps(result))).startswith("<average result: 11 trials of cue")
    assert inspect.signature(rigstream.peth).parameters["bin"].default == 0.001
    with pytest.raises(rigstream.Malformed, match="from_arrays"):
        rigstream.peth(np.zeros(9))


def test_a_dry_run_warns_that_a_late_step_would_be_refused(recording, tmp_path):
    (path, *_) = rigstream.export(recording, to="csv", out=tmp_path / "m1")
    rule = "--step", f"{LAB}:Late", "--channel", "late", "--above", 1, "--out", tmp_path / "o.csv"
    assert "up to 1 s late" in run("trigger", path, *rule).stderr


def test_a_trigger_on_a_peths_step_stays_armed_and_peth_waits_for_a_members_stream(rig):
    rig.start("trigger", "--event", "tick", "--arm", "--max-age", 60)
    rig.start(
        "peth", "--name", "second", "--stream", "first_ticks", "--event", "tick", "--window", 0, 0.1
    )
    rig.start("peth", "--name", "first", "--step", f"{LAB}:Ticks")
    rig.acquire("sim:photometry", "--speed", 5, "--wait-for", "trigger,first,second")
    wait_until(lambda: rig.health("trigger")["fired"] > 1)
    wait_until(lambda: "tick" in rig.health("second")["summary"])
