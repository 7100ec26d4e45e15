"""What an analysis can be told. The defaults here are the default preset."""

import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from rigstream_services.runtime.help_texts import LEDS_HELP, QUALITY_HELP
from rigstream_services.runtime.settings import Flag, Names, Settings, UserPath, as_list

Measure = Literal["dff", "zscore"]
NONE = "none"  # in place of a control, or of the events
UNITS: dict[Measure, str] = {"dff": "% dF/F", "zscore": "z"}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?"
# In "-5 -3" the space parts the numbers, and the dash is a sign.
_PERIOD = re.compile(rf"(?:(.+)=)?\s*({_NUMBER})\s*?(?::|\.\.|-|–|\s|to)\s*({_NUMBER})\s*")  # noqa: RUF001


class Period(NamedTuple):
    """A stretch of time, written as "[NAME=]START:END"."""

    name: str
    start: float
    end: float

    @classmethod
    def parse(cls, text: str) -> "Period":
        found = _PERIOD.fullmatch(text)
        if found is None or float(found[2]) >= float(found[3]):
            raise ValueError(
                f"write {text!r} as START:END in seconds, with the end after the start"
            )
        return cls((found[1] or "").strip(), float(found[2]), float(found[3]))

    def __str__(self) -> str:
        return f"{self.name}{'=' * bool(self.name)}{self.start:.12g}:{self.end:.12g}"


def _periods(given: object) -> list[str]:
    """Accept periods as "START:END" or as pairs of numbers, and write them all as text."""
    items = as_list(given)
    items = [items] if items and all(isinstance(each, int | float) for each in items) else items
    texts = (":".join(map(str, e)) if isinstance(e, list | tuple) else str(e) for e in items)
    return [str(Period.parse(text)) for text in texts]


def _lower(given: object) -> object:
    return given.strip().lower() if isinstance(given, str) else given


Periods = Annotated[list[str], BeforeValidator(_periods)]
Paths = Annotated[list[UserPath], BeforeValidator(as_list)]
Pair = tuple[float, float]
_ANY_CASE = BeforeValidator(_lower)
_SECONDS, _BOUNDS = Flag("SECONDS"), Flag("START END")


