"""One recording's figures."""

import numpy as np
from matplotlib.axes import Axes

from rigstream_services.analysis.outputs import drawing as draw
from rigstream_services.analysis.outputs.drawing import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    TALL,
    WIDE,
    Album,
)
from rigstream_services.analysis.results import Analysis, Doubles, EventAverage, Findings, Site
from rigstream_services.analysis.settings import UNITS, Measure, Method
from rigstream_services.analysis.transients import per_minute_over_time

CLOSE_UP = 30.0  # seconds


def draw_recording(album: Album, analysis: Analysis) -> None:
    method = analysis.method
    for site in analysis.sites.values():
        album.section = site.name
        _preprocessing(album, site)
        for measure, findings in site.findings.items():
            words = [site.name, *([measure] if len(site.findings) > 1 else [])]
            _transients(album, words, site, measure)
            with_trials = {name: each for name, each in findings.events.items() if len(each.times)}
            for event, psth in with_trials.items():
                _event(
                    album,
                    [*words, event],
                    f"{site.name}: {event}",
                    psth,
                    findings,
                    UNITS[measure],
                    method,
                )
            _across_events(album, words, with_trials, findings, UNITS[measure], method)
        _slow_changes(album, site, method.measures[0])
    for each in analysis.correlations:
        album.section, (a, b) = "Between sites", each.sites
        caption = f"Cross-correlation. A peak at a positive lag means that {a} follows {b}."
        with album.figure([a, b, each.event, each.measure, "correlation"], caption) as figure:
            draw.means(axes := figure.subplots(), {"": (each.lags, each.average)})
            draw.around_event(axes, "Correlation", f"{a} and {b}: {each.event}")
            axes.set_xlabel("Lag (s)")


def _trace(axes: Axes, site: Site, values: Doubles, shade: str, width: float = 0.5) -> object:
    return axes.plot(*draw.outline(site.times, values), color=shade, linewidth=width)[0]


def _preprocessing(album: Album, site: Site) -> None:
    unit = f" ({site.unit})" if site.unit else ""
    stages = [(site.control, f"Control{unit}", PURPLE)] if site.control is not None else []
    stages += [
        (site.signal, f"Signal{unit}", GREEN),
        (site.dff, "dF/F (%)", BLUE),
        (site.zscore, "z-score", BLUE),
    ]
    caption = "From the smoothed channels to dF/F. Artifact periods are grey, and joins dotted."
    caption += " Flat, saturated and non-finite signal is shaded orange." * bool(site.bad_signal)
    bad = site.moved(np.array([each[2:4] for each in site.bad_signal]).reshape(-1, 2))
    bad = np.clip(bad, site.times[0], site.times[-1])
    bars = [(start, end - start) for start, end in bad.tolist()]
    with album.figure(
        [site.name, "preprocessing"], caption, (WIDE, 1.2 * len(stages) + 0.5)
    ) as figure:
        grid = figure.subplots(len(stages), sharex=True)
        for axes, (values, label, shade) in zip(grid, stages, strict=True):
            assert values is not None
            line = _trace(axes, site, values, shade)
            axes.set_ylabel(label)
            if values is site.signal and site.fits:
                fit = _trace(axes, site, site.fit, BLACK, 0.4)
                axes.legend(
                    [line, fit],
                    [site.signal_name, "fit"],
                    loc="lower right",
                    bbox_to_anchor=(1, 0.95),
                    ncols=2,
                )
            for start, end in [] if site.closed else site.artifacts:
                axes.axvspan(
                    max(start, site.times[0]),
                    min(end, site.times[-1]),
                    color=GREY,
                    alpha=0.3,
                    linewidth=0,
                )
            if bars:
                place = axes.get_xaxis_transform()
                axes.broken_barh(bars, (0, 1), transform=place, color=RED, alpha=0.3, lw=0.5)
            for join in site.joins:
                axes.axvline(site.times[join], color=BLACK, linewidth=0.6, linestyle=":")
        grid[0].set_title(
            draw.title(f"{site.name}, with {site.control_name or 'no control'}", 90), loc="left"
        )
        grid[-1].set_xlabel("Time (s)")
        figure.align_ylabels()


