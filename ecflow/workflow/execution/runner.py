"""One run of a workflow, from taking the lock to publishing the tables."""

import contextlib
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ecflow.errors import AccessRefused, EcflowError, keeping_warning_filters, warn
from ecflow.graph.progress import Step, report
from ecflow.storage.disk import is_out_of_space
from ecflow.workflow.execution.archive import Archive, SourcesClosed
from ecflow.workflow.execution.dispatch import Dispatcher, Threads, Workers
from ecflow.workflow.execution.signals import terminate_as_interrupt
from ecflow.workflow.execution.task import Outcome, PackedSettings
from ecflow.workflow.faults import with_retries
from ecflow.workflow.results.archive_report import refresh_report, withdraw_report
from ecflow.workflow.results.lock import Lease, Lock
from ecflow.workflow.results.output import CATALOG, DETECTIONS, OBJECTS, RECORDS, RUN
from ecflow.workflow.results.records import DONE, FAILED, Record
from ecflow.workflow.results.status import RunState, Status
from ecflow.workflow.results.tables import write_status

SNAPSHOT_SECONDS = 1.0
# The table of statuses grows with the archive; this is the most of the run's time that goes to it.
TABLE_SHARE = 0.02
PACE_ROUNDS = 5
FAILURES_SHOWN = WARNINGS_SHOWN = AT_WORK_SHOWN = 20
# One file may be withheld from anyone. So many in a row mean that the credentials are wrong.
MOST_FORBIDDEN = 3

Listener = Callable[[Status], None]


class OutOfSpace(EcflowError):
    def __init__(self, archive: Archive) -> None:
        super().__init__(f"No space is left for {archive.output}. Free some, and run again to resume.")


