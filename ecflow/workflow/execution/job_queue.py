"""Slurm and PBS through dask-jobqueue, with as many jobs as the work that is left can use."""

import contextlib
import copy
import logging
import math
import os
import re
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast
from unittest import mock

from distributed import Adaptive, Security
from distributed.core import Status
from distributed.scheduler import Scheduler, WorkerState

from ecflow.errors import EcflowError, require
from ecflow.internals import run_queue_command
from ecflow.workflow.config.sections import ClusterSection
from ecflow.workflow.execution.worker_settings import (
    LOOPBACK,
    WORKER_ENVIRONMENT,
    WORKER_SETTINGS,
    PrivateWorker,
    scheduler_for,
)

if TYPE_CHECKING:
    from dask_jobqueue.core import Job, JobQueueCluster

ADAPT_SECONDS = 1.0
IDLE_SECONDS = 10.0
ASK_QUEUE_SECONDS = 10.0
FAILURES_ALLOWED = 3

_SUBMIT = {"slurm": "sbatch", "pbs": "qsub"}


def check_queue(cluster: ClusterSection) -> None:
    _import_jobqueue(cluster)
    if not shutil.which(_SUBMIT[cluster.kind]):
        raise EcflowError(
            f"cluster: {_SUBMIT[cluster.kind]} is not on the PATH, so this machine cannot submit to "
            f"{cluster.kind}. Run on a login node, or choose the kind local."
        )


def _import_jobqueue(cluster: ClusterSection) -> ModuleType:
    """Left alone, its import makes Ctrl-C a silent exit with status 0, and fails outside the main thread."""
    with mock.patch("signal.signal"):
        return require("dask_jobqueue", "hpc", f"A {cluster.kind} cluster")


class JobQueue:
    def __init__(
        self, settings: ClusterSection, logs: str, scenes_left: Callable[[], int], stack: contextlib.ExitStack
    ) -> None:
        """Its keys are deleted with the stack."""
        self.settings = settings
        self.logs = logs
        self.scenes_left = scenes_left
        self.failures = 0
        self.last_failure = ""
        jobqueue = _import_jobqueue(settings)
        kind = jobqueue.SLURMCluster if settings.kind == "slurm" else jobqueue.PBSCluster
        options = job_options(settings, logs)
        os.makedirs(logs, exist_ok=True)
        if options["security"] is True:
            options["security"] = stack.enter_context(_temporary_keys(options["shared_temp_directory"]))
        try:
            self.cluster = kind(job_cls=self._watched(kind.job_cls), **options)
        except (TypeError, ValueError, RuntimeError) as error:
            cause = str(error.__cause__ or error).splitlines()[0]
            raise EcflowError(f"cluster: {cause}. Check host, interface and options.") from None
        self.cluster.adapt(_WholeJobs, interval=ADAPT_SECONDS, queue=self)

    def check(self) -> None:
        if self.failures >= FAILURES_ALLOWED and not self.cluster.scheduler.workers:
            raise EcflowError(f"cluster: {self.last_failure}")

    def note_failure(self, text: str) -> None:
        self.failures += 1
        self.last_failure = text

    def _watched(self, job_class: "type[Job]") -> "type[Job]":
        """dask-jobqueue only logs a refused job, and then waits for it."""
        queue = self

        class WatchedJob(job_class):  # type: ignore[valid-type, misc]
            has_worked = False

            def __init__(self, *arguments: object, security: Security | None, **options: object) -> None:
                super().__init__(*arguments, security=security and _quoted(security), **options)

            async def start(self) -> None:
                try:
                    await super().start()
                except (RuntimeError, ValueError, OSError) as error:
                    said = " ".join(str(error).rpartition("stderr:")[2].split())
                    queue.note_failure(f"the queue refuses the job: {said}")
                    self.status = Status.running

            async def close(self) -> None:
                await super().close()
                self.status = Status.closed

        return WatchedJob


@contextlib.contextmanager
def _temporary_keys(folder: str) -> Iterator[Security]:
    """In a file that only this user can read, on a disk that the jobs see."""
    made = Security.temporary()
    shared = os.path.expanduser(folder)
    with tempfile.NamedTemporaryFile("w", prefix=".keys-", suffix=".pem", dir=shared) as file:
        file.write(made.tls_ca_file + made.tls_worker_key)
        file.flush()
        os.fsync(file.fileno())
        made.tls_ca_file = made.tls_worker_cert = made.tls_worker_key = file.name
        yield made


def _quoted(security: Security) -> Security:
    """dask-jobqueue puts these paths into a shell script as they are."""
    quoted = copy.copy(security)
    for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        setattr(quoted, name, shlex.quote(str(getattr(security, name))))
    return quoted


