"""One recording's analysis, from its files to its results."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from rigstream_protocols.formats.model.events import Named
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.names import choices, unused
from rigstream_services.analysis import epochs
from rigstream_services.analysis.comparisons import cross_correlations, significance
from rigstream_services.analysis.conventions import Conventions
from rigstream_services.analysis.guppy import GuppyConventions
from rigstream_services.analysis.loading import LoadedRecording, load
from rigstream_services.analysis.peak_area import windows_of
from rigstream_services.analysis.preprocessing import preprocess
from rigstream_services.analysis.results import (
    Analysis,
    CorrectedSite,
    Doubles,
    EventAverage,
    MeasureResults,
    Occurrences,
    Site,
)
from rigstream_services.analysis.settings import Method, Period
from rigstream_services.analysis.summarising import summary_of
from rigstream_services.analysis.transients import find_transients
from rigstream_services.analysis.trials import event_average
from rigstream_services.runtime.help_texts import doubt_about_window
from rigstream_services.runtime.settings import BadSetting

TRANSIENTS = "transients"


def conventions_of(method: Method) -> Conventions:
    """Choose whose arithmetic a method uses."""
    return GuppyConventions(method) if method.preset == "guppy" else Conventions(method)


def run(name: str, parts: Sequence[Path | Recording], method: Method) -> Analysis:
    """Analyse one recording, which may be in several parts."""
    conventions = conventions_of(method)
    loaded = load(parts, conventions)
    names = [site.name for site in loaded.sites]
    for period in map(Period.parse, method.artifact):
        if period.name and period.name not in names:
            raise BadSetting(
                f"an artifact is at the site '{period.name}', but {choices(period.name, names)}"
            )
    sites = Named[Site]()
    warnings = [*loaded.warnings, *filter(None, [doubt_about_window(*method.window)])]
    for each in names:
        # Taken off the list, so that the unsmoothed samples are freed before the fit needs memory.
        corrected, about_fit = preprocess(loaded.sites.pop(0), conventions)
        sites[each], about_findings = _measured(corrected, loaded, conventions)
        warnings += [*about_fit, *about_findings, *_dropped_trials(sites[each])]
    correlations = cross_correlations(sites, conventions) if method.cross_correlation else []
    warnings = list(dict.fromkeys(warnings))
    summary = summary_of(name, method, loaded.facts, loaded.notes, warnings, sites, correlations)
    return Analysis(name, method, sites, correlations, loaded.notes, warnings, summary)


def _measured(
    site: CorrectedSite, loaded: LoadedRecording, conventions: Conventions
) -> tuple[Site, list[str]]:
    findings, warnings, method = {}, [], conventions.method
    for measure in conventions.measures:
        findings[measure], more = _findings(site, site.trace(measure), loaded.events, conventions)
        warnings += more
    bins = epochs.bins_of(site, findings, method.time_bin, loaded.covariates)
    periods = epochs.epochs_of(site, findings, method.epoch)
    covariates, more = epochs.covariate_correlations(site.name, bins)
    whole = Site(**vars(site), findings=findings, bins=bins, epochs=periods, covariates=covariates)
    return whole, warnings + more


def _findings(
    site: CorrectedSite, trace: Doubles, events: dict[str, Occurrences], conventions: Conventions
) -> tuple[MeasureResults, list[str]]:
    method, transients = conventions.method, find_transients(site, trace, conventions)
    if method.transients_as_events:
        peaks = Occurrences(site.to_recording_clock(transients.times), [])
        events = events | {unused(TRANSIENTS, events): peaks}
    averages = Named[EventAverage]()
    for name, occurrences in events.items():
        own = event_average(site, trace, occurrences, conventions)
        averages[name] = replace(own, windows=windows_of(site, trace, own, transients, conventions))
    tests, warnings = [], []
    for names in [*((name,) for name in events if method.significance), *method.comparisons]:
        if all(name in events for name in names):
            lags, sides = averages[names[0]].lags, [averages[name].trials for name in names]
            found, untested = significance(" - ".join(names), lags, sides, conventions)
            tests += found
            warnings += untested
        elif known := [name for name in names if name in events]:  # or they may be conditions
            other = names[names[0] == known[0]]
            warnings.append(
                f"'{known[0]}' cannot be compared with '{other}': {choices(other, events)}"
            )
    return MeasureResults(transients, averages, tests), warnings


def _dropped_trials(site: Site) -> Iterator[str]:
    for event, found in site.events.items():
        reasons = Counter(each.reason for each in found.dropped)
        if reasons or not len(found.times):
            listed = ", ".join(f"{count} {reason}" for reason, count in reasons.items())
            total = len(found.times) + len(found.dropped)
            text = f"{site.name}: {len(found.times)} of {total} '{event}' events are trials"
            yield text + f"; dropped: {listed}" * bool(listed)
