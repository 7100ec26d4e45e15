"""The figures of a group."""

import numpy as np

from rigstream_services.analysis.groups import (
    EVERY_DAY,
    ConditionDay,
    PooledResponse,
    PooledResults,
)
from rigstream_services.analysis.outputs import drawing as draw
from rigstream_services.analysis.outputs.drawing import PANEL, TALL, WIDE, FigureSet
from rigstream_services.analysis.settings import UNITS, Method
from rigstream_services.figures import plots
from rigstream_services.figures.style import wrapped


def draw_group(figures: FigureSet, group: PooledResults, method: Method) -> None:
    """Add every figure of a group of recordings."""
    responses = {key: each for key, each in group.responses.items() if key.trials == "all"}
    is_both = len({key.measure for key in responses}) > 1
    for key, response in responses.items():
        figures.section, words = key.site, [key.site, *[key.measure] * is_both, key.event]
        _response(figures, words, f"{key.site}: {key.event}", response, UNITS[key.measure], method)
    for site, measure in dict.fromkeys(key[:2] for key in responses):
        events = {key.event: each for key, each in responses.items() if key[:2] == (site, measure)}
        for condition in dict.fromkeys(
            name for each in events.values() for name in each.conditions
        ):
            curves = {
                e: (r.lags, r.conditions[condition].average)
                for e, r in events.items()
                if condition in r.conditions
            }
            if len(curves) > 1:
                figures.section, words = site, [site, *[measure] * is_both, condition, "events"]
                caption, heading = "Every event's mean ± SEM over animals.", f"{site}, {condition}"
                with figures.around_event(words, caption, UNITS[measure], heading, TALL) as axes:
                    draw.means(axes, curves)
    for site in dict.fromkeys(site for site, _ in group.scalars):
        figures.section = site
        _whole_recordings(figures, group, site)


def _response(
    figures: FigureSet,
    words: list[str],
    name: str,
    response: PooledResponse,
    unit: str,
    method: Method,
) -> None:
    lags, conditions, tests = response.lags, response.conditions, response.tests
    curves = {
        f"{each} (n = {len(own.names)})": (lags, own.average) for each, own in conditions.items()
    }
    size, heading = (TALL, name) if len(curves) > 1 else (PANEL, f"{name}, {next(iter(curves))}")
    caption = "Mean ± SEM over animals."
    with figures.around_event([*words, "psth"], caption, unit, heading, size) as axes:
        draw.means(axes, curves, [tests.get(each) for each in conditions])
    for test in (each for label, each in tests.items() if label not in conditions):
        draw.difference(figures, words, test, unit, f"{name}, {test.name}", method)
    for condition, animals in conditions.items():
        heading, own = f"{name}, {condition}", [*words, condition]
        days = {
            c.day: each
            for c, each in response.cells.items()
            if c.condition == condition and c.day != EVERY_DAY
        }
        if len(conditions) == 1:  # otherwise it is in the condition's own folder
            caption = "Each animal's mean, and theirs."
            with figures.around_event([*own, "animals"], caption, unit, heading) as axes:
                plots.single_trials(axes, lags, animals.rows, animals.average.mean)
            file, caption = [*own, "heat_map_by_animal"], "Each animal's mean."
            with figures.around_event(file, caption, "Animal", heading) as axes:
                plots.heat_map(axes, lags, animals.rows, unit, animals.names)
        if len(days) > 1:
            caption = "Each day's mean over animals."
            with figures.around_event([*own, "heat_map_by_day"], caption, "Day", heading) as axes:
                rows = np.array([each.average.mean for each in days.values()])
                plots.heat_map(axes, lags, rows, unit, list(days))
    caption = "Of each animal's mean, with mean ± SEM."
    with figures.figure([*words, "peak_and_area"], caption, (WIDE, 2.8)) as figure:
        measured = [
            response.windows[ConditionDay(condition, EVERY_DAY)] for condition in conditions
        ]
        width = 0.8 / len(conditions)
        for axes, key in draw.window_panels(figure, measured[0], unit, method):
            handles = []
            for index, windows in enumerate(measured):
                places = [at - 0.4 + width * (index + 0.5) for at in range(len(windows))]
                columns = [getattr(each, key)[1:] for each in windows]
                shade = plots.colour(index, len(conditions))
                handles.append(plots.dots(axes, places, columns, shade, 0.75 * width))
        plots.legend(axes, handles, list(conditions))
        figure.suptitle(wrapped(name, 90))


def _whole_recordings(figures: FigureSet, group: PooledResults, site: str) -> None:
    own = {what: cells for (name, what), cells in group.scalars.items() if name == site}
    columns = min(len(own), 3)
    rows = -(-len(own) // columns)
    with figures.figure(
        [site, "whole_recordings"], "Each animal, with mean ± SEM.", (2.4 * columns, 2.6 * rows)
    ) as figure:
        for place, (what, cells) in enumerate(own.items(), 1):
            axes = figure.add_subplot(rows, columns, place)
            overall = {
                cell.condition: each for cell, each in cells.items() if cell.day == EVERY_DAY
            }
            for index, animals in enumerate(overall.values()):
                plots.dots(axes, [index], [animals.rows[:, 0]], plots.colour(index, len(overall)))
            plots.categories(axes, list(overall))
            axes.set_ylabel(wrapped(what[0].upper() + what[1:], 34))
        figure.suptitle(wrapped(site))