def job_options(settings: ClusterSection, logs: str) -> dict[str, Any]:
    """The arguments of dask-jobqueue's cluster."""
    if re.search(r'["\\\n]', logs):
        raise EcflowError(f'The queue cannot write its logs to {logs!r}. Choose a path without " or \\.')
    if settings.kind == "slurm":
        log_lines = [f'--output="{logs.replace("%", "%%")}/job-%j.log"']
    else:
        log_lines = [f'-o "{logs}/"', "-j oe"]
    exports = [
        f"export DASK_{key.upper().replace('.', '__').replace('-', '_')}={value}"
        for key, value in WORKER_SETTINGS.items()
    ]
    exports += [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    worker = ["--no-dashboard", "--worker-class", f"{PrivateWorker.__module__}.{PrivateWorker.__name__}"]
    worker += ["--host", LOOPBACK] if settings.host in (LOOPBACK, "localhost") else []
    scheduler, scheduler_options = scheduler_for(settings.dashboard)
    more: dict[str, Any] = dict(settings.options)
    return {
        "cores": settings.cores,
        "processes": settings.processes or settings.cores,
        "memory": settings.memory or f"{2 * settings.cores}GB",
        "walltime": settings.walltime,
        "queue": settings.queue,
        "account": settings.account,
        # None would take the interface in dask's own settings, which cannot go with a host.
        "interface": "" if settings.host else settings.interface,
        "security": True,
        "shared_temp_directory": logs,
        "job_name": "ecflow",
        "python": shlex.quote(sys.executable),
        "job_extra_directives": [*log_lines, *settings.directives],
        "job_script_prologue": [*exports, *settings.prologue],
        "worker_extra_args": [*worker, *more.pop("worker_extra_args", ())],
        "scheduler_cls": scheduler,
        "scheduler_options": scheduler_options
        | ({"host": settings.host} if settings.host else {})
        | more.pop("scheduler_options", {}),
        "silence_logs": logging.CRITICAL,
    } | more


class _WholeJobs(Adaptive):
    """dask sizes a cluster by the tasks that it has been sent, and closes single workers. Here most scenes
    have not been sent yet, and closing one worker cancels its whole job, however busy the others are."""

    def __init__(self, cluster: "JobQueueCluster", queue: JobQueue, **options: Any) -> None:
        super().__init__(cluster, **options)
        self.queue = queue
        self.jobs = cluster
        self.local_scheduler = cast(Scheduler, cluster.scheduler)
        self.idle_since: dict[str, float] = {}
        self.asked = time.monotonic()

    async def adapt(self) -> None:
        await self._replace_ended()
        settings = self.queue.settings
        jobs = self.jobs
        scheduler = self.local_scheduler
        tasks = len(scheduler.queued) + sum(len(w.processing) for w in scheduler.workers.values())
        wanted = math.ceil(max(self.queue.scenes_left(), tasks) / settings.cores)
        wanted = max(settings.min_jobs, min(wanted, settings.jobs))
        if wanted > len(jobs.worker_spec) and jobs.status == Status.running:
            jobs.scale(jobs=wanted)
            await jobs
        idle = self._idle_jobs()
        if surplus := idle[: max(0, len(jobs.worker_spec) - wanted)]:
            names = [worker.name for job in surplus for worker in self._workers_of(job)]
            await self.scheduler.retire_workers(names=names, close_workers=True)
            await jobs.scale_down(surplus)

    def _workers_of(self, job: str) -> list[WorkerState]:
        return [w for w in self.local_scheduler.workers.values() if f"{w.name}-".startswith(f"{job}-")]

    def _idle_jobs(self) -> list[str]:
        """Those that have had nothing to do for a while, the ones that still wait in the queue first."""
        now = time.monotonic()
        workers = {job: self._workers_of(job) for job in self.jobs.worker_spec}
        self.idle_since = {
            job: self.idle_since.get(job, now)
            for job in workers
            if not any(w.processing for w in workers[job])
        }
        idle = [job for job, since in self.idle_since.items() if now - since >= IDLE_SECONDS]
        return sorted(idle, key=lambda job: len(workers[job]))

    async def _replace_ended(self) -> None:
        """Forget the jobs that were refused, cancelled or timed out, so that others are submitted."""
        absent = {}
        for name, job in self.jobs.workers.items():
            if self._workers_of(name):
                job.has_worked = True
                self.queue.failures = 0
            else:
                absent[name] = job
        ended = {name for name, job in absent.items() if job.job_id is None}
        ended |= set(self.jobs.worker_spec) - set(self.jobs.workers)
        if set(absent) - ended and time.monotonic() - self.asked >= ASK_QUEUE_SECONDS:
            self.asked = time.monotonic()
            for name in await self._not_in_queue({n: job for n, job in absent.items() if n not in ended}):
                ended.add(name)
                if not absent[name].has_worked:
                    self.queue.note_failure(f"jobs end before a worker connects. See {self.queue.logs}.")
        if ended:
            await self.jobs.scale_down(ended)

    async def _not_in_queue(self, jobs: "dict[str, Job]") -> list[str]:
        is_slurm = self.queue.settings.kind == "slurm"
        command = ["squeue", "--noheader", "--format=%i", f"--user={os.getuid()}"] if is_slurm else ["qstat"]
        try:
            lines = (await run_queue_command(command)).splitlines()
        except (RuntimeError, OSError):
            return []
        # Torque goes on listing a completed job, with the state C.
        live = {found[0] for line in lines if (found := re.match(r"\d+", line)) and " C " not in line}
        return [name for name, job in jobs.items() if job.job_id not in live]
