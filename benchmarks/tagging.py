"""The verdict against the truth, on simulated tetrodes."""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from scipy.stats import binomtest

from rigstream_protocols.wire.results import VERDICTS
from rigstream_services.peth.analysis import PethAnalysis
from rigstream_services.peth.settings import PethSettings
from tetrodes import Experiment

FIRST_SEED = 11_000  # the verdict's rules were tuned on seeds below 1,000


def looks(experiment, every_trial=False, **settings):
    """Each tetrode's verdict at the end, or after every trial."""
    analysis = PethAnalysis(experiment.info, 0, PethSettings(event="ttl_1", **settings))
    for trial in experiment.trials():
        for item in trial:
            analysis.take(item)
        if every_trial:
            yield [plot["verdict"] for plot in analysis.result()["plots"]]
    analysis.finish()
    yield [plot["verdict"] for plot in analysis.result()["plots"]]


def judged(seed, **settings):
    experiment = Experiment(seed)
    (verdicts,) = looks(experiment, **settings)
    return list(zip(experiment.truths, verdicts, strict=True))


def ever_alarmed(seed, tetrodes=8, pulses=200):
    """Whether any look at a rig where the light does nothing says that it does something."""
    experiment = Experiment(seed, tetrodes, pulses, {"nothing": 1.0}, artifact_share=0)
    seen = {verdict for look in looks(experiment, every_trial=True) for verdict in look}
    return sorted(seen - {"none", "undecided"})


def share(outcomes):
    hits, count = sum(outcomes), len(outcomes)
    low, high = binomtest(hits, count).proportion_ci()
    return f"{hits / count:.2%} ({hits} of {count}; 95% interval {low:.1%} to {high:.1%})"


def report(pairs):
    tagged = [(truth, verdict) for truth, verdict in pairs if truth.kind == "tagged"]
    print("  sensitivity", share([verdict == "tagged" for _, verdict in tagged]))
    print("  specificity", share([v != "tagged" for truth, v in pairs if truth.kind != "tagged"]))
    beside = [verdict == "tagged" for truth, verdict in tagged if truth.on_artifact]
    print("  sensitivity within 1 ms of an artifact", share(beside))
    counts = Counter((truth.kind, bool(truth.artifact), verdict) for truth, verdict in pairs)
    print(" " * 26 + "".join(f"{verdict:>11}" for verdict in VERDICTS))
    for kind, artifact in sorted({key[:2] for key in counts}):
        row = "".join(f"{counts[kind, artifact, verdict]:>11}" for verdict in VERDICTS)
        print(f"  {kind + ', with artifact' * artifact:<24}{row}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", type=int, default=200, help="of 8 tetrodes each")
    parser.add_argument("--null-rigs", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.rigs)
    with ProcessPoolExecutor() as pool:
        for reference in ("median", "mean"):
            print(f"Simulated: {8 * len(seeds)} tetrodes, 200 pulses, {reference} reference")
            rigs = pool.map(partial(judged, reference=reference), seeds)
            report([pair for rig in rigs for pair in rig])
        alarms = list(pool.map(ever_alarmed, range(seeds.stop, seeds.stop + options.null_rigs)))
    print(
        f"Simulated: {len(alarms)} rigs of 8 unresponsive tetrodes, judged after each of 200 "
        f"pulses: {sum(map(bool, alarms))} ever had a false alarm",
        *filter(None, alarms),
    )


if __name__ == "__main__":
    main()