def _transients(album: Album, words: list[str], site: Site, measure: Measure) -> None:
    trace, found, unit = site.trace(measure), site.findings[measure].transients, UNITS[measure]
    heights = trace[np.searchsorted(site.times, found.times)]
    middle = (
        found.times[len(found.times) // 2] if len(found.times) else np.median(site.times[[0, -1]])
    )
    near = site.rows(middle - CLOSE_UP / 2, middle + CLOSE_UP / 2)
    caption = "Transients over the whole recording, their rate, a close-up, and their amplitudes."
    with album.figure([*words, "transients"], caption, (WIDE, 4.4)) as figure:
        grid = figure.subplot_mosaic(
            [["all"] * 3, ["rate"] * 3, ["near", "near", "sizes"]], height_ratios=[3, 2, 3]
        )
        for axes, rows in ((grid["all"], slice(None)), (grid["near"], near)):
            axes.plot(*draw.outline(site.times[rows], trace[rows]), color=BLUE, linewidth=0.5)
            own = (found.times >= site.times[rows][0]) & (found.times <= site.times[rows][-1])
            axes.plot(
                found.times[own], heights[own], "o", color=RED, markersize=2.2, markeredgewidth=0
            )
            axes.set_ylabel(unit)
        heading = f"{site.name}: {len(found.times)} transients, {found.per_minute:.3g} per minute"
        grid["all"].set_title(draw.title(heading, 90), loc="left")
        grid["rate"].sharex(grid["all"])
        grid["rate"].plot(*per_minute_over_time(site, trace, found), color=RED, linewidth=0.8)
        grid["rate"].set(ylabel="Per minute", xlabel="Time (s)", ylim=(0, None))
        grid["near"].set_xlabel("Time (s)")
        is_varied = len(found.times) > 1 and np.ptp(found.amplitudes) > 1e-9
        grid["sizes"].hist(
            found.amplitudes,
            25,
            range=None if is_varied else (0, 1 + 2 * found.amplitudes.max(initial=0)),
            color=RED,
        )
        grid["sizes"].set(xlabel=f"Amplitude ({unit})", ylabel="Transients")
        figure.align_ylabels()


def _event(
    album: Album,
    words: list[str],
    name: str,
    psth: EventAverage,
    findings: Findings,
    unit: str,
    method: Method,
) -> None:
    heading, count = f"{name} ({len(psth.times)} trials)", len(psth.times)
    tests = [each for each in findings.significance if each.name == words[-1]]
    with album.figure(
        [*words, "psth"], "Mean ± SEM." + " The bar marks where it differs from zero." * len(tests)
    ) as figure:
        draw.means(axes := figure.subplots(), {"": (psth.lags, psth.average)}, tests)
        draw.around_event(axes, unit, heading)
    with album.figure(
        [*words, "trials"], "Single trials, up to 100 of them, and their mean."
    ) as figure:
        draw.singles(axes := figure.subplots(), psth.lags, psth.trials, psth.mean)
        draw.around_event(axes, unit, heading)
    with album.figure([*words, "heat_map"], "Every trial. Grey has no signal.") as figure:
        draw.heat_map(axes := figure.subplots(), psth.lags, psth.trials, unit)
        draw.around_event(axes, "Trial", heading)
    if psth.bins:
        with album.figure([*words, "bins"], "Mean ± SEM of each bin of trials.", TALL) as figure:
            draw.means(
                axes := figure.subplots(),
                {label: (psth.lags, each) for label, each in psth.bins.items()},
            )
            draw.around_event(axes, unit, heading)
    with album.figure(
        [*words, "peak_and_area"], "Each trial's peak and area, with mean ± SEM.", (WIDE, 2.5)
    ) as figure:
        for axes, key in draw.window_panels(figure, psth.windows, unit, method):
            columns = [getattr(each, key)[1 : 1 + count] for each in psth.windows]
            draw.dots(axes, range(len(columns)), columns, BLUE)
        figure.suptitle(draw.title(heading, 90))


def _across_events(
    album: Album,
    words: list[str],
    events: dict[str, EventAverage],
    findings: Findings,
    unit: str,
    method: Method,
) -> None:
    tests = {each.name: each for each in findings.significance}
    if len(events) > 1:
        with album.figure([*words, "events"], "Every event's mean ± SEM.", TALL) as figure:
            curves = {
                f"{name} ({len(each.times)})": (each.lags, each.average)
                for name, each in events.items()
            }
            draw.means(axes := figure.subplots(), curves, [tests.get(name) for name in events])
            draw.around_event(axes, unit, words[0])
    for name in (each for each in tests if each not in findings.events):
        draw.difference(album, words, tests[name], unit, f"{words[0]}: {name}", method)


def _slow_changes(album: Album, site: Site, measure: Measure) -> None:
    key, unit = f"mean_{measure}", UNITS[measure]
    if site.epochs:
        with album.figure([site.name, "epochs"], "The mean in each epoch.") as figure:
            axes = figure.subplots()
            axes.bar(range(len(site.epochs)), [each[key] for each in site.epochs], 0.6, color=BLUE)
            draw.categories(axes, [each["epoch"] for each in site.epochs])
            axes.set(ylabel=f"Mean ({unit})", title=draw.title(site.name))
    for found in (each for each in site.covariates if each["against"] == key):
        name = found["covariate"]
        with album.figure(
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
            axes.set(xlabel=name, ylabel=f"Mean ({unit})", title=draw.title(heading))
