"""The signal as it would be without activity: its bleaching, and the motion in the control."""

import math
from typing import NamedTuple

import numpy as np

from rigstream_services.analysis.conventions import Conventions
from rigstream_services.analysis.results import Doubles, RecordedSite
from rigstream_services.analysis.settings import Method
from rigstream_services.analysis.summary import FitSummary
from rigstream_services.processing.photometry import bleaching
from rigstream_services.processing.photometry.line_fit import LineFit, StraightLine
from rigstream_services.processing.photometry.smoothing import across_gaps, slow_part
from rigstream_services.runtime.settings import BadSetting

FEWEST_FITTED = 10  # samples
POOR, CLEARLY_NEGATIVE = 0.2, -0.1  # correlations
SHORT_PIECE = 60.0  # seconds


class SiteFit(NamedTuple):
    """A site's fit and dF/F, which are NaN where it has none, and each piece's figures."""

    fit: Doubles
    dff: Doubles
    reports: list[FitSummary]
    warnings: list[str]


def fit_site(
    site: RecordedSite, control: Doubles | None, units: list[slice], conventions: Conventions
) -> SiteFit:
    """Fit each of the `units` by itself, or all of them from the method's fit period."""
    method, signal, count = conventions.method, site.signal, len(site.times)
    if method.bleaching == "none":
        return SiteFit(np.zeros(count), signal.copy(), [], [])
    if method.high_pass >= site.rate / 2:
        raise BadSetting(f"the high-pass must be below half the rate, which is {site.rate:g} Hz")
    used = known = ~np.isnan(signal) if control is None else ~(np.isnan(signal) | np.isnan(control))
    if method.fit_period:
        rows = site.required_rows(method.fit_period, "the fit period")
        used, units = np.zeros(count, bool), [slice(0, count)]
        used[rows] = known[rows]
    fit, dff, fitted = np.empty(count), np.empty(count), np.zeros(count, bool)
    reports, warnings = [], []
    for rows in units:
        times = site.times[rows]
        if np.count_nonzero(used[rows]) < FEWEST_FITTED:
            warnings.append(
                f"{times[0]:g} to {times[-1]:g} s has too few samples to fit, and is left out"
            )
            continue
        own = None if control is None else control[rows]
        piece = _PieceFitter(times, signal[rows], own, used[rows], site.rate, conventions)
        if len(times) == count:  # a copy of a long one takes time
            fit = piece.fit()
        else:
            fit[rows] = piece.fit()
        fitted[rows] = True
        divisor = fit[rows] if piece.divisor is None else piece.divisor
        if (negative := (divisor <= 0) & known[rows]).any():
            if negative.mean() > 0.1 and conventions.refuses_negative_fit:
                raise BadSetting(
                    f"'{site.signal_name}' is at or below zero from {times[negative.argmax()]:g} "
                    "s, so it has no dF/F; if it is dF/F already, use --bleaching none"
                )
            warnings.append(
                f"the fit is not above zero at {negative.sum()} samples, which have no true dF/F"
            )
            known[rows] &= ~negative if conventions.refuses_negative_fit else divisor != 0
        np.subtract(signal[rows], fit[rows], out=dff[rows])
        np.divide(dff[rows], divisor, out=dff[rows], where=known[rows])
        reports.append(piece.report)
    fit[~(known & fitted)] = dff[~(known & fitted)] = np.nan
    dff *= 100
    return SiteFit(fit, dff, reports, warnings + _warnings_about(reports, method))


