"""A whole run: every recording, the settings that repeat it, and then the groups."""

import multiprocessing
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from multiprocessing.connection import Connection

from rigstream_protocols.errors import RigstreamError
from rigstream_services.analysis.entries import write_settings
from rigstream_services.analysis.planning import GROUPS_FOLDER, RUN_FILE, BatchPlan
from rigstream_services.analysis.results import Outcome
from rigstream_services.analysis.workers import DIED, become_worker, outcomes_of


def run_batch(plan: BatchPlan, on_outcome: Callable[[Outcome], object]) -> list[Outcome]:
    """Carry out a plan. Return the recordings' outcomes in its order, and then the groups'."""
    plan.out.mkdir(parents=True, exist_ok=True)
    found: dict[str, Outcome] = {}
    with ExitStack() as cleanup:
        for outcome in outcomes_of(plan, cleanup):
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
        from rigstream_services.analysis.outputs.groups import save_groups

        members = [job for job, outcome in grouped if outcome.status != "failed"]
        missing = [job.entry for job, outcome in grouped if outcome.status == "failed"]
        root = plan.out / GROUPS_FOLDER
        for outcome in save_groups(members, missing, plan.method, root, plan.run.force):
            outcomes.append(outcome)
            on_outcome(outcome)
    return outcomes


class BackgroundBatch:
    """A batch in a process of its own, which can be stopped, and cannot crash its caller."""

    def __init__(self, plan: BatchPlan) -> None:
        self.plan, self.is_over, self.failures = plan, False, list[str]()
        self.error: str | None = None
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe(duplex=False)
        self._process = context.Process(target=_work, args=(plan, theirs))
        self._process.start()
        theirs.close()

    def poll(self) -> list[Outcome]:
        """Return the outcomes that have arrived since the last call, without waiting."""
        outcomes = []
        try:
            while not self.is_over and self._pipe.poll():
                if isinstance(message := self._pipe.recv(), Outcome):
                    outcomes.append(message)
                    self.failures += [f"{message.name}: {message.error}"] * bool(message.error)
                else:
                    self.stop(message)
        except (EOFError, OSError):
            self.stop(DIED)
        return outcomes

    def stop(self, error: str | None) -> None:
        """End the process. `error` says why, if the batch was not finished."""
        self._process.kill()  # its own workers follow it
        self._process.join()
        self._pipe.close()
        self.is_over, self.error = True, error


def _work(plan: BatchPlan, pipe: Connection) -> None:
    become_worker()
    try:
        run_batch(plan, pipe.send)
    except Exception as error:
        pipe.send(str(error) if isinstance(error, RigstreamError | OSError) else repr(error))
    else:
        pipe.send(None)
