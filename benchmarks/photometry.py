"""How well the online photometry analysis recovers a known truth. The tests use these measures."""

import argparse
from pathlib import Path

import numpy as np
from scipy import optimize, signal

import rigstream
from rigstream_services.acquisition.sources.sim_photometry import DELAY, PEAK_AFTER
from rigstream_services.peth.analysis import PethAnalysis
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.photometry.lock_in import LockIn

WARM_UP, NEAR = 30.0, 0.3  # seconds; the latter between a true peak and the one found for it


def online_dff(info, data, **settings):
    """dF/F of analog_1 in %, and its transients as events."""
    items, settings = [], {"signal": "analog_1", "control": "analog_2"} | settings
    analysis = PethAnalysis(info, 0, PethSettings(**settings), publish=items.append)
    analysis.take(rigstream.Block(info, 0, data))
    *transients, block = items
    return block.data[:, block.info.channel_names.index("analog_1_dff")], transients


def offline_dff(values, rate):
    """Zero-phase low-pass, two exponentials off each channel, then a line for motion."""
    seconds = np.arange(len(values)) / rate
    smooth = signal.sosfiltfilt(signal.butter(2, 10, fs=rate, output="sos"), values, axis=0).T

    def curve(at, level, fast, slow, fast_seconds, slow_seconds):
        return level + fast * np.exp(-at / fast_seconds) + slow * np.exp(-at / slow_seconds)

    def bleaching(channel):
        top, step = channel.max(), round(rate)
        guess = top / 2, top / 4, top / 4, 300, 3000
        bounds = [0, 0, 0, 60, 600], [top, top, top, 600, 36_000]
        fit, _ = optimize.curve_fit(curve, seconds[::step], channel[::step], guess, bounds=bounds)
        return curve(seconds, *fit)

    baselines = np.array([bleaching(channel) for channel in smooth])
    sensor, control = smooth - baselines
    return 100 * (sensor - np.polyval(np.polyfit(control, sensor, 1), control)) / baselines[0]


def correlation(online, other):
    known = np.isfinite(online)
    return np.corrcoef(online[known], other[known])[0, 1]


def agreement_on(path):
    (stream,) = rigstream.read(path).streams.values()
    (block,) = stream.blocks(0, len(stream), len(stream))
    online, _ = online_dff(stream.info, block.data)
    return correlation(online, offline_dff(block.values()[:, :2], stream.rate))


def detections(source, seconds):
    """How many transients there were, how many were found, and how many pair up one to one."""
    simulator = rigstream.simulator(source)
    rate, count = simulator.info.rate, round(seconds * simulator.info.rate)
    rewards = np.array(simulator.rewards(0, count)) / rate + DELAY
    peaks = np.sort([*rewards, *np.array(simulator.transients(0, count)) / rate]) + PEAK_AFTER
    _, events = online_dff(simulator.info, simulator.samples(0, count))
    found = np.array([event.sample / rate for event in events])
    peaks, found = (each[(each > WARM_UP + 1) & (each < seconds - 1)] for each in (peaks, found))
    near = np.abs(peaks[:, None] - found) < NEAR
    return len(peaks), len(found), near[optimize.linear_sum_assignment(near, maximize=True)].sum()


def overlap_noise(window, rate=10_000.0, carriers=(211.0, 531.0)):
    """The SD that a second carrier, as strong as the first, adds to the first one's amplitude."""
    waves = np.sin(2 * np.pi * np.outer(np.arange(round(2 * rate)) / rate, carriers))
    lock_in = LockIn(rate, [carriers[0]], [None], [0, 1], window, 1)
    _, amplitudes = lock_in.process(0, np.column_stack([waves.sum(axis=1), waves[:, 0]]))
    return np.std(amplitudes[:, 0] - amplitudes[:, 1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="*", type=Path, help=".ppd files to compare on")
    options = parser.parse_args()
    print("Simulated, 10 seeds of 20 minutes at 130 Hz (aim: precision and recall of 0.95 or more)")
    for scene in ("", ",motion=0.02", ",response=0.02", ",transients=20", ",response=0"):
        sources = [f"sim:photometry:seed={seed}{scene}" for seed in range(100, 110)]
        true, found, hits = np.sum([detections(source, 1200) for source in sources], axis=0)
        if scene == ",response=0":
            print(f"  noise alone      {found} false transients")
            continue
        fits = []
        for simulator in map(rigstream.simulator, sources):
            online, _ = online_dff(simulator.info, simulator.samples(0, 156_000))
            fits.append(correlation(online, simulator.dff(0, 156_000)))
        print(
            f"  {scene[1:] or 'defaults':<16} r with the true dF/F {np.mean(fits):.3f}  "
            f"precision {hits / found:.3f}  recall {hits / true:.3f} of {true}"
        )
    windows = np.arange(40, 200, 2) / 10_000
    least = windows[1 + max(n for n, each in enumerate(windows) if overlap_noise(each) >= 1e-3)]
    print(f"Lock-in at 211 and 531 Hz: overlap noise is below 1e-3 from {least * 1e3:.1f} ms")
    for path in options.recordings:
        print(f"{path.name}: r with the offline dF/F {agreement_on(path):.3f} (aim: 0.95 or more)")


if __name__ == "__main__":
    main()
