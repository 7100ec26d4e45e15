"""Running many recordings, so that one that fails, or takes its process with it, stops no other."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

from rigstream.analysis import finding
from rigstream.analysis.entries import write_settings
from rigstream.analysis.outputs.folder import earlier_summary, fingerprint
from rigstream.analysis.planning import GROUPS_FOLDER, RUN_FILE, Job, Plan
from rigstream_protocols.errors import RigstreamError
from rigstream_services.settings import BadSetting

MOST_WORKERS = 8
DIED = "its process died, perhaps for lack of memory"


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


def run_batch(plan: Plan, on_outcome: Callable[[Outcome], object]) -> list[Outcome]:
    """The recordings' outcomes in the plan's order, and then the groups'."""
    plan.out.mkdir(parents=True, exist_ok=True)
    found: dict[str, Outcome] = {}
    with ExitStack() as cleanup:
        for outcome in _outcomes(plan, cleanup):
            found[outcome.name] = outcome
            on_outcome(outcome)
    outcomes = [found[job.entry.name] for job in plan.jobs]
    pairs = list(zip(plan.jobs, outcomes, strict=True))
    if len(pairs) > 1 and any(outcome.status != "failed" for outcome in outcomes):
        entries = [
            replace(job.entry, checksums=done.checksums or job.entry.checksums)
            for job, done in pairs
        ]
        write_settings(plan.out / RUN_FILE, dict(plan.method), entries)
    grouped = [(job, outcome) for job, outcome in pairs if "animal" in job.entry.labels]
    if any(outcome.status != "failed" for _, outcome in grouped):
        from rigstream.analysis.outputs.groups import save_groups

        members = [job for job, outcome in grouped if outcome.status != "failed"]
        missing = [job.entry for job, outcome in grouped if outcome.status == "failed"]
        root = plan.out / GROUPS_FOLDER
        for folder, warnings, is_old in save_groups(
            members, missing, plan.method, root, plan.run.force
        ):
            name = f"{GROUPS_FOLDER}/{folder.name}"
            outcomes.append(
                Outcome(name, folder, "skipped" if is_old else "done", warnings=warnings)
            )
            on_outcome(outcomes[-1])
    return outcomes


def run_job(job: Job, force: bool) -> Outcome:
    try:
        return _analysed(job, force)
    except RigstreamError as error:
        return _failed(job, str(error))
    except OSError as error:
        return _failed(job, f"{error.filename or job.folder}: {error.strerror or error}")
    except MemoryError:
        return _failed(job, "it needs more memory than there is; try fewer --workers")
    except Exception as error:  # a fault of ours must not cost the other recordings
        return _failed(job, f"rigstream failed unexpectedly ({error!r}); please report this")


def _failed(job: Job, error: str) -> Outcome:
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
        from rigstream.analysis import pipeline  # slow to import, and a rerun may not need it
        from rigstream.analysis.outputs.recording import save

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


def _outcomes(plan: Plan, cleanup: ExitStack) -> Iterator[Outcome]:
    jobs, force = plan.jobs, plan.run.force
    workers = min(plan.run.workers or min(os.cpu_count() or 1, MOST_WORKERS), len(jobs))
    if plan.run.dask is not None:
        yield from _on_dask(plan, plan.run.dask, workers, cleanup)
    elif len(jobs) == 1 or plan.run.workers == 1:
        yield from (run_job(job, force) for job in jobs)
    else:
        yield from _in_processes(jobs, force, workers, cleanup)


def _in_processes(
    jobs: list[Job], force: bool, workers: int, cleanup: ExitStack
) -> Iterator[Outcome]:
    """Each worker has a pool to itself, so that a death names its recording and harms no other."""
    context, waiting = multiprocessing.get_context("spawn"), jobs[::-1]
    pools: list[ProcessPoolExecutor] = []

    def new_pool() -> ProcessPoolExecutor:
        pools.append(ProcessPoolExecutor(1, context, become_worker))
        return pools[-1]

    @cleanup.callback
    def stop() -> None:
        for pool in pools:
            for process in (pool._processes or {}).values():  # Python 3.14 has kill_workers
                process.kill()
            pool.shutdown(cancel_futures=True)

    idle = [new_pool() for _ in range(workers)]
    running: dict[Future[Outcome], tuple[ProcessPoolExecutor, Job]] = {}
    while waiting or running:
        while waiting and idle:
            pool, job = idle.pop(), waiting.pop()
            running[pool.submit(run_job, job, force)] = pool, job
        pool, job = running.pop(future := next(as_completed(running)))
        try:
            outcome = future.result()
        except BrokenProcessPool:
            outcome, pool = _failed(job, DIED), new_pool()
        idle.append(pool)
        yield outcome


def become_worker() -> None:
    """Ctrl-C is the parent's to act on, and a worker must not outlive it."""

    def follow(parent: multiprocessing.process.BaseProcess) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, args=[multiprocessing.parent_process()], daemon=True).start()


def _on_dask(plan: Plan, address: str, workers: int, cleanup: ExitStack) -> Iterator[Outcome]:
    """Its workers need rigstream, and the same paths to the data and the results."""
    try:
        import distributed
    except ImportError:
        raise RigstreamError('--dask needs: pip install "rigstream[dask]"') from None
    try:
        if address == "local":
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address=None,
                memory_limit=0,
            )
            address = cleanup.enter_context(cluster).scheduler_address
        client = cleanup.enter_context(
            distributed.Client(address, timeout=15, set_as_default=False)
        )
    except (OSError, ValueError, RuntimeError) as error:
        raise RigstreamError(
            f"the Dask scheduler at {address} cannot be reached: {error}"
        ) from None
    futures = {
        client.submit(partial(run_job, job, plan.run.force), pure=False): job for job in plan.jobs
    }
    for future in distributed.as_completed(futures, loop=client.loop):
        try:
            yield future.result()
        except distributed.KilledWorker:
            yield _failed(futures[future], DIED)
        except Exception as error:
            yield _failed(futures[future], f"the cluster could not run it: {error!r}")
