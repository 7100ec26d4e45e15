"""The settings of `rigstream peth`."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from rigstream_protocols.wire.description import StreamInfo
from rigstream_services.processing.events import EventSelector, parse_event
from rigstream_services.processing.photometry.settings import LockInSettings, TransientSettings
from rigstream_services.processing.spikes.settings import SpikeSettings
from rigstream_services.processing.streams import choose_stream, sources_among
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
    "step",  # which loads code, and so can come from no command and no saved file
    "settings",
    "settings_folder",
)
FILES = ("out", "figure", "csv", "subject")  # these may change, but are not saved


class PethSettings(ServiceSettings, SpikeSettings, LockInSettings, TransientSettings):
    """What `peth` analyses, with the settings of its built-in steps."""

    path: Annotated[UserPath | None, Flag("PATH", positional=True)] = Field(
        None, description="A recording to analyse. Without one, the rig is analysed live."
    )
    event: Annotated[Names, Flag("NAME")] = Field(
        [],
        description='A TTL line or named event to align to, as in "ttl_1", "ttl_1 falling" '
        'or "reward=5". Repeatable.',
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
    step: Annotated[Names, Flag("NAME[:OPTIONS]")] = Field(
        [],
        description="A step of your own, whose stream is published and averaged: an installed "
        "one's name, or FILE.py:CLASS. Repeatable.",
    )
    condition: Annotated[Names, Flag("TEXT")] = Field(
        [],
        description='An event with a name of its own, as "NAME = EVENT falling after MESSAGE". '
        'Only EVENT is needed; "after *" makes one for each message. Repeatable.',
    )
    messages: Annotated[str, Flag("NAME")] = Field(
        "message", min_length=1, description="The event whose values are those messages."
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
    spikes: Annotated[Literal["detect", "source"], Flag(also="spikes_from")] = Field(
        "detect", description="Spikes: find them, or use those that the source provides, by unit."
    )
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
        """Whether even an extracellular stream is averaged, as for photometry on its inputs."""
        return bool(self.channel or self.signal or self.carrier or self.step)

    @property
    def event_texts(self) -> list[str]:
        return [*self.event, *self.condition]

    def selectors(self, *known: Collection[str]) -> list[EventSelector]:
        """Read each event and condition, by the first set of `known` names that has its event."""
        found = []
        for number, text in enumerate(self.event_texts):
            readings = [
                parse_event(text, each, number >= len(self.event)) for each in known or [()]
            ]
            fitting = (
                own for own, names in zip(readings, known, strict=False) if own.event in names
            )
            found.append(next(fitting, readings[0]))
        labels = [each.label for each in found]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise BadSetting(f"'{twice[0]}' is given twice as an event or condition")
        return found

    def choose_stream(self, streams: Mapping[str, StreamInfo]) -> StreamInfo:
        """Return the stream that these settings mean."""
        channels = [*self.detector, *self.signal, *self.channel]
        events = [*self.event, *(each.event for each in self.selectors()[len(self.event) :])]
        streams = streams if self.stream else sources_among(streams)
        return choose_stream(streams, self.stream, channels, events)

    @classmethod
    def from_published(cls, values: Mapping[str, Any]) -> Self:
        """Read settings from a rig or a recording. They can name no code to load."""
        usable = {name: values[name] for name in values.keys() & cls.model_fields.keys()}
        usable = {name: value for name, value in usable.items() if name not in FIXED}
        # They ask for nothing if a step is all that they had, so they are read as a saved file's.
        return cls.parse(usable | {"settings": "published"}).model_copy(update={"settings": None})

    def of_analysis(self) -> dict[str, Any]:
        """Return the settings that decide the result, and are saved for a subject."""
        return self.model_dump(mode="json", exclude={*FIXED, *FILES})

    def check_complete(self) -> None:
        """Refuse settings that ask for nothing. Call it once any saved settings are in."""
        if not (self.event_texts or self.signal or self.carrier or self.step):
            raise BadSetting(
                "--event is required, unless --condition, --signal, --carrier or --step is given"
            )
        if (self.figure or self.csv) and not self.event_texts:
            raise BadSetting("a figure or a table needs an --event")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.settings or self.subject):
            self.check_complete()
        if (self.events or self.align) and self.path is None:
            raise ValueError("--events and --align add to a recording; give its PATH")
        self.selectors()
        if self.blank is not None and not -0.005 <= self.blank[0] < self.blank[1] <= 10:
            raise ValueError("--blank is FROM TO in seconds, from -0.005 on, as in -0.0002 0.001")
        if self.min_latency >= self.max_latency:
            raise ValueError("--min-latency must be less than --max-latency")
        if self.csv is not None and self.csv.suffix.lower() != ".csv":
            raise ValueError(f"the table {self.csv} must end in .csv")
        if self.control and len(self.control) not in (bool(self.signal), len(self.signal)):
            raise ValueError("give one --control for every --signal, or one for all of them")
        if self.detector and not self.carrier:
            raise ValueError("--photodetector needs a --carrier")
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
