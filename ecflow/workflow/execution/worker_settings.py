"""How every scheduler and worker that ecflow starts is set up, here or in a queue."""

from distributed import Scheduler, Worker

LOOPBACK = "127.0.0.1"

WORKER_SETTINGS = {
    # A scene's memory is not dask's to spill, and a paused worker would wait for ever.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # dask's own monitoring takes a share of each core, and nothing here reads it.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}
# dask's own value makes glibc hand back every freed block, and faulting them in again nearly doubles the time.
WORKER_ENVIRONMENT = {"MALLOC_TRIM_THRESHOLD_": 128 * 2**20, "MALLOC_MMAP_THRESHOLD_": 32 * 2**20}


class _WithoutHttp:
    """Even under TLS and with no dashboard, dask serves logs and task names over plain HTTP. No setting stops it."""

    def start_http_server(self, *_: object, **__: object) -> None:
        pass


class PrivateWorker(_WithoutHttp, Worker):
    pass


class PrivateScheduler(_WithoutHttp, Scheduler):
    pass


def scheduler_for(dashboard: str | None) -> tuple[type[Scheduler], dict[str, object]]:
    """Its class and options. `dashboard` is the address of one, if it is wanted."""
    options: dict[str, object] = {"dashboard": bool(dashboard), "dashboard_address": dashboard}
    return Scheduler if dashboard else PrivateScheduler, options
