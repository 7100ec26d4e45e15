"""rigstream trigger"""

from rigstream.cli._flags import with_flags
from rigstream_services.service import run_service
from rigstream_services.stopping import Stop
from rigstream_services.trigger.service import TriggerService
from rigstream_services.trigger.settings import TriggerSettings


@with_flags(TriggerSettings)
def run(settings: TriggerSettings) -> None:
    """Send a serial byte on an event or a threshold crossing.

    Nothing is sent until it is armed. Every firing is logged as an event.
    """
    stop = Stop.for_this_process()
    run_service(TriggerService(settings), settings, stop)
