"""Analysing one recording of a batch, with any failure as its outcome."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from rigstream_protocols.errors import RigstreamError
from rigstream_services.analysis import finding
from rigstream_services.analysis.outputs.folder import earlier_summary, fingerprint
from rigstream_services.analysis.planning import Job
from rigstream_services.runtime.settings import BadSetting


@dataclass(frozen=True)
class Outcome:
    """Of one recording, or of one group."""

    name: str
    folder: Path
    status: Literal["done", "skipped", "failed"]
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)


def run_job(job: Job, force: bool) -> Outcome:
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
        from rigstream_services.analysis import (
            pipeline,  # slow to import, and a rerun may not need it
        )
        from rigstream_services.analysis.outputs.recording import save

        analysis = pipeline.run(entry.name, entry.paths, job.method)
    save(
        analysis,
        replace(entry, checksums=sums.result()),
        job.folder,
        fingerprint(job.method, sums.result()),
    )
    return Outcome(
        entry.name, job.folder, "done", None, analysis.notes, analysis.warnings, sums.result()
    )
