"""Analysing one recording of a batch, with any failure as its outcome."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from rigstream_protocols.errors import RigstreamError
from rigstream_services.analysis import finding
from rigstream_services.analysis.outputs.folder import earlier_summary, fingerprint
from rigstream_services.analysis.planning import Job
from rigstream_services.analysis.results import Outcome
from rigstream_services.runtime.settings import BadSetting


def run_job(job: Job, force: bool) -> Outcome:
    """Analyse a recording and save its results, unless they are up to date and not forced."""
    try:
        return _analysed(job, force)
    except RigstreamError as error:
        return failure(job, str(error))
    except OSError as error:
        return failure(job, f"{error.filename or job.folder}: {error.strerror or error}")
    except MemoryError:
        return failure(job, "it needs more memory than there is; try fewer --workers")
    except Exception as error:  # a fault of ours must not cost the other recordings
        return failure(job, f"rigstream failed unexpectedly ({error!r}); please report this")


def failure(job: Job, error: str) -> Outcome:
    """Make the outcome of a job that failed."""
    stale = "; its folder holds an earlier run's results" * bool(earlier_summary(job.folder))
    return Outcome(job.entry.name, job.folder, "failed", error + stale)


def _analysed(job: Job, force: bool) -> Outcome:
    entry, earlier = job.entry, None if force else earlier_summary(job.folder)
    if missing := next((path for path in entry.paths if not path.exists()), None):
        raise BadSetting(f"{missing} does not exist; check the path")
    with ThreadPoolExecutor(1) as beside:
        sums = beside.submit(finding.checksums, finding.input_files(entry.paths, job.method))
        if changed := [
            name for name, known in entry.checksums.items() if sums.result().get(name) != known
        ]:
            raise BadSetting(
                f"{', '.join(changed[:5])} is missing or has changed since these settings were "
                "saved; to analyse it as it is now, give its path too"
            )
        if earlier and earlier.get("fingerprint") == fingerprint(job.method, sums.result()):
            said = earlier.get("notes", []), earlier.get("warnings", [])
            return Outcome(entry.name, job.folder, "skipped", None, *said, sums.result())
        # These are slow to import, and a rerun may not need them.
        from rigstream_services.analysis import pipeline
        from rigstream_services.analysis.outputs.recording import save

        analysis = pipeline.run(entry.name, entry.paths, job.method)
    found = sums.result()
    save(analysis, replace(entry, checksums=found), job.folder, fingerprint(job.method, found))
    return Outcome(entry.name, job.folder, "done", None, analysis.notes, analysis.warnings, found)
