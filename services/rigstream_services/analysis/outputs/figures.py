"""One recording's figures."""

import numpy as np
from matplotlib.axes import Axes

from rigstream_services.analysis.outputs import drawing as draw
from rigstream_services.analysis.outputs.drawing import TALL, WIDE, FigureSet
from rigstream_services.analysis.results import (
    Analysis,
    Doubles,
    EventAverage,
    MeasureResults,
    Site,
)
from rigstream_services.analysis.settings import UNITS, Measure, Method
from rigstream_services.analysis.summary import MEAN_KEYS
from rigstream_services.analysis.transients import per_minute_over_time
from rigstream_services.figures import plots
from rigstream_services.figures.palette import (
    BAD_SIGNAL,
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    VERMILION,
)
from rigstream_services.figures.style import wrapped

CLOSE_UP = 30.0  # seconds


def draw_recording(figures: FigureSet, analysis: Analysis) -> None:
    """Add every figure of one recording's analysis."""
    method = analysis.method
    for site in analysis.sites.values():
        figures.section = site.name
        _preprocessing(figures, site)
        for measure, findings in site.findings.items():
            words = [site.name, *([measure] if len(site.findings) > 1 else [])]
            _transients(figures, words, site, measure)
            events = {name: each for name, each in findings.events.items() if len(each.times)}
            unit = UNITS[measure]
            for event, psth in events.items():
                _event(figures, [*words, event], psth, findings, unit, method)
            _across_events(figures, words, events, findings, unit, method)
        _slow_changes(figures, site, next(iter(site.findings)))
    for each in analysis.correlations:
        figures.section, (a, b) = "Between sites", each.sites
        caption = f"Cross-correlation. A peak at a positive lag means that {a} follows {b}."
        words, name = [a, b, each.event, each.measure, "correlation"], f"{a} and {b}: {each.event}"
        with figures.around_event(words, caption, "Correlation", name) as axes:
            draw.means(axes, {"": (each.lags, each.average)})
            axes.set_xlabel("Lag (s)")


def _trace(axes: Axes, site: Site, values: Doubles, shade: str, width: float = 0.5) -> object:
    return axes.plot(*plots.outline(site.times, values), color=shade, linewidth=width)[0]


def _preprocessing(figures: FigureSet, site: Site) -> None:
    unit = f" ({site.unit})" if site.unit else ""
    stages = [(site.control, f"Control{unit}", PURPLE)] if site.control is not None else []
    stages += [
        (site.signal, f"Signal{unit}", GREEN),
        (site.dff, "dF/F (%)", BLUE),
        (site.zscore, "z-score", BLUE),
    ]
    caption = "From the smoothed channels to dF/F. Artifact periods are grey, and joins dotted."
    caption += " Flat, saturated and non-finite signal is shaded orange." * bool(site.bad_signal)
    bad = site.to_site_clock(np.array([each[2:4] for each in site.bad_signal]).reshape(-1, 2))
    shaded = {GREY: np.array([] if site.closed else site.artifacts), BAD_SIGNAL: bad}
    size = WIDE, 1.2 * len(stages) + 0.5
    with figures.figure([site.name, "preprocessing"], caption, size) as figure:
        grid = figure.subplots(len(stages), sharex=True)
        for axes, (values, label, shade) in zip(grid, stages, strict=True):
            assert values is not None
            line = _trace(axes, site, values, shade)
            axes.set_ylabel(label)
            if values is site.signal and site.fits:
                fit = _trace(axes, site, site.fit, BLACK, 0.4)
                names = site.signal_name, "fit"
                axes.legend(
                    [line, fit], names, loc="lower right", bbox_to_anchor=(1, 0.95), ncols=2
                )
            for colour, spans in shaded.items():
                plots.shade_spans(axes, np.clip(spans, site.times[0], site.times[-1]), colour)
            for join in site.joins:
                axes.axvline(site.times[join], color=BLACK, linewidth=0.6, linestyle=":")
        heading = f"{site.name}, with {site.control_name or 'no control'}"
        grid[0].set_title(wrapped(heading, 90), loc="left")
        grid[-1].set_xlabel("Time (s)")
        figure.align_ylabels()


