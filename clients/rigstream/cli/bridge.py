"""rigstream bridge"""

from rigstream.cli._flags import with_flags
from rigstream_services.bridges.service import BridgeService
from rigstream_services.bridges.settings import BridgeSettings
from rigstream_services.runtime.service import run_service
from rigstream_services.runtime.stopping import Stop


@with_flags(BridgeSettings)
def run(settings: BridgeSettings) -> None:
    """Connect the rig to Open Ephys, its clients, Bonsai, MATLAB or LSL."""
    stop = Stop.for_this_process()
    run_service(BridgeService(settings), settings, stop)