class Run:
    def __init__(self, archive: Archive, listener: Listener | None, warnings: list[str]) -> None:
        """`warnings` were given while the archive was made ready."""
        self.warnings = [*map(archive.settings.presentable, dict.fromkeys(warnings))]
        self.archive, self.index, self.output = archive, archive.index, archive.output
        self.listener = listener or (lambda _: None)
        self.lock = Lock(self.output, warn)
        self.started = time.monotonic()
        self.activity, self.running = "", 0
        self.failures: dict[str, str] = {}
        self.at_work: dict[str, float] = {}
        self.step: Step | None = None
        self._forbidden = 0  # scenes since the last that was done
        self._warned: set[str] = set()
        self._recent: deque[tuple[float, int]] = deque()  # moments, with the scenes left at each
        self._next_snapshot = self._next_table = 0.0

    def execute(self) -> Status:
        try:
            with terminate_as_interrupt(), self.lock:
                self.output.remove_all_drafts()
                self.archive.tables.begin()
                last_run = self.output.child(RUN).read_bytes()
                self._report("checking what is done")
                try:
                    if self.output.child(RECORDS).exists():
                        self._mark_done()
                except SourcesClosed:
                    if last_run:
                        self.output.child(RUN).write_bytes(last_run)
                    raise
                return self._finish_what_is_left()
        except OSError as error:
            if is_out_of_space(error):
                raise OutOfSpace(self.archive) from None
            raise

    def _mark_done(self) -> None:
        if outdated := self.archive.mark_done(self._report):
            # They hold results that are no longer true, and a killed run would leave them.
            self.archive.tables.withdraw(outdated)
            self.output.child(CATALOG).remove()
            withdraw_report(self.output)

    def _finish_what_is_left(self) -> Status:
        self.archive.tables.expect_progress()
        try:
            if self.index.left:
                self._search()
        except BaseException:
            # What is done so far is worth having, but the reason for stopping is what the user must see.
            if not self.lock.is_lost:
                with contextlib.suppress(Exception):
                    self._publish(retries=0)
            raise
        return self._publish(self.archive.workflow.retries)

    def _search(self) -> None:
        archive = self.archive
        packed = PackedSettings(archive.settings, Lease(self.output, self.lock.name))
        self._report("starting workers")
        with keeping_warning_filters() as restore_filters, self._workers() as workers:
            dispatcher = Dispatcher(workers, packed, self.index.pending(), archive.workflow.retries)
            try:
                for outcome in dispatcher.outcomes():
                    self.lock.check()
                    if outcome:
                        restore_filters()
                        self._take(outcome)
                    if outcome or (dispatcher.slots and not self._recent):
                        self._note_progress(dispatcher.slots)
                    self.running = dispatcher.running
                    self.at_work = dispatcher.at_work(AT_WORK_SHOWN)
                    self.step = workers.step
                    self._report("searching" if dispatcher.slots else "waiting for workers")
            except BaseException:
                self.lock.stop_workers()
                dispatcher.withdraw()
                raise
            finally:
                self.running = 0
                self.at_work = {}
                self.step = None

    def _workers(self) -> contextlib.AbstractContextManager[Workers]:
        cluster = self.archive.workflow.cluster
        if cluster and cluster.kind == "threads":
            return contextlib.nullcontext(Threads(cluster.slots or 1))
        from ecflow.workflow.execution.clusters import start_cluster

        return start_cluster(cluster, self.archive.logs, lambda: self.index.left)

    def _take(self, outcome: Outcome) -> None:
        """It raises if the fault would meet every other scene too."""
        refusal = AccessRefused(f"{outcome.record.error} What is done is kept.")
        if outcome.fault == "refused":
            raise refusal
        self._settle(outcome.record)
        if outcome.fault == "no space":
            raise OutOfSpace(self.archive)
        if outcome.fault is None:
            self._forbidden = 0
        elif outcome.fault == "forbidden":
            self._forbidden += 1
            none_succeeded = not self.index.left and not self.index.counts[DONE]
            if self._forbidden >= MOST_FORBIDDEN or none_succeeded:
                raise refusal

    def _settle(self, record: Record) -> None:
        self.index.settle(record)
        for text in record.warnings:
            if text not in self._warned and len(self._warned) <= WARNINGS_SHOWN:
                self._warned.add(text)
                is_last = len(self._warned) > WARNINGS_SHOWN
                warn(
                    f"Further warnings are in {self.output}/records."
                    if is_last
                    else f"{record.scene}: {text}"
                )
        if record.state == FAILED:
            if len(self.failures) < FAILURES_SHOWN:
                self.failures[record.scene] = record.error
            with_retries(partial(record.write, self.output), self.archive.workflow.retries)

    def _note_progress(self, slots: int) -> None:
        """The time left goes by the last few rounds: the first is slow, and the cluster may have grown."""
        self._recent.append((time.monotonic(), self.index.left))
        while len(self._recent) > PACE_ROUNDS * max(slots, 2) + 1:
            self._recent.popleft()

    def _status(self, state: RunState = "running") -> Status:
        index, now = self.index, time.monotonic()
        rows, pace = {table: index.rows[table] for table in self.archive.settings.tables}, None
        if self._recent and (settled := self._recent[0][1] - index.left):
            pace = (now - self._recent[0][0]) / settled
        return Status(
            self.output,
            state,
            self.activity,
            total=len(index.entries),
            done=index.counts[DONE],
            failed=index.counts[FAILED],
            reused=min(self.archive.reused, index.counts[DONE]),
            warned=index.warned,
            running=self.running,
            detections=rows.get(DETECTIONS),
            objects=rows.get(OBJECTS),
            seconds=round(now - self.started, 2),
            seconds_left=round(pace * index.left, 1) if pace and state == "running" else None,
            failures=dict(self.failures),
            at_work=self.at_work,
        )

    def _report(self, activity: str | None = None) -> None:
        """Tell the caller, and now and then the output folder. An outage there must not stop the run."""
        is_first, is_news = not self.activity, activity not in (None, self.activity)
        self.activity = activity or self.activity
        status, start = self._status(), time.monotonic()
        if is_first:
            status.write()
        elif is_news or start >= self._next_snapshot:
            with contextlib.suppress(Exception):
                if activity and start >= self._next_table:
                    write_status(self.index, self.output)
                    spent = time.monotonic() - start
                    self._next_table = start + min(spent / TABLE_SHARE, 60)
                status.write()
            self._next_snapshot = time.monotonic() + SNAPSHOT_SECONDS
        self._tell(status)

    def _tell(self, status: Status) -> None:
        """Until a scene has ended, only the first one's passes can say how long anything takes."""
        counts = f"{status.done:,} of {status.total:,} scenes done"
        counts += f", {status.failed:,} failed" * bool(status.failed)
        if self.step and status.seconds_left is None:
            report(self.step._replace(counts=counts))
        else:
            report(Step(status.activity, status.done + status.failed, status.total, counts))
        self.listener(status)

    def _publish(self, retries: int) -> Status:
        self.lock.check()
        self.activity = "writing the tables"
        self._tell(self._status())
        self.archive.tables.publish(self.index, self.archive.settings, retries, self.warnings)
        failures = {scene.id: scene.error for scene in self.index.in_state(FAILED)[:FAILURES_SHOWN]}
        status = replace(
            self._status("stopped" if self.index.left else "finished"), activity="", failures=failures
        )
        with_retries(status.write, retries)
        with_retries(partial(refresh_report, status), retries)
        self.listener(status)
        return status