class _PieceFitter:
    """Fits one stretch on its rows in `used`, and extends the fit to all its rows."""

    def __init__(
        self,
        times: Doubles,
        signal: Doubles,
        control: Doubles | None,
        used: np.ndarray,
        rate: float,
        conventions: Conventions,
    ) -> None:
        self._times, self._signal, self._control = times, signal, control
        self._used, self._rate = slice(None) if used.all() else used, rate
        self._conventions, self._method = conventions, conventions.method
        self._is_robust = self._method.fit == "robust"
        self.report = FitSummary(start=float(times[0]), end=float(times[-1]))
        self.divisor: Doubles | None = None  # of dF/F, where that is not the fit itself

    def fit(self) -> Doubles:
        method, times, signal, control = self._method, self._times, self._signal, self._control
        if control is not None:
            self.report["correlation"] = LineFit(*self._used_of(control, signal)).correlation
        if method.bleaching == "fp3002":
            shape = signal if control is None else control
            curve = bleaching.two_exponentials(*self._used_of(times, shape)).at(times)
            return self._scaled(curve, signal, leverage=True)
        if method.bleaching == "pyphotometry":
            own = bleaching.bounded_two_exponentials(*self._used_of(times, signal)).at(times)
            self.divisor = own
            if control is None:
                return own
            other = bleaching.bounded_two_exponentials(*self._used_of(times, control)).at(times)
            return own + self._scaled(control - other, signal - own)
        if control is None:
            own = self._bleaching(signal)
            if self._is_robust and own.min() > 0:  # it is fitted to means, which transients lift
                own *= self._level(signal / own)
            return own
        if method.bleaching == "shared":
            return self._scaled(control, signal)
        if method.bleaching == "term":
            if found := self._conventions.fit_with_bleaching_term(control, signal, self._used):
                self.report["intercept"], self.report["slope"] = found[0]
                return found[1]
            columns = self._used_of(times, control, signal)
            term = bleaching.extra_decay(*columns, robust=self._is_robust).at(times)
            return term + self._scaled(control, signal - term)
        return self._separately(control)

    def _separately(self, control: Doubles) -> Doubles:
        """Motion scales both channels, so each one's change from its own curve is matched."""
        own, motion = self._bleaching(self._signal), self._bleaching(control)
        if own.min() <= 0:
            return own
        if motion.min() > 0:
            np.divide(control, motion, out=motion)
            motion -= 1
        else:
            motion = (control - motion) / own
        change = self._signal / own
        change -= 1
        fitted = self._scaled(motion, change, out=change)
        fitted += 1
        fitted *= own
        return fitted

    def _bleaching(self, values: Doubles) -> Doubles:
        shape = bleaching.decay(*self._used_of(self._times, values), robust=self._is_robust)
        curve = shape.at(self._times)
        if cutoff := self._method.high_pass:
            slow = across_gaps(lambda rest: slow_part(rest, self._rate, cutoff), values - curve)
            curve += np.nan_to_num(slow)
        return curve

    def _scaled(
        self, x: Doubles, y: Doubles, leverage: bool = False, out: Doubles | None = None
    ) -> Doubles:
        fit = LineFit(*self._used_of(x, y), leverage=leverage)
        line = self._conventions.robust_line(fit) if self._is_robust else fit.line
        self.report["fit_correlation"] = fit.correlation
        if line.slope < 0 and self._method.positive_slope:
            self.report["refused_slope"] = line.slope
            line = StraightLine(self._level(y), 0.0)
        self.report["intercept"], self.report["slope"] = line
        fitted = np.multiply(x, line.slope, out=out)
        fitted += line.intercept
        return fitted

    def _level(self, values: Doubles) -> float:
        (used,) = self._used_of(values)
        flat = LineFit(np.zeros(len(used)), used)
        return (flat.robust() if self._is_robust else flat.line).intercept

    def _used_of(self, *columns: Doubles) -> tuple[Doubles, ...]:
        return tuple(each[self._used] for each in columns)


def _warnings_about(reports: list[FitSummary], method: Method) -> list[str]:
    found = []
    for report in reports:
        where = f" from {report['start']:.0f} to {report['end']:.0f} s" * (len(reports) > 1)
        slope, whole = report.get("slope", math.nan), report.get("correlation", math.nan)
        fitted = report.get("fit_correlation", math.nan)
        figures = f"(slope {slope:.3g}, r = {whole:.2f} as recorded and {fitted:.2f} as fitted)"
        if "refused_slope" in report:
            found.append(
                f"the control's slope{where} was negative, so the control is not used there"
            )
        elif slope < 0 and (min(whole, fitted) < CLEARLY_NEGATIVE or method.bleaching == "shared"):
            found.append(
                f"the fit{where} has a negative slope {figures}, which turns the control upside "
                "down; check the channels, or use --positive-slope"
            )
        elif max(whole, fitted) < POOR:
            found.append(
                f"the fit{where} is poor {figures}: the control explains little of the signal; "
                "check that it is the right channel"
            )
        if len(reports) > 1 and report["end"] - report["start"] < SHORT_PIECE:
            found.append(f"the piece{where} is so short that its own fit may remove a response")
    slopes = [report["slope"] for report in reports if "slope" in report]
    if len(slopes) > 1 and max(slopes) - min(slopes) > 0.5 * np.abs(slopes).max():
        listed = ", ".join(f"{each:.3g}" for each in slopes[:8])
        found.append(f"the pieces' slopes differ ({listed}), so their sizes may not compare")
    return found
