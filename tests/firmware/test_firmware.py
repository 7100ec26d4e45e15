"""The firmware's own source on the virtual board, through its driver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rigstream import Refused
from rigstream_protocols.devices.board import MODES, VERSIONS, VOLTS_PER_COUNT
from rigstream_protocols.devices.board_packets import FRAME_NUMBERS, QUIT, Op
from rigstream_services.acquisition.sources.board import own_driver as own_driver
from rigstream_services.acquisition.sources.board.ports import BoardError
from rigstream_services.acquisition.sources.board.virtual.optics import Optics, VirtualOptions
from support.boards import STILL, Bench, Cable, is_dark, pulses_on
from support.rig import wait_until

PULSED = [name for name, mode in MODES.items() if mode.pulsed]
CONTINUOUS = "2EX_2EM_continuous"


def settled(bench, led_1, led_2):
    bench.command(Op.SET_CURRENTS, led_1, led_2)
    first = bench.run_for(0.3).position + 5
    return bench.run_to(first + 10).counts(first, first + 10).mean(axis=0)


def test_the_photoreceiver_peaks_after_076_ms_and_recovers_in_25():
    optics = Optics(VirtualOptions.parse(STILL), VERSIONS["2.0"])
    optics.drive("DAC1", 500, 0)
    rise = np.array([optics.volts(0, at - 0.5, at + 0.5) for at in range(1, 4000)])
    optics.drive("DAC1", 0, 4000)
    fall = np.array([optics.volts(0, at, at + 1) for at in range(4000, 9000)]) / rise[-1]
    assert rise.argmax() + 1 == 760
    assert abs(fall[2500:]).max() < 2e-4 < 0.01 < abs(fall[1000:]).max()


@pytest.mark.parametrize("firmware", ["rigstream", "stock"])
@pytest.mark.parametrize("mode", MODES)
def test_the_signal_is_linear_in_led_current(make_board, mode, firmware):
    bench, currents = Bench(make_board(**STILL), mode=mode, firmware=firmware), range(0, 61, 15)
    for led in (0, 1):
        signals = [settled(bench, *np.roll([ma, 0], led))[led] for ma in currents]
        line = np.polyfit(currents, signals, 1)
        assert signals[-1] > 9000
        # One step of the DAC is 0.08 mA.
        assert abs(signals - np.polyval(line, currents)).max() < 0.08 * line[0]
        assert abs(line[1]) < 0.08 * line[0]


@pytest.mark.parametrize("mode", PULSED)
def test_the_other_led_causes_no_crosstalk_although_its_light_reaches_the_receiver(
    make_board, mode
):
    bench = Bench(make_board(**STILL | {"ambient": 0.05}), mode=mode)
    for led in (0, 1):
        alone, beside = (settled(bench, *np.roll([20, other], led)) for other in (0, 100))
        assert beside[1 - led] - alone[1 - led] > 15_000
        assert abs(beside[led] - alone[led]) <= 1  # one count, the resolution
    continuous = Bench(make_board(**STILL), mode=CONTINUOUS)
    assert settled(continuous, 20, 100)[0] - settled(continuous, 20, 0)[0] > 15_000


@pytest.mark.parametrize("mode", PULSED)
def test_ambient_light_is_rejected_and_kept_in_the_baseline(make_board, mode):
    dark, lit = (
        Bench(make_board(**STILL | {"ambient": volts}), mode=mode).run_to(430).counts(0, 430)
        for volts in (0, 1)
    )
    signals = MODES[mode].signals
    assert np.ptp(lit[:, signals + 1]) * VOLTS_PER_COUNT > 0.5
    assert (
        abs(lit - dark)[:, :signals].max() * VOLTS_PER_COUNT < 0.0006
    )  # it drifts during the 0.55 ms


@pytest.mark.parametrize("mode", MODES)
def test_both_firmwares_give_the_same_frames_and_the_scene_s_edges(make_board, mode):
    frames, scene = 3 * MODES[mode].top_rate, STILL | {"response": 0.05, "ambient": 0.05}
    board = make_board(**scene)
    ours = Bench(board, mode=mode).run_to(frames)
    stock = Bench(make_board(**scene), mode=mode, firmware="stock").run_to(frames)
    assert_allclose(ours.counts(9, frames), stock.counts(9, frames), atol=12)
    for line, name in enumerate(ours.driver.layout.line_names):
        rises = np.flatnonzero(np.diff(ours.levels(0, frames)[:, line]) == 1) + 1
        true = [
            e.time for e in board.optics.simulator.events(0, 3000) if e.name == name and e.is_onset
        ]
        assert len(true) > 0
        assert_allclose(rises / ours.config.rate, true, atol=0.004 + 2 / ours.config.rate)


@pytest.mark.parametrize(("version", "value"), [("1.0", 769), ("2.0", 260)])
def test_the_version_decides_the_dac_value_and_the_settling_time_how_long_it_lasts(
    make_board, version, value
):
    board = make_board(version=version)
    Bench(board, board_version=version, led_1=20, led_2=0, settling=0.0008).run_to(20).stop()
    assert {value for name, value, _ in board.log if name.startswith("DAC")} == {0, value}
    flashes = pulses_on(board.log, "DAC1")
    assert_allclose(np.diff(flashes), 800 + 250, atol=1)
    assert_allclose(np.diff(flashes[:, 0]), 1e6 / 130, atol=1)


def test_a_current_change_is_reported_on_its_first_frame(make_board):
    bench = Bench(make_board(**STILL)).run_to(10)
    bench.command(Op.SET_CURRENTS, 30, 5)
    (change,) = bench.run_for(0.5).reports
    assert (change.name, change.value) == ("led_current", [30, 5])
    signals = bench.counts(0, bench.position)[:, :2]
    assert np.flatnonzero(abs(np.diff(signals, axis=0)).max(axis=1) > 5).tolist() == [
        change.frame - 1
    ]


@pytest.mark.parametrize(("mode", "most"), [(CONTINUOUS, 200), ("2EX_2EM_pulsed", 300)])
def test_the_board_itself_enforces_its_limits(make_board, mode, most):
    board = make_board()
    bench = Bench(board, mode=mode, outputs="Y9", longest_pulse=0.01)
    bench.command(Op.SET_CURRENTS, most, 0)
    for refused in (
        (Op.SET_CURRENTS, most + 1, 0),
        (Op.SET_CURRENTS, 0, 65535),
        (Op.SET_CURRENTS, -1, 0),
        (Op.PULSE, 0, 10_001, 20_000, 1),
        (Op.PULSE, 0, 1000, 1000, 2),
        (Op.PULSE, 1, 1000, 2000, 1),
        (Op.PULSE, 0, 1000, 2000, 0),
    ):
        with pytest.raises(Refused, match="limits"):
            bench.command(*refused)
    bench.run_for(0.2).stop()
    assert max(value or 0 for _, value, _ in board.log) == int(12.72 * most + 6.26)
    assert not len(pulses_on(board.log, "Y9"))


@pytest.mark.parametrize(
    "change",
    [
        {"settle_us": 99},
        {"settle_us": 847},
        {"rate": 131},
        {"currents": (301, 0)},
        {"outputs": ["Y7"], "sync": (1, 2, 3)},
    ],
)
def test_the_board_refuses_a_configuration_that_the_host_let_through(
    make_board, monkeypatch, change
):
    usual, board = own_driver.firmware_config, make_board()
    monkeypatch.setattr(own_driver, "firmware_config", lambda *given: usual(*given) | change)
    with pytest.raises(BoardError, match="ValueError"):
        Bench(board)
    assert is_dark(board)


@pytest.mark.parametrize(
    ("settings", "pins"),
    [
        ({}, set()),
        ({"sync_out": True}, {"Y7"}),
        ({"mode": "3EX_2EM_pulsed"}, {"Y8"}),
        ({"outputs": "digital_2+x8"}, {"Y8", "X8"}),
    ],
)
def test_no_pin_is_an_output_unless_configured_and_none_is_afterwards(make_board, settings, pins):
    board = make_board()
    Bench(board, **settings).run_for(0.2).stop()
    wait_until(lambda: not board.hardware.outputs)
    assert {name for name, _, _ in board.log} - {"DAC1", "DAC2"} == pins
    assert is_dark(board)


def test_sync_pulses_come_at_random_intervals_and_are_stored_as_digital_1(make_board):
    board = make_board()
    bench = Bench(board, sync_out=True, sync_least=0.2, sync_most=0.5).run_to(3900).stop()
    changes = np.flatnonzero(np.diff(bench.levels(0, bench.position)[:, 0])) + 1
    rises, falls = changes[::2], changes[1::2]
    assert set(falls - rises[: len(falls)]) == {13}
    assert 26 <= np.diff(rises).min() < 30 < 61 < np.diff(rises).max() <= 65
    sent = pulses_on(board.log, "Y7")[: len(rises), 0]
    assert_allclose((sent - sent[0]) * 130 / 1e6, rises - rises[0], atol=0.02)


@pytest.mark.parametrize("mode", [CONTINUOUS, "2EX_2EM_pulsed"])
def test_a_train_is_timed_and_ended_by_the_board_and_reported_frame_by_frame(make_board, mode):
    board = make_board()
    bench = Bench(board, mode=mode, outputs="Y9+digital_2").run_for(0.1)
    answer = bench.command(Op.PULSE, 1, 2000, 33_333, 150)  # more edges than the board can hold
    bench.run_for(5.5).stop()
    pulses, period = pulses_on(board.log, "Y8"), 1e6 / bench.config.rate
    assert len(pulses) == 150
    assert_allclose(np.diff(pulses), 2000, atol=1100)  # a reading can hold an edge up
    assert_allclose(pulses[:, 0] - pulses[0, 0], 33_333 * np.arange(150), atol=1100)
    assert [report[1:3] for report in bench.reports] == 150 * [
        ("pulse_digital_2", "rising"),
        ("pulse_digital_2", "falling"),
    ]
    frames = np.array([report.frame for report in bench.reports[::2]])
    train = {"width": 0.002, "period": 0.033333, "count": 150}
    assert answer == {"sample": frames[0], **train}
    assert [report.value for report in bench.reports if report.value] == [train]
    first_tick = 2500 + period / (2 if MODES[mode].pulsed else 1)
    assert_allclose((pulses[:, 0] - first_tick) / period - frames, 0.5, atol=0.6)
    # Though shorter than a frame, each shows on the recorded line.
    rises = np.flatnonzero(np.diff(bench.levels(0, bench.position)[:, 1]) == 1) + 1
    assert_allclose(rises - frames, 0.5, atol=0.5)


def test_a_train_cannot_be_piled_on_and_an_abort_ends_it(make_board):
    board = make_board()
    bench = Bench(board, outputs="Y9", longest_pulse=60)
    bench.command(Op.PULSE, 0, 50_000_000, 60_000_000, 9)
    with pytest.raises(Refused, match="busy"):
        bench.command(Op.PULSE, 0, 1000, 2000, 1)
    assert board.driven["Y9"] == 1
    bench.command(Op.ABORT)
    assert board.driven["Y9"] == 0
    assert [report.edge for report in bench.run_for(0.1).reports] == ["rising", "falling"]


def test_a_train_whose_reports_do_not_get_through_ends_and_none_is_lost(make_board):
    cable = Cable(board := make_board(speed=1))
    bench = Bench(cable, outputs="Y9").run_for(0.1)
    cable.inward = lambda received: b""
    bench.driver.send(own_driver.FirmwareCommand(Op.PULSE, (0, 1000, 3000, 1000)))
    wait_until(lambda: bench.driver.poll(bench.take) or len(pulses_on(board.log[:], "Y9")) >= 56)
    cable.inward = bytes
    bench.run_for(0.5).stop()
    given = len(pulses_on(board.log, "Y9"))
    *edges, dropped = bench.reports
    assert (len(edges), dropped.name, dropped.value) == (
        2 * given,
        "pulse_Y9_dropped",
        1000 - given,
    )


def damage(random, chance):
    def spoil(received):
        received = bytearray(received)
        for at in np.flatnonzero(random.random(len(received)) < chance)[::-1]:
            size = int(random.choice([1, 1, 2, 7, 40]))
            noise = random.bytes(size)
            received[at : at + size] = [b"", noise, noise + received[at : at + size]][at % 3]
        return bytes(received)

    return spoil


def split(random, spoil):
    held = bytearray()

    def some(received):
        held.extend(spoil(received))
        given = bytes(held[: max(len(held) - int(random.integers(30)), 1)])
        del held[: len(given)]
        return given

    return some


@pytest.mark.parametrize("firmware", ["rigstream", "stock"])
@pytest.mark.parametrize("mode", [CONTINUOUS, "3EX_2EM_pulsed"])
@pytest.mark.parametrize("chance", [0, 0.004])
def test_damaged_and_split_bytes_give_exact_gaps_and_no_wrong_frame(
    make_board, firmware, mode, chance
):
    settings, random = {"firmware": firmware, "mode": mode}, np.random.default_rng(1)
    count = 3000 if mode == CONTINUOUS else 600
    truth = Bench(make_board(), **settings).run_to(count).frames
    cable = Cable(make_board())
    bench = Bench(cable, **settings)
    cable.inward = split(random, damage(random, chance))
    found = {n: words for n, words in bench.run_to(count).frames.items() if n < count}
    assert found == {number: truth[number] for number in found}
    assert 0.6 < len(found) / count < 0.99 if chance else len(found) == count


def test_commands_get_through_a_bad_cable_once_each_and_so_do_their_reports(make_board):
    random, cable = np.random.default_rng(2), Cable(board := make_board())
    bench = Bench(cable, outputs="Y9")
    cable.inward, cable.outward = damage(random, 0.004), damage(random, 0.005)
    confirmed = 0
    for milliamps in range(11, 31):
        bench.command(Op.SET_CURRENTS, milliamps, 0)
        try:
            confirmed += bench.command(Op.PULSE, 0, 1000, 1500, 1) is not None
        except Refused as error:
            assert "did not confirm" in str(error)
        bench.run_for(0.1)
    cable.outward = bytes
    bench.stop()
    assert [r.value for r in bench.reports if not r.edge] == [[ma, 0] for ma in range(11, 31)]
    assert len(pulses_on(board.log, "Y9")) == confirmed > 8
    assert sum(report.edge == "rising" for report in bench.reports) == confirmed


def test_every_counter_survives_its_wrap(make_board):
    bench = Bench(make_board(**STILL), outputs="Y9", rate=20)
    assert own_driver.FIRST_FRAME + 300 > FRAME_NUMBERS
    for _ in range(300):  # command and note numbers
        bench.command(Op.PULSE, 0, 500, 1000, 1)
        bench.run_to(bench.position + 1)
    bench.run_to(300).stop()  # and the board's two clocks, which wrap after 2 s
    assert list(bench.frames) == list(range(bench.position))
    assert len(bench.reports) == 600
    assert np.all(np.diff([report.frame for report in bench.reports]) >= 0)


def test_frames_that_find_the_buffer_full_are_an_exact_gap(make_board, monkeypatch):
    truth = Bench(make_board(), mode=CONTINUOUS, led_1=30).run_to(4000).levels(0, 4000)
    board = make_board()
    bench = Bench(board, mode=CONTINUOUS, led_1=30)
    put, stall = board.put, (0.5e6, 2.1e6)
    board.put = lambda sent: 0 if stall[0] < board.hardware.now < stall[1] else put(sent)
    missing = sorted(set(range(4000)) - set(bench.run_to(4000).frames))
    assert missing == list(range(missing[0], missing[-1] + 1))
    assert len(missing) == pytest.approx(1600 - 1023, abs=12)
    assert_array_equal(bench.levels(missing[-1] + 1, 4000), truth[missing[-1] + 1 :])


HOLD_UP = """
usual = Board.watch
def watch(self):
 if self.frame == 100 and self.slot == self.slots - 1:
  state = pyb.disable_irq()
  pyb.udelay({})
  pyb.enable_irq(state)
  pyb.udelay(1)
 usual(self)
