"""Conditions, groups and changes of setting, on spikes that are placed by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rigstream import Block, Channel, Event, Gap, StreamInfo
from rigstream_services.peth.analysis import PethAnalysis
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.channel_lists import parse_channels
from rigstream_services.runtime.settings import BadSetting
from support.analysis import Fed

PLAIN = {"threshold": 50, "filter": False, "reference": "none"}
MS = 30


def probe(channels=8):
    wires = tuple(Channel(f"CH{n + 1}", "uV", 1.0) for n in range(channels))
    return StreamInfo("probe", 30_000.0, wires, kind="extracellular")


def signal(spikes, length=90_000, channels=8):
    """From (sample, channel from 1) or (sample, channel, µV)."""
    data = np.zeros((length, channels), np.int16)
    for sample, channel, *size in spikes:
        data[sample, channel - 1] = size[0] if size else -100
    return data


def counted(spikes, events, channels=8, **settings):
    data = signal(spikes, channels=channels)
    return Fed(probe(channels), data, 777, events, **PLAIN | settings).result


def found(result):
    """For each plot with spikes, the whole milliseconds at which they are."""
    lags = np.floor(result["lags"] * 1000).astype(int)
    every = {
        (p["event"], p["name"]): np.repeat(lags, p["counts"]).tolist() for p in result["plots"]
    }
    return {key: own for key, own in every.items() if own}


def test_a_spike_on_several_wires_counts_once_at_the_largest_unless_asked_otherwise():
    spikes = [(3150, 1, -60), (3152, 2, -90), (3149, 4, -70), (3150, 5)]
    merged, apart = (counted(spikes, [("e", 3000)], event="e", merge=m) for m in (True, False))
    assert merged["plots"][0]["channel_counts"].sum(axis=1).tolist() == [0, 1, 0, 0]
    assert apart["plots"][0]["channel_counts"].sum(axis=1).tolist() == [1, 1, 0, 1]
    assert found(merged) == {("e", "Tetrode 1"): [5], ("e", "Tetrode 2"): [5]}


def test_disabled_channels_keep_their_place_and_a_map_makes_any_group():
    spikes = [(3000 + 90 * channel, channel) for channel in range(1, 9)]
    result = counted(spikes, [("e", 3000)], event="e", disabled="1-3, 8")
    assert [plot["channels"] for plot in result["plots"]] == [[4], [5, 6, 7]]
    result = counted(spikes, [("e", 3000)], event="e", groups="CA1=1,8; 3-5", disabled="4")
    assert found(result) == {("e", "CA1"): [3, 24], ("e", "Group 2"): [9, 15]}


def test_every_channel_of_35_is_searched():
    result = counted([(3150, 35)], [("e", 3000)], channels=35, event="e")
    assert found(result) == {("e", "Tetrode 9"): [5]}


def test_each_channel_may_have_its_threshold_and_spikes_may_be_positive():
    spikes = [(3030, 1, 60), (3330, 2, 60), (3630, 3, -200), (3930, 2, 90)]
    result = counted(spikes, [("e", 3000)], event="e", polarity="positive", thresholds="2=80")
    assert found(result) == {("e", "Tetrode 1"): [1, 31]}
    assert result["plots"][0]["thresholds"].tolist() == [50, 80, 50, 50]


def test_conditions_go_by_edge_and_by_the_message_before():
    events = [("message", 2000, None, "Blue"), ("message", 20_000, None, "red")]
    for onset in (1000, 9000, 15_000, 30_000):
        events += [("ttl", onset, "rising"), ("ttl", onset + 10 * MS, "falling")]
    spikes = [(1000 + MS, 1), (9000 + 2 * MS, 1), (15_000 + 3 * MS, 1), (30_000 + 4 * MS, 1)]
    conditions = ["off = ttl falling", "blue = ttl after blue", "ttl after *"]
    assert {
        key[0]: lags for key, lags in found(counted(spikes, events, condition=conditions)).items()
    } == {
        "off": [-9, -8, -7, -6],
        "blue": [2, 3],
        "ttl: no message": [1],
        "ttl: Blue": [2, 3],
        "ttl: red": [4],
    }


def test_every_trigger_is_used_or_rejected_with_its_reason():
    onsets = [100, 3000, 3001, 4500, 6000, 30_000, 60_010, 89_000]
    data, events = signal([(10, wire) for wire in range(1, 9)]), [("e", onset) for onset in onsets]
    settings = PLAIN | {"event": "e", "first_pulse": True, "train_gap": 0.06}
    result = Fed(probe(), data, 500, events, [(60_000, 60_001)], **settings).result
    reasons = {"before the start": 1, "hold-off": 1, "inside a train": 2, "gap": 1, "unfinished": 1}
    assert (result["events_seen"], result["trials"], result["rejected"]) == (8, 2, reasons)
    assert result["warnings"] == []


def test_a_nan_costs_its_trial_unless_its_channel_is_disabled():
    data = signal([(3150, 1), (30_150, 1)]).astype(np.float32)
    data[3300, 7] = data[30_300, 1] = np.nan
    info = StreamInfo("probe", 30_000.0, probe().channels, "float32", "extracellular")
    events = [("e", 3000), ("e", 30_000)]
    result = Fed(info, data, 777, events, event="e", disabled="8", **PLAIN).result
    assert (result["rejected"], found(result)) == ({"not finite": 1}, {("e", "Tetrode 1"): [5]})


def test_overlapping_windows_are_warned_of():
    result = counted([(4200, 1)], [("e", 3000), ("e", 4500)], event="e")
    assert found(result) == {("e", "Tetrode 1"): [-10, 40]}
    assert "overlap" in result["warnings"][-1]


def test_a_window_of_seconds_works():
    result = counted(
        [(3000, 1), (87_000, 1)], [("e", 45_000)], event="e", window=(-1.5, 1.5), bin=0.1
    )
    assert_allclose(result["lags"][result["plots"][0]["counts"] > 0], [-1.35, 1.45])


def test_blanking_leaves_spikes_and_time_out_at_both_edges():
    events = [("e", 3000, "rising"), ("e", 3300, "falling")]
    result = counted([(3006, 1), (3021, 5), (3306, 1)], events, event="e", blank=(-0.001, 0.0005))
    assert found(result) == {("e", "Tetrode 2"): [0]}
    assert_allclose(result["plots"][1]["mean"][18:22], [0, np.nan, 2000, 0])


class Running:
    def __init__(self, **settings):
        random = np.random.default_rng(0)
        spikes = zip(random.integers(90_000, size=600), random.integers(1, 9, 600), strict=True)
        self.data, self.info, self.settings = signal(spikes), probe(), PLAIN | settings
        self.events = [
            (name, at)
            for name, step in (("a", 4000), ("b", 7000))
            for at in range(2000, 85_000, step)
        ]
        self.analysis = PethAnalysis(self.info, 0, PethSettings(**self.settings))

    def play(self, start, stop, events=True):
        for name, sample in self.events if events else ():
            if start <= sample < stop:
                self.analysis.take(Event(self.info, name, sample))
        self.analysis.take(Block(self.info, start, self.data[start:stop]))

    def change(self, afresh=False, **settings):
        self.settings |= settings
        return self.analysis.change(PethSettings(**self.settings), afresh)

    def assert_as_if_from_the_start(self):
        self.analysis.finish()
        wanted = Fed(self.info, self.data, events=self.events, **self.settings).result
        assert wanted["trials"] > 10
        np.testing.assert_equal(self.analysis.result(), wanted)


@pytest.mark.parametrize(
    "change",
    [
        {"window": (-0.05, 0.1), "bin": 0.005},
        {"event": "b"},
        {"group": 2, "merge": False},
        {"groups": "1,8; 2-4", "blank": (0, 0.002), "hold_off": 0.01},
    ],
)
def test_a_change_of_counting_loses_nothing(change):
    running = Running(event="a")
    running.play(0, 50_000)
    assert running.change(**change) is None
    running.play(50_000, 90_000)
    running.assert_as_if_from_the_start()


def test_events_count_however_late_and_in_whatever_order_they_come():
    running = Running(event="a")
    running.play(0, 90_000, events=False)
    for name, sample in reversed(running.events):
        running.analysis.take(Event(running.info, name, sample))
        running.analysis.result()
    running.assert_as_if_from_the_start()


@pytest.mark.parametrize("change", [{"threshold": 70}, {"disabled": "2"}, {"afresh": True}])
def test_a_change_of_detection_hands_back_the_trials_so_far_and_pools_none(change):
    running = Running(event="a")
    running.play(0, 45_000)
    ended = running.change(**change)
    running.play(45_000, 90_000)
    result = running.analysis.result()
    assert (ended["trials"], ended["span"]) == (11, [0, 1.5])
    assert (result["trials"], result["events_seen"], result["span"]) == (10, 10, [1.5, 3])


def test_a_refused_change_leaves_it_as_it_was():
    running = Running(event="a")
    running.play(0, 45_000)
    for bad in ({"groups": "7-9"}, {"disabled": "1-8"}, {"window": (-9000, 9000)}):
        with pytest.raises(BadSetting):
            running.analysis.change(PethSettings(**running.settings | bad))
    running.play(45_000, 90_000)
    running.assert_as_if_from_the_start()


def test_rasters_hold_the_latest_trials():
    events = [("e", 3000 * trial) for trial in range(1, 6)]
    spikes = [(3000 * trial + trial * MS, 1) for trial in range(1, 6)]
    result = counted(spikes, events, event="e", raster_trials=3)
    assert_allclose(result["conditions"]["e"]["raster_times"], [0.3, 0.4, 0.5])
    assert_array_equal(result["plots"][0]["raster"]["trials"], [0, 1, 2])
    assert_allclose(result["plots"][0]["raster"]["lags"], [0.003, 0.004, 0.005])


def test_memory_is_bounded_and_the_histogram_stays_whole():
    info = probe(4)
    analysis = PethAnalysis(info, 0, PethSettings(event="e", spike_memory=1, **PLAIN))
    second = signal([(sample, 1) for sample in range(0, 30_000, 75)], 30_000, 4)
    for start in range(0, 400 * 30_000, 30_000):
        analysis.take(Event(info, "e", start + 3000))
        analysis.take(Block(info, start, second))
    assert sum(analysis.engine._record.store._totals) <= 2**20
    assert analysis.result()["plots"][0]["counts"].sum() == 400 * 28
    analysis.change(PethSettings(event="e", spike_memory=1, bin=0.002, **PLAIN))
    result = analysis.result()
    assert result["rejected"] == {"forgotten": 400 - result["trials"]}
    assert result["plots"][0]["counts"].sum() == result["trials"] * 28 > 0


def test_a_sources_sorted_units_are_counted_and_judged_and_a_loss_of_events_is_a_gap():
    info, random = probe(), np.random.default_rng(0)
    analysis = PethAnalysis(info, 0, PethSettings(event="e", spikes="source"))
    for onset in range(60_000, 180_000, 3000):
        analysis.take(Event(info, "e", onset))
        analysis.take(Block(info, analysis.position, signal([], onset + 2000 - analysis.position)))
        for unit, lag in ((2, random.normal(150, 9)), (1, -300)):
            analysis.take(
                Event(info, "spike", onset + int(lag), value={"electrode": "TT1", "unit": unit})
            )
    analysis.take(Event(info, "spike", 5, value="rubbish"))
    analysis.take(Gap("probe", 90_000, 90_010, 1, "events"))
    analysis.finish()
    result = analysis.result()
    assert (result["trials"], result["rejected"]) == (36, {"gap": 4})
    assert [(p["name"], p["counts"].sum(), p["verdict"] == "tagged") for p in result["plots"]] == [
        ("TT1 unit 1", 36, False),
        ("TT1 unit 2", 36, True),
    ]
    assert result["warnings"] == ["1 'spike' events could not be used"]


@pytest.mark.parametrize("text", ["1-3, 17", "1 \u2013 3;17", " CH1-CH3 17,"])
def test_channels_are_read_as_people_type_them(text):
    assert parse_channels(text) == [0, 1, 2, 16]


@pytest.mark.parametrize("text", ["0", "4-2", "1-999999999", "one"])
def test_other_channel_lists_are_refused(text):
    with pytest.raises(ValueError, match=text):
        parse_channels(text)
