"""What a real `peth` publishes has exactly the keys and the values that its types state."""

from typing import get_args, is_typeddict

import numpy as np
import pytest

import rigstream
from rigstream_protocols.wire import results
from rigstream_protocols.wire.results import peth_result
from rigstream_protocols.wire.typecheck import checked
from support.analysis import Fed
from support.broken import noise, probe
from support.odd_client import ODD, variations
from support.rig import TestRig, wait_until

RIGS = {
    "histogram": ("sim:ephys:channels=8", 14, "--event", "ttl_1", "--thresholds", "1=60"),
    "average": (
        *("sim:photometry", 90, "--event", "digital_1", "--baseline", -1, 0),
        *("--signal", "analog_1", "--control", "analog_2"),
    ),
}
TYPES = {"histogram": results.HistogramResult, "average": results.AverageResult}


def undeclared(value, kind):
    """The keys that `value` has, at any depth, and that its type lacks."""
    if not is_typeddict(kind):
        return [key for each in get_args(kind) for key in _in_parts(value, kind, each)]
    known = kind.__annotations__ if isinstance(value, dict) else None
    return [
        found
        for key in (value if known else ())
        for found in (undeclared(value[key], known[key]) if key in known else [key])
    ]


def _in_parts(value, whole, part):
    origin = getattr(whole, "__origin__", None)
    items = value if origin is list else value.values() if origin is dict else [value]
    return [key for item in items for key in undeclared(item, part)] if value is not None else []


@pytest.fixture(scope="module", params=RIGS)
def published(request, tmp_path_factory):
    """The last of each result of a `peth` that was changed and moved, and its answers."""
    source, seconds, *options = RIGS[request.param]
    with TestRig(tmp_path_factory.mktemp("rig")) as rig:
        recorder, peth = rig.record(), rig.start("peth", *options)
        rig.acquire(source, "--speed", seconds / 2, "--wait-for", "record,peth")
        wait_until(lambda: rig.health("peth").get("trials") and rig.seconds() > seconds)
        answers = {"next": rig.client.command("peth", "next", label="1250um")}
        answers["save"] = rig.client.command("peth", "save", file="saved.toml")
        answers["export"] = rig.client.command("peth", "export", csv="table.csv")
        answers["set"] = rig.client.command("peth", "set", single_trials=3)
        answers |= {each.name: each.data for each in rig.client.results()}
        rig.end()
        peth.finishes()
        return request.param, answers | {r.name: r.data for r in recorder.recording().results}


def test_real_results_and_answers_have_the_keys_of_their_types_and_no_others(published):
    kind, last = published
    archived = last["position"]["result"]
    assert archived["trials"] and last["peth"]["track"] and last["peth"]["changes"]
    assert last["position"].keys() == results.PositionResult.__annotations__.keys()
    typed = [(last["peth"], TYPES[kind]), (archived, TYPES[kind])]
    typed += [(last["settings"], results.SettingsResult), (last["set"], results.ChangeAnswer)]
    typed += [(last["next"], results.PositionAnswer), (last["save"], results.SaveAnswer)]
    typed += [(last["export"], results.ExportAnswer)]
    if kind == "histogram":
        assert any(plot["evidence"]["latency"] for plot in archived["plots"])
        typed += [(last["spikes"], results.SpikeBatch)]
    for value, expected in typed:
        assert undeclared(checked(value, expected, "it"), expected) == []
    odd = archived | {"plots": [archived["plots"][0] | {"means": 1}]}
    assert undeclared(odd, TYPES[kind]) == ["means"]


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"carrier": "211", "detector": "1", "channel": "1"}, "lock_in"),
        ({"spikes": "source"}, "detection"),
        ({"reference": "median", "reference_per_group": True, "threshold": 50}, "detection"),
    ],
)
def test_results_of_a_lock_in_and_of_other_detections_fit_their_types_too(settings, key):
    info = probe(8)
    events = [("e", at) for at in range(6000, 60_000, 3000)]
    result = Fed(info, noise(info, 2), 3000, events, event="e", window=(-0.01, 0.02), **settings)
    kind = TYPES[result.result["kind"]]
    assert result.result[key] and undeclared(checked(result.result, kind, "it"), kind) == []


def test_a_result_of_the_first_release_is_completed(published):
    real = published[1]["position"]["result"]
    old = {key: value for key, value in real.items() if key != "warnings"}
    old["plots"] = [{k: v for k, v in plot.items() if k != "rejected"} for plot in real["plots"]]
    result = peth_result(old)
    assert result["warnings"] == [] and result["plots"][0]["rejected"] == {}
    assert result["plots"][0]["mean"] is real["plots"][0]["mean"]


def test_a_damaged_result_is_refused_with_the_key_that_is_wrong(published):
    real = published[1]["position"]["result"]
    refused = 0
    for odd in (*variations(real | {"settings": {}}), *({"kind": each} for each in ODD)):
        try:
            peth_result(odd)
        except rigstream.Malformed:
            refused += 1
    assert refused > 500
    plots = [real["plots"][0] | {"mean": np.zeros((2, 2))}]
    with pytest.raises(rigstream.Malformed, match=r"\['plots'\]\[0\]\['mean'\] must be a 1-dim"):
        peth_result(real | {"plots": plots})
    with pytest.raises(rigstream.Malformed, match=r"\['trials'\] must be a whole number"):
        peth_result(real | {"trials": True})
    with pytest.raises(rigstream.Malformed, match="has no 'lags'"):
        peth_result({key: value for key, value in real.items() if key != "lags"})
