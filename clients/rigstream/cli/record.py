"""rigstream record"""

from rigstream.cli._flags import with_flags
from rigstream_services.recorder.handover import supervisor_id
from rigstream_services.recorder.service import RecorderService
from rigstream_services.recorder.settings import RecordSettings
from rigstream_services.runtime.service import run_service
from rigstream_services.runtime.stopping import Stop


@with_flags(RecordSettings)
def run(settings: RecordSettings) -> None:
    """Record samples, events and results without loss.

    The recording's folder is the last line that it prints.
    """
    supervisor = supervisor_id()
    stop = Stop.for_this_process()
    run_service(RecorderService(settings, stop, supervisor), settings, stop)
