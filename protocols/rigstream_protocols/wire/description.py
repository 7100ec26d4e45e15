"""What a stream is: its rate, channels, scales and units."""

import math
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import Malformed
from rigstream_protocols.names import counted
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.fields import Fields, label, maps, optional, required, topic_name

DTYPES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")
MICROVOLTS = {"uV": 1.0, "µV": 1.0, "\u03bcV": 1.0, "mV": 1e3, "V": 1e6}  # in each unit


@dataclass(frozen=True)
class Channel:
    """One column of a stream.

    Attributes
    ----------
    name : str
    unit : str
        Such as "uV" or "V".
    scale : float
        A stored number times `scale` is a value in `unit`.
    auxiliary : bool
        Whether it is recorded, but left out of analyses unless it is asked for.
    """

    name: str
    unit: str = ""
    scale: float = 1.0
    auxiliary: bool = False


@dataclass(frozen=True)
class StreamInfo:
    """The description of one run of one stream. Sample `n` lies at `n / rate` seconds.

    Attributes
    ----------
    name : str
    rate : float
        The sampling rate in Hz.
    channels : tuple of Channel
    dtype : str
        The NumPy type of the stored numbers.
    kind : {"other", "photometry", "extracellular"}
    lines : tuple of str
        The events that the source is known to send.
    start : int
        The number of the run's first sample.
    run : str
        The run's id, which the daemon sets.
    metadata : dict
        Whatever else the source says about itself.
    parent : str
        For a derived stream, the run that it is computed from. Their seconds agree.
    """

    name: str
    rate: float
    channels: tuple[Channel, ...]
    dtype: str = "int16"
    kind: str = "other"
    lines: tuple[str, ...] = ()
    start: int = 0
    run: str = ""
    metadata: Fields = field(default_factory=dict)
    parent: str = ""

    def __repr__(self) -> str:
        shape = f"{counted(len(self.channels), 'channel')} of {self.dtype} at {self.rate:g} Hz"
        return f"<StreamInfo {self.name!r}, {shape}{f', run {self.run}' if self.run else ''}>"

    def __post_init__(self) -> None:
        topic_name(self.name, "a stream's name")
        if not (math.isfinite(self.rate) and 1e-6 <= self.rate <= 1e9):
            raise Malformed(f"stream '{self.name}' has an impossible rate: {self.rate} Hz")
        if self.dtype not in DTYPES:
            raise Malformed(f"sample type '{self.dtype}' is not one of {', '.join(DTYPES)}")
        if not 1 <= len(self.channels) <= limits.CHANNELS:
            raise Malformed(f"a stream has 1 to {limits.CHANNELS} channels")

    @cached_property
    def sample_type(self) -> np.dtype[Any]:
        native = np.dtype(self.dtype)  # NumPy and numba know this very object more quickly
        return native if sys.byteorder == "little" else native.newbyteorder("<")

    @cached_property
    def row_bytes(self) -> int:
        return self.sample_type.itemsize * len(self.channels)

    @cached_property
    def scales(self) -> NDArray[np.float64]:
        return np.array([channel.scale for channel in self.channels], np.float64)

    @property
    def channel_names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @property
    def main_columns(self) -> list[int]:
        """The columns that are not auxiliary, or all of them if none is left."""
        main = [column for column, channel in enumerate(self.channels) if not channel.auxiliary]
        return main or list(range(len(self.channels)))

    def to_fields(self) -> Fields:
        """The description as the wire and a recording hold it."""
        fields = asdict(self)
        return fields | {"channels": list(fields["channels"]), "lines": list(self.lines)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "StreamInfo":
        """Read and check what `to_fields` gave."""
        channels = tuple(
            Channel(
                required(channel, "name", str),
                required(channel, "unit", str),
                required(channel, "scale", float),
                optional(channel, "auxiliary", bool) or False,
            )
            for channel in maps(fields, "channels")
        )
        return cls(
            name=required(fields, "name", str),
            rate=required(fields, "rate", float),
            channels=channels,
            dtype=required(fields, "dtype", str),
            kind=required(fields, "kind", str),
            lines=tuple(label(line, "a line") for line in optional(fields, "lines", list) or ()),
            start=required(fields, "start", int),
            run=required(fields, "run", str),
            metadata=optional(fields, "metadata", dict) or {},
            parent=optional(fields, "parent", str) or "",
        )
