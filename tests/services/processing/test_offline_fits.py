"""The offline fits and bands, against plain NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from rigstream_services.processing.photometry import bleaching, line_fit
from rigstream_services.processing.photometry.line_fit import LineFit
from rigstream_services.processing.photometry.smoothing import low_passed, moving_average
from rigstream_services.processing.photometry.transients import quiet_level
from rigstream_services.processing.statistics import bootstrap


def plain_bisquare(x, y, leverage):
    lever = 1 / len(x) + (x - x.mean()) ** 2 / ((x - x.mean()) ** 2).sum() if leverage else 0
    line = np.polyfit(x, y, 1)
    for _ in range(60):
        residuals = (y - np.polyval(line, x)) / np.sqrt(1 - lever)
        scale = np.median(np.sort(np.abs(residuals))[int(leverage) :]) / stats.norm.ppf(0.75)
        line = np.polyfit(x, y, 1, w=np.maximum(1 - (residuals / (4.685 * scale)) ** 2, 0))
    return line[::-1]


@pytest.mark.parametrize("count", [31, 70_000])
@pytest.mark.parametrize("leverage", [False, True])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_robust_line_converges_in_any_unit(count, leverage, unit):
    random = np.random.default_rng(count)
    x = random.normal(5, 1, count)
    y = unit * (2 + 3 * x + random.normal(0, 0.1, count) + 4 * (random.random(count) < 0.15))
    assert_allclose(LineFit(x, y, leverage=leverage).robust(), plain_bisquare(x, y, leverage), 1e-5)


def test_a_start_from_some_of_many_points_ends_at_the_same_line(monkeypatch):
    random = np.random.default_rng(0)
    x = random.normal(5, 1, 900_000)
    y = 2 + 3 * x + random.exponential(size=len(x))
    quick = LineFit(x, y).robust()
    monkeypatch.setattr(line_fit, "_STARTED_FROM", len(x))
    assert_allclose(quick, LineFit(x, y).robust(), 1e-5)


def test_the_scale_is_exact_where_the_guess_from_some_residuals_is_wrong():
    x = np.arange(100_000.0)
    y = np.where(x % 5 == 0, 0, np.random.default_rng(0).normal(size=len(x)))
    residuals = y - np.polyval(np.polyfit(x, y, 1), x)
    assert LineFit(x, y).scale() == pytest.approx(np.median(abs(residuals)) / stats.norm.ppf(0.75))


@pytest.mark.parametrize("width", [2, 7, 100])
def test_the_moving_average_is_filtfilts(width):
    values = 1000 + np.random.default_rng(0).normal(size=999)
    assert_allclose(
        moving_average(values, width), signal.filtfilt(np.ones(width) / width, 1, values)
    )


@pytest.mark.parametrize("count", [2, 30, 5000])
def test_the_low_pass_is_sosfiltfilts(count):
    values = 1000 + np.random.default_rng(0).normal(size=count)
    sections = signal.butter(2, 10, fs=1017, output="sos")
    expected = signal.sosfiltfilt(sections, values, padtype="even", padlen=min(count - 1, 305))
    assert_allclose(low_passed(values, 1017, 10), expected, rtol=1e-11)


@pytest.mark.parametrize("origin", [0, 1.7e9])
@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_bleaching_is_fitted_on_any_clock_and_in_any_unit(origin, unit):
    elapsed = np.arange(0, 3000, 0.1)
    values = unit * (0.2 * np.exp(-elapsed / 200) + np.exp(-elapsed / 8000))
    for fit in (bleaching.decay, bleaching.two_exponentials, bleaching.bounded_two_exponentials):
        assert_allclose(fit(origin + elapsed, values).at(origin + elapsed), values, rtol=1e-3)


@pytest.mark.parametrize("rates", [[], [0.0], [0.05, 1e-4, -0.002]])
def test_a_curve_is_its_exponentials(rates):
    times = np.sort(np.random.default_rng(0).uniform(90, 400, 200_000))
    curve = bleaching.ExponentialSum(100.0, 2.0, np.ones(len(rates)), np.array(rates))
    assert_allclose(curve.at(times), 2 + np.exp(-np.outer(times - 100, rates)).sum(axis=1), 1e-12)


def test_the_quiet_level_is_the_obvious_one():
    values = np.random.default_rng(0).exponential(size=501)
    quiet = values[values <= np.median(values) + 2 * stats.median_abs_deviation(values)]
    assert quiet_level(values, 2) == pytest.approx(
        (np.median(quiet), stats.median_abs_deviation(quiet))
    )


@pytest.mark.parametrize("counts", [(15,), (12, 9)])
def test_the_band_is_scipys_bca(counts):
    sides = [np.random.default_rng(n).exponential(size=(n, 6)) for n in counts]

    def statistic(first, second=None, axis=0):
        return first.mean(axis) - (0 if second is None else second.mean(axis))

    random = np.random.default_rng(bootstrap.SEED)
    theirs = stats.bootstrap(sides, statistic, n_resamples=1000, random_state=random)
    assert_allclose(
        bootstrap.bca_band(sides, 0.05, 1000)[1:], theirs.confidence_interval, atol=1e-9
    )


@pytest.mark.parametrize("animals", [3, 8])
def test_few_animals_give_no_more_false_findings_than_alpha(animals):
    noise = [np.random.default_rng(animals).normal(size=(animals, 4000))]

    def false_share(band):
        return np.mean((band.lower > 0) | (band.upper < 0))

    assert false_share(bootstrap.widened_band(noise, 0.05, 500)) < 0.06
    assert false_share(bootstrap.bca_band(noise, 0.05, 500)) > 0.09


def test_the_quiet_level_is_exact_for_few_values_and_for_ties():
    random = np.random.default_rng(0)
    for count in [*range(1, 12), 100, 101] * 20:
        values = random.normal(size=count).round(random.integers(3))
        middle = np.median(values)
        kept = values[values <= middle + 2 * np.median(np.abs(values - middle))]
        assert quiet_level(values, 2) == (
            np.median(kept),
            np.median(np.abs(kept - np.median(kept))),
        )
