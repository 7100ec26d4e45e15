"""Reading takes work in step with a file's size, however many columns and names it has."""

import sys

import pytest
from numpy.testing import assert_allclose

import rigstream
import wide_tables
from rigstream_protocols.formats.tables.cells import number_in

# Not those that parse each cell, whose honest work would hide the rest.
COUNTED = ("added_tables.py", "folders.py", "names.py", "sampled.py", "signal_table.py")


def lines_run(shape, folder, count):
    """How many lines of Python the reading takes: unlike seconds, the same on any machine."""
    (folder := folder / str(count)).mkdir()
    path, lines = shape(folder, count), [0]

    def on_line(*_):
        lines[0] += 1
        return on_line

    before = sys.gettrace()
    sys.settrace(lambda frame, *_: on_line if frame.f_code.co_filename.endswith(COUNTED) else None)
    try:
        rigstream.read(path)
    finally:
        sys.settrace(before)
    return lines[0]


@pytest.mark.parametrize(
    "name",
    [
        *("equal_titles", "equal_lines", "equal_clocks", "distinct_clocks", "clocks_first"),
        *("late_remarks", "event_files", "channel_files"),
    ],
)
def test_twice_the_columns_or_files_are_twice_the_work(name, tmp_path):
    shape = getattr(wide_tables, name)
    small, middle, large = (lines_run(shape, tmp_path, count) for count in (40, 80, 160))
    assert 0 < large - middle < 2.1 * (middle - small)


@pytest.mark.timeout(30)
def test_a_long_run_of_digits_is_soon_known_to_be_no_number():
    assert number_in("1" * 10**6 + "x") is None


def test_equal_titles_are_numbered_around_those_that_have_a_number(tmp_path):
    rows = "".join(f"{at},2,3,4,5,6\n" for at in range(30))
    (path := tmp_path / "a.csv").write_text(f"time,a,a_3,a,a,a_2\n{rows}")
    (stream,) = rigstream.read(path).streams.values()
    assert stream.channels == ["a", "a_3", "a_2", "a_4", "a_2_2"]
    assert stream.values(0, 1).tolist() == [[2, 3, 4, 5, 6]]


def test_each_of_many_values_keeps_its_own_clock(tmp_path):
    streams = rigstream.read(wide_tables.distinct_clocks(tmp_path, 60)).streams.values()
    assert_allclose([each.times(0, 1)[0] for each in streams], range(0, 60, 2))


def test_late_remarks_are_left_out_and_late_numbers_kept(tmp_path):
    rows = [f"{at},2,,," for at in range(700)] + ["700,2,ok,5,bad"]
    (path := tmp_path / "a.csv").write_text("\n".join(["time,a,r1,b,r2", *rows, ""]))
    recording = rigstream.read(path)
    (stream,) = recording.streams.values()
    assert stream.channels == ["a", "b"] and stream.values(-1).tolist() == [[2, 5]]
    assert "columns of text were left out: r1, r2" in recording.warnings


def test_labels_beside_a_signal_are_spelled_as_in_a_table_of_events(tmp_path):
    labels = {3: "caf\u00e9", 9: "cafe\u0301", 15: "cue", 21: "Cue"}
    rows = "".join(f"{at / 10},{2 + at % 7},{labels.get(at, '')}\n" for at in range(60))
    (path := tmp_path / "a.csv").write_text(f"time,a,event\n{rows}", "utf-8")
    recording = rigstream.read(path)
    assert_allclose(recording.events["caf\u00e9"].onsets, [0.3, 0.9])
    assert recording.warnings == ["the events 'cue' and 'Cue' are counted apart; are they one?"]
