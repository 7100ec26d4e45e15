"""Ordinary tables of signals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream_protocols.formats.tables import number_table
from support.photometry_files import channel, levels, write_csv

TIMES = np.arange(100) / 20
A, B = np.random.default_rng(0).normal(1200, 300, (2, 100)).round(3)


def refused(path, message):
    with pytest.raises(rigstream.FormatError, match=message):
        rigstream.read(path)


@pytest.mark.parametrize("chunk", [2**23, 200])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("cp1252"),
        lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
        lambda text: text.replace(",", "\t").encode(),
        lambda text: text.replace(",", " , ").encode(),
        lambda text: text.replace("\n", ",,\n\n").encode(),
        lambda text: ('"' + text.replace(",", '","').replace("\n", '"\n"')[:-1]).encode(),
        lambda text: ("Rig 2, 5 March\nGain,10\n\n" + text).encode(),
    ],
)
def test_a_table_as_people_save_it_reads_like_a_clean_one(tmp_path, monkeypatch, saved, chunk):
    monkeypatch.setattr(number_table, "CHUNK_BYTES", chunk)
    path = write_csv(tmp_path / "a.csv", {"time": TIMES, "côté (mV)": A, "b": B})
    path.write_bytes(saved(path.read_text("utf-8")))
    recording = rigstream.read(path)
    stream = recording.streams["photometry"]
    assert (stream.channels, stream.units, recording.warnings) == (["côté", "b"], ["mV", ""], [])
    assert_array_equal(stream.values().T, [A, B])
    assert_allclose(stream.times(), TIMES)


@pytest.mark.parametrize(
    "titles",
    [
        ("time", "a", "Time (s)", "b"),
        ("time_470", "time_410", "a470", "b410"),
        ("time1", "time2", "a1", "b2"),
        ("a_signal", "b_control", "control time", "signal time"),
    ],
)
def test_each_column_goes_with_its_own_times(tmp_path, titles):
    a, b = sorted(title for title in titles if "time" not in title.lower())
    clocks = [title for title in titles if title not in (a, b)]
    first, second = clocks[::-1] if titles[0] == a else clocks
    columns = {first: TIMES, a: A, second: TIMES[:90] + 0.025, b: B[:90]}
    recording = rigstream.read(write_csv(tmp_path / "a.csv", {t: columns[t] for t in titles}))
    assert_allclose(channel(recording, a), [TIMES, A])
    assert_allclose(channel(recording, b), [TIMES[:90] + 0.025, B[:90]])
    assert recording.warnings == []


@pytest.mark.parametrize(("title", "factor"), [("Time(ms)", 1e3), ("t_min", 1 / 60), ("time", 1e3)])
def test_the_unit_of_time_is_read_or_else_inferred_aloud(tmp_path, title, factor):
    times = np.arange(500) / 20
    path = write_csv(tmp_path / "a.csv", {title: times * factor, "a": np.resize(A, 500)})
    recording = rigstream.read(path)
    assert_allclose(channel(recording, "a")[0], times)
    assert ["taken to be in ms" in w for w in recording.warnings] == [True] * (title == "time")


@pytest.mark.parametrize(("start", "unit", "rate"), [(0, "s", 0.02), (1.7e12, "ms", 20)])
def test_a_unit_that_may_be_wrong_is_said(tmp_path, start, unit, rate):
    recording = rigstream.read(write_csv(tmp_path / "a.csv", {"t": start + TIMES * 1000, "a": A}))
    assert f"taken to be in {unit};" in recording.warnings[0]
    assert recording.streams["photometry"].rate == pytest.approx(rate)


def test_channels_that_share_a_column_are_refused_and_not_mixed(tmp_path):
    columns = {"time": TIMES, "LED": [470, 415] * 50, "roi": A}
    refused(write_csv(tmp_path / "a.csv", columns), "rows take turns, as 'LED' shows")


def test_a_table_with_times_and_a_boards_names_is_an_ordinary_one(tmp_path):
    columns = {"time": TIMES, "Analog1": A, "Digital1": levels(100, [(20, 30)])}
    recording = rigstream.read(write_csv(tmp_path / "a.csv", columns))
    assert_allclose(channel(recording, "Analog1"), [TIMES, A])
    assert_allclose(recording.events["Digital1"].onsets, [1])


def test_a_row_of_units_gives_that_of_the_times(tmp_path):
    columns = {"time": TIMES * 1000, "a": A}
    path = write_csv(tmp_path / "a.csv", columns, ["time,a", "ms,V"], titled=False)
    assert_allclose(channel(rigstream.read(path), "a"), [TIMES, A])


def test_lines_and_labels_among_the_columns_are_events(tmp_path):
    times, notes = np.arange(800) / 20, np.full(800, "", object)
    notes[[700, 701, 750]] = "drug", "drug", "moved"
    columns = {"time": times, "a": np.resize(A, 800), "event": 5 * levels(800, [(650, 660)])}
    path = write_csv(tmp_path / "a.csv", columns | {"Notes": notes, "who": notes})
    recording = rigstream.read(path)
    assert recording.warnings == ["columns of text were left out: who"]
    found = {name: each.onsets.tolist() for name, each in recording.events.items()}
    assert found == {"event": [32.5], "drug": [35], "moved": [37.5]}


def cues_at(*rows):
    return ["cue" * (row in rows) for row in range(100)]


@pytest.mark.parametrize("first", [{"a": A}, {"ttl": levels(100, [(40, 50)])}])
@pytest.mark.parametrize(("place", "onset"), [(2, 1.5), (4, 3.0)])
def test_a_label_comes_once_at_the_time_to_its_left(tmp_path, first, place, onset):
    columns = [("time1", TIMES), *first.items(), ("time2", 2 * TIMES), ("b", B)]
    columns.insert(place, ("event", cues_at(30)))
    recording = rigstream.read(write_csv(tmp_path / "a.csv", dict(columns)))
    assert recording.events["cue"].onsets.tolist() == [onset]


def test_a_label_below_a_shorter_column_is_kept_or_said_to_have_no_time(tmp_path):
    short, long = {"time1": TIMES[:50], "a": A[:50]}, {"time2": TIMES, "b": B}
    cues = {"event": cues_at(30, 70)}
    recording = rigstream.read(write_csv(tmp_path / "a.csv", short | long | cues))
    assert (recording.events["cue"].onsets.tolist(), recording.warnings) == ([1.5, 3.5], [])
    recording = rigstream.read(write_csv(tmp_path / "b.csv", short | cues | long))
    assert recording.events["cue"].onsets.tolist() == [1.5]
    assert recording.warnings == ["1 labels have no time, and were left out"]


def test_a_list_of_events_beside_the_signal_has_its_own_times(tmp_path):
    columns = {"time": TIMES, "a": A, "event_time": [1.23, 3.5]}
    recording = rigstream.read(write_csv(tmp_path / "a.csv", columns | {"event": ["cue"] * 2}))
    assert_allclose(recording.events["cue"].onsets, [1.23, 3.5])
    recording = rigstream.read(write_csv(tmp_path / "b.csv", columns))
    assert recording.warnings == ["the times under 'event_time' were left out"]


def test_a_table_without_titles_is_a_signal_if_its_times_are_a_signals(tmp_path):
    recording = rigstream.read(write_csv(tmp_path / "a.csv", {"t": TIMES, "a": A}, titled=False))
    assert_allclose(channel(recording, "column_2"), [TIMES, A])


def test_three_hundred_sites(tmp_path):
    sites = {f"site{number}": A + number for number in range(300)}
    recording = rigstream.read(write_csv(tmp_path / "a.csv", {"time": TIMES} | sites))
    assert_array_equal(recording.streams["photometry"].values().T, [*sites.values()])


def test_times_with_too_few_digits_still_give_the_rate_and_no_gaps(tmp_path):
    times, values = np.arange(1300) / 130, np.random.default_rng(0).normal(size=1300)
    path = write_csv(tmp_path / "a.csv", {"Time": times.round(2), "Value": values})
    recording = rigstream.read(path)
    assert_array_equal(channel(recording, "a")[1], values)
    assert_allclose(channel(recording, "a")[0], times, atol=0.0051)


@pytest.mark.parametrize(
    ("column", "message"), [({}, "no column of times"), ({"time": ["0:01.5"] * 100}, "'0:01.5'")]
)
def test_a_table_without_usable_times_needs_the_rate(tmp_path, column, message):
    path = write_csv(tmp_path / "a.csv", column | {"a": A, "b": B})
    refused(path, f"{message}.*--rate")
    assert_allclose(channel(rigstream.read(path, rate=20), "b"), [TIMES, B])
    with pytest.raises(rigstream.FormatError, match="above 0 Hz"):
        rigstream.read(path, rate=0)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2.5,12..3,4", r"line 52: '12\.\.3' is not a number"),
        ("2.5,12,3,4", "line 52: it has more cells"),
        ("0.5,12,4", r"time goes back from 2\.45 to 0\.5"),
    ],
)
def test_a_bad_row_is_refused_by_its_place(tmp_path, row, message):
    path = write_csv(tmp_path / "a.csv", {"time": TIMES, "a": A, "b": B})
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:51], row, *lines[52:]]))
    refused(path, message)


def test_a_jump_past_the_limit_is_refused_and_not_filled(tmp_path):
    refused(write_csv(tmp_path / "a.csv", {"time": [*TIMES[:-1], 1e9], "a": A}), "time jumps")


def test_titles_past_the_limit_are_refused(tmp_path):
    sites = {f"a_rather_long_name_{number}": A[:2] for number in range(3000)}
    refused(write_csv(tmp_path / "a.csv", {"time": TIMES[:2]} | sites), "in its first 64 KiB")


def test_every_number_is_rounded_as_python_does(tmp_path):
    random = np.random.default_rng(0)
    values = random.uniform(-1, 1, 5000) * 10.0 ** random.integers(-3, 10, 5000)
    cells = [*map(np.format_float_positional, values), ".5", "5.", "007", "9007199254740993"]
    rows = "".join(f"{row / 100},{cell}\r\n" for row, cell in enumerate(cells))
    (path := tmp_path / "a.csv").write_bytes(f"time,green\r\n{rows}".encode())
    assert_array_equal(channel(rigstream.read(path), "green")[1], [*map(float, cells)])


@pytest.mark.parametrize("ending", ["", ","])
@pytest.mark.parametrize("at", [700, 705])
def test_a_late_row_with_a_cell_too_many_is_refused(tmp_path, monkeypatch, ending, at):
    rows = [f"{n / 100:.2f},{n + 1000}{',5' * (n == at)}{ending}\n" for n in range(720)]
    monkeypatch.setattr(number_table, "CHUNK_BYTES", 700 * len(rows[0]) - 1)  # row 700 begins one
    (path := tmp_path / "a.csv").write_text("time,green\n" + "".join(rows))
    with pytest.raises(rigstream.FormatError, match=f"line {at + 2}: it has more cells"):
        rigstream.read(path)
