"""The commands of a running board. Each is checked, and turned into a request."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

from pydantic import Field

from rigstream_protocols.devices.board import LONGEST_PERIOD, MOST_PULSES, SHORTEST_PULSE
from rigstream_protocols.devices.board_packets import Op
from rigstream_protocols.errors import Refused
from rigstream_protocols.names import choices
from rigstream_protocols.wire.fields import Fields
from rigstream_services.acquisition.sources.board.config import BoardConfig

Milliamps = Annotated[int, Field(ge=0)]


class BoardRequest(NamedTuple):
    """A checked command."""

    op: Op | None  # None: begin a new run
    arguments: tuple[int, ...] = ()
    changes: Fields | None = None  # to the settings


class BoardCommands:
    """The commands, whose parameters are the arguments that a client may send."""

    def __init__(self, config: BoardConfig) -> None:
        self._config = config

    def table(self) -> dict[str, Callable[..., BoardRequest]]:
        return {
            "current": self.current,
            "pulse": self.pulse,
            "abort": self.abort,
            "configure": self.configure,
        }

    def current(
        self, led_1: Milliamps | None = None, led_2: Milliamps | None = None
    ) -> BoardRequest:
        return BoardRequest(Op.SET_CURRENTS, changes=self._checked({}, led_1=led_1, led_2=led_2))

    def pulse(
        self,
        width: Annotated[float, Field(ge=SHORTEST_PULSE)],
        output: str | None = None,
        count: Annotated[int, Field(ge=1, le=MOST_PULSES)] = 1,
        period: Annotated[float, Field(gt=0, le=LONGEST_PERIOD)] | None = None,
    ) -> BoardRequest:
        names, longest = list(self._config.outputs), self._config.settings.longest_pulse
        if not names:
            raise Refused("this board has no outputs; start it with --outputs")
        if output is None and len(names) > 1:
            raise Refused(f"say which output= is meant: {', '.join(names)}")
        known = [name.lower() for name in names]
        if output is not None and output.lower() not in known:
            raise Refused(f"'{output}' is not an output of this board; {choices(output, names)}")
        if width > longest:
            raise Refused(f"a width of {width:g} s is over --longest-pulse, {longest:g} s")
        width_us = round(width * 1e6)
        least_us = width_us + round(SHORTEST_PULSE * 1e6)
        if count > 1 and round((period or 0) * 1e6) < least_us:
            raise Refused(f"a train needs a period= of at least {least_us / 1e6:g} s")
        period_us = round(period * 1e6) if period and count > 1 else least_us
        index = known.index(output.lower()) if output else 0
        return BoardRequest(Op.PULSE, (index, width_us, period_us, count))

    def abort(self) -> BoardRequest:
        return BoardRequest(Op.ABORT)

    def configure(
        self,
        mode: str | None = None,
        rate: float | None = None,
        settling: float | None = None,
        sync_out: bool | None = None,
        subject: str | None = None,
        led_1: Milliamps | None = None,
        led_2: Milliamps | None = None,
    ) -> BoardRequest:
        given: Fields = {"mode": mode, "rate": rate, "settling": settling, "sync_out": sync_out}
        # A new mode comes with its own rate.
        also = {"rate": None} if mode is not None and rate is None else {}
        given |= {"subject": subject, "led_1": led_1, "led_2": led_2}
        return BoardRequest(None, changes=self._checked(also, **given))

    def _checked(self, also: Fields, **given: object) -> Fields:
        changes = {name: value for name, value in given.items() if value is not None}
        if not changes:
            raise Refused(f"give at least one of {', '.join(f'{name}=' for name in given)}")
        self._config.changed(**changes, **also)
        return changes | also
