"""The public names of the `rigstream` package."""

import importlib
from typing import TYPE_CHECKING

from rigstream.api.derived import DerivedStream
from rigstream.api.export import export
from rigstream.api.rig import Rig, connect
from rigstream.api.subscription import Subscription
from rigstream_protocols.devices.output import Output
from rigstream_protocols.errors import FormatError, Malformed, Refused, RigstreamError, Unreachable
from rigstream_protocols.formats import read
from rigstream_protocols.formats.model.events import Events
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.spikes import Spikes
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.version import __version__
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.results import (
    AveragePlot,
    AverageResult,
    Evidence,
    HistogramPlot,
    HistogramResult,
)
from rigstream_protocols.wire.values import (
    Block,
    End,
    Event,
    Gap,
    Restart,
    Result,
    Resumed,
    Silence,
    Start,
)
from rigstream_services.offline.aligning import Alignment, align
from rigstream_services.processing.optotagging.salt import salt

if TYPE_CHECKING:
    from rigstream.api.analysis import (
        Analysis,
        DroppedTrial,
        EventAverage,
        Outcome,
        Site,
        Transients,
        analyze,
        analyze_batch,
    )
    from rigstream.api.peth import peth
    from rigstream_services.acquisition.sources.sim_ephys import EphysSimulator
    from rigstream_services.acquisition.sources.sim_lfp import LfpSimulator
    from rigstream_services.acquisition.sources.sim_photometry import PhotometrySimulator
    from rigstream_services.processing.step import Step

__all__ = [
    "Alignment",
    "Analysis",
    "AveragePlot",
    "AverageResult",
    "Block",
    "Channel",
    "DerivedStream",
    "DroppedTrial",
    "End",
    "Event",
    "EventAverage",
    "Events",
    "Evidence",
    "FormatError",
    "Gap",
    "HistogramPlot",
    "HistogramResult",
    "Malformed",
    "Outcome",
    "Output",
    "Recording",
    "Refused",
    "Restart",
    "Result",
    "Resumed",
    "Rig",
    "RigstreamError",
    "Silence",
    "Site",
    "Spikes",
    "Start",
    "Step",
    "Stream",
    "StreamInfo",
    "Subscription",
    "Transients",
    "Unreachable",
    "__version__",
    "align",
    "analyze",
    "analyze_batch",
    "connect",
    "export",
    "peth",
    "read",
    "salt",
    "simulator",
]

if not TYPE_CHECKING:
    # These names load on first use, because their settings need pydantic, which is slow.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        modules = {"Step": "rigstream_services.processing.step", "peth": "rigstream.api.peth"}
        return getattr(importlib.import_module(modules.get(name, "rigstream.api.analysis")), name)


def simulator(source: str) -> "EphysSimulator | LfpSimulator | PhotometrySimulator":
    """Build the simulator behind a source, to ask it for its samples and for the truth.

    Parameters
    ----------
    source : str
        A source as `acquire` takes it, such as ``"sim:ephys:channels=8,seed=2"``.

    Returns
    -------
    EphysSimulator, LfpSimulator or PhotometrySimulator
        A simulator that gives exactly what `acquire` publishes for that text.

    Raises
    ------
    RigstreamError
        If there is no such simulator, or an option is wrong.
    """
    from rigstream_services.acquisition.sources.simulated import simulator as build

    return build(source)
