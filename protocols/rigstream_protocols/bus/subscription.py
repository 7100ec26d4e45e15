"""Following a rig's messages: through holes, silences and restarts, to the end."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Self, TypeAlias

from rigstream_protocols.bus.feed import open_feed
from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.repair import HistoryBatch, Repair
from rigstream_protocols.bus.sockets import now, now_ns
from rigstream_protocols.errors import Malformed, Refused, RigstreamError, Unreachable
from rigstream_protocols.names import some_of
from rigstream_protocols.wire import codec, limits, topics
from rigstream_protocols.wire.continuity import Continuity
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields, maps, optional, typed
from rigstream_protocols.wire.heartbeat import Heartbeat, Position, Stage
from rigstream_protocols.wire.requests import DescribeReply, SubscriptionReport
from rigstream_protocols.wire.status import empty_status
from rigstream_protocols.wire.values import Block, End, Item, Restart, Resumed, Silence

log = logging.getLogger(__name__)

# Given a daemon's first heartbeat, where to begin; None for the usual place.
Resume: TypeAlias = Callable[[Heartbeat], dict[str, Position] | None]

_STEP = 0.1  # the longest wait: Windows holds Ctrl-C back until one returns
_EXIT_SECONDS = 20.0  # longer than a daemon that has finished waits for a silent subscriber
_REPORT_EVERY = 32  # messages, so that an unpaced source keeps going


class Subscriber:
    """A source of a rig's items: iterate over it, or poll it with `get`.

    It belongs to one thread, but any may close it.
    """

    def __init__(
        self,
        link: Link,
        streams: Iterable[str] | None = None,
        kinds: Iterable[str] = topics.KINDS,
        lossless: bool = True,
        past: float = 0.0,
        max_age: float = 0.5,
        resume: Resume | None = None,
    ) -> None:
        self.status = empty_status()  # the daemon's last heartbeat
        self.beginning: dict[str, Position] = {}  # where it began; topics not named, at 0
        self.refused = 0  # malformed messages
        self._link, self._lossless, self._past, self._resume = link, lossless, past, resume
        self._max_age = float("inf") if lossless else max_age
        self._prefixes = topics.prefixes(kinds, streams)
        self._feed = open_feed(link.address, link.key, self._prefixes)
        self._feed_lock = threading.Lock()  # two threads in one ZeroMQ socket abort the process
        self._repair = Repair(link, self._prefixes)
        self._continuity = Continuity("", self._prefixes, lossless, {})
        self._ready: deque[Item] = self._continuity.ready
        self._daemon: str | None = None
        self._created = self._heard = self._rebuilt = now()
        self._suspected: float | None = None
        self._described = self._silent = self._ended = self._closed = False
        self._unreported, self._reports_often = 0, False
        self._backlog_until = 0  # the daemon's clock when it was last found to have dropped a run

    @property
    def streams(self) -> dict[str, StreamInfo]:
        """The latest run of each of the rig's streams."""
        return {info.name: info for info in self._continuity.runs.values()}

    @property
    def description(self) -> str:
        """What it follows, and whether it still does."""
        wanted = some_of([prefix.rstrip("/") for prefix in self._prefixes])
        state = ", closed" if self._closed else ", ended" if self._ended else ""
        return f"{wanted} at {self._link.address}{state}"

    @property
    def can_wait(self) -> bool:
        """Whether a pause in reading would hold up neither a repair nor an unpaced source."""
        return not (self._continuity.behind or self._reports_often)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Item]:
        """Every item, the rig's End being the last."""
        while (self._ready or not self._ended) and not self._closed:
            if self._ready:
                yield self._ready.popleft()
            else:
                self._step(_STEP)

    def get(self, timeout: float | None = None) -> Item | None:
        """The next item, or None if `timeout` seconds pass without one."""
        ready = self._ready
        if not ready:
            if self._closed:
                raise RigstreamError("this subscription has been closed")
            wait = _STEP if timeout is None or timeout > _STEP else timeout
            deadline = float("inf") if timeout is None else now() + timeout
            # Messages that yield nothing do not count as waiting, or a poll could fall behind.
            while (busy := self._step(wait)) or not ready:
                if ready:
                    break
                if self._closed:
                    raise RigstreamError("this subscription has been closed")
                left = deadline - now()
                if left <= (-_STEP if busy else 0):
                    return None
                wait = min(_STEP, max(left, 0.0))
        return ready.popleft()

    def close(self) -> None:
        self._closed = True
        self._link.unfollow(self)
        self._close_feed()

    def _close_feed(self) -> None:
        """Close the socket, unless a thread is using it; that one closes it within a step."""
        if self._feed_lock.acquire(blocking=False):
            try:
                self._feed.close()
            finally:
                self._feed_lock.release()

    def go_live(self, timeout: float) -> bool:
        """Wait until data flows and the daemon knows of us. False if `timeout` passes first."""
        link, deadline = self._link, now() + timeout
        while self._daemon is None or not self._described:
            if self._closed:
                raise RigstreamError("this subscription has been closed")
            if link.rejection is not None:
                raise link.connection_error()
            if now() >= deadline:
                return False
            if link.online.is_set():
                link.request("greet")
            if not self._receive(0.02):
                self._check_silence()
        link.follow(self)
        try:
            link.wait(link.beat(), limits.SILENCE_SECONDS)
        except Unreachable:
            log.debug("the daemon went silent as we joined")  # reported by `get`, as Silence
        return True

    def drain(self, timeout: float) -> Iterator[Item]:
        """What has been published up to now, with a Gap for any that `timeout` cuts off."""
        deadline, continuity = now() + timeout, self._continuity
        try:
            if self._link.online.is_set() and not self._ended and self._daemon is not None:
                beat = Heartbeat.from_fields(self._link.status(min(timeout, 1.0)))
                if beat.daemon == self._daemon:
                    self._heartbeat(beat)
        except RigstreamError as error:
            log.debug("no final status from the daemon: %s", error)
        while self._ready or (
            continuity.behind and not (self._silent or self._closed) and now() < deadline
        ):
            if self._ready:
                yield self._ready.popleft()
            else:
                self._step(_STEP)
        continuity.give_up()
        while self._ready:
            yield self._ready.popleft()

    def rewind(self, positions: dict[str, Position]) -> None:
        """Go back to places that the daemon's `seek` gave. Each run begins with a Start again."""
        runs, forgotten = self._continuity.runs, self._continuity.forgotten
        self._ready.clear()
        self._begin_at(positions)
        self._continuity.forgotten = forgotten
        self._continuity.learn(runs.values(), Heartbeat.from_fields(self.status))
        self._continuity.behind = True

    def report(self) -> SubscriptionReport:
        """How far it has got. The link's thread calls this for each heartbeat."""
        daemon, continuity = self._daemon, self._continuity
        return {
            "daemon": daemon,
            "lossless": self._lossless,
            "done": self._ended and not self._ready,
            "positions": continuity.progress(),
            "gaps": continuity.gaps,
            "refused": self.refused,
        }

    def _step(self, wait: float) -> bool:
        """Do one piece of work, waiting at most `wait` for it. False if there was none."""
        try:
            worked = self._catch_up(wait) if self._continuity.behind else self._receive(wait)
        except Unreachable:
            if not self._closed:  # else its link was closed with it, by another thread
                raise
            return False
        if not worked:
            self._check_silence()
        return worked

    def _receive(self, wait: float) -> bool:
        try:
            try:
                with self._feed_lock:
                    frames = None if self._closed else self._feed.receive(int(wait * 1000 + 0.999))
            finally:
                if self._closed:
                    self._close_feed()
            if frames is None:
                return False
            topic, header, payload = frames
            usual = self._lossless and not self._silent
            if usual and (block := self._continuity.next_block(topic, header, payload)):
                # Spelt out, because on the cold caches of a process that slept each call counts.
                arrived = now_ns()
                block.age = (arrived + self._link.clock.offset - block.clock) / 1e9
                self._ready.append(block)
                self._heard = arrived / 1e9
                if self._reports_often:
                    self._progressed()
            else:
                self._take(topic.decode(errors="replace"), header, payload, False)
        except Malformed as error:
            self.refused += 1
            log.debug("refused a message: %s", error)
            self._check_silence()
        except (Unreachable, Refused) as error:
            # The message is dropped, and then handled as any other loss.
            log.debug("could not ask the daemon: %s", error)
        return True

    def _take(self, topic: str, header: codec.Bytes, payload: codec.Bytes, repaired: bool) -> None:
        continuity = self._continuity
        try:
            daemon, seq, message = codec.decode(header, payload, continuity.runs)
        except codec.UnknownRun as unknown:
            if not self._learn_run(unknown.args[0], codec.unpack(header), repaired):
                return
            daemon, seq, message = codec.decode(header, payload, continuity.runs)
        if isinstance(message, Heartbeat):
            self._heartbeat(message)
            return
        if daemon != self._daemon:
            return
        if self._silent:
            self._resume_after_silence()
        if message is not None:
            message.age = self._link.age(message.clock)
            message.repaired = repaired
        if repaired:
            continuity.repaired(topic, seq, message)
        elif type(message) is Block and message.age > self._max_age:
            continuity.skip(topic, seq)
        else:
            continuity.live(topic, seq, message)
        self._progressed()

    def _learn_run(self, run: str, header: Fields, repaired: bool) -> bool:
        """Ask for a run whose heartbeat was missed. False if it is over, and no longer listed."""
        continuity, clock = self._continuity, optional(header, "clock", int) or 0
        if header["daemon"] != self._daemon or run in continuity.forgotten:
            return False
        # A backlog may hold thousands of such runs, and asking for each would take minutes.
        if clock < self._backlog_until and not repaired:
            return False
        self._describe()
        if run not in continuity.runs:
            self._backlog_until = continuity.learned
        return run in continuity.runs

    def _progressed(self) -> None:
        self._heard = now()
        if self._reports_often:
            self._unreported += 1
            if self._unreported >= _REPORT_EVERY:
                self._unreported = 0
                self._link.beat_soon()

    def _heartbeat(self, beat: Heartbeat, caught_up: bool = False) -> None:
        if beat.daemon != self._daemon:
            self._adopt(beat)
        continuity = self._continuity
        self._heard, self.status = now(), beat.status
        self._reports_often = self._lossless and beat.status.get("unpaced") is True
        if self._silent:
            self._resume_after_silence()
        unknown = {run.run for run in beat.runs} - continuity.runs.keys() - continuity.forgotten
        if unknown and beat.clock >= continuity.learned:  # or else they are gone by now
            self._describe()
        self._described = True
        if caught_up:
            continuity.caught_up(beat)
        else:
            continuity.heartbeat(beat)
        self._end_if_finished(beat)

    def _end_if_finished(self, beat: Heartbeat) -> None:
        if beat.finished >= self._link.stage and not (self._continuity.behind or self._ended):
            self._ended = True
            self._ready.append(End(error=beat.failure))

    def _adopt(self, beat: Heartbeat) -> None:
        """Begin with a daemon, the first or a successor."""
        if self._link.daemon != beat.daemon or not self._link.online.is_set():
            self._link.beat_soon()
            raise Unreachable("its clock has not been measured yet")
        begin = self._beginning(beat)
        if self._daemon is not None:
            self._continuity.give_up()
            self._ready.append(Restart(beat.daemon))
        self._daemon, self._silent, self._backlog_until = beat.daemon, False, 0
        self._begin_at(begin)
        self._link.beat_soon()

    def _begin_at(self, positions: dict[str, Position]) -> None:
        assert self._daemon is not None
        self._repair.cancel()
        successor = Continuity(self._daemon, self._prefixes, self._lossless, positions)
        successor.ready, successor.gaps = self._ready, self._continuity.gaps
        self._continuity, self.beginning, self._ended = successor, positions, False

    def _beginning(self, beat: Heartbeat) -> dict[str, Position]:
        if not self._lossless:
            return beat.topics
        if self._resume is not None and (positions := self._resume(beat)) is not None:
            return positions
        if self._daemon is not None or beat.uptime < now() - self._created:
            return {}  # we were here first, so all of it is ours
        # A mark made while the sources are still held lands on their first sample, which is ours.
        past = math.inf if all(run.state == "waiting" for run in beat.runs) else self._past
        if not past:
            return beat.topics
        clock = beat.clock - round(min(past, beat.uptime + 1) * 1e9)
        return self._link.seek(limits.SILENCE_SECONDS, clock)[1]

    def _describe(self) -> None:
        """Learn of the runs that have begun since the last one that we know."""
        runs: list[StreamInfo] = []
        after, complete = next(reversed(self._continuity.runs), ""), False
        while not complete:
            reply = typed(
                self._link.call("describe", limits.SILENCE_SECONDS, after=after), DescribeReply
            )
            beat = Heartbeat.from_fields(reply["status"])
            if beat.daemon != self._daemon:
                raise Unreachable("another daemon answered")
            runs += map(StreamInfo.from_fields, maps(reply, "streams"))
            complete = reply.get("complete") is not False or not runs
            after = runs[-1].run if runs else after
        self._continuity.learn(runs, beat)

    def _catch_up(self, wait: float) -> bool:
        repair = self._repair
        if not repair.asking:
            if not repair.may_ask:
                return self._receive(min(wait, 0.02))
            # Emptied before each question, so that it holds what follows the last answer.
            for _ in range(2 * limits.QUEUED_MESSAGES):
                if not self._receive(0):
                    break
            if not self._continuity.behind:  # what came has mended it, or was a new daemon's
                return True
            repair.ask(self._continuity.positions())
        batch = repair.collect(wait)
        if batch is None:
            if self._link.daemon == self._daemon:
                self._heard = max(self._heard, self._link.last_heard)
            return False
        try:
            self._apply(batch)
        except RigstreamError as error:
            log.debug("a repair must be tried again: %s", error)
            repair.cancel()
        return True

    def _apply(self, batch: HistoryBatch) -> None:
        if batch.checkpoint.daemon != self._daemon:
            raise Unreachable("another daemon answered")
        for topic, header, payload in batch.messages:
            try:
                self._take(topic, header, payload, True)
            except Malformed:
                self.refused += 1
        if batch.complete:
            self._heartbeat(batch.checkpoint, caught_up=True)

    def _resume_after_silence(self) -> None:
        self._silent = False
        self._ready.append(Resumed())

    def _check_silence(self) -> None:
        clock = now()
        if clock - self._heard < limits.SILENCE_SECONDS:
            self._suspected = None
        elif self._suspected is None or self._suspected < self._heard:
            self._suspected = clock  # look once more: it may be we who were frozen
        elif clock - self._suspected > 2 * _STEP:
            if not (self._silent or self._ended or self._daemon is None):
                self._silent = True
                self._ready.append(Silence())
            if clock - self._rebuilt > limits.SILENCE_SECONDS:
                self._rebuilt = clock
                with self._feed_lock:
                    self._feed.rebuild()
                if self._closed:
                    self._close_feed()
            exiting = self.status["finished"] == Stage.LISTENER and not self._ended
            if exiting and clock - self._heard > _EXIT_SECONDS:
                last = Heartbeat.from_fields(self.status)
                self._repair.cancel()
                self._continuity.give_up()
                self._continuity.heartbeat(last)
                self._end_if_finished(last)
