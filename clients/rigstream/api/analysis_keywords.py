"""The settings of `analyze` and `analyze_batch`, for editors. `make docs` writes this file."""

import os
from collections.abc import Sequence
from typing import Literal, TypedDict

Place = str | os.PathLike[str]
Periods = str | Sequence[float] | Sequence[str | Sequence[float]]


class AnalyzeKeywords(TypedDict, total=False):
    preset: Literal["default", "guppy", "fp3002", "pyphotometry"]
    """Whose method to start from. The defaults shown are the default's. Default: 'default'."""
    signal: str | Sequence[str]
    """(CHANNEL) A site's signal; repeat for more. Default: by the channels' wavelengths."""
    control: str | Sequence[str]
    """(CHANNEL) Each signal's control, one for all, or 'none'. Default: by wavelength."""
    site: str | Sequence[str]
    """(NAME) What to call each signal's site."""
    event: str | Sequence[str]
    """(NAME) An event to average around; repeatable. NAME=VALUE takes only that value, 'NAME
    falling' the ends, and 'none' nothing. Default: all but clock-like ones."""
    label: str | Sequence[str]
    """(EVENT=NAME) What to call an event in the results, as in digital_1=reward."""
    events: Place | Sequence[Place]
    """(FILE) A table of more events."""
    event_unit: Literal["s", "ms", "us", "min"]
    """The unit of the times in tables of events that do not state one. Default: 's'."""
    event_clock: Literal["same", "start"]
    """Whether those tables use the signal's clock, or count from its start. Default: 'same'."""
    align: Place | None
    """(PATH) A behaviour file, whose events are added by way of shared sync pulses."""
    rate: float | None
    """(HZ) The sampling rate of a file that does not state its own."""
    leds: str | None
    """(NM,...) For a Neurophotometrics file without LED states: the wavelengths in the order of its
    first frames, as in 470,415."""
    zero_start: bool
    """Count all times from the first sample, not on the file's own clock. Default: False."""
    trim: float
    """(SECONDS) How much is left out at the start. Default: 1.0."""
    low_pass: float
    """(HZ) Zero-phase Butterworth cut-off; 0 is off. Default: 10.0."""
    high_pass: float
    """(HZ) Also take changes slower than this for bleaching; 0 is off. Default: 0.0."""
    smooth: float
    """(SECONDS) A moving average, forwards and backwards, in place of the low-pass. Default:
    0.0."""
    smooth_samples: int
    """(N) That moving average, with its width in samples. Default: 0."""
    median_samples: int
    """(N) A median filter before all else, against electrical spikes. Default: 0."""
    artifact: Periods
    """([SITE=]START:END) A period to leave out; repeatable."""
    artifact_mode: Literal["nan", "join"]
    """Leave a hole at each artifact, or close it up. Default: 'nan'."""
    quality_check: bool
    """Leave out flat and saturated signal. Turn it off for a channel that rests at one value or
    reaches full scale by design, such as a speed. Default: True."""
    fit_pieces: bool
    """Fit each piece between artifacts by itself. Default: False."""
    fit: Literal["robust", "least-squares"]
    """How the control is scaled to the signal. Default: 'robust'."""
    fit_period: Sequence[float] | None
    """(START END) Fit on this period only, as before a drug, and extend the fit."""
    positive_slope: bool
    """Never turn the control upside down. Default: False."""
    bleaching: Literal["separate", "shared", "term", "fp3002", "pyphotometry", "none"]
    """The model of bleaching: a curve for each channel; the control's alone; that and one
    exponential; as in those presets; or none, for a signal that is dF/F already. Default:
    'separate'."""
    zscore: Literal["standard", "baseline", "modified"]
    """Scale by the mean and SD of all, of a period, or by median and MAD. Default: 'standard'."""
    zscore_period: Sequence[float] | None
    """(START END) The period of a baseline z-score."""
    measure: Literal["dff", "zscore", "both"]
    """What transients and trials are taken from. Default: 'dff'."""
    transient_method: Literal["mad", "rise"]
    """Find transients above the quiet level, or by their rise from a trough. Default: 'mad'."""
    detector: Literal["mad", "rise"]
    """The older name of `transient_method`. Default: 'mad'."""
    transient_window: float
    """(SECONDS) mad: over how long the quiet level is measured. Default: 15.0."""
    transient_quiet: float
    """(MADS) mad: values further above the median are not quiet. Default: 2.0."""
    transient_threshold: float
    """(MADS) mad: how far above the quiet level a peak must be. Default: 6.0."""
    transient_width: float
    """(SECONDS) mad: a peak that is narrower at half its height is noise. Default: 0.15."""
    transient_rise: float
    """(SIZE) rise: the least rise, in the measure's unit. Default: 2.0."""
    transients_as_events: bool
    """Average around the transients too. Default: False."""
    window: Sequence[float]
    """(BEFORE AFTER) Seconds around each event; BEFORE is signed. Default: (-5.0, 10.0)."""
    frames: Sequence[int]
    """(BEFORE AFTER) In place of a window: so many samples before and after the event's own.
    Default: (0, 0)."""
    baseline: Sequence[float] | None
    """(START END) Each trial's mean here is taken off; 0 0 is off. Default: all before 0."""
    burst: float
    """(SECONDS) Drop an event that comes sooner than this after the last kept one. Default: 0.0."""
    peak_window: Periods
    """(START:END) Where to measure peak and area. Default: before 0, 0 to 3 s, and the rest."""
    area_unit: Literal["seconds", "samples"]
    """Areas are value x seconds, or value x samples. Default: 'seconds'."""
    bin_trials: int
    """(N) Also average every N trials. Default: 0."""
    bin_minutes: float
    """(MINUTES) Also average the trials of each stretch this long. Default: 0.0."""
    cross_correlation: bool
    """Correlate the sites' trials with each other. Default: False."""
    epoch: Periods
    """(NAME=START:END) A period whose mean and transients are wanted; repeatable."""
    time_bin: float
    """(SECONDS) The width of the bins that the whole recording is cut into. Default: 60.0."""
    covariate: str | Sequence[str]
    """(CHANNEL|FILE) A score over time, such as speed, to correlate with those bins."""
    significance: bool
    """Find where each mean differs from zero. Default: False."""
    compare: str | Sequence[str]
    """(A,B) Find where two events, or in groups two conditions, differ; repeatable."""
    alpha: float
    """(P) The chance of a false alarm at each lag. Default: 0.05."""
    resamples: int
    """(N) How many resamples the bootstrap draws. Default: 1000."""
    significant_for: float
    """(SECONDS) Shorter stretches of significance do not count. Default: 0.5."""
    figures: bool
    """Draw the figures. Default: True."""


class BatchKeywords(AnalyzeKeywords, total=False):
    settings: Place | None
    """(FILE.toml) Settings from the window or from an earlier run. Flags outrank them."""
    group_table: Place | None
    """(TABLE.csv) Each recording's animal, condition and day, and any settings of its own."""
    groups: Place | None
    """The older name of `group_table`."""
    join: bool
    """The paths are the parts of one recording, in order. Default: False."""
    workers: int | None
    """(N) Recordings to work on at once. The command takes one for each core, up to 8."""
    dask: str | None
    """(ADDRESS) Run on the Dask cluster of this scheduler, or on a 'local' one."""
    force: bool
    """Redo recordings whose results are up to date. Default: False."""
