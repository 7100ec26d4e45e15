from rigstream_protocols.wire.heartbeat import Position
from rigstream_protocols.wire.history import ENTRY_OVERHEAD, History

SECOND = 10**9


def filled(max_seconds, max_bytes):
    """Messages 1 to 20 of two topics, a second apart, each ending ten samples later."""
    history = History(max_seconds, max_bytes)
    history.open("a", 0), history.open("b", 0)
    for seq in range(1, 21):
        for topic in "ab":
            history.add(topic, seq, 10 * seq, seq * SECOND, b"", bytes(1000))
    return history


def everything(history):
    return [(e.topic, e.seq) for e in history.read({"a": 0, "b": 0}, {"a": 20, "b": 20}, 10**9)[0]]


def test_it_is_bounded_in_seconds():
    history = filled(1, 10**9)
    assert everything(history) == [("a", 19), ("b", 19), ("a", 20), ("b", 20)]
    assert history.seconds(20 * SECOND) == 1


def test_it_is_bounded_in_bytes():
    history = filled(60, 3 * (1000 + ENTRY_OVERHEAD))
    assert everything(history) == [("b", 19), ("a", 20), ("b", 20)]
    assert history.bytes <= history.max_bytes


def test_a_batch_stops_at_its_size_but_always_makes_progress():
    entries, complete = filled(60, 10**9).read({"a": 4}, {"a": 20}, 1)
    assert ([entry.seq for entry in entries], complete) == ([5], False)


def test_seeking_by_clock_and_by_sample():
    history, latest = filled(10, 10**9), Position(20, 200)
    for second in range(25):
        seq = min(max(second, 9), 20)
        assert history.position_at("a", latest, second * SECOND) == Position(seq, 10 * seq)
    assert [history.seq_before("a", latest, sample) for sample in (0, 149, 150, 999)] == [
        9,
        14,
        15,
        20,
    ]


def test_a_flood_of_results_leaves_the_samples_their_share():
    size = 1000 + ENTRY_OVERHEAD
    history = History(60, 100 * size)
    history.open("samples/a/", 0), history.open("results/b/", 0)
    for topic, count in (("samples/a/", 70), ("results/b/", 500)):
        for seq in range(1, count + 1):
            history.add(topic, seq, 0, 0, b"", bytes(1000))
    assert (history.floor("samples/a/").seq, history.floor("results/b/").seq) == (0, 470)
    history.trim(61 * SECOND)
    assert history.bytes == 0
