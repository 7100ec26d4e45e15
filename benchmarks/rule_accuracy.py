"""The ripple and phase rules against the truth of `sim:lfp`."""

import numpy as np

import rigstream
from rigstream_services.trigger.decider import Decider
from rigstream_services.trigger.dry_run import DryRunEnvironment
from rigstream_services.trigger.plan import plan
from rigstream_services.trigger.settings import TriggerSettings

SEEDS = range(100, 105)  # the filters were chosen on seeds below 10
RIPPLE = {"channel": "ca1", "band": (150, 250), "above": 4, "min_duration": 0.005}


def fired(source, seconds, **settings):
    world, second = DryRunEnvironment(), round(source.info.rate)
    decider = Decider(source.info, 0, plan(TriggerSettings(**settings)), world)
    for start in range(0, seconds * second, second):
        decider.block(rigstream.Block(source.info, start, source.samples(start, start + second)))
    return np.array([each.cause.due for each in world.decisions if each.outcome == "fired"])


def ripples(options="", seeds=SEEDS, seconds=600, **settings):
    """Recall, precision, and the medians of the delay and of the share of a ripple that is left."""
    true = found = 0
    delays, left = [], []
    for seed in seeds:
        source = rigstream.simulator(f"sim:lfp:seed={seed},{options}")
        samples, rate = fired(source, seconds, **RIPPLE | settings), source.info.rate
        truth = source.ripples(round(6 * rate), round(seconds * rate))
        samples = samples[samples >= 6 * rate]
        true, found = true + len(truth), found + len(samples)
        for start, stop in truth:
            for sample in samples[(samples >= start) & (samples < stop)][:1]:
                delays.append((sample - start) / rate)
                left.append((stop - sample) / (stop - start))
    return len(delays) / true, len(delays) / found, np.median(delays), np.median(left)


def phases(options="", seeds=SEEDS, seconds=120, **settings):
    """The mean and the circular SD of the error in degrees, and the share of cycles that fired."""
    errors, cycles = [], 0
    for seed in seeds:
        source = rigstream.simulator(f"sim:lfp:seed={seed},{options}")
        truth = source.phase(0, round((seconds + 1) * source.info.rate))
        for target in (0, 90, 180, 270):
            samples = fired(source, seconds, channel="ca1", phase=target, refractory=0, **settings)
            lead = round(settings.get("lead", 0) * source.info.rate)
            errors += list(truth[samples + lead] - np.radians(target))
            cycles += (seconds - 1) * source.options.frequency
    mean = np.exp(1j * np.array(errors)).mean()
    spread = np.sqrt(-2 * np.log(abs(mean)))
    return np.degrees(np.angle(mean)), np.degrees(spread), len(errors) / cycles


def main():
    print("Simulated ripples: recall, precision, delay from their start, and the share left")
    for name, options, settings in [
        ("with a veto", "", {"veto": "cortex"}),
        ("without one", "", {}),
        ("with a veto, half the size", "ripple=60", {"veto": "cortex"}),
    ]:
        recall, precision, delay, left = ripples(options, **settings)
        print(f"  {name:<28}{recall:.3f}  {precision:.3f}  {delay * 1000:.0f} ms  {left:.0%}")
    print("Simulated theta: mean error, circular SD, and the share of cycles that fired")
    for name, options, settings in [
        ("defaults", "", {}),
        ("20 ms of --lead", "", {"lead": 0.02}),
        ("80 µV, not 200", "theta=80", {}),
        ("at 7 Hz, wandering by 1", "frequency=7,wander=1", {}),
    ]:
        error, spread, share = phases(options, **settings)
        print(f"  {name:<28}{error:+.1f}°  {spread:.1f}°  {share:.0%}")


if __name__ == "__main__":
    main()
