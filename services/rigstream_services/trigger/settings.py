"""The settings of `rigstream trigger`."""

import json
import re
import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from rigstream_services.processing.spikes.detections import Reference
from rigstream_services.runtime.help_texts import QUALITY_HELP, REFERENCE_HELP
from rigstream_services.runtime.settings import (
    BadSetting,
    Flag,
    Names,
    ServiceSettings,
    Settings,
    UserPath,
    as_list,
    check_picture,
    normalised_keys,
    split_pair,
)

# Each of these makes a kind of rule. Without any, it is a level or a band.
CAUSES = ("event", "spikes", "phase", "every", "manual", "function")
LIMITS = ("max_pulse", "max_rate", "max_duty", "max_count")
_YEAR = 3e7


class Rule(Settings):
    """One cause, with its gates, its stimulus and its limits."""

    event: Annotated[str | None, Flag("NAME")] = Field(
        None,
        min_length=1,
        description='Fire on this named event, or line: "ttl_1", "ttl_1 falling", "reward=5".',
    )
    channel: Annotated[str | None, Flag("CHANNELS")] = Field(
        None,
        min_length=1,
        description='A name or a number. Spikes, bands and functions take several: "1-4, 17".',
    )
    above: Annotated[float | None, Flag("LEVEL")] = Field(
        None, description="Fire on rising through this level. For --phase, the least amplitude."
    )
    below: Annotated[float | None, Flag("LEVEL")] = Field(
        None, description="Fire on falling through this level."
    )
    hysteresis: Annotated[float | None, Flag("LEVEL")] = Field(
        None,
        ge=0,
        description="How far back it must go before it can fire again. "
        "Default: 0, and half the level for a band.",
    )
    min_duration: Annotated[float, Flag("SECONDS")] = Field(
        0.0, ge=0, le=_YEAR, description="How long it must stay beyond the level."
    )
    measure: Literal["raw", "dff", "zscore"] | None = Field(
        None,
        description="What the level is of: the channel's unit, dF/F in %, or SDs. "
        "Default: raw, and zscore for a band.",
    )
    control: Annotated[str | None, Flag("CHANNEL")] = Field(
        None, description="dF/F: the control channel."
    )
    low_pass: Annotated[float | None, Flag("HZ")] = Field(
        None, ge=0.01, description="dF/F: the cut-off. Default: 10, or a quarter of a low rate."
    )
    memory: Annotated[float, Flag("SECONDS")] = Field(
        300.0, ge=5, le=1e6, description="About how far back dF/F and z-scores look."
    )
    warm_up: Annotated[float | None, Flag("SECONDS")] = Field(
        None, ge=2, le=1e6, description="How long they learn first. Default: 30, and 5 for a band."
    )
    band: Annotated[tuple[float, float] | None, Flag("LOW HIGH")] = Field(
        None,
        description="Fire on the RMS in this band, in Hz. "
        "It is also the band of --phase (default 6 10) and of spikes (600 6000).",
    )
    veto: Annotated[str | None, Flag("CHANNEL")] = Field(
        None, description="Band: refuse while this channel has power in it too."
    )
    veto_level: Annotated[float | None, Flag("LEVEL")] = Field(
        None, gt=0, description="Band: how much. Default: 0.8 of the level."
    )
    phase: Annotated[float | None, Flag("DEGREES")] = Field(
        None, description="Fire at this phase of a rhythm: 0 is its peak, and 180 its trough."
    )
    ahead: Annotated[float, Flag("SECONDS")] = Field(
        0.02, ge=0, le=1, description="Phase: how far ahead it is predicted. Longer than a block."
    )
    lead: Annotated[float, Flag("SECONDS")] = Field(
        0.0, ge=0, le=1, description="Phase: fire this much early, for the hardware's own delays."
    )
    spikes: Annotated[int | None, Flag("N", also="spike_count")] = Field(
        None, ge=1, le=100_000, description="Fire on this many spikes within --spike-window."
    )
    window: Annotated[float, Flag("SECONDS", also="spike_window")] = Field(
        0.05, gt=0, le=_YEAR, description="Spikes: the time within which they are counted."
    )
    threshold: Annotated[float | None, Flag("UV")] = Field(
        None, description="Spikes: a fixed threshold in µV. Default: from the noise."
    )
    noise_factor: Annotated[float, Flag("X")] = Field(
        5.0, gt=0, description="Spikes: the automatic threshold, in SDs of the noise."
    )
    polarity: Literal["negative", "positive"] = Field(
        "negative", description="Spikes: troughs, or peaks."
    )
    reference: Reference = Field("auto", description=REFERENCE_HELP)
    quality_check: bool = Field(True, description=QUALITY_HELP)
    every: Annotated[float | None, Flag("SECONDS")] = Field(
        None, ge=0.001, le=_YEAR, description="Fire on a schedule."
    )
    manual: bool = Field(False, description="Fire only on the command `fire`.")
    function: Annotated[str | None, Flag("FILE.py:NAME")] = Field(
        None, pattern=r"(?i)^.+\.py:\w+$", description="Fire when this function of yours says so."
    )
    step: Annotated[str | None, Flag("NAME[:OPTIONS]")] = Field(
        None,
        min_length=1,
        description="Run this step of your own, and take --event or --channel from what it gives.",
    )
    while_high: Annotated[str | None, Flag("LINE")] = Field(
        None, min_length=1, description="Gate: only while this line is high."
    )
    between: Annotated[tuple[str, str] | None, Flag("OPEN CLOSE")] = Field(
        None, description="Gate: only from the first of these events until the second."
    )
    delay: Annotated[float, Flag("SECONDS")] = Field(
        0.0, ge=0, le=3600, description="The time from the cause to the stimulus."
    )
    sham: Annotated[float, Flag("P")] = Field(
        0.0, ge=0, le=1, description="The chance that a firing is logged but not sent."
    )
    seed: Annotated[int, Flag("N")] = Field(0, description="Decides which those are.")
    refractory: Annotated[float, Flag("SECONDS")] = Field(
        0.1, ge=0, le=_YEAR, description="The least time from one cause that fires to the next."
    )
    ignore: Annotated[float | None, Flag("SECONDS")] = Field(
        None, ge=0, le=_YEAR, description="Ignore causes during any stimulus, and this long after."
    )
    output: Annotated[str | None, Flag("KIND:WHERE")] = Field(
        None,
        description="board:PIN, pulsepal:PORT:channel=1, firmata:PORT:pin=7, serial:PORT:byte=1, "
        "bpod:PORT:byte=1, openephys:HOST:line=1, event:NAME, or a plugin's. "
        "Without one, firings are only logged.",
    )
    port: Annotated[str | None, Flag("PORT")] = Field(
        None, description="Short for a serial output on this port, with --baud and --byte."
    )
    baud: Annotated[int, Flag("N")] = Field(115_200, gt=0, description="That port's speed.")
    byte: Annotated[int, Flag("0-255")] = Field(1, ge=0, le=255, description="The byte to send.")
    pulse: Annotated[float | None, Flag("SECONDS")] = Field(
        None,
        gt=0,
        le=3600,
        description="A pulse's length. Default: 0.005, and 0.03 for Open Ephys. "
        "For a byte or an event, what its receiver makes of it.",
    )
    count: Annotated[int, Flag("N")] = Field(1, ge=1, le=65_535, description="Pulses in a train.")
    period: Annotated[float | None, Flag("SECONDS")] = Field(
        None, gt=0, le=120, description="From the start of one of them to the next."
    )
    max_pulse: Annotated[float | None, Flag("SECONDS")] = Field(
        None, gt=0, description="Limit: the longest pulse. Default: 1."
    )
    max_rate: Annotated[float | None, Flag("HZ")] = Field(
        None, ge=1e-7, description="Limit: no two pulses begin closer than one over this."
    )
    max_duty: Annotated[float | None, Flag("SHARE")] = Field(
        None,
        gt=0,
        le=1,
        description="Limit: the share of any --duty-window that is on. Default: 0.5.",
    )
    max_count: Annotated[int | None, Flag("N")] = Field(
        None, ge=0, description="Limit: the pulses in all, until the trigger is started again."
    )

    @property
    def kind(self) -> str | None:
        named = [name for name in CAUSES if _is_set(getattr(self, name))]
        level = self.above is not None or self.below is not None
        return named[0] if named else "band" if self.band else "level" if level else None

    @property
    def event_texts(self) -> list[str]:
        """The events of the stream that it names, as its cause and in its gates."""
        named = [None if self.step else self.event, self.while_high, *(self.between or ())]
        return [text for text in named if text]

    def idle_settings(self) -> set[str]:
        idle = {name for name, kinds in _ONLY_FOR.items() if self.kind not in kinds}
        if self.measure == "raw" or (self.measure is None and self.kind != "band"):
            idle |= {"control", "low_pass", "memory", "warm_up"}
        if self.step and self.kind in ("event", "level"):
            idle = (idle | {"measure"}) - {"step", "quality_check"}
        if not self.veto:
            idle.add("veto_level")
        return idle | ({"period"} if self.count == 1 else set())

    def check(self) -> None:
        kind, levels = self.kind, (self.above is not None) + (self.below is not None)
        named = [name for name in CAUSES if _is_set(getattr(self, name))]
        if len(named) > 1:
            raise BadSetting(f"--{named[0]} and --{named[1]} are two rules; give each as a --rule")
        if kind is None or (kind in ("level", "band") and levels != 1):
            raise BadSetting(
                "give --channel with one of --above and --below, or else --event, --spike-count, "
                "--phase, --every, --manual or --function"
            )
        if kind in ("level", "band", "phase", "spikes") and self.channel is None:
            raise BadSetting(f"a {kind} rule needs a --channel")
        # A setting that did nothing would leave someone believing in a condition that is not there.
        given = {name for name in self.model_fields_set if getattr(self, name) is not None}
        if idle := sorted(given & self.idle_settings()):
            raise BadSetting(f"--{idle[0].replace('_', '-')} does nothing in this {kind} rule")
        if self.band and not 0 < self.band[0] < self.band[1]:
            raise BadSetting("the band is LOW HIGH in Hz, with 0 < LOW < HIGH")
        if kind == "band" and (self.measure == "dff" or (self.veto and self.above is None)):
            raise BadSetting("a band is measured raw or as a zscore, and --veto needs --above")
        if self.threshold == 0:
            raise BadSetting("a threshold of 0 µV would count noise; give one such as 50")
        if self.output and self.port:
            raise BadSetting("give --output or --port, not both")
        if self.count > 1 and (self.period or 0) <= (self.pulse or 0):
            raise BadSetting("a train needs a --period that is longer than its --pulse")


