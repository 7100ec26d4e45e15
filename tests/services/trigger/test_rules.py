"""Rules, gates and limits, on the stream's own clock."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import rigstream
import rule_accuracy
from rigstream import Block, Channel, Event, StreamInfo
from rigstream_services.processing.crossings import Crossings
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.decider import Decider
from rigstream_services.trigger.dry_run import DryRunEnvironment
from rigstream_services.trigger.limits import Limiter, Limits, Train
from rigstream_services.trigger.plan import plan
from rigstream_services.trigger.settings import TriggerSettings
from support.analysis import Fed
from support.rig import PROJECT
from support.rules import decided, fired

INFO = StreamInfo("signal", 1000.0, (Channel("a", "V", 1.0),), "float32")


def on_events(events, length=5000, **given):
    return [each[1:] for each in decided(INFO, np.zeros((length, 1)), events, 50, **given)]


def simulated(text, seconds):
    source = rigstream.simulator(text)
    stop = round(seconds * source.info.rate)
    return (
        source,
        source.samples(0, stop),
        [(e.name, e.sample, e.edge) for e in source.events(0, stop)],
    )


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([0, 1.5, 2, 3, 3, np.nan]), max_size=40),
    st.sampled_from([0, 1]),
    st.integers(1, 4),
    st.integers(1, 9),
    st.sampled_from([1, -1]),
)
def test_crossings_equal_a_plain_loop(values, hysteresis, length, size, sign):
    wanted, ready, run = [], False, 0
    for row, value in enumerate(values):
        ready = value <= 2 - hysteresis or (ready and not np.isnan(value))
        run = run + 1 if value > 2 else 0
        if ready and run == length:
            wanted.append(row)
            ready = False
    crossings, signal = (
        Crossings(2.0 * sign, sign > 0, hysteresis, length),
        sign * np.array(values, float),
    )
    starts = range(0, len(values), size)
    assert [
        at + row for at in starts for row in crossings.process(signal[at : at + size])
    ] == wanted


@pytest.mark.parametrize(
    ("source", "seconds", "rules"),
    [
        (
            "sim:lfp",
            16,
            [
                "channel=ca1 band=150,250 above=3 veto=cortex ignore=0.05",
                "channel=ca1 phase=90 sham=0.5 pulse=0.05",
                "event=zone",
                "every=0.7 delay=0.013",
            ],
        ),
        (
            "sim:ephys:channels=6",
            1.5,
            [
                "channel=1-4 spikes=2 window=0.1 ignore=0.002 reference=median noise_factor=3.5",
                "channel=CH5,6 spikes=1 reference=none threshold=40",
                "event=ttl_1 pulse=0.01",
            ],
        ),
        (
            "sim:photometry",
            40,
            [
                "channel=1 control=2 measure=dff above=2 warm_up=4 min_duration=0.05",
                f"function='{PROJECT}/examples/rules.py:Slope'",
            ],
        ),
    ],
)
def test_decisions_do_not_depend_on_the_blocks(source, seconds, rules):
    source, data, events = simulated(source, seconds)
    gap = [(len(data) // 2, len(data) // 2 + 3)]
    whole, *others = (
        decided(source.info, data, events, size, gap, rule=rules) for size in (10**6, 7, 300)
    )
    assert others == [whole, whole]
    assert len({name for name, _, outcome in whole if outcome == "fired"}) == len(rules)


def test_dff_is_that_of_peth_and_nothing_fires_while_it_warms_up_or_after_a_change_of_current():
    source, data, _ = simulated("sim:photometry", 90)
    how, change = {"control": "analog_2", "warm_up": 10}, [("led_current", 6000)]
    z = Fed(source.info, data, events=change, signal="analog_1", **how)["analog_1_zscore"]
    rule = {"channel": "analog_1", "measure": "zscore", "above": 2, "refractory": 0}
    samples = fired(decided(source.info, data, change, 100, **rule, **how))
    assert samples == (np.flatnonzero((z[1:] > 2) & (z[:-1] <= 2)) + 1).tolist()
    assert len(samples) > 10
    assert not [sample for sample in samples if sample < 1300 or 6000 <= sample < 7300]


def test_spikes_fire_at_once_and_count_once_however_many_wires_see_them():
    source, data, _ = simulated("sim:ephys:channels=16,artifact=0", 4)
    samples = np.array(
        fired(decided(source.info, data, size=30, channel="5-8", spikes=1, refractory=0))
    )
    truth, units = source.spikes(3100, len(data))
    truth = truth[units // 2 == 1]
    early = truth[:, None] - samples
    assert ((early >= 0) & (early <= 8)).any(axis=1).mean() > 0.95
    assert len(samples) == pytest.approx(len(truth), rel=0.05)


def test_its_own_artifact_neither_fires_nor_counts():
    info = StreamInfo("probe", 30_000.0, (Channel("a", "uV", 1.0),), kind="extracellular")
    data = np.zeros((30_000, 1), np.int16)
    data[[1000, 1300, 1400, 1500, 2000, 9000, 9300]] = -500
    rule = {"channel": "a", "spikes": 2, "threshold": 100, "refractory": 0, "pulse": 0.005}
    assert fired(decided(info, data, **rule)) == [1301, 1501, 9301]
    assert [each[1:] for each in decided(info, data, **rule, ignore=0.002)] == [
        (1301, "fired"),
        (1401, "own stimulus"),
        (1501, "own stimulus"),
        (9301, "fired"),
    ]


@pytest.mark.parametrize("hole", ["gap", "nan"])
def test_nothing_fires_across_a_hole(hole):
    data = np.zeros((3000, 1), np.float32)
    data[500:520] = data[1010:1100] = data[1990:2020] = 5
    data[1000:1010] = data[2000:2010] = np.nan
    gaps = [(1000, 1010), (2000, 2010)] * (hole == "gap")
    assert fired(
        decided(INFO, data, size=64, gaps=gaps, channel="a", above=1, min_duration=0.015)
    ) == [515]


def test_a_gap_cancels_what_waits_for_its_delay():
    events = [("e", 100), ("e", 900), ("e", 4900)]
    assert on_events(events, gaps=[(1000, 1010)], event="e", delay=0.2) == [
        (300, "fired"),
        (1100, "gap"),
        (5100, "ended"),
    ]


def test_a_mark_that_names_a_distant_sample_blocks_nothing_meanwhile():
    world = DryRunEnvironment()
    decider = Decider(INFO, 0, plan(TriggerSettings(event="e", pulse=0.01)), world)
    for sample in (10**12, 50):
        decider.event(Event(INFO, "e", sample, origin="someone"))
    assert [(each.cause.due, each.outcome) for each in world.decisions] == [(50, "fired")]


def test_gates_are_closed_until_known_to_be_open_and_go_by_sample():
    events = [("e", at) for at in range(100, 1000, 100)]
    events += [
        ("door", 200, "rising"),
        ("door", 700, "falling"),
        ("go", 301),
        ("stop", 599),
        ("go", 799),
    ]

    def passing(**gate):
        return [at for at, outcome in on_events(events, event="e", **gate) if outcome == "fired"]

    events.sort(key=lambda each: each[0] == "e")
    assert passing(while_high="door") == [200, 300, 400, 500, 600]
    assert passing(between=("go", "stop")) == [400, 500, 800, 900]
    assert passing(between=("go", "stop"), while_high="door") == [400, 500]
    assert passing(between=("door falling", "door")) == [700, 800, 900]


def test_a_mark_is_no_line_that_is_high():
    assert on_events([("cue", 10), ("e", 20)], event="e", while_high="cue") == [(20, "gate closed")]


def test_beside_rules_a_level_is_their_default_and_no_rule_itself():
    (only,) = plan(TriggerSettings(channel="a", above=100, rule="name=theta phase=180"))
    assert (only.rule.kind, only.rule.above) == ("phase", 100)


def test_shams_follow_their_seed_and_their_chance():
    events = [("e", at) for at in range(0, 200_000, 100)]
    one, again, other = (
        on_events(events, 200_000, event="e", sham=0.3, seed=seed) for seed in (1, 1, 2)
    )
    assert one == again != other
    assert np.mean([outcome == "sham" for _, outcome in one]) == pytest.approx(0.3, abs=0.03)


def test_limits_hold_across_the_rules_of_one_output_and_the_strictest_counts():
    rules = ["event=a", "event=b max_rate=2 max_count=99", "event=b output=event:other"]
    events = [("a", 0), ("b", 5), ("b", 300), ("a", 500), ("a", 1000), ("b", 2000)]
    outcomes = on_events(events, rule=rules, output="event:x", pulse=0.01, max_count=3)
    assert [outcome for _, outcome in outcomes] == [
        "fired",
        "busy",
        "fired",
        "rate limit",
        "fired",
        "fired",
        "fired",
        "count limit",
        "fired",
    ]


TRAINS = st.builds(
    lambda width, pause, count: Train(width, width + pause, count),
    st.integers(0, 12),
    st.integers(1, 12),
    st.integers(1, 6),
)
LIMITS = st.builds(
    Limits,
    st.just(12),
    st.integers(0, 9),
    st.integers(5, 80),
    st.integers(1, 50),
    st.none() | st.integers(0, 60),
)


def breaks(limits, onsets):
    """By painting every pulse, given as (start, width), on a time line."""
    light = np.zeros(3000, int)
    for start, width in onsets:
        light[start : start + width] += 1
    too_many = limits.pulses is not None and len(onsets) > limits.pulses
    too_fast = (np.diff([start for start, _ in onsets]) < limits.interval).any()
    return (
        too_many
        or too_fast
        or light.max() > 1
        or np.convolve(light, np.ones(limits.window, int)).max() > limits.budget
    )


@settings(max_examples=300)
@given(LIMITS, st.lists(st.tuples(st.integers(0, 40), TRAINS), max_size=30))
def test_no_requests_break_a_limit_and_none_is_refused_without_cause(limits, requests):
    limiter, sent, start = Limiter(limits), [], 0
    for pause, train in requests:
        start += pause
        pulses = [(start + index * train.period, train.width) for index in range(train.pulses)]
        try:
            limits.check(train)
        except BadSetting:
            assert breaks(limits._replace(pulses=None), pulses)
            continue
        if (why := limiter.refusal_reason(start, train)) is None:
            limiter.add(start, train)
            sent += pulses
            assert not breaks(limits, sent)
        else:
            assert start < sum(sent[-1]) if why == "busy" else breaks(limits, sent + pulses)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 2000)), max_size=60),
    st.lists(st.integers(0, 2000), max_size=60),
    st.sampled_from([0, 0.003, 0.2]),
    st.integers(1, 500),
)
def test_no_stream_breaks_a_limit_whatever_the_order_of_its_events(events, highs, delay, size):
    assume(events or highs)
    data, world = np.zeros((2400, 1)), DryRunEnvironment()
    data[highs] = 1
    rules = [f"event=a delay={delay}", "event=b count=3 period=0.02", "channel=a above=0.5"]
    limits = {"max_rate": 100, "max_duty": 0.2, "duty_window": 0.1, "max_count": 40}
    decider = Decider(
        INFO, 0, plan(TriggerSettings(rule=rules, pulse=0.006, refractory=0, **limits)), world
    )
    for start in range(0, len(data), size):
        for event in events[start // size * 5 :][:5]:  # early, late and out of order
            decider.event(Event(INFO, *event, origin="someone"))
        decider.block(Block(INFO, start, data[start : start + size]))
    causes = [each.cause for each in world.decisions if each.outcome == "fired"]
    pulses = [(c.due + 20 * n, 6) for c in causes for n in range(c.planned.train.pulses)]
    assert not breaks(Limits(6, 10, 100, 20, 40), pulses)


def test_ripples_are_found_early_and_the_veto_keeps_muscle_noise_out():
    recall, precision, delay, _ = rule_accuracy.ripples(seeds=[200], seconds=200, veto="cortex")
    assert (recall > 0.95, precision > 0.95, delay < 0.045) == (True, True, True)
    assert rule_accuracy.ripples(seeds=[200], seconds=200)[1] < 0.9


@pytest.mark.parametrize(
    ("options", "given"), [("", {}), ("rate=5000,frequency=7", {"lead": 0.015, "band": (5, 9)})]
)
def test_phase_is_met(options, given):
    error, spread, share = rule_accuracy.phases(options, seeds=[200], seconds=20, **given)
    assert (abs(error) < 12, spread < 20, 0.85 < share < 1.05) == (True, True, True)


def test_the_example_function_fires_where_it_says():
    source, data, _ = simulated("sim:photometry", 5)
    data = data.copy()
    data[[100, 300], 1] = data[[100, 300], 0] = 30_000
    assert fired(decided(source.info, data, function=f"{PROJECT}/examples/rules.py:both_high")) == [
        100,
        300,
    ]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "give --channel"),
        ({"event": "e", "every": 1}, "two rules"),
        ({"event": "e", "above": 1}, "does nothing"),
        ({"channel": "a", "above": 1, "warm_up": 30}, "--warm-up does nothing"),
        ({"event": "e", "period": 0.1}, "--period does nothing"),
        ({"rule": ["event=a"], "veto": "b"}, "in any of the rules"),
        ({"rule": ["event=a"], "event": "b"}, "a --rule of its own"),
        ({"rule": ["event=a pulse=3 max_pulse=5", "event=b"]}, "over --max-pulse"),
        ({"event": "e", "pulse": 2}, "over --max-pulse"),
        ({"event": "e", "pulse": 0.9, "count": 20, "period": 1}, "over --max-duty"),
        ({"event": "e", "count": 2, "period": 0.01, "max_rate": 50}, "faster than --max-rate"),
        (
            {"event": "e", "count": 2, "period": 0.004, "output": "board:Y9"},
            "longer than its --pulse",
        ),
        ({"event": "e", "output": "firmata:COM3:pin=13"}, "flashes"),
        ({"event": "e", "output": "firmata:COM3"}, "'pin' of firmata:COM3 is required"),
        ({"event": "e", "output": "pulsepal:COM3:channel=5"}, "less than or equal to 4"),
        ({"event": "e", "output": "pulspal:COM3"}, "did you mean 'pulsepal'"),
        ({"rule": ["event=a", "event=b pulse=0.1"], "output": "pulsepal:COM3"}, "one stimulus"),
        ({"rule": ["event=a pulse=0.5 max_pulse=1"], "max_pulse": 0.1}, "over --max-pulse"),
        ({"rule": ["event=a max_rat=3"]}, "did you mean 'max_rate'"),
        ({"rule": ["name=x event=a", "name=x event=b"]}, "cannot name a rule"),
        ({"rule": ["event=a band=150 250"]}, "NAME=VALUE"),
        ({"channel": "b", "above": 1}, "no channel 'b'"),
        ({"channel": "a", "band": (150, 600), "above": 1}, "below 500 Hz"),
        ({"function": "missing.py:rule"}, "no file"),
    ],
)
def test_settings_that_cannot_work_are_refused(given, cause):
    with pytest.raises(BadSetting, match=cause):
        on_events([], **given)


def test_a_rule_takes_the_clearer_names_over_the_flags_old_ones():
    given = {"window": 0.5, "channel": "1", "rule": ["spike_count=3 spike-window=0.1", "spikes=2"]}
    rules = TriggerSettings.parse(given).rules.values()
    assert [(each.spikes, each.window) for each in rules] == [(3, 0.1), (2, 0.5)]
