"""The sources sim:KIND[:OPTION=VALUE,...]."""

from rigstream_protocols.names import choices
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.player import Player
from rigstream_services.acquisition.sources.sim_ephys import EphysOptions, EphysSimulator
from rigstream_services.acquisition.sources.sim_lfp import LfpOptions, LfpSimulator
from rigstream_services.acquisition.sources.sim_photometry import (
    PhotometryOptions,
    PhotometrySimulator,
)
from rigstream_services.runtime.settings import BadSetting, parse_options


def simulator(text: str) -> EphysSimulator | LfpSimulator | PhotometrySimulator:
    """Build the simulator that `acquire` would run for this text."""
    kind, _, listed = text.removeprefix("sim:").partition(":")
    options = parse_options(listed)

    def spell(name: str) -> str:
        return f"'{name}' of sim:{kind}"

    if kind == "ephys":
        return EphysSimulator(EphysOptions.parse(options, spell))
    if kind == "lfp":
        return LfpSimulator(LfpOptions.parse(options, spell))
    if kind == "photometry":
        return PhotometrySimulator(PhotometryOptions.parse(options, spell))
    raise BadSetting(
        f"there is no simulator '{kind}'; {choices(kind, ['photometry', 'ephys', 'lfp'])}"
    )


def open_simulator(text: str, settings: AcquireSettings) -> list[Player]:
    """Open a simulator as a source."""
    return [Player(simulator(text), settings)]