def _is_set(value: object) -> bool:
    return value is not None and value is not False


_LEVELS = ("level", "band")
_ONLY_FOR = {
    **dict.fromkeys(("channel", "quality_check"), (*_LEVELS, "phase", "spikes", "function")),
    "step": (),
    "above": (*_LEVELS, "phase"),
    "band": ("band", "phase", "spikes"),
    **dict.fromkeys(("control", "low_pass"), ("level",)),
    **dict.fromkeys(("memory", "warm_up"), _LEVELS),
    **dict.fromkeys(("below", "hysteresis", "min_duration", "measure"), _LEVELS),
    **dict.fromkeys(("veto", "veto_level"), ("band",)),
    **dict.fromkeys(("window", "threshold", "noise_factor", "polarity", "reference"), ("spikes",)),
    **dict.fromkeys(("ahead", "lead"), ("phase",)),
}


class TriggerSettings(ServiceSettings, Rule):
    """A trigger's settings. Its own fields of a rule are the defaults of its rules."""

    path: Annotated[UserPath | None, Flag("PATH", positional=True)] = Field(
        None, description="A recording to try the rules on, with no output opened."
    )
    rule: Annotated[Names, Flag("TEXT")] = Field(
        [],
        description='One of several rules, as "name=cue event=ttl_2 delay=0.5". The flags are its '
        "defaults. Repeatable; in a rig file, [[trigger.rule]].",
    )
    arm: bool = Field(False, description="Start armed. Otherwise it waits for the command `arm`.")
    stream: Annotated[str | None, Flag("NAME")] = Field(
        None, description="Which stream, where several could be meant."
    )
    max_age: Annotated[float, Flag("SECONDS")] = Field(
        0.1, gt=0, le=_YEAR, description="Never fire later than this."
    )
    duty_window: Annotated[float, Flag("SECONDS")] = Field(
        10.0, ge=0.001, le=86_400, description="Limit: the time over which --max-duty holds."
    )
    out: Annotated[UserPath | None, Flag("TABLE.csv")] = Field(
        None, description="Dry run: write every decision here, as CSV or JSON."
    )
    figure: Annotated[UserPath | None, Flag("PICTURE.png")] = Field(
        None, description="Dry run: draw them here. Default: a new PNG file in this folder."
    )

    @property
    def rules(self) -> dict[str, Rule]:
        """The rules by name. Without any `rule`, the flags make one whose name is empty."""
        given = self.model_dump(include=set(Rule.model_fields), exclude_unset=True)
        given = {name: value for name, value in given.items() if value is not None}
        if not self.rule:
            (only := Rule.parse(given)).check()
            return {"": only}
        if causes := [name for name in CAUSES if _is_set(given.get(name))]:
            raise BadSetting(f"beside a --rule, --{causes[0]} must be in a --rule of its own")
        rules: dict[str, Rule] = {}
        for number, text in enumerate(self.rule, 1):
            own = _rule_values(text)
            name = str(own.pop("name", f"rule{number}"))
            if (
                name in rules
                or not re.fullmatch(r"[^\W_][\w-]{0,39}", name)
                or _RESERVED.search(name)
            ):
                raise BadSetting(
                    f"'{name}' cannot name a rule: it must be one short word of its own, "
                    "and not sham, refused, failed, armed or disarmed"
                )
            try:
                rules[name] = _inheriting(own, given)
                rules[name].check()
            except BadSetting as error:
                raise BadSetting(f"in the rule '{name}', {error}") from None
        used = {name for rule in rules.values() for name in rule.model_fields_set}
        if unused := sorted(set(given) - used - {"port", "output", "manual"}):
            raise BadSetting(f"--{unused[0].replace('_', '-')} does nothing in any of the rules")
        return rules

    @field_validator("rule", mode="before")
    @classmethod
    def _tables_as_text(cls, given: object) -> object:
        return [
            json.dumps(each, default=str) if isinstance(each, dict) else each
            for each in as_list(given)
        ]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.rules) > 64:
            raise ValueError("a trigger has at most 64 rules")
        if self.path is None and (self.out or self.figure):
            raise ValueError("--out and --figure are for a dry run; give a recording's PATH")
        if self.out is not None and self.out.suffix.lower() not in (".csv", ".json"):
            raise ValueError(f"{self.out} must end in .csv or .json")
        check_picture(self.figure)
        return self


