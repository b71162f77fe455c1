"""Map a function over jobs: in this process, in local processes, or on a dask.distributed cluster."""

from __future__ import annotations

import logging
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from multiprocessing import resource_tracker
from typing import Any, Self, TypeVar

from roadfuse.networks.errors import InputError, missing_extra

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 10
# Dask's own choices double a job's time: each freed array goes back to the system, and monitors interrupt the loop.
WORKER_CONFIG = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "500ms",
}

Job = TypeVar("Job")
Answer = TypeVar("Answer")


class Pool:
    """`workers` local processes (by default one for each core; 1 stays in this process), or a `scheduler`'s workers.

    Processes start with `prepare`, or else when there are first two jobs to do. A job whose worker dies is done again
    by another, so it must be safe to repeat. The function, the jobs and the answers must be picklable.
    """

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and scheduler:
            raise InputError("--workers: a scheduler has its own workers; give one of the two options")
        self.workers, self.scheduler = workers or _cores(), scheduler
        self._open = ExitStack()
        self._client: Any = None
        self._errand: Future[Any] | None = None
        if (scheduler or self.workers > 1) and find_spec("distributed") is None:
            if scheduler or workers:
                raise missing_extra("--scheduler" if scheduler else "--workers", "cluster")
            log.warning("working in one process; %s", missing_extra("using every core", "cluster"))
            self.workers = 1

    def __enter__(self) -> Self:
        if self.scheduler:  # a wrong address shows before any work is done
            self._connected(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._errand:
            wait([self._errand])  # its failure must not hide why we are leaving
        self._errand = None
        self._close()

    def prepare(self, jobs: int, module: str) -> None:
        """Start local processes for so many jobs, and let them import their `module`, while the caller goes on."""
        if not self.scheduler and min(self.workers, jobs) > 1:
            import_module("distributed")  # here, since two threads that import the same modules can trip each other
            self._send_errand(lambda: self._connected(jobs, [module]))

    def dismiss(self) -> None:
        """Stop the local processes, which takes a second, while the caller goes on."""
        if not self.scheduler:
            self._send_errand(self._close)

    @property
    def size(self) -> int:
        """How many jobs can be done at once."""
        return max(sum(self._connected(0).nthreads().values()), 1) if self.scheduler else self.workers

    def map(
        self, function: Callable[[Job], Answer], jobs: Sequence[Job], done: Callable[[float], None] = lambda _: None
    ) -> list[Answer]:
        """The answers in the jobs' order. `done` is told the share finished. A job's exception is raised here."""
        answers: dict[int, Answer] = {}
        self._await_errand()
        if self._client is None and not self.scheduler and min(self.workers, len(jobs)) <= 1:
            finished = ((number, function(job)) for number, job in enumerate(jobs))
        else:
            client = self._connected(len(jobs))
            from distributed import as_completed

            numbers = {client.submit(function, job, pure=False): number for number, job in enumerate(jobs)}
            futures = as_completed(list(numbers), loop=client.loop)
            finished = ((numbers.pop(future), future.result()) for future in futures)
        for number, answer in finished:
            answers[number] = answer
            done(len(answers) / len(jobs))
        return [answers[number] for number in range(len(jobs))]

    def _send_errand(self, errand: Callable[[], Any]) -> None:
        self._await_errand()
        thread = ThreadPoolExecutor(1)
        self._errand = thread.submit(errand)
        thread.shutdown(wait=False)

    def _await_errand(self) -> None:
        if self._errand:
            self._errand.result()

    def _close(self) -> None:
        self._open.close()
        self._client = None

    def _connected(self, jobs: int, modules: Sequence[str] = ()) -> Any:
        if self._client is None:
            from dask import config
            from distributed import Client, comm

            self._open.enter_context(config.set(WORKER_CONFIG))
            if not (target := self.scheduler):
                with _deaf_to_ctrl_c():
                    target = self._open.enter_context(_local_cluster(min(self.workers, jobs), modules))
            try:
                if self.scheduler:  # a client that fails on a malformed address hangs when it is closed
                    comm.get_address_host_port(self.scheduler)
                self._client = self._open.enter_context(Client(target, timeout=CONNECT_TIMEOUT_S, set_as_default=False))
            except (OSError, ValueError) as error:
                if not self.scheduler:
                    raise
                raise InputError(f"--scheduler {self.scheduler}: cannot reach a scheduler there: {error}") from None
            if self.scheduler and not self._client.nthreads():
                log.warning("the scheduler has no workers yet; waiting for one")
        return self._client


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """What is started meanwhile stays so. Ctrl-C is for the command, which stops its workers in good order."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # now, since its start lifts the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local_cluster(workers: int, modules: Sequence[str]) -> Any:
    """On loopback only. Dask starts each worker with one BLAS thread."""
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,  # a run's memory cannot be spilled, so a limit would only pause it
        preload=["roadfuse.tuning", *modules],
        silence_logs=logging.CRITICAL,
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
