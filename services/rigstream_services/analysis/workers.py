"""Spreading jobs over processes or a cluster, so that one that dies stops no other."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import resource_tracker

from rigstream_protocols.errors import RigstreamError
from rigstream_services.analysis.job import failure, run_job
from rigstream_services.analysis.planning import BatchPlan, Job
from rigstream_services.analysis.results import Outcome
from rigstream_services.runtime import terminal

MOST_WORKERS = 8
DIED = "its process died, perhaps for lack of memory"


def outcomes_of(plan: BatchPlan, cleanup: ExitStack) -> Iterator[Outcome]:
    """Run the plan's jobs, and yield each outcome as it comes. `cleanup` ends the workers."""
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
            with _ctrl_c_held():  # or a pool would be left half started
                running[pool.submit(run_job, job, force)] = pool, job
        pool, job = running.pop(future := next(as_completed(running)))
        try:
            outcome = future.result()
        except BrokenProcessPool:
            outcome, pool = failure(job, DIED), new_pool()
        idle.append(pool)
        yield outcome


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Put Ctrl-C off until the block ends. A process that starts meanwhile never gets it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed: list[int] = []
    try:
        with ExitStack() as undo:
            before = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
            undo.callback(signal.signal, signal.SIGINT, before)
            if sys.platform != "win32":
                resource_tracker.ensure_running()  # now, since starting it unblocks the signal
                mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
                undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            yield
    finally:
        if pressed:
            signal.raise_signal(signal.SIGINT)


def become_worker() -> None:
    """Make this process leave Ctrl-C to its parent, and end when its parent does."""

    def follow(parent: multiprocessing.process.BaseProcess) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    terminal.guard(is_service=True)
    threading.Thread(target=follow, args=[multiprocessing.parent_process()], daemon=True).start()


def _local_cluster(workers: int, cleanup: ExitStack) -> str:
    """Start a Dask cluster on this machine, and return its address."""
    import distributed

    logging.getLogger("distributed").setLevel(logging.ERROR)
    with _ctrl_c_held():
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",  # it serves HTTP even without a dashboard
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        return str(cleanup.enter_context(cluster).scheduler_address)


def _on_dask(plan: BatchPlan, address: str, workers: int, cleanup: ExitStack) -> Iterator[Outcome]:
    """Run the jobs on a cluster, whose workers need rigstream and the same paths as here."""
    try:
        import distributed
    except ImportError:
        raise RigstreamError('--dask needs: pip install "rigstream[dask]"') from None
    try:
        if address == "local":
            address = _local_cluster(workers, cleanup)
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
            yield failure(futures[future], DIED)
        except Exception as error:
            yield failure(futures[future], f"the cluster could not run it: {error!r}")
