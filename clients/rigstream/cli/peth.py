"""rigstream peth"""

from rigstream.cli._common import progress_bar
from rigstream.cli._flags import with_flags
from rigstream_protocols.wire.results import PethResult
from rigstream_services.figures import report
from rigstream_services.offline.files import Written
from rigstream_services.peth import saved
from rigstream_services.peth.exports import Files
from rigstream_services.peth.offline import analyse_file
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
    """
    terminal.guard(is_service=settings.path is None, libraries=settings.path is None)
    settings = saved.with_saved(settings)
    Files.of(settings).check(settings.path, settings.events, settings.align)
    if settings.path is None:
        stop = Stop.for_this_process()
        run_service(PethService(settings), settings, stop)
        return
    files, failures = Files.of(settings), list[str]()

    def write_position(label: str, ended: PethResult) -> None:
        failures.extend(files.tagged(label).write(ended).failures)

    with progress_bar("Analysing") as progress:
        result = analyse_file(settings, progress, on_position=write_position)
        written = files.write(result)
    print(report.conclusion(result))
    Written(written.paths, failures + written.failures).check()
