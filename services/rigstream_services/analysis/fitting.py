"""The signal as it would be without activity: its bleaching, and the motion in the control."""

import math

import numpy as np

from rigstream_protocols.wire.fields import Fields
from rigstream_services.analysis import guppy
from rigstream_services.analysis.results import Doubles
from rigstream_services.analysis.settings import Method
from rigstream_services.processing.photometry import bleaching
from rigstream_services.processing.photometry.line_fit import LineFit, StraightLine
from rigstream_services.processing.photometry.smoothing import across_gaps, slow_part


class PieceFitter:
    """One stretch that gets one fit, from its rows in `used`, for all its rows."""

    def __init__(
        self,
        times: Doubles,
        signal: Doubles,
        control: Doubles | None,
        used: np.ndarray,
        rate: float,
        method: Method,
    ) -> None:
        self._times, self._signal, self._control = times, signal, control
        self._used = slice(None) if used.all() else used
        self._rate, self._method, self._is_robust = rate, method, method.fit == "robust"
        self.report: Fields = {"start": float(times[0]), "end": float(times[-1])}
        self.divisor: Doubles | None = None  # of dF/F, where that is not the fit itself

    def fit(self) -> Doubles:
        method, times, signal, control = self._method, self._times, self._signal, self._control
        if control is not None:
            self.report["correlation"] = LineFit(*self._of(control, signal)).correlation
        if method.bleaching == "fp3002":
            shape = signal if control is None else control
            curve = bleaching.two_exponentials(*self._of(times, shape)).at(times)
            return self._scaled(curve, signal, leverage=True)
        if method.bleaching == "pyphotometry":
            own = bleaching.bounded_two_exponentials(*self._of(times, signal)).at(times)
            self.divisor = own
            if control is None:
                return own
            other = bleaching.bounded_two_exponentials(*self._of(times, control)).at(times)
            return own + self._scaled(control - other, signal - own)
        if control is None:
            own = self._bleaching(signal)
            if self._is_robust and own.min() > 0:  # it is fitted to means, which transients lift
                own *= self._level(signal / own)
            return own
        if method.bleaching == "shared":
            return self._scaled(control, signal)
        if method.bleaching == "term":
            if method.as_guppy and (
                found := guppy.with_bleaching_term(control, signal, self._used)
            ):
                self.report |= found[0]._asdict()
                return found[1]
            columns = self._of(times, control, signal)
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
        shape = bleaching.decay(*self._of(self._times, values), robust=self._is_robust)
        curve = shape.at(self._times)
        if cutoff := self._method.high_pass:
            slow = across_gaps(lambda rest: slow_part(rest, self._rate, cutoff), values - curve)
            curve += np.nan_to_num(slow)
        return curve

    def _scaled(
        self, x: Doubles, y: Doubles, leverage: bool = False, out: Doubles | None = None
    ) -> Doubles:
        fit = LineFit(*self._of(x, y), leverage=leverage)
        robustly = guppy.robust_line if self._method.as_guppy else LineFit.robust
        line = robustly(fit) if self._is_robust else fit.line
        self.report["fit_correlation"] = fit.correlation
        if line.slope < 0 and self._method.positive_slope:
            self.report["refused_slope"] = line.slope
            line = StraightLine(self._level(y), 0.0)
        self.report |= line._asdict()
        fitted = np.multiply(x, line.slope, out=out)
        fitted += line.intercept
        return fitted

    def _level(self, values: Doubles) -> float:
        (used,) = self._of(values)
        flat = LineFit(np.zeros(len(used)), used)
        return (flat.robust() if self._is_robust else flat.line).intercept

    def _of(self, *columns: Doubles) -> tuple[Doubles, ...]:
        return tuple(each[self._used] for each in columns)


POOR, CLEARLY_NEGATIVE, SHORT_PIECE = 0.2, -0.1, 60.0


def complaints(reports: list[Fields], method: Method) -> list[str]:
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
