"""The compiled parser, against Python's own and against the general reader."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rigstream
from rigstream_protocols.formats.tables import number_table
from rigstream_services.processing.decimals import parse_rows


def parsed(text, places=(0,), room=10**6):
    columns = np.empty((max(places) + 1, room))
    count = parse_rows(np.frombuffer(text.encode(), np.uint8), *b",.", np.array(places), columns)
    return None if count < 0 else columns[:, :count]


def test_every_number_is_rounded_as_python_does():
    random = np.random.default_rng(0)
    values = random.uniform(-1, 1, 60_000) * 10.0 ** random.integers(-3, 10, 60_000)
    cells = [np.format_float_positional(each) for each in values[np.abs(values) > 1e-4]]
    cells += [f"{each:.6f}" for each in values] + [".5", "5.", "-0", "007", "9007199254740993"]
    cells += [f"{n // 10**9}.{n % 10**9:09}" for n in random.integers(10**17, 10**18, 60_000)]
    assert_array_equal(parsed("\r\n".join(cells) + "\n")[0], [*map(float, cells)])


@pytest.mark.parametrize(
    "row",
    [
        "",
        "1,a",
        "1,a,",
        "1,a,2,3",
        "1,a,-",
        "1,a,.",
        "1,a,1e3",
        "1,a,1.2.3",
        "1,a, 2",
        '1,"a,2',
        "1,a," + "9" * 19,
    ],
)
def test_anything_else_is_left_to_the_general_reader(row):
    assert parsed("1,a,2\n", (1, -1, 0)).tolist() == [[2], [1]]
    assert parsed(f"1,a,2\n{row}\n", (1, -1, 0)) is None


def test_it_writes_no_more_rows_than_there_is_room_for():
    assert parsed("1\n2\n3\n", room=2) is None


@pytest.mark.parametrize(("separator", "point"), [",.", ";,"])
def test_a_table_reads_the_same_with_it(tmp_path, monkeypatch, separator, point):
    rows = [f"{n / 50}|x|{np.sin(n)}" if n != 700 else "14|x|" for n in range(2000)]
    text = "\n".join(["time|mouse|green", *rows]).replace(".", point).replace("|", separator)
    (path := tmp_path / "a.csv").write_text(text)
    monkeypatch.setattr(number_table, "CHUNK_BYTES", 4096)
    counts = []
    (general,) = rigstream.read(path).streams.values()
    with number_table.parsing_with(lambda *a: counts.append(parse_rows(*a)) or counts[-1]):
        (quick,) = rigstream.read(path).streams.values()
    assert_array_equal(quick.values(), general.values())
    assert_array_equal(quick.times(), general.times())
    assert 0 < counts.count(-1) < len(counts) / 2
