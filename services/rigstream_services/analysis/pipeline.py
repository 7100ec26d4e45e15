"""One recording's analysis, from its files to its findings."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from rigstream_protocols.formats.model.events import Named
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.names import choices, unused
from rigstream_services.analysis import epochs
from rigstream_services.analysis.correlation import cross_correlations
from rigstream_services.analysis.loading import Loaded, load
from rigstream_services.analysis.peak_area import windows_of
from rigstream_services.analysis.preprocessing import preprocess
from rigstream_services.analysis.results import Analysis, Findings, Occurrences, Site
from rigstream_services.analysis.settings import Measure, Method, Period
from rigstream_services.analysis.significance import significance
from rigstream_services.analysis.transients import find_transients
from rigstream_services.analysis.trials import psth
from rigstream_services.runtime.help_texts import doubt_about_window
from rigstream_services.runtime.settings import BadSetting

TRANSIENTS = "transients"


def run(name: str, parts: Sequence[Path | Recording], method: Method) -> Analysis:
    loaded = load(parts, method)
    sites, warnings = Named({site.name: site for site in loaded.sites}), loaded.warnings
    for period in map(Period.parse, method.artifact):
        if period.name and period.name not in sites:
            raise BadSetting(
                f"an artifact is at the site '{period.name}', but {choices(period.name, sites)}"
            )
    warnings += filter(None, [doubt_about_window(*method.window)])
    for site in loaded.sites:
        warnings += preprocess(site, method)
        site.findings = {each: _findings(site, each, loaded, method) for each in method.measures}
        site.bins = epochs.bins_of(site, method, loaded.covariates)
        site.epochs = epochs.epochs_of(site, method)
        site.covariates = epochs.covariate_correlations(site, warnings)
        for event, found in site.events.items():
            reasons = Counter(each.reason for each in found.dropped)
            if reasons or not len(found.times):
                listed = ", ".join(f"{count} {reason}" for reason, count in reasons.items())
                total = len(found.times) + len(found.dropped)
                warnings.append(
                    f"{site.name}: {len(found.times)} of {total} '{event}' events are trials"
                    + f"; dropped: {listed}" * bool(listed)
                )
    correlations = cross_correlations(loaded.sites, method) if method.cross_correlation else []
    return Analysis(
        name, method, sites, correlations, loaded.about, loaded.notes, list(dict.fromkeys(warnings))
    )


def _findings(site: Site, measure: Measure, loaded: Loaded, method: Method) -> Findings:
    trace = site.trace(measure)
    found = Findings(find_transients(site, trace, method))
    events = dict(loaded.events)
    if method.transients_as_events:
        events[unused(TRANSIENTS, events)] = Occurrences(site.unmoved(found.transients.times), [])
    for name, occurrences in events.items():
        own = found.events[name] = psth(site, trace, occurrences, method)
        own.windows = windows_of(site, trace, own, found.transients, method)
        if method.significance:
            found.significance += significance(
                name, own.lags, [own.trials], method, loaded.warnings
            )
    for pair in method.comparisons:
        if all(name in events for name in pair):
            a, b = (found.events[name] for name in pair)
            found.significance += significance(
                " - ".join(pair), a.lags, [a.trials, b.trials], method, loaded.warnings
            )
        elif known := [name for name in pair if name in events]:  # or they may be conditions
            other = pair[pair[0] == known[0]]
            loaded.warnings.append(
                f"'{known[0]}' cannot be compared with '{other}': {choices(other, events)}"
            )
    return found
