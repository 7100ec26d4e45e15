"""A whole run: every recording, the settings that repeat it, and then the groups."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from rigstream_services.analysis.entries import write_settings
from rigstream_services.analysis.job import Outcome
from rigstream_services.analysis.planning import GROUPS_FOLDER, RUN_FILE, BatchPlan
from rigstream_services.analysis.workers import outcomes_of


def run_batch(plan: BatchPlan, on_outcome: Callable[[Outcome], object]) -> list[Outcome]:
    """The recordings' outcomes in the plan's order, and then the groups'."""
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
        for folder, warnings, is_old in save_groups(
            members, missing, plan.method, root, plan.run.force
        ):
            name = f"{GROUPS_FOLDER}/{folder.name}"
            outcomes.append(
                Outcome(name, folder, "skipped" if is_old else "done", warnings=warnings)
            )
            on_outcome(outcomes[-1])
    return outcomes