Board.watch = watch
"""


@pytest.mark.parametrize(("mode", "lost"), [(CONTINUOUS, 10), ("2EX_2EM_pulsed", 1)])
def test_ticks_that_the_callback_misses_are_counted_so_no_later_time_shifts(make_board, mode, lost):
    frames = 300 + 2 * MODES[mode].top_rate
    truth = Bench(make_board(), mode=mode).run_to(frames)
    bench = Bench(make_board(), HOLD_UP.format(11_000), mode=mode).run_to(frames)
    assert sorted(set(range(frames)) - set(bench.frames)) == list(range(301, 301 + lost))
    assert_array_equal(bench.levels(315, frames), truth.levels(315, frames))


@pytest.mark.parametrize(
    ("patch", "settings"),
    [
        # With an LED lit, and with an output high.
        ("usual = Board.read\nBoard.read = lambda s, a: usual(s, a) // (s.frame != 9)", {}),
        (
            "usual = Board.light\n"
            "Board.light = lambda s, n, on: 1 // (on or s.frame != 9) and usual(s, n, on)",
            {},
        ),
        ("usual = Board.edges\nBoard.edges = lambda s, t: usual(s, 1 // (t is None))", {}),
        (HOLD_UP.format(900_000), {"mode": CONTINUOUS}),
    ],
)
def test_a_dead_callback_switches_everything_off(make_board, patch, settings):
    board = make_board()
    bench = Bench(board, patch, outputs="Y9", longest_pulse=60, **settings)
    with pytest.raises(BoardError, match=r"switched everything off( \(ZeroDivisionError.*)?$"):
        bench.command(Op.PULSE, 0, 100_000 if "edges" in patch else 50_000_000, 60_000_000, 1)
        bench.run_to(10**4)
    assert is_dark(board)
    assert list(bench.frames)[: bench.position - 1] == list(range(bench.position - 1))
    if not settings:
        assert np.diff(pulses_on(board.log, "DAC1")).max() < 20_000


@pytest.mark.parametrize("hung", [False, True])
def test_a_silent_host_switches_everything_off_even_if_the_main_loop_hangs(make_board, hung):
    patch = "Board.watch = lambda self: pyb.udelay(3e6 * (self.frame == 9))" if hung else None
    cable = Cable(board := make_board())
    bench = Bench(cable, patch, mode=CONTINUOUS, outputs="Y9", longest_pulse=60, sync_out=True)
    bench.command(Op.PULSE, 0, 50_000_000, 60_000_000, 2)
    cable.outward = lambda sent: b""
    while board.hardware.now < 3.5e6:
        bench.driver.poll(bench.take)
    for pin in ("Y9", "DAC1", "DAC2"):
        assert pulses_on(board.log, pin)[0, 1] == pytest.approx(2.2e6, abs=0.3e6)
    assert hung or is_dark(board)  # keep-alives that waited for the main loop wake it again
    cable.outward = bytes
    bench.run_to(6000)  # the LEDs come back, the train does not, and the time between is a gap
    assert (board.driven["DAC1"], board.driven["Y9"]) == (133, 0)
    (asleep,) = (report.frame for report in bench.reports if report.name == "watchdog")
    missing = sorted(set(range(asleep, 6000)) - set(bench.frames))
    assert missing == list(range(missing[0], missing[-1] + 1))
    assert missing[0] in (asleep, asleep + 1)
    woke = pulses_on([*board.log, ("DAC1", 0, 0)], "DAC1")[1, 0]
    assert missing[-1] == pytest.approx(woke / 1000, abs=2)
    assert bench.counts(missing[-1] + 1, 6000)[:, 0].min() > 4000


def test_one_ctrl_c_is_ignored_and_two_end_it_at_the_prompt(make_board):
    board = make_board()
    bench = Bench(board, mode=CONTINUOUS)
    board.write(b"\x03x\x03")
    assert list(bench.run_for(1).frames)[:1000] == list(range(1000))
    board.write(QUIT + b"\r\x01")
    received = bytearray()
    wait_until(lambda: received.extend(board.read()) or received.endswith(b"CTRL-B to exit\r\n>"))
    assert is_dark(board)
    assert board.hardware.usb.interrupt == 3


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("left", ["rigstream", "stock"])
@pytest.mark.parametrize("taker", ["rigstream", "stock"])
def test_a_board_left_streaming_is_taken_over_by_either_firmware(make_board, old, left, taker):
    board = make_board(speed=1, old=old, **STILL)
    Bench(board, firmware=left, mode=CONTINUOUS, led_1=50, sync_out=True).run_to(50)
    bench = Bench(board, firmware=taker).run_to(10)
    assert_allclose(bench.counts(1, 10)[:, 0], 2500, rtol=0.05)
    bench.stop()
    wait_until(lambda: is_dark(board))
