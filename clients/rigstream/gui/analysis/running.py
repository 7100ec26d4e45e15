"""A batch in a process of its own, which can be stopped, and cannot take the window with it."""

import multiprocessing
from multiprocessing.connection import Connection

from rigstream_protocols.errors import RigstreamError
from rigstream_services.analysis.batch import run_batch
from rigstream_services.analysis.job import Outcome
from rigstream_services.analysis.planning import BatchPlan
from rigstream_services.analysis.workers import DIED, become_worker


class Run:
    def __init__(self, plan: BatchPlan) -> None:
        self.plan, self.is_over, self.failures = plan, False, list[str]()
        self.error: str | None = None
        context = multiprocessing.get_context("spawn")
        self._news, theirs = context.Pipe(duplex=False)
        self._process = context.Process(target=_work, args=(plan, theirs))
        self._process.start()
        theirs.close()

    def poll(self) -> list[Outcome]:
        """Those that are new."""
        outcomes = []
        try:
            while not self.is_over and self._news.poll():
                if isinstance(news := self._news.recv(), Outcome):
                    outcomes.append(news)
                    self.failures += [f"{news.name}: {news.error}"] * bool(news.error)
                else:
                    self.stop(news)
        except (EOFError, OSError):
            self.stop(DIED)
        return outcomes

    def stop(self, error: str | None) -> None:
        self._process.kill()  # its own workers follow it
        self._process.join()
        self._news.close()
        self.is_over, self.error = True, error


def _work(plan: BatchPlan, news: Connection) -> None:
    become_worker()
    try:
        run_batch(plan, news.send)
    except Exception as error:
        news.send(str(error) if isinstance(error, RigstreamError | OSError) else repr(error))
    else:
        news.send(None)
