"""The figures of a group."""

import numpy as np

from rigstream_services.analysis.groups import (
    EVERY_DAY,
    ConditionDay,
    PooledResponse,
    PooledResults,
)
from rigstream_services.analysis.outputs import drawing as draw
from rigstream_services.analysis.outputs.drawing import TALL, WIDE, Album
from rigstream_services.analysis.settings import UNITS, Method


def draw_group(album: Album, group: PooledResults, method: Method) -> None:
    responses = {key: each for key, each in group.responses.items() if key.trials == "all"}
    is_both = len({key.measure for key in responses}) > 1
    for key, response in responses.items():
        album.section, words = key.site, [key.site, *[key.measure] * is_both, key.event]
        _response(album, words, f"{key.site}: {key.event}", response, UNITS[key.measure], method)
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
                album.section, words = site, [site, *[measure] * is_both, condition, "events"]
                with album.figure(words, "Every event's mean ± SEM over animals.", TALL) as figure:
                    draw.means(axes := figure.subplots(), curves)
                    draw.around_event(axes, UNITS[measure], f"{site}, {condition}")
    for site in dict.fromkeys(site for site, _ in group.scalars):
        album.section = site
        _whole_recordings(album, group, site)


def _response(
    album: Album, words: list[str], name: str, response: PooledResponse, unit: str, method: Method
) -> None:
    lags, conditions, tests = response.lags, response.conditions, response.tests
    curves = {
        f"{each} (n = {len(own.names)})": (lags, own.average) for each, own in conditions.items()
    }
    with album.figure(
        [*words, "psth"], "Mean ± SEM over animals.", TALL if len(curves) > 1 else draw.PANEL
    ) as figure:
        draw.means(axes := figure.subplots(), curves, [tests.get(each) for each in conditions])
        draw.around_event(axes, unit, name if len(curves) > 1 else f"{name}, {next(iter(curves))}")
    for test in (each for label, each in tests.items() if label not in conditions):
        draw.difference(album, words, test, unit, f"{name}, {test.name}", method)
    for condition, animals in conditions.items():
        heading, own = f"{name}, {condition}", [*words, condition]
        days = {
            c.day: each
            for c, each in response.cells.items()
            if c.condition == condition and c.day != EVERY_DAY
        }
        if len(conditions) == 1:  # otherwise it is in the condition's own folder
            with album.figure([*own, "animals"], "Each animal's mean, and theirs.") as figure:
                draw.singles(axes := figure.subplots(), lags, animals.rows, animals.average.mean)
                draw.around_event(axes, unit, heading)
            with album.figure([*own, "heat_map_by_animal"], "Each animal's mean.") as figure:
                draw.heat_map(axes := figure.subplots(), lags, animals.rows, unit, animals.names)
                draw.around_event(axes, "Animal", heading)
        if len(days) > 1:
            with album.figure([*own, "heat_map_by_day"], "Each day's mean over animals.") as figure:
                rows = np.array([each.average.mean for each in days.values()])
                draw.heat_map(axes := figure.subplots(), lags, rows, unit, list(days))
                draw.around_event(axes, "Day", heading)
    with album.figure(
        [*words, "peak_and_area"], "Of each animal's mean, with mean ± SEM.", (WIDE, 2.8)
    ) as figure:
        measured = [
            response.windows[ConditionDay(condition, EVERY_DAY)] for condition in conditions
        ]
        width = 0.8 / len(conditions)
        for axes, key in draw.window_panels(figure, measured[0], unit, method):
            handles = []
            for index, windows in enumerate(measured):
                places = [at - 0.4 + width * (index + 0.5) for at in range(len(windows))]
                columns = [getattr(each, key)[1:] for each in windows]
                handles.append(
                    draw.dots(
                        axes, places, columns, draw.colour(index, len(conditions)), 0.75 * width
                    )
                )
        draw.legend(axes, handles, list(conditions))
        figure.suptitle(draw.title(name, 90))


def _whole_recordings(album: Album, group: PooledResults, site: str) -> None:
    own = {what: cells for (name, what), cells in group.scalars.items() if name == site}
    columns = min(len(own), 3)
    rows = -(-len(own) // columns)
    with album.figure(
        [site, "whole_recordings"], "Each animal, with mean ± SEM.", (2.4 * columns, 2.6 * rows)
    ) as figure:
        for place, (what, cells) in enumerate(own.items(), 1):
            axes = figure.add_subplot(rows, columns, place)
            overall = {
                cell.condition: each for cell, each in cells.items() if cell.day == EVERY_DAY
            }
            for index, animals in enumerate(overall.values()):
                draw.dots(axes, [index], [animals.rows[:, 0]], draw.colour(index, len(overall)))
            draw.categories(axes, list(overall))
            axes.set_ylabel(draw.title(what[0].upper() + what[1:], 34))
        figure.suptitle(draw.title(site))
