"""SpikeGLX runs, built here from the published layout, and read by neo as well."""

import numpy as np
import pytest
from neo.rawio import SpikeGLXRawIO
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream_services.acquisition.sources.replay import Replay

SECONDS, PULSES = 6, np.array([0.7, 2.6, 5.2])


def write_pair(path, data, names, **keys):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.asarray(data).astype("<i2").tofile(path)
    keys = {"fileName": f"D:/{path.name}", "nSavedChans": len(names), **keys}
    keys |= {"fileSizeBytes": path.stat().st_size, "fileCreateTime": "2024-03-01T10:00:00"}
    keys["~snsChanMap"] = "(0,0,0)" + "".join(f"({n};{at}:{at})" for at, n in names.items())
    path.with_suffix(".meta").write_text("".join(f"{k}={v}\r\n" for k, v in keys.items()))
    return path


def probe(folder, numbers=(0, 1, 2), **keys):
    times = np.arange(SECONDS * 30_000) / 30_000
    data = np.random.default_rng(0).integers(-500, 500, (len(times), len(numbers) + 1))
    data[:, -1] = (times % 1 >= 0.5) << 6
    keys = {
        "typeThis": "imec",
        "imSampRate": 30_000,
        "firstSample": 9000,
        "imAiRangeMax": 0.6,
        "imDatPrb_type": 0,
        "imDatPrb_pn": "PRB_1_4_0480_1",
        "snsApLfSy": f"{len(numbers)},0,1",
        "~imroTbl": "(0,384)(0 0 0 500 250 1)(1 0 0 1000 250 1)(2 0 0 50 250 1)",
    } | keys
    names = {n: f"AP{n}" for n in numbers} | {768: "SY0"}
    return write_pair(folder / "m_g0_imec0/m_g0_t0.imec0.ap.bin", data, names, **keys)


def card(folder, analog_sync=False):
    """It starts 3 ms late, and runs 200 ppm faster than it says."""
    times = 0.003 + np.arange(SECONDS * 10_000) / 10_002
    wave, light = times % 1 >= 0.5, (np.abs(times[:, None] - PULSES - 0.01) < 0.01).any(axis=1)
    data = np.column_stack([wave * 20_000, wave * (not analog_sync) | light << 3])
    keys = {"typeThis": "nidq", "niSampRate": 10_000, "firstSample": 2800, "niAiRangeMax": 5}
    keys |= {"niMNGain": 200, "niMAGain": 1, "snsMnMaXaDw": "0,0,1,1", "niXDChans1": "0,3"}
    keys |= {"syncNiChanType": int(analog_sync), "syncNiChan": 0, "syncNiThresh": 1.1}
    return write_pair(folder / "m_g0_t0.nidq.bin", data, {0: "XA0", 1: "XD0"}, **keys)


SECOND_GENERATION = {"imDatPrb_type": 24, "imDatPrb_pn": "NP2010", "imAiRangeMax": 0.5}


@pytest.mark.parametrize("keys", [{}, SECOND_GENERATION])
def test_values_and_times_are_neo_s(tmp_path, keys):
    probe(tmp_path, **keys), card(tmp_path)
    streams, theirs = rigstream.read(tmp_path).streams, SpikeGLXRawIO(tmp_path)
    theirs.parse_header()
    names = list(theirs.header["signal_streams"]["name"])
    assert [each.info.kind for each in streams.values()] == ["extracellular", "other"]
    for name, stream in streams.items():
        index = names.index(name)
        raw = theirs.get_analogsignal_chunk(stream_index=index)
        values = theirs.rescale_signal_raw_to_float(raw, "float64", stream_index=index)
        signals = len(stream.channels) - 1
        assert_allclose(stream.values()[:, :signals], values[:, :signals], rtol=1e-6)
        assert stream.times(0, 1) == pytest.approx(theirs.get_signal_t_start(0, 0, index))


def test_a_saved_subset_keeps_each_channel_s_own_gain(tmp_path):
    (stream,) = rigstream.read(probe(tmp_path, (0, 2))).streams.values()
    assert stream.channels == ["AP0", "AP2", "SY0"]
    assert_allclose(stream.info.scales[:2], [2.34375, 23.4375])


@pytest.mark.parametrize("analog_sync", [False, True])
def test_a_card_s_ttls_land_on_the_probe_s_samples_and_are_replayed(tmp_path, analog_sync):
    card(tmp_path, analog_sync)
    streams = rigstream.read(probe(tmp_path)).streams
    stream = streams["imec0.ap"]
    assert_allclose(
        streams["nidq"].events["XD3"].onsets - 0.28, (PULSES - 0.003) * 1.0002, atol=1e-4
    )
    assert_allclose(stream.events["nidq_XD3"].onsets - 0.3, PULSES, atol=1.5e-4)
    *events, block = Replay(stream, "m", False, False).items(9000, 9000 + 24_000)
    assert [e.name for e in events if e.is_onset and e.name != "nidq_XD0"] == ["sync", "nidq_XD3"]
    assert_array_equal(block.values(), stream.values(0, 24_000))


def test_what_is_missing_is_named(tmp_path):
    path = probe(tmp_path)
    path.write_bytes(path.read_bytes()[:83])
    recording = rigstream.read(path.with_suffix(".meta"))
    assert len(recording.streams["imec0.ap"]) == 10 and "83 bytes" in recording.warnings[0]
    with pytest.raises(rigstream.FormatError, match="imChan0apGain"):
        rigstream.read(probe(tmp_path, imDatPrb_type=9999))
    path.with_suffix(".meta").unlink()
    with pytest.raises(rigstream.FormatError, match=r"ap\.meta is missing"):
        rigstream.read(path)
