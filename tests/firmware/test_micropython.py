"""The firmware under real MicroPython, its heap locked in callbacks, over a pseudo-terminal."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest

from rigstream import Refused
from rigstream_protocols.devices.board import MODES
from rigstream_protocols.devices.board_packets import Op
from rigstream_services.acquisition.sources.board.driver import FirmwareCommand
from rigstream_services.acquisition.sources.board.own_driver import firmware_source
from rigstream_services.acquisition.sources.board.ports import BoardError, BoardSerialPort
from support.boards import Bench, is_dark, pulses_on
from support.micropython import MicroPythonBoard
from support.rig import PROJECT, posix_only, wait_until


@pytest.fixture
def board(socket, tmp_path):
    return socket.plug(MicroPythonBoard(tmp_path))


@pytest.mark.parametrize("as_loaded", [False, True])
def test_it_compiles_for_the_pyboard(tmp_path, as_loaded):
    source = (PROJECT / "firmware/rigstream_firmware/board.py").read_text()
    (tmp_path / "board.py").write_text(firmware_source() if as_loaded else source)
    command = [sys.executable, "-m", "mpy_cross", "-march=armv7emsp", "board.py"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert 2000 < (tmp_path / "board.mpy").stat().st_size < 16_000


def test_a_pyboard_gets_the_callbacks_as_machine_code():
    loaded = firmware_source()
    for callback in ("tick", "edges"):
        assert f"@micropython.native\n def {callback}(" in loaded
    assert "@micropython.viper\ndef word_of(readings: object) -> int:" in loaded
    assert "@" not in firmware_source(native=False)


@posix_only
def test_every_mode_and_command_works_without_allocating_in_a_callback(socket, board):
    with contextlib.closing(BoardSerialPort(str(socket))) as port:
        for name, mode in MODES.items():
            sync = {"sync_out": True, "sync_pulse": 0.02, "sync_least": 0.05, "sync_most": 0.1}
            bench = Bench(port, mode=name, led_1=10, led_2=20, outputs="Y9", **sync).run_to(5)
            bench.command(Op.SET_CURRENTS, 100, 50)
            bench.command(Op.PULSE, 0, 2000, 10_000, 5)
            with pytest.raises(Refused):
                bench.command(Op.SET_CURRENTS, 301, 0)
            bench.run_for(0.3).run_to(210).stop()  # across the frame counter's wrap

            assert list(bench.frames) == list(range(bench.position))
            change, *edges = sorted(bench.reports, key=lambda report: report.name)
            assert (change.value, len(edges)) == ([100, 50], 10)
            counts = bench.counts(0, bench.position)[:, : mode.signals] // 8
            before, after = [133 // 2, 260 // 2, 300], [1278 // 2, 642 // 2, 300]
            for rows, light in ((counts[: change.frame], before), (counts[change.frame :], after)):
                expected = light[: mode.signals] if mode.pulsed else [100 + sum(light[:2])] * 2
                assert np.unique(rows, axis=0).tolist() == [expected]
            assert np.diff(bench.levels(0, bench.position)[:, 0]).max() == 1
    assert len(pulses_on(board.log, "Y9")) == 20
    wait_until(lambda: is_dark(board))


@posix_only
def test_nor_do_missed_ticks_or_the_watchdog_while_the_main_loop_hangs(socket, board):
    patch = """
def watch(self):
 if self.outputs[0].high:
  state = pyb.disable_irq()
  pyb.udelay(5000)
  pyb.enable_irq(state)
  pyb.udelay(2500000)
Board.watch = watch
"""
    with contextlib.closing(BoardSerialPort(str(socket))) as port:
        bench = Bench(port, patch, mode="2EX_2EM_continuous", outputs="Y9", longest_pulse=60)
        bench.run_to(10).driver.send(FirmwareCommand(Op.PULSE, (0, 9_000_000, 10_000_000, 1)))
        bench.run_to(3000).stop()
    assert [report.edge or report.name for report in bench.reports] == [
        "rising",
        "falling",
        "watchdog",
    ]
    assert (np.diff(list(bench.frames)) > 1).sum() == 2


@posix_only
def test_an_allocation_in_a_callback_would_show_and_leaves_the_board_dark(socket, board):
    patch = (
        "usual = Board.light\nBoard.light = lambda s, n, on: usual(s, n, on or s.frame == 9 and [])"
    )
    with contextlib.closing(BoardSerialPort(str(socket))) as port:
        bench = Bench(port, patch)
        with pytest.raises(BoardError, match=r"switched everything off \(MemoryError"):
            bench.run_to(400)
    assert bench.position in (209, 210)
    assert is_dark(board)


@posix_only
def test_a_killed_host_leaves_leds_and_outputs_off_and_the_next_takes_over(rig, socket, board):
    options = "--board-version", 2, "--mode", "2EX_2EM_continuous", "--outputs", "Y9"
    daemon = rig.acquire(f"board:{socket}", *options, "--longest-pulse", 60)
    rig.runs_for(0.2)
    rig.client.command("acquire", "pulse", width=60)
    assert (board.driven["DAC1"], board.driven["Y9"]) == (133, 1)
    daemon.kill()
    wait_until(lambda: is_dark(board))
    assert np.diff(pulses_on(board.log, "Y9")) < 10e6

    recorder = rig.record()
    rig.acquire(f"board:{socket}", *options, "--seconds", 0.5, "--wait-for", "record").finishes()
    (stream,) = recorder.recording().streams.values()
    assert (len(stream), stream.gaps) == (500, [])
    wait_until(lambda: is_dark(board))