class Method(Settings):
    """The settings that decide one recording's results."""

    preset: Annotated[Literal["default", "guppy", "fp3002", "pyphotometry"], _ANY_CASE] = Field(
        "default", description="Whose method to start from. The defaults shown are the default's."
    )

    signal: Annotated[Names, Flag("CHANNEL")] = Field(
        [], description="A site's signal; repeat for more. Default: by the channels' wavelengths."
    )
    control: Annotated[Names, Flag("CHANNEL")] = Field(
        [], description="Each signal's control, one for all, or 'none'. Default: by wavelength."
    )
    site: Annotated[Names, Flag("NAME")] = Field([], description="What to call each signal's site.")
    event: Annotated[Names, Flag("NAME")] = Field(
        [],
        description="An event to average around; repeatable. NAME=VALUE takes only that value, "
        "'NAME falling' the ends, and 'none' nothing. Default: all but clock-like ones.",
    )
    label: Annotated[Names, Flag("EVENT=NAME")] = Field(
        [], description="What to call an event in the results, as in digital_1=reward."
    )
    events: Annotated[Paths, Flag("FILE")] = Field([], description="A table of more events.")
    event_unit: Annotated[Literal["s", "ms", "us", "min"], _ANY_CASE] = Field(
        "s", description="The unit of the times in tables of events that do not state one."
    )
    event_clock: Annotated[Literal["same", "start"], _ANY_CASE] = Field(
        "same", description="Whether those tables use the signal's clock, or count from its start."
    )
    align: Annotated[UserPath | None, Flag("PATH")] = Field(
        None, description="A behaviour file, whose events are added by way of shared sync pulses."
    )
    rate: Annotated[float | None, Flag("HZ")] = Field(
        None, gt=0, description="The sampling rate of a file that does not state its own."
    )
    leds: Annotated[str | None, Flag("NM,...")] = Field(None, description=LEDS_HELP)
    zero_start: bool = Field(
        False, description="Count all times from the first sample, not on the file's own clock."
    )

    trim: Annotated[float, _SECONDS] = Field(
        1.0, ge=0, description="How much is left out at the start."
    )
    low_pass: Annotated[float, Flag("HZ")] = Field(
        10.0, ge=0, description="Zero-phase Butterworth cut-off; 0 is off."
    )
    high_pass: Annotated[float, Flag("HZ")] = Field(
        0.0, ge=0, description="Also take changes slower than this for bleaching; 0 is off."
    )
    smooth: Annotated[float, _SECONDS] = Field(
        0.0, ge=0, description="A moving average, forwards and backwards, in place of the low-pass."
    )
    smooth_samples: Annotated[int, Flag("N")] = Field(
        0, ge=0, description="That moving average, with its width in samples."
    )
    median_samples: Annotated[int, Flag("N")] = Field(
        0, ge=0, le=1001, description="A median filter before all else, against electrical spikes."
    )
    artifact: Annotated[Periods, Flag("[SITE=]START:END")] = Field(
        [], description="A period to leave out; repeatable."
    )
    artifact_mode: Annotated[Literal["nan", "join"], _ANY_CASE] = Field(
        "nan", description="Leave a hole at each artifact, or close it up."
    )
    quality_check: bool = Field(True, description=QUALITY_HELP)
    fit_pieces: Annotated[bool, Flag(negatable=True)] = Field(
        False, description="Fit each piece between artifacts by itself."
    )
    fit: Annotated[Literal["robust", "least-squares"], _ANY_CASE] = Field(
        "robust", description="How the control is scaled to the signal."
    )
    fit_period: Annotated[Pair | None, _BOUNDS] = Field(
        None, description="Fit on this period only, as before a drug, and extend the fit."
    )
    positive_slope: bool = Field(False, description="Never turn the control upside down.")
    bleaching: Annotated[
        Literal["separate", "shared", "term", "fp3002", "pyphotometry", "none"], _ANY_CASE
    ] = Field(
        "separate",
        description="The model of bleaching: a curve for each channel; the control's alone; that "
        "and one exponential; as in those presets; or none, for a signal that is dF/F already.",
    )
    zscore: Annotated[Literal["standard", "baseline", "modified"], _ANY_CASE] = Field(
        "standard",
        description="Scale by the mean and SD of all, of a period, or by median and MAD.",
    )
    zscore_period: Annotated[Pair | None, _BOUNDS] = Field(
        None, description="The period of a baseline z-score."
    )
    measure: Annotated[Literal["dff", "zscore", "both"], _ANY_CASE] = Field(
        "dff", description="What transients and trials are taken from."
    )

    detector: Annotated[Literal["mad", "rise"], _ANY_CASE, Flag(also="transient_method")] = Field(
        "mad", description="Find transients above the quiet level, or by their rise from a trough."
    )
    transient_window: Annotated[float, _SECONDS] = Field(
        15.0, gt=0, description="mad: over how long the quiet level is measured."
    )
    transient_quiet: Annotated[float, Flag("MADS")] = Field(
        2.0, ge=0, description="mad: values further above the median are not quiet."
    )
    transient_threshold: Annotated[float, Flag("MADS")] = Field(
        6.0, gt=0, description="mad: how far above the quiet level a peak must be."
    )
    transient_width: Annotated[float, _SECONDS] = Field(
        0.15, ge=0, description="mad: a peak that is narrower at half its height is noise."
    )
    transient_rise: Annotated[float, Flag("SIZE")] = Field(
        2.0, gt=0, description="rise: the least rise, in the measure's unit."
    )
    transients_as_events: bool = Field(False, description="Average around the transients too.")

    window: Annotated[Pair, Flag("BEFORE AFTER")] = Field(
        (-5.0, 10.0), description="Seconds around each event; BEFORE is signed."
    )
    frames: Annotated[tuple[int, int], Flag("BEFORE AFTER")] = Field(
        (0, 0),
        description="In place of a window: so many samples before and after the event's own.",
    )
    baseline: Annotated[Pair | None, _BOUNDS] = Field(
        None, description="Each trial's mean here is taken off; 0 0 is off. Default: all before 0."
    )
    burst: Annotated[float, _SECONDS] = Field(
        0.0, ge=0, description="Drop an event that comes sooner than this after the last kept one."
    )
    peak_window: Annotated[Periods, Flag("START:END")] = Field(
        [], description="Where to measure peak and area. Default: before 0, 0 to 3 s, and the rest."
    )
    area_unit: Annotated[Literal["seconds", "samples"], _ANY_CASE] = Field(
        "seconds", description="Areas are value x seconds, or value x samples."
    )
    bin_trials: Annotated[int, Flag("N")] = Field(
        0, ge=0, description="Also average every N trials."
    )
    bin_minutes: Annotated[float, Flag("MINUTES")] = Field(
        0.0, ge=0, description="Also average the trials of each stretch this long."
    )

    cross_correlation: bool = Field(
        False, description="Correlate the sites' trials with each other."
    )
    epoch: Annotated[Periods, Flag("NAME=START:END")] = Field(
        [], description="A period whose mean and transients are wanted; repeatable."
    )
    time_bin: Annotated[float, _SECONDS] = Field(
        60.0, ge=0.1, description="The width of the bins that the whole recording is cut into."
    )
    covariate: Annotated[Names, Flag("CHANNEL|FILE")] = Field(
        [], description="A score over time, such as speed, to correlate with those bins."
    )
    significance: bool = Field(False, description="Find where each mean differs from zero.")
    compare: Annotated[Names, Flag("A,B")] = Field(
        [], description="Find where two events, or in groups two conditions, differ; repeatable."
    )
    alpha: Annotated[float, Flag("P")] = Field(
        0.05, gt=0, lt=0.5, description="The chance of a false alarm at each lag."
    )
    resamples: Annotated[int, Flag("N")] = Field(
        1000, ge=100, le=20_000, description="How many resamples the bootstrap draws."
    )
    significant_for: Annotated[float, _SECONDS] = Field(
        0.5, ge=0, description="Shorter stretches of significance do not count."
    )
    figures: bool = Field(True, description="Draw the figures.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in ("window", "fit_period", "zscore_period", "baseline"):
            pair = getattr(self, name)
            if pair is not None and pair[0] >= pair[1] and (name, pair) != ("baseline", (0, 0)):
                raise ValueError(
                    f"{name} must end after it starts; times before an event are negative"
                )
        if min(self.frames) < 0:
            raise ValueError("frames are two counts, neither of them negative")
        if self.zscore == "baseline" and self.zscore_period is None:
            raise ValueError("a baseline z-score needs --zscore-period START END")
        if self.high_pass and self.bleaching != "separate":
            raise ValueError("a high-pass goes with --bleaching separate only")
        if self.high_pass and self.fit_period:
            raise ValueError("a high-pass would remove the lasting change that a fit period keeps")
        if 0 < self.low_pass <= self.high_pass:
            raise ValueError("the high-pass must be below the low-pass")
        if self.bin_trials and self.bin_minutes:
            raise ValueError("bin the trials by their number or by minutes, not both")
        if wrong := next((each for each in self.label if not re.fullmatch(r".+=.+", each)), None):
            raise ValueError(f"write the label {wrong!r} as EVENT=NAME")
        if wrong := next((each for each in self.compare if each.count(",") != 1), None):
            raise ValueError(f"write the comparison {wrong!r} as A,B")
        if not any(self.frames):
            self.check_inside(*self.window)
        return self

    def check_inside(self, first: float, last: float) -> None:
        """Raise ValueError unless the baseline and the peak windows lie between these lags."""
        periods = [("peak window", *Period.parse(each)[1:]) for each in self.peak_window]
        periods += [("baseline", *self.baseline)] if self.baseline and any(self.baseline) else []
        for what, start, end in periods:
            if start < first - 1e-9 or end > last + 1e-9:
                raise ValueError(
                    f"the {what} {start:g} to {end:g} s is not inside the window, "
                    f"{first:g} to {last:g} s"
                )

    @property
    def labels(self) -> dict[str, str]:
        """Each `--label`, from the event as it was typed to its name."""
        return dict(each.rsplit("=", 1) for each in self.label)

    @property
    def comparisons(self) -> list[tuple[str, str]]:
        """The two sides of each `--compare`."""
        return [(a.strip(), b.strip()) for a, b in (each.split(",") for each in self.compare)]


class AnalyzeSettings(Method):
    """The settings of `rigstream analyze`: a method, its recordings, and how to run the batch."""

    paths: Annotated[Paths, Flag("PATH", positional=True)] = Field(
        [], description="Recordings, or folders to look for them in."
    )
    out: Annotated[UserPath | None, Flag("DIR")] = Field(
        None, description="Each recording's results go in a folder of its name in here."
    )
    settings: Annotated[UserPath | None, Flag("FILE.toml")] = Field(
        None, description="Settings from the window or from an earlier run. Flags outrank them."
    )
    groups: Annotated[UserPath | None, Flag("TABLE.csv", also="group_table")] = Field(
        None, description="Each recording's animal, condition and day, and any settings of its own."
    )
    join: bool = Field(False, description="The paths are the parts of one recording, in order.")
    workers: Annotated[int | None, Flag("N")] = Field(
        None,
        ge=1,
        description="Recordings to work on at once. The command takes one for each core, up to 8.",
    )
    dask: Annotated[str | None, Flag("ADDRESS")] = Field(
        None, description="Run on the Dask cluster of this scheduler, or on a 'local' one."
    )
    force: bool = Field(False, description="Redo recordings whose results are up to date.")
    gui: bool = Field(False, description="Open the window.")
