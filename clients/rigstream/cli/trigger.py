"""rigstream trigger"""

import contextlib

from rigstream.cli._common import progress_bar
from rigstream.cli._flags import with_flags
from rigstream_services.runtime import terminal
from rigstream_services.runtime.service import run_service
from rigstream_services.runtime.stopping import Stop
from rigstream_services.trigger.dry_run import dry_run
from rigstream_services.trigger.service import TriggerService
from rigstream_services.trigger.settings import TriggerSettings


@with_flags(TriggerSettings)
def run(settings: TriggerSettings) -> None:
    """Close the loop: drive an output from events, levels, spikes, ripples or phase.

    Nothing is sent until it is armed, and every decision is logged as an event.
    With a PATH, the rules are tried on that recording and no output is opened.
    """
    terminal.guard(is_service=settings.path is None, libraries=settings.path is None)
    if settings.path is not None:
        with progress_bar("Trying the rules") as progress:
            summary = dry_run(settings, progress)
        print(summary)
        return
    stop = Stop.for_this_process()
    with contextlib.closing(TriggerService(settings)) as service:
        run_service(service, settings, stop)
