"""rigstream peth"""

from rigstream.cli._common import progress_bar
from rigstream.cli._flags import with_flags
from rigstream_services.figures import report
from rigstream_services.peth import saved
from rigstream_services.peth.exports import Files
from rigstream_services.peth.offline import analyse_and_write
from rigstream_services.peth.service import PethService
from rigstream_services.peth.settings import PethSettings
from rigstream_services.runtime import terminal
from rigstream_services.runtime.service import run_service
from rigstream_services.runtime.stopping import Stop


@with_flags(PethSettings)
def run(settings: PethSettings) -> None:
    """Build peri-event histograms or averages, live or from a file.

    An extracellular stream gives histograms of spikes, each with a verdict on optotagging.
    Any other gives the average of its signal.
    With --signal it also works out dF/F and finds transients; with --carrier it demodulates.
    --step adds processing of your own.
    """
    terminal.guard(is_service=settings.path is None, libraries=settings.path is None)
    settings = saved.with_saved(settings)
    if settings.path is None:
        Files.of(settings).check()
        stop = Stop.for_this_process()
        run_service(PethService(settings), settings, stop)
        return
    with progress_bar("Analysing") as progress:
        result, written = analyse_and_write(settings, progress)
    print(report.conclusion(result))
    written.check()
