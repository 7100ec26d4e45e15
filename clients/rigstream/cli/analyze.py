"""rigstream analyze"""

import sys
from typing import TYPE_CHECKING, Any

from rigstream.cli._common import progress_bar
from rigstream.cli._flags import with_typed_flags
from rigstream_protocols.errors import RigstreamError
from rigstream_services.analysis.settings import AnalyzeSettings
from rigstream_services.runtime.command_lines import flag_name
from rigstream_services.runtime.stopping import Stop

if TYPE_CHECKING:
    from rigstream_services.analysis.results import Outcome


@with_typed_flags(AnalyzeSettings)
def run(given: dict[str, Any]) -> None:
    """Analyse photometry recordings: dF/F, transients, averages around events, and groups.

    Each gets a folder with a report, figures, tables and the settings that repeat it.
    Recordings whose results are up to date are skipped.
    """
    from rigstream_services.analysis.batch import run_batch
    from rigstream_services.analysis.planning import plan

    if given.get("gui"):
        from rigstream.api.display import require_window

        require_window("or leave out --gui")
        from rigstream.gui.analysis.app import show

        show(given, Stop.for_this_process())
        return
    planned, finished = plan(given, flag_name), list[str]()
    is_alone = len(planned.jobs) == 1
    with progress_bar("Analysing") as progress:

        def tell(outcome: "Outcome") -> None:
            finished.append(outcome.name)
            progress(min(len(finished) / len(planned.jobs), 0.99))
            if not (is_alone and outcome.error):
                _print(outcome)

        outcomes = run_batch(planned, tell)
    if failed := [each for each in outcomes if each.error]:
        listed = ", ".join(each.name for each in failed[:10])
        raise RigstreamError(
            failed[0].error
            if is_alone
            else f"{len(failed)} of {len(planned.jobs)} recordings failed: {listed}"
        )


def _print(outcome: "Outcome") -> None:
    if outcome.error:
        print(f"{outcome.name}: failed: {outcome.error}", file=sys.stderr)
        return
    for note in outcome.notes:
        print(f"{outcome.name}: {note}", flush=True)
    for warning in outcome.warnings:
        print(f"{outcome.name}: warning: {warning}", file=sys.stderr)
    status = "skipped, as it is up to date" if outcome.status == "skipped" else "done"
    print(f"{outcome.name}: {status}: {outcome.folder / 'report.html'}", flush=True)
