"""rigstream acquire"""

from rigstream.cli._flags import with_flags
from rigstream_services.acquisition.daemon import run_daemon
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.runtime.stopping import Stop


@with_flags(AcquireSettings)
def run(settings: AcquireSettings) -> None:
    """Run a rig's daemon, publishing each source as a stream."""
    run_daemon(settings, Stop.for_this_process())
