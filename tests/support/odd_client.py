"""What a careless script might publish and mark: our own names, with other contents."""

import numpy as np

ODD = [
    *(None, True, -3, 2**62, 1e300, "", "text", [], [0, "a"], [[]], {}, {"a": 1}),
    *(float("nan"), b"bytes", np.array([0, 1, 1]), np.empty(0), np.zeros((2, 3)), np.array(1.5)),
]
PLAIN = ODD[:12]  # what a mark's value or a health can be
RESULT_NAMES = "peth", "spikes", "trials", "settings", "position"
MARK_NAMES = (
    *("spike", "events_lost", "clipping", "analog_1_clipping", "a_transient", "note", "message"),
    *("pulse_1", "x_refused", "node7_ttl_999", "a/b", ".", "description", "=1+1", "<b>"),
)
SPIKES = [
    *({"electrode": each} for each in PLAIN),
    *(
        {"electrode": "TT1", key: value}
        for key in ("unit", "channels", "waveform", "amplitudes")
        for value in (*PLAIN, [1e300, -1e300], [2**62])
    ),
]


def publish_odd_results(client):
    for name in RESULT_NAMES:
        for value in ODD:
            keys = "kind", "stream", "run", "settings", "files", "samples", "plots", "trials"
            keys += (
                "spans",
                "channels",
                "amplitudes",
                "waveforms",
                "waveform_scale",
                "waveform_peak",
            )
            client.publish(name, dict.fromkeys(keys, value))
    client.publish("trials", {"kind": np.array([0, 1, 1])}, wait=True)


def mark_oddly(client, stream):
    """Gives how many marks it made of each name."""
    marks = [(name, value, None) for name in MARK_NAMES for value in PLAIN]
    marks += [("spike", value, None) for value in SPIKES]
    marks += [("events_lost", {"samples": 10**6, "most": 5}, None)]
    for sample in (-(2**62), -1, 2**62):
        marks += [("far", 1, sample), ("spike", {"electrode": "TT1"}, sample)]
    for name, value, sample in marks:
        client.mark(name, value, stream=stream, sample=sample)
    client.mark("last", stream=stream, wait=True)
    return {name: sum(each[0] == name for each in marks) for name, _, _ in marks}


def variations(value):
    """Copies of a real result, each with one part replaced by something odd or left out."""
    if isinstance(value, dict):
        for key, own in value.items():
            yield {other: value[other] for other in value if other != key}
            yield from (value | {key: each} for each in (*ODD, *variations(own)))
    elif isinstance(value, list) and value:
        yield from ([each, *value[1:]] for each in (*ODD, *variations(value[0])))
    elif isinstance(value, np.ndarray) and value.size:
        yield from (value[:1], value[:-1], value.T, np.full(value.shape, np.inf))
