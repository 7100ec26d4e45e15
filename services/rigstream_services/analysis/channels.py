"""Which channels are each site's signal and control."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.names import choices, spelled_as
from rigstream_services.analysis.settings import NONE, Method
from rigstream_services.runtime.settings import BadSetting

ISOSBESTIC, GREEN, RED = range(400, 426), range(450, 496), range(550, 581)
_WAVELENGTH = re.compile(r"(?<![\d.])(\d{3})(?:\s*nm)?(?![\d.])", re.IGNORECASE)


class StreamChannel(NamedTuple):
    """One column of one stream, under the name that the user knows it by."""

    name: str
    stream: Stream
    column: int


class Pairing(NamedTuple):
    """A site's name, and the names of its signal and its control."""

    site: str
    signal: str
    control: str | None

    def __str__(self) -> str:
        control = f"control {self.control}" if self.control else "no control"
        return f"site {self.site}: signal {self.signal}, {control}"


def channels_of(recording: Recording) -> dict[str, StreamChannel]:
    """List a recording's channels by name. A name that several streams have is "stream/name"."""
    streams = [each for each in recording.streams.values() if len(each)]
    every = [
        StreamChannel(n, stream, at) for stream in streams for at, n in enumerate(stream.channels)
    ]
    counts = Counter(each.name for each in every)
    named = (
        each._replace(name=f"{each.stream.name}/{each.name}") if counts[each.name] > 1 else each
        for each in every
    )
    return {each.name: each for each in named}


def _wavelength_of(name: str) -> tuple[str, int] | None:
    """Split a channel's name into its site's name and a wavelength, if it holds just one."""
    found = [
        m
        for m in _WAVELENGTH.finditer(name)
        if any(int(m[1]) in r for r in (ISOSBESTIC, GREEN, RED))
    ]
    if len(found) != 1:
        return None
    rest = name[: found[0].start()] + " " + name[found[0].end() :]
    rest = re.sub(
        r"(?i)(?<![a-z])(signal|sig|control|ctrl|ctl|iso(sbestic)?|ref(erence)?)(?![a-z])", "", rest
    )
    return "_".join(re.findall(r"[^\W_]+", rest)), int(found[0][1])


def pairings(recording: Recording, method: Method) -> tuple[list[Pairing], bool]:
    """Settle each site's signal and control, and say whether any of that was inferred."""
    channels = channels_of(recording)
    if not channels:
        raise BadSetting(f"{recording.path} holds events, but no signal; give it with --events")
    if recording.metadata.get("leds_unknown"):
        raise BadSetting(
            f"{recording.path.name} does not say which LED lit each frame; give their order from "
            "the first row on, as in --leds 470,415"
        )
    signals = [_known(name, channels) for name in method.signal]
    controls = [
        None if name.lower() == NONE and name not in channels else _known(name, channels)
        for name in method.control
    ]
    inferred = _inferred_pairings(channels, method.preset)
    if not signals:
        if not inferred:
            raise BadSetting(
                f"the names in {recording.path.name} do not settle which channels are signals and "
                "which are controls; give --signal and --control (or --control none), "
                f"from {_listed(channels)}"
            )
        signals = [each.signal for each in inferred]
    if not controls:
        controls = [_control_for(signal, inferred, channels, method) for signal in signals]
    controls *= len(signals) if len(controls) == 1 else 1
    usual = {each.signal: each.site for each in inferred}
    sites = method.site or [usual.get(signal, signal) for signal in signals]
    if not len(signals) == len(controls) == len(sites):
        raise BadSetting(
            f"there are {len(signals)} signals ({', '.join(signals)}), so give as many of "
            "--control and of --site, or one --control for all"
        )
    if len(set(sites)) < len(sites):
        raise BadSetting(f"two sites have the same name, among {', '.join(sites)}")
    if same := next((s for s, c in zip(signals, controls, strict=True) if s == c), None):
        raise BadSetting(f"'{same}' cannot be its own control")
    found = [Pairing(*each) for each in zip(sites, signals, controls, strict=True)]
    return found, not (method.signal and method.control)


def _inferred_pairings(channels: dict[str, StreamChannel], preset: str) -> list[Pairing]:
    """Pair the channels by their wavelengths. Return none unless those leave no doubt."""
    if preset == "pyphotometry" and {"analog_1", "analog_2"} <= channels.keys():
        return [Pairing("analog_1", "analog_1", "analog_2")]
    if len(channels) == 1 and not _wavelength_of(only := next(iter(channels))):
        return [Pairing(only, only, None)]
    places: dict[str, dict[str, int]] = defaultdict(dict)
    for name, (_, stream, column) in channels.items():
        is_main = not (stream.info.channels[column].auxiliary or stream.info.parent)
        if is_main and stream.info.kind != "extracellular" and (found := _wavelength_of(name)):
            places[found[0]][name] = found[1]
    every = {name: nm for place in places.values() for name, nm in place.items()}
    is_one_pair = sorted(nm in ISOSBESTIC for nm in every.values()) == [False, True]
    if is_one_pair and not any(nm in RED for nm in every.values()):
        places = {next(place for place, own in places.items() if max(own.values()) in GREEN): every}
    found_pairs = []
    for place, own in places.items():
        controls, greens, reds = ([n for n in own if own[n] in r] for r in (ISOSBESTIC, GREEN, RED))
        # Beside a green signal with no isosbestic one, a red may be a control or a second sensor.
        if max(map(len, (controls, greens, reds))) > 1 or (greens and reds and not controls):
            return []
        found_pairs += [Pairing(place or name, name, next(iter(controls), None)) for name in greens]
        found_pairs += [Pairing(name if greens else place or name, name, None) for name in reds]
    return found_pairs


def _control_for(
    signal: str, inferred: list[Pairing], channels: dict[str, StreamChannel], method: Method
) -> str | None:
    if own := next((each for each in inferred if each.signal == signal), None):
        return own.control
    if len(channels) == 1 or method.bleaching == "none":
        return None
    raise BadSetting(
        f"no wavelength says which channel is the control of '{signal}'; give --control none, "
        f"or --control with one of {_listed(n for n in channels if n != signal)}"
    )


def _known(name: str, channels: dict[str, StreamChannel]) -> str:
    if len(channels) == 1 and name.lower() in ("value", "values", "data"):  # named after its file
        return next(iter(channels))
    if (found := spelled_as(name, channels)) is None:
        if several := [each for each in channels if each.endswith(f"/{name}")]:
            raise BadSetting(
                f"several streams have '{name}', as with several boards, or one that was changed "
                f"or plugged in again; name one of {_listed(several)}, and its control alike"
            )
        raise BadSetting(f"there is no channel '{name}'; {choices(name, channels, most=40)}")
    return found


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    return ", ".join(every[:40]) + ", ..." * (len(every) > 40)