def _transients(figures: FigureSet, words: list[str], site: Site, measure: Measure) -> None:
    trace, found, unit = site.trace(measure), site.findings[measure].transients, UNITS[measure]
    heights = trace[np.searchsorted(site.times, found.times)]
    middle = (
        found.times[len(found.times) // 2] if len(found.times) else np.median(site.times[[0, -1]])
    )
    near = site.rows(middle - CLOSE_UP / 2, middle + CLOSE_UP / 2)
    caption = "Transients over the whole recording, their rate, a close-up, and their amplitudes."
    with figures.figure([*words, "transients"], caption, (WIDE, 4.4)) as figure:
        grid = figure.subplot_mosaic(
            [["all"] * 3, ["rate"] * 3, ["near", "near", "sizes"]], height_ratios=[3, 2, 3]
        )
        for axes, rows in ((grid["all"], slice(None)), (grid["near"], near)):
            axes.plot(*plots.outline(site.times[rows], trace[rows]), color=BLUE, linewidth=0.5)
            own = (found.times >= site.times[rows][0]) & (found.times <= site.times[rows][-1])
            axes.plot(found.times[own], heights[own], "o", color=VERMILION, markersize=2.2, mew=0)
            axes.set_ylabel(unit)
        heading = f"{site.name}: {len(found.times)} transients, {found.per_minute:.3g} per minute"
        grid["all"].set_title(wrapped(heading, 90), loc="left")
        grid["rate"].sharex(grid["all"])
        grid["rate"].plot(*per_minute_over_time(site, trace, found), color=VERMILION, linewidth=0.8)
        grid["rate"].set(ylabel="Per minute", xlabel="Time (s)", ylim=(0, None))
        grid["near"].set_xlabel("Time (s)")
        is_varied = len(found.times) > 1 and np.ptp(found.amplitudes) > 1e-9
        limits = None if is_varied else (0, 1 + 2 * found.amplitudes.max(initial=0))
        grid["sizes"].hist(found.amplitudes, 25, range=limits, color=VERMILION)
        grid["sizes"].set(xlabel=f"Amplitude ({unit})", ylabel="Transients")
        figure.align_ylabels()


def _event(
    figures: FigureSet,
    words: list[str],
    psth: EventAverage,
    findings: MeasureResults,
    unit: str,
    method: Method,
) -> None:
    count = len(psth.times)
    heading = f"{words[0]}: {words[-1]} ({count} trials)"
    tests = [each for each in findings.significance if each.name == words[-1]]
    caption = "Mean ± SEM." + " The bar marks where it differs from zero." * len(tests)
    with figures.around_event([*words, "psth"], caption, unit, heading) as axes:
        draw.means(axes, {"": (psth.lags, psth.average)}, tests)
    caption = "Single trials, up to 100 of them, and their mean."
    with figures.around_event([*words, "trials"], caption, unit, heading) as axes:
        plots.single_trials(axes, psth.lags, psth.trials, psth.mean)
    caption = "Every trial. Grey has no signal."
    with figures.around_event([*words, "heat_map"], caption, "Trial", heading) as axes:
        plots.heat_map(axes, psth.lags, psth.trials, unit)
    if psth.bins:
        caption = "Mean ± SEM of each bin of trials."
        with figures.around_event([*words, "bins"], caption, unit, heading, TALL) as axes:
            draw.means(axes, {label: (psth.lags, each) for label, each in psth.bins.items()})
    caption = "Each trial's peak and area, with mean ± SEM."
    with figures.figure([*words, "peak_and_area"], caption, (WIDE, 2.5)) as figure:
        for axes, key in draw.window_panels(figure, psth.windows, unit, method):
            columns = [getattr(each, key)[1 : 1 + count] for each in psth.windows]
            plots.dots(axes, range(len(columns)), columns, BLUE)
        figure.suptitle(wrapped(heading, 90))


def _across_events(
    figures: FigureSet,
    words: list[str],
    events: dict[str, EventAverage],
    findings: MeasureResults,
    unit: str,
    method: Method,
) -> None:
    tests = {each.name: each for each in findings.significance}
    if len(events) > 1:
        curves = {f"{name} ({len(e.times)})": (e.lags, e.average) for name, e in events.items()}
        caption = "Every event's mean ± SEM."
        with figures.around_event([*words, "events"], caption, unit, words[0], TALL) as axes:
            draw.means(axes, curves, [tests.get(name) for name in events])
    for name in (each for each in tests if each not in findings.events):
        draw.difference(figures, words, tests[name], unit, f"{words[0]}: {name}", method)


def _slow_changes(figures: FigureSet, site: Site, measure: Measure) -> None:
    key, unit = MEAN_KEYS[measure], UNITS[measure]
    if site.epochs:
        with figures.figure([site.name, "epochs"], "The mean in each epoch.") as figure:
            axes = figure.subplots()
            axes.bar(range(len(site.epochs)), [each[key] for each in site.epochs], 0.6, color=BLUE)
            plots.categories(axes, [each["epoch"] for each in site.epochs])
            axes.set(ylabel=f"Mean ({unit})", title=wrapped(site.name))
    for found in (each for each in site.covariates if each["against"] == key):
        name = found["covariate"]
        with figures.figure(
            [site.name, name, "covariate"], "Each dot is a bin of the recording."
        ) as figure:
            axes = figure.subplots()
            axes.plot(
                site.bins[f"covariate_{name}"], site.bins[key], "o", color=ORANGE, markersize=4
            )
            axes.margins(0.06)
            heading = (
                f"{site.name}: Pearson {found['pearson']:.2f}, Spearman {found['spearman']:.2f}"
            )
            axes.set(xlabel=name, ylabel=f"Mean ({unit})", title=wrapped(heading))
