"""Aligning by sync pulses, and the event files that come into it."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rigstream
from rigstream_protocols.formats.tables.event_table import write_events
from rigstream_services.offline.added_events import with_aligned, with_table
from rigstream_services.offline.aligning import moved_events
from support.files import write_ppd
from support.rig import refusal, run

P14 = "board/data/P14-NAc-L-2018-11-29-1434"


def pulses(seed, count=300):
    return np.cumsum(np.random.default_rng(seed).uniform(0.5, 9.5, count))


def table(path, **lines):
    rows = sorted((time, name) for name, times in lines.items() for time in times)
    path.write_text("event,time\n" + "".join(f"{name},{time:.6f}\n" for time, name in rows))
    return path


def aligned(tmp_path, a, b, **options):
    return rigstream.align(
        table(tmp_path / "a.csv", x=a), table(tmp_path / "b.csv", y=b), **options
    )


def test_the_real_pair_aligns_on_every_pulse_and_its_other_line_is_refused(reference, tmp_path):
    task, board, out = reference / f"{P14}13.txt", reference / f"{P14}03.ppd", tmp_path / "e.csv"
    found = json.loads(run("align", task, board, "--json", "--out", out).stdout)
    official = json.loads((reference / "board/data/expected.json").read_text())["sync_pairs"][1]
    fit = official["linear_fit_ppd_ms"]
    assert (found["matched"], found["line_a"], found["line_b"]) == (714, "rsync", "digital_2")
    assert found["drift_ppm"] == pytest.approx(fit["drift_ppm"], abs=0.05)
    assert found["offset"] == pytest.approx(fit["intercept_ms"] / 1e3, abs=1e-4)
    assert found["residual_max"] == pytest.approx(fit["residual_max_ms"] / 1e3, abs=1e-4)
    assert "match none" in refusal("align", task, board, "--line-b", "digital_1")
    with pytest.raises(rigstream.RigstreamError, match="match none"):
        rigstream.align(task, reference / "board/data/m53_NAc_L-2019-11-24-093939.ppd")
    # The board saw each reward as well, on the line that was not used.
    rewards = rigstream.read(board).events["digital_1"].onsets
    assert_allclose(rigstream.read(out).events["reward"].onsets, rewards, atol=0.013)


@pytest.mark.parametrize("seed", range(12))
def test_missing_and_spurious_pulses_do_not_matter(tmp_path, seed):
    random, true = np.random.default_rng(seed), pulses(seed)
    drift, offset = random.uniform(-1e-3, 1e-3), random.uniform(-1e4, 1e4)
    in_a, in_b = random.random((2, len(true))) > 0.2
    in_a[:40], in_b[-25:], in_b[150:170] = False, False, False
    a, b = (np.append(true[own], random.uniform(*true[own][[0, -1]], 50)) for own in (in_a, in_b))
    b = offset + (1 + drift) * b + random.uniform(-0.004, 0.004, len(b))
    found = aligned(tmp_path, a, b)
    assert 0 <= found.matched - np.count_nonzero(in_a & in_b) <= 2
    assert len(found.pieces) == 1 and found.drift_ppm == pytest.approx(drift * 1e6, abs=3)
    assert_allclose(found.to_b(true[40:-25]), offset + (1 + drift) * true[40:-25], atol=0.002)


@pytest.mark.parametrize("count", [6, 30, 700])
def test_unrelated_pulses_are_refused_even_in_bursts(tmp_path, count):
    for seed in range(8):
        a, b = pulses(seed, count), pulses(seed + 100, count)
        if seed % 2:  # licks
            a, b = ((each[: count // 5, None] + np.arange(6) * 0.14).ravel() for each in (a, b))
        with pytest.raises(rigstream.RigstreamError, match=r"match none|too regular"):
            aligned(tmp_path, a, b)


def test_a_few_pulses_suffice_but_regular_ones_never_do(tmp_path):
    assert aligned(tmp_path, pulses(0, 8), pulses(0, 8) + 3).offset == pytest.approx(3)
    for regular in (np.arange(500.0), np.cumsum(np.tile(np.diff(pulses(0, 41)), 6))):
        with pytest.raises(rigstream.RigstreamError, match="too regular"):
            aligned(tmp_path, regular, regular[3:] + 0.3)


def test_a_clock_that_slips_is_fitted_on_each_side_and_nothing_is_placed_between(tmp_path):
    a = pulses(1)
    found = aligned(tmp_path, a, a + 7 - 0.3 * (a > a[200]))
    assert found.matched == 300 and "slip by -0.300 s" in found.warnings[0]
    times = np.array([-5, a[200] - 1, a[200] + 0.2, a[201] + 1, 1e4])
    assert_allclose(found.to_b(times) - times, [7, 7, np.nan, 6.7, 6.7], atol=1e-5)


def test_nothing_is_placed_where_the_pulses_stop_matching(tmp_path):
    a = pulses(1)
    found = aligned(tmp_path, a, np.append(a[:200], a[199] + pulses(2, 100)))
    assert "do not match" in found.warnings[0]
    assert np.isnan(found.to_b([a[150], a[220]])).tolist() == [False, True]


def test_pulses_seen_by_a_camera_align_without_a_tolerance(tmp_path):
    found = aligned(tmp_path, pulses(3), np.ceil(pulses(3) * 30) / 30)
    assert found.matched == 300 and found.offset == pytest.approx(1 / 60, abs=0.003)


def test_lines_that_disagree_must_be_named(tmp_path):
    a = table(tmp_path / "a.csv", cue=pulses(0), reward=pulses(0) + 0.25)
    b = table(tmp_path / "b.csv", ttl=pulses(0) + 5)
    with pytest.raises(rigstream.RigstreamError, match="name the sync lines"):
        rigstream.align(a, b)
    assert rigstream.align(a, b, line_a="reward").offset == pytest.approx(4.75)


TSV = """time\ttype\tsubtype\tcontent
0.000\tinfo\tsubject_id\tMäuschen
0.000\tinfo\tstart_time\t2024-03-01T10:00:00.250
0.000\tvariable\trun_start\t{"size": 2}
0.000\tstate\t\twait
0.512\tevent\tinput\tpoke
0.512\tstate\t\treward
0.600\tprint\ttask\t"well" done
\twarning\t\tqueue full
1.250\tstate\t\twait
2.000\tinfo\tend_time\t2024-03-01T10:00:02.250
"""
TXT = """I Experiment name  : e
I Subject ID : Mäuschen
I Start date : 2024/03/01 10:00:00

