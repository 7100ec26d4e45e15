"""What every step promises, and what its host does for it."""

import copy
import importlib
import pkgutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
import rigstream_services
from rigstream import Block, Channel, Event, Result, Step, StreamInfo
from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_services.peth.averages import Averages
from rigstream_services.peth.engine import Engine
from rigstream_services.peth.histograms import Histograms
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.photometry.demodulation import Demodulation
from rigstream_services.processing.photometry.dff import DffStep
from rigstream_services.processing.photometry.transients import TransientStep
from rigstream_services.processing.spikes.step import ThresholdSpikes
from rigstream_services.processing.step import StepHost
from rigstream_services.processing.step_plugins import PluginHost, StepChoice, StepFailed
from rigstream_services.trigger.rules import kind_of
from rigstream_services.trigger.rules.base import Detector
from rigstream_services.trigger.rules.schedule import NoSignal
from rigstream_services.trigger.settings import Rule
from support.rig import PROJECT

LAB = PROJECT / "tests/support/lab_steps.py"
GAP, FLAT, NEW_LIGHT = (0.40, 0.42), (0.60, 0.63), 0.75  # as shares of a signal


def simulated(text, seconds):
    source = rigstream.simulator(text)
    count = round(seconds * source.info.rate)
    return source.info, source.samples(0, count).copy(), [*source.events(0, count)]


def modulated():
    info = StreamInfo("daq", 2000.0, (Channel("light", "V"), Channel("led", "V")), "float32")
    wave = np.sin(2 * np.pi * 211 * np.arange(8000) / info.rate)
    noise = np.random.default_rng(0).normal(0, 0.01, len(wave))
    return info, np.column_stack([2 + wave + noise, wave]).astype(np.float32), []


SIGNALS = {
    "photometry": lambda: simulated("sim:photometry:transients=25", 60),
    "ephys": lambda: simulated("sim:ephys:channels=4", 5),
    "lfp": lambda: simulated("sim:lfp", 12),
    "modulated": modulated,
}
DFF = {"signal": "analog_1", "control": "analog_2", "warm_up": 4}
LEVEL = {"channel": "analog_1", "control": "analog_2", "warm_up": 4, "measure": "zscore"}


def built_in(kind, *more, **settings):
    return lambda info: StepHost(kind(info, kind.Settings.parse(settings), *more), 0)


def rule(**settings):
    return built_in(kind_of(Rule.parse(settings)), **settings)


def lab(text):
    return lambda info: PluginHost(StepChoice.parse(f"{LAB}:{text}"), info, 0, "own")


STEPS = {
    "lock-in": ("modulated", built_in(Demodulation, carrier="led")),
    "dF/F": ("photometry", built_in(DffStep, **DFF)),
    "transients": ("photometry", built_in(TransientStep, **DFF)),
    "spikes": ("ephys", built_in(ThresholdSpikes)),
    "verdicts": ("ephys", built_in(Histograms, 0, (), False, None, True, event="ttl_1")),
    "averages": (
        "photometry",
        built_in(Averages, 0, (), "peth", None, True, event="digital_1", window=(-1, 1), **DFF),
    ),
    "level": ("lfp", rule(channel="1", above=100)),
    "dF/F level": ("photometry", rule(above=2, **LEVEL)),
    "band": ("lfp", rule(channel="1", band=(6, 10), above=1, warm_up=2)),
    "phase": ("lfp", rule(channel="1", phase=0)),
    "spike count": ("ephys", rule(channel="1-4", spikes=1)),
    "schedule": ("lfp", rule(every=0.3)),
    "function": ("lfp", rule(function=f"{LAB}:on_hundreds")),
    "rule on a lab's step": ("lfp", rule(step=f"{LAB}:Rise:every=3", channel="rise", above=10)),
    "a lab's stream": ("lfp", lab("Rise:every=3,above=10")),
    "a lab's events": ("lfp", lab("Ticks")),
}


def messy(signal):
    """The signal with a flat stretch and a change of light, and the pieces around a gap."""
    info, data, events = SIGNALS[signal]()
    gap, flat = ([round(share * len(data)) for share in each] for each in (GAP, FLAT))
    data[flat[0] : flat[1], 0] = data[flat[0], 0]
    events.append(Event(info, CURRENT_EVENT, round(NEW_LIGHT * len(data))))
    return info, data, sorted(events, key=lambda e: e.sample), [(0, gap[0]), (gap[1], len(data))]


def run(host, info, data, events, pieces, sizes, copied_at=None):
    """All that a host gives, as a flat dict of arrays that does not show how it was cut up."""
    items, waiting = [], list(events)
    for start, last in pieces:
        while start < last:
            stop = min(start + next(sizes), last)
            while waiting and waiting[0].sample < stop:
                host.event(waiting.pop(0))
            if copied_at is not None and start <= copied_at < stop:
                host, original = copy.deepcopy(host), host
                original.block(Block(info, start, data[:3000]))  # which must not affect the copy
            items += host.block(Block(info, start, data[start:stop]))
            start = stop
    items += host.flush()
    found = {"events": sorted((e.sample, e.name) for e in items if isinstance(e, Event))}
    if blocks := [each for each in items if isinstance(each, Block)]:
        found["samples"] = np.concatenate([np.arange(each.start, each.stop) for each in blocks])
        found["data"] = np.concatenate([each.data for each in blocks])
    if results := [each.data["detections"] for each in items if isinstance(each, Result)]:
        spikes = (zip(each.samples, each.rows, each.amplitudes, strict=True) for each in results)
        found["spikes"] = np.array(sorted(spike for each in spikes for spike in each))
    if isinstance(engine := host.step, Engine):
        engine.end()
        engine.abandon()
        for plot in engine.result({})["plots"]:
            assert plot["trials"]
            found[f"{plot['name']} mean"] = plot["mean"]
            found[f"{plot['name']} words"] = [plot["rejected"], plot.get("verdict")]
    return found