_RESERVED = re.compile(r"(^|_)(sham|refused|failed|armed|disarmed)$")


def _inheriting(own: dict[str, Any], flags: dict[str, Any]) -> Rule:
    rivals = {"output": "port", "port": "output", "above": "below", "below": "above"}
    shared = {name: value for name, value in flags.items() if rivals.get(name) not in own}
    idle = Rule.parse(shared | own).idle_settings()
    rule = Rule.parse({name: value for name, value in shared.items() if name not in idle} | own)
    # A rule may tighten a limit of the flags, and never loosen it.
    both = [name for name in LIMITS if flags.get(name) is not None and own.get(name) is not None]
    return rule.model_copy(update={name: min(flags[name], getattr(rule, name)) for name in both})


def _rule_values(text: str) -> dict[str, Any]:
    try:
        if text.lstrip().startswith("{"):
            return Rule.with_stored_names(normalised_keys(json.loads(text)))
        words = shlex.shlex(text, posix=True)
        words.whitespace_split, words.escape, words.commenters = True, "", ""  # Windows paths
        pairs = [word.removeprefix("--").partition("=") for word in words]
    except (ValueError, RecursionError) as error:
        raise BadSetting(f"the rule '{text}' cannot be read: {error}") from None
    if bare := [name for name, equals, _ in pairs if not equals and name != "manual"]:
        raise BadSetting(f"write '{bare[0]}' in a rule as NAME=VALUE, and pairs as band=150,250")
    if len({name for name, _, _ in pairs}) < len(pairs):
        raise BadSetting(f"the rule '{text}' gives a setting twice")
    values = normalised_keys({name: value if equals else True for name, equals, value in pairs})
    values = Rule.with_stored_names(values)
    return {name: split_pair(Rule, name, value) for name, value in values.items()}