S {'wait': 1, 'reward': 2}

E {'poke': 3}

V 0 size 2
D 0 1
D 512 3
D 512 2
P 600 "well" done
D 1250 1
V -1 size 3
"""


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("m.tsv", TSV.encode()),
        ("m.TSV", TSV.replace("\n", "\r\n").encode("utf-16")),
        ("m.txt", TXT.encode()),
        ("m.txt", TXT.replace("\n", "\r\n").encode("cp1252")),
    ],
)
def test_both_of_pycontrol_s_formats_give_the_same(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    log = rigstream.read(tmp_path / name)
    events = log.events
    assert log.metadata["subject"] == "Mäuschen" and events["poke"].onsets.tolist() == [0.512]
    assert_allclose([events["wait"].onsets, events["wait"].offsets], [[0, 1.25], [0.512, np.nan]])
    assert (events["print"].values, events["variable"].values) == (['"well" done'], [{"size": 2}])
    assert log.metadata["started"].endswith("+00:00" if "tsv" in name.lower() else "10:00:00")


def test_a_log_that_was_cut_or_damaged_invents_no_event(tmp_path):
    (path := tmp_path / "m.txt").write_text(TXT + "D 2000 1", "utf-8")
    assert len((log := rigstream.read(path)).events["wait"]) == 2 and "not ended" in log.warnings[0]
    path.write_text(TXT + "D 2000 9\n", "utf-8")
    with pytest.raises(rigstream.FormatError, match="line 16"):
        rigstream.read(path)


@pytest.mark.parametrize(
    "text",
    [
        "event,time\ncue,1.5\ncue,2.25\n",
        "Session 3\n\nTime (s);Label;trial\n1,5;cue;1\n;;\n2,25;cue;2\n",
        "timestamps\n1.5\n2.25",
        "onset_ms\toffset_ms\n1500\t1600\n2250\t\n",
        "1.5\n2.25\n",
    ],
)
def test_event_tables_as_people_save_them(tmp_path, text):
    (tmp_path / "cue.csv").write_text(text)
    assert rigstream.read(tmp_path / "cue.csv").events["cue"].onsets.tolist() == [1.5, 2.25]


@pytest.mark.parametrize("text", ["event,time\ncue,1,5\n", "event;time\ncue;1.5\ncue;1,200\n"])
def test_a_comma_that_could_be_misread_is_refused(tmp_path, text):
    (tmp_path / "cue.csv").write_text(text)
    with pytest.raises(rigstream.FormatError, match="comma"):
        rigstream.read(tmp_path / "cue.csv")


def test_aligned_events_are_used_by_peth_and_never_on_another_clock(tmp_path):
    sync, cues = pulses(5, 20), np.arange(10.0, 80, 7)
    counts, line = np.full((13_000, 2), 1000), np.zeros(13_000, int)
    line[np.round((sync[sync < 95] + 4) * 130).astype(int)] = 1
    counts[np.round((cues + 4 + 1) * 130).astype(int)[:, None] + np.arange(-3, 4), 0] = 2000
    board = write_ppd(tmp_path / "m.ppd", counts, {1: line})
    task, out = table(tmp_path / "task.csv", rsync=sync, cue=cues), tmp_path / "result.json"
    done = run("peth", board, "--align", task, "--event", "cue", "--out", out)
    result = json.loads(out.read_text())
    mean = np.array(result["plots"][0]["mean"])
    assert result["trials"] == 10 and "aligned task.csv by" in done.stderr
    assert np.array(result["lags"])[mean > 0.15].mean() == pytest.approx(1, abs=0.008)

    recording, moved = rigstream.read(board), moved_events(rigstream.align(task, board))
    stream = recording.streams["photometry"]
    write_events(tmp_path / "right.csv", moved, "m.ppd/photometry")
    by_table = with_table(recording, stream, tmp_path / "right.csv").events["cue"].samples
    assert by_table.tolist() == with_aligned(recording, stream, task).events["cue"].samples.tolist()
    write_events(tmp_path / "wrong.csv", moved, "other.ppd/photometry")
    (tmp_path / "log.txt").write_text(TXT, "utf-8")
    table(tmp_path / "ms.csv", cue=cues * 1000)
    for name, why in (("wrong.csv", "other.ppd"), ("log.txt", "--align"), ("ms.csv", "in seconds")):
        with pytest.raises(rigstream.RigstreamError, match=why):
            with_table(recording, stream, tmp_path / name)