def random_sizes(most):
    random = np.random.default_rng(most)
    while True:
        yield int(random.choice([0, 1, 2, *random.integers(0, most, 3)]))


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        if isinstance(value, list):
            assert found[name] == value, name
        else:
            assert_allclose(found[name], value, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("name", STEPS)
def test_every_step_gives_the_same_for_any_block_size_and_from_a_copy_of_its_state(name):
    signal, make = STEPS[name]
    info, data, *rest = given = messy(signal)
    whole = run(make(info), *given, iter(lambda: len(data), None))
    assert any(len(each) for each in whole.values())
    for most in (len(data) // 100, len(data) // 5):
        assert_same(run(make(info), *given, random_sizes(most)), whole)
    copied = run(make(info), info, data, *rest, random_sizes(len(data) // 9), len(data) // 2)
    assert_same(copied, whole)


def test_no_step_of_ours_is_left_out_of_that_test():
    for module in pkgutil.walk_packages(rigstream_services.__path__, "rigstream_services."):
        if module.name.split(".")[1] in ("processing", "peth", "trigger"):
            importlib.import_module(module.name)

    def below(kind):
        return {each for sub in kind.__subclasses__() for each in (sub, *below(sub))}

    infos = {signal: make()[0] for signal, make in SIGNALS.items()}
    tested = {type(make(infos[signal]).step) for signal, make in STEPS.values()}
    ours = {kind for kind in below(Step) if kind.__module__.startswith("rigstream_services")}
    assert ours - tested == {Engine, Detector, NoSignal}  # two bases, and one that takes no block


def test_a_labs_step_sees_only_sound_signal_and_begins_afresh_after_each_break():
    info, data, *rest = messy("lfp")
    found = run(lab("Rise")(info), info, data, *rest, random_sizes(500))
    gap, flat = ([round(share * len(data)) for share in each] for each in (GAP, FLAT))
    assert_array_equal(found["samples"], np.r_[: gap[0], gap[1] : len(data)])
    rise = np.full(len(data), np.nan)
    rise[found["samples"]] = found["data"][:, 0]
    expected = np.diff(data[:, 0] * info.scales[0], prepend=np.nan)
    recovered = flat[1] + np.flatnonzero(np.isfinite(rise[flat[1] :]))[0]
    assert recovered - flat[1] < 0.3 * info.rate
    expected[np.r_[gap[0] : gap[1] + 1, flat[0] + 1 : recovered, round(NEW_LIGHT * len(data))]] = (
        np.nan
    )
    rise[flat[0]] = expected[flat[0]]  # the first of a flat stretch may count as part of it
    assert_allclose(rise, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("raises", r"lab_steps.py, line \d+: ZeroDivisionError"),
        ("exits", "SystemExit"),
        ("shape", r"1 `channels`, but gave data of shape \(1, 3\)"),
        ("twice", "its stream is at"),
        ("future", "what it has read ends before"),
        ("event", "'unknown', which is not in its `lines`"),
        ("array", "it may give a Block"),
        ("data", "object"),
        ("thins", "behind its input; if it keeps only some samples"),
        ("result", "not called peth"),
    ],
)
def test_what_a_step_gets_wrong_is_named(how, words):
    info, data, _ = SIGNALS["photometry"]()
    with pytest.raises(StepFailed, match=f"the step 'faulty' failed: .*{words}"):
        lab(f"Faulty:how={how}")(info).block(Block(info, 0, data))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{LAB}:Rise:evry=2", "'evry' of the step .* is not a setting.*every"),
        (f"{LAB}:Rise:every=x", "whole number"),
        (f"{LAB}:Rise:every=0", "decimation"),
        (f"{LAB}:Rise:channel=9", "has no channel '9'"),
        (f"{LAB}:Rise:name=dff", "cannot name a step"),
        (f"{LAB}:Rise:input=dff", "no step before 'rise' is 'dff'"),
        (f"{LAB}:on_hundreds", "subclass of rigstream.Step"),
        (f"{LAB}", "name the step's class too"),
        (f"{LAB}:Misspelt", "has no method `process`"),
        (f"{LAB}:Echo", "its `event` does"),
        ("dff", "switch it on with --signal"),
        ("nonesuch", "there is no step 'nonesuch'"),
    ],
)
def test_a_step_that_cannot_work_is_refused(text, words):
    with pytest.raises(rigstream.RigstreamError, match=words):
        Averages(SIGNALS["lfp"]()[0], PethSettings(step=text), 0, (), "peth", None, True)
