"""The settings of `rigstream peth`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from rigstream_services.peth.conditions import Condition, Line
from rigstream_services.processing.channel_lists import (
    parse_channels,
    parse_groups,
    parse_thresholds,
)
from rigstream_services.processing.spikes.detections import Reference
from rigstream_services.runtime.help_texts import QUALITY_HELP, REFERENCE_HELP
from rigstream_services.runtime.settings import (
    BadSetting,
    Flag,
    Names,
    ServiceSettings,
    UserPath,
    check_picture,
)

SPIKE_WINDOW, AVERAGE_WINDOW = (-0.02, 0.05), (-3.0, 7.0)
FIXED = (
    "rig",
    "key",
    "name",
    "path",
    "events",
    "align",
    "rate",
    "stream",
    "past",
    "settings",
    "settings_folder",
)
FILES = ("out", "figure", "csv", "subject")  # these may change, but are not saved


class PethSettings(ServiceSettings):
    path: Annotated[UserPath | None, Flag("PATH", positional=True)] = Field(
        None, description="A recording to analyse. Without one, the rig is analysed live."
    )
    event: Annotated[Names, Flag("NAME")] = Field(
        [], description="A TTL line (its rising edges) or named event to align to. Repeatable."
    )
    events: Annotated[UserPath | None, Flag("TABLE.csv")] = Field(
        None, description="With a recording: add these events, which are on its clock already."
    )
    align: Annotated[UserPath | None, Flag("PATH")] = Field(
        None, description="With a recording: add this file's events, aligned by sync pulses."
    )
    window: Annotated[tuple[float, float] | None, Flag("BEFORE AFTER")] = Field(
        None,
        description="Seconds around the event, signed. "
        "Default: -0.02 0.05 for spikes, -3 7 for an average.",
    )
    stream: Annotated[str | None, Flag("NAME")] = Field(
        None, description="Which stream, where several could be meant."
    )
    out: Annotated[UserPath | None, Flag("RESULT.json")] = Field(
        None, description="Write the result here at the end."
    )
    figure: Annotated[UserPath | None, Flag("PICTURE.png")] = Field(
        None, description="Draw the result here at the end, as PNG, SVG or PDF."
    )
    csv: Annotated[UserPath | None, Flag("TABLE.csv")] = Field(
        None, description="Write it here as a table, and the verdicts in TABLE.verdicts.csv."
    )
    channel: Annotated[Names, Flag("CH")] = Field(
        [], description="Averages: a channel, raw or derived. Repeatable. Default: the main ones."
    )
    baseline: Annotated[tuple[float, float] | None, Flag("FROM TO")] = Field(
        None, description="Averages: take each trial's mean over these seconds off it."
    )
    recency: Annotated[float, Flag("TRIALS")] = Field(
        5.0, ge=0.01, le=1e9, description="Averages: the recency-weighted mean's time constant."
    )
    single_trials: Annotated[int, Flag("N")] = Field(
        20, ge=0, description="Averages: how many of the latest trials the result holds."
    )
    signal: Annotated[Names, Flag("CH")] = Field(
        [], description="dF/F: the sensor's channel. This switches dF/F on. Repeatable."
    )
    control: Annotated[Names, Flag("CH")] = Field(
        [], description="dF/F: the control channel, one for all signals or one for each."
    )
    low_pass: Annotated[float | None, Flag("HZ")] = Field(
        None, ge=0.01, description="dF/F: the cut-off. Default: 10, or a quarter of a low rate."
    )
    memory: Annotated[float, Flag("SECONDS")] = Field(
        300.0, ge=5, le=1e6, description="dF/F: about how far back its fits and z-score look."
    )
    warm_up: Annotated[float, Flag("SECONDS")] = Field(
        30.0, ge=2, le=1e6, description="dF/F: how long it is withheld while the fits settle."
    )
    transient_factor: Annotated[float, Flag("X")] = Field(
        3.0, gt=0, description="dF/F: the threshold for transients, in SDs of the quiet signal."
    )
    transient_height: Annotated[float | None, Flag("PERCENT")] = Field(
        None, gt=0, description="dF/F: a fixed threshold for transients instead, in %."
    )
    carrier: Annotated[Names, Flag("HZ|CH")] = Field(
        [],
        description="Lock-in: an LED's frequency, or the name of the channel that records its "
        "modulation. This switches demodulation on. Repeatable.",
    )
    detector: Annotated[Names, Flag("CH")] = Field(
        [], description="Lock-in: a channel that holds modulated light. Repeatable."
    )
    lock_in_window: Annotated[float | None, Flag("SECONDS")] = Field(
        None,
        gt=0,
        le=1,
        description="Lock-in: the window. Default: long enough to keep out steady light and "
        "the other carriers.",
    )
    lock_in_rate: Annotated[float, Flag("HZ")] = Field(
        200.0, ge=2, description="Lock-in: about how many amplitudes it gives a second."
    )
    condition: Annotated[Names, Flag("TEXT")] = Field(
        [],
        description='Spikes: an event and more, as "NAME = EVENT falling after MESSAGE". '
        'Only EVENT is needed; "after *" makes one for each message. Repeatable.',
    )
    messages: Annotated[str, Flag("NAME")] = Field(
        "message", min_length=1, description="Spikes: the event whose values are those messages."
    )
    hold_off: Annotated[float, Flag("SECONDS")] = Field(
        0.001, ge=0, le=1e6, description="Spikes: a trigger this soon after another is left out."
    )
    first_pulse: Annotated[bool, Flag(negatable=True)] = Field(
        False, description="Spikes: use only the first pulse of each train."
    )
    train_gap: Annotated[float, Flag("SECONDS")] = Field(
        0.5, gt=0, le=3600, description="Spikes: pulses closer than this belong to one train."
    )
    bin: Annotated[float, Flag("SECONDS")] = Field(
        0.001, gt=0, le=1e6, description="Spikes: bin width."
    )
    group: Annotated[int, Flag("N")] = Field(
        4, ge=1, description="Spikes: consecutive channels to a histogram."
    )
    groups: Annotated[str, Flag("MAP")] = Field(
        "", description='Spikes: the groups instead, as "1-4; 5,7,9,11; CA1=13-16".'
    )
    disabled: Annotated[str, Flag("CHANNELS")] = Field(
        "", description='Spikes: channels that are left out of everything, as "1-4, 17".'
    )
    merge: bool = Field(
        True,
        description="Spikes: count one that several wires of a group see once, at the largest.",
    )
    blank: Annotated[tuple[float, float] | None, Flag("FROM TO")] = Field(
        None, description="Spikes: ignore these seconds around each edge of the light, on or off."
    )
    raster_trials: Annotated[int, Flag("N")] = Field(
        100, ge=0, le=1000, description="Spikes: how many of the latest trials the rasters hold."
    )
    view: Literal["flat", "aggregate", "channels"] = Field(
        "flat", description="Spikes: a figure's channels are summed, stacked, or a line each."
    )
    spikes: Literal["detect", "source"] = Field(
        "detect", description="Spikes: find them, or use those that the source provides, by unit."
    )
    threshold: Annotated[float | None, Flag("UV")] = Field(
        None,
        description="Spikes: a fixed threshold in µV, of either sign. Default: from the noise.",
    )
    thresholds: Annotated[str, Flag("LIST")] = Field(
        "", description='Spikes: fixed thresholds of single channels, as "3=80, 5-8=60".'
    )
    noise_factor: Annotated[float, Flag("X")] = Field(
        5.0, gt=0, description="Spikes: the automatic threshold, in SDs of each channel's noise."
    )
    polarity: Literal["negative", "positive"] = Field(
        "negative", description="Spikes: look for troughs, or for peaks."
    )
    reference: Reference = Field("auto", description=REFERENCE_HELP)
    reference_per_group: Annotated[bool, Flag(negatable=True)] = Field(
        False, description="Spikes: take the reference over each group, not over all channels."
    )
    band: Annotated[tuple[float, float], Flag("LOW HIGH")] = Field(
        (600.0, 6000.0), description="Spikes: the band-pass, in Hz."
    )
    filter: bool = Field(True, description="Spikes: apply the band-pass.")
    quality_check: bool = Field(True, description=QUALITY_HELP)
    publish_spikes: bool = Field(True, description="Spikes: publish them, for recorders to store.")
    spike_memory: Annotated[float, Flag("MIB")] = Field(
        512.0, ge=1, le=1e6, description="Spikes: the memory for their times and waveforms."
    )
    min_latency: Annotated[float, Flag("SECONDS")] = Field(
        0.001, ge=0, le=0.1, description="Verdict: an earlier response is an artifact."
    )
    max_latency: Annotated[float, Flag("SECONDS")] = Field(
        0.01, gt=0, le=0.1, description="Verdict: a later response is no tagging."
    )
    max_jitter: Annotated[float, Flag("SECONDS")] = Field(
        0.002, gt=0, le=0.02, description="Verdict: nor is one whose latency has a greater SD."
    )
    min_reliability: Annotated[float, Flag("SHARE")] = Field(
        0.15, ge=0, le=1, description="Verdict: nor is one that follows fewer of the pulses."
    )
    alpha: Annotated[float, Flag("P")] = Field(
        0.01,
        gt=0,
        le=0.5,
        description="Verdict: the chance of any false alarm, over all groups and all looks.",
    )
    settings: Annotated[UserPath | None, Flag("FILE")] = Field(
        None, description="Saved settings, or OPETH's .ini file. Flags take precedence."
    )
    subject: Annotated[str | None, Flag("NAME")] = Field(
        None, min_length=1, description="Begin with this subject's saved settings, if it has any."
    )
    settings_folder: Annotated[UserPath | None, Flag("DIR")] = Field(
        None, description="Where subjects' settings are. Default: this user's configuration folder."
    )
    past: Annotated[float, Flag("SECONDS")] = Field(
        0.0, ge=0, description="Live: begin this far back in the daemon's history."
    )
    rate: Annotated[float | None, Flag("HZ")] = Field(
        None, gt=0, description="The sampling rate of a file that does not state its own."
    )

    @property
    def asks_for_averages(self) -> bool:
        """Even of an extracellular stream, whose auxiliary inputs may hold photometry."""
        return bool(self.channel or self.signal or self.carrier)

    @property
    def conditions(self) -> list[Condition]:
        plain = [Condition(event, Line(event)) for event in self.event]
        return plain + [Condition.parse(text) for text in self.condition]

    @property
    def events_used(self) -> list[str]:
        return list(dict.fromkeys(condition.line.event for condition in self.conditions))

    @property
    def names_used(self) -> list[str]:
        """What may tell its stream from the others."""
        return [*self.events_used, *self.detector, *self.signal, *self.channel]

    def of_analysis(self) -> dict[str, Any]:
        """Those that decide the result, and are saved for a subject."""
        return self.model_dump(mode="json", exclude={*FIXED, *FILES})

    def check_complete(self) -> None:
        """Once any saved settings are in."""
        if not (self.conditions or self.signal or self.carrier):
            raise BadSetting(
                "--event is required, unless --condition, --signal or --carrier is given"
            )
        if (self.figure or self.csv) and not self.conditions:
            raise BadSetting("a figure or a table needs an --event")

    @field_validator("disabled", "groups", "thresholds", mode="before")
    @classmethod
    def _listed_or_typed(cls, given: object, about: ValidationInfo) -> object:
        if isinstance(given, list):
            parts = (",".join(map(str, e)) if isinstance(e, list) else str(e) for e in given)
            given = "; ".join(parts)
        parse = {"disabled": parse_channels, "groups": parse_groups, "thresholds": parse_thresholds}
        parse[str(about.field_name)](str(given))
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.settings or self.subject):
            self.check_complete()
        if (self.events or self.align) and self.path is None:
            raise ValueError("--events and --align add to a recording; give its PATH")
        names = [condition.name for condition in self.conditions]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"'{twice[0]}' is given twice as an event or condition")
        if self.blank is not None and not -0.005 <= self.blank[0] < self.blank[1] <= 10:
            raise ValueError("--blank is FROM TO in seconds, from -0.005 on, as in -0.0002 0.001")
        if self.min_latency >= self.max_latency:
            raise ValueError("--min-latency must be less than --max-latency")
        if self.csv is not None and self.csv.suffix.lower() != ".csv":
            raise ValueError(f"the table {self.csv} must end in .csv")
        if self.control and len(self.control) not in (bool(self.signal), len(self.signal)):
            raise ValueError("give one --control for every --signal, or one for all of them")
        if self.detector and not self.carrier:
            raise ValueError("--detector needs a --carrier")
        for name in ("channel", "carrier", "detector"):
            if len(set(getattr(self, name))) < len(getattr(self, name)):
                raise ValueError(f"the same --{name} is given twice")
        if self.window is not None and not -1e6 < self.window[0] < self.window[1] < 1e6:
            raise ValueError(
                "the window must end after it begins; BEFORE is signed, as in --window -0.02 0.05"
            )
        if not 0 < self.band[0] < self.band[1]:
            raise ValueError("the band is LOW HIGH in Hz, with 0 < LOW < HIGH")
        if self.threshold == 0:
            raise ValueError("a threshold of 0 µV would count noise; give one such as 50")
        check_picture(self.figure)
        return self
