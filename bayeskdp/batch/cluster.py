"""Running jobs on a Dask cluster, a few at a time, through the loss of workers."""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, wait
from distributed.system import MEMORY_LIMIT

from bayeskdp.core.errors import InputError

CONNECT_TIMEOUT_S = 5  # chosen: a scheduler that is up answers well within a second
ANSWER_TIMEOUT_S = 20  # chosen: a busy scheduler may pause for some seconds
NO_WORKER_TIMEOUT_S = 120  # chosen: lets workers restart, and a new cluster get its first
_POLL_S = 1  # between looks at the cluster while no job ends
_JOBS_A_WORKER = 2  # one running and one at hand
_WORKER_BYTES = 2 * 2**30  # allowed for the largest routine volume, NEXRAD's
_LOOPBACK = "127.0.0.1"
# JAX would take three quarters of a GPU's memory at its first use, and leave too little for a second worker.
_SHARED_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}

Outcome = TypeVar("Outcome", covariant=True)


class Job(Protocol[Outcome]):
    def failure(self, reason: str) -> Outcome: ...


class ClusterLost(InputError):
    """The cluster has stopped working during a run."""


@contextmanager
def connect(scheduler: str | None, workers: int | None, jobs: int) -> Iterator[Client]:
    """A client of the given scheduler, or of a local cluster that lasts as long as the block."""
    with ExitStack() as stack:
        if scheduler is None:
            count = min(jobs, workers or max(1, min(CPU_COUNT, MEMORY_LIMIT // _WORKER_BYTES)))
            # `run_all` does the retrying, since Dask would try a deadly scan on one busy worker after another.
            stack.enter_context(dask.config.set({"distributed.scheduler.allowed-failures": 0}))
            client = Client(stack.enter_context(_local_cluster(count)), set_as_default=False)
        else:
            try:
                client = _client_of(scheduler)
            except (OSError, ValueError, TypeError, OverflowError) as error:
                raise InputError(f"no Dask scheduler answers at {scheduler!r}: {error}") from error
        stack.callback(_close, client)
        yield client


def _client_of(address: str) -> Client:
    """Dask's own limit ends when the connection opens, which a frozen scheduler's system does for it."""
    answers: SimpleQueue[Client | Exception] = SimpleQueue()

    def attempt() -> None:
        try:
            answers.put(Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False))
        except Exception as error:
            answers.put(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        answer = answers.get(timeout=ANSWER_TIMEOUT_S)
    except Empty:
        raise TimeoutError(f"it took the connection, but said nothing for {ANSWER_TIMEOUT_S} s") from None
    if isinstance(answer, Exception):
        raise answer
    return answer


def _close(client: Client) -> None:
    with suppress(TimeoutError):
        client.close(timeout=CONNECT_TIMEOUT_S)


def _local_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=None,
        # Without a dashboard the scheduler still serves its health page, by default on every interface.
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        memory_limit=0,  # Dask holds no data here to spill, so a worker paused for memory would never resume
        env={name: os.environ.get(name, value) for name, value in _SHARED_GPU.items()},
        silence_logs=logging.CRITICAL,
    )


def run_all(
    client: Client, work: Callable[..., Outcome], jobs: Iterable[Job[Outcome]], *shared: Any
) -> Generator[Outcome, None, None]:
    """The outcome of ``work(job, *shared)`` for each job, as it ends.

    Dask blames every job that a dead worker held. Those are run again at the end, alone, to find the one at fault.
    """
    address = client.scheduler.address
    waiting, suspects = deque(jobs), deque[Job[Outcome]]()
    running: dict[Future, Job[Outcome]] = {}
    alone, last_worker_seen = False, time.monotonic()
    while waiting or running or suspects:
        if not waiting and not running:
            alone = True
            waiting.append(suspects.popleft())
        if workers := _count_workers(client, address):
            last_worker_seen = time.monotonic()
        elif time.monotonic() - last_worker_seen > NO_WORKER_TIMEOUT_S:
            raise ClusterLost(f"the cluster at {address} has had no worker for {NO_WORKER_TIMEOUT_S} s")
        while waiting and len(running) < _JOBS_A_WORKER * max(workers, 1):
            job = waiting.popleft()
            running[client.submit(_on_worker, work, job, *shared, pure=False)] = job

        with client.as_current(), suppress(TimeoutError, CancelledError):
            wait(list(running), timeout=_POLL_S, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            job = running.pop(future)
            try:
                outcome = _ask(client, client.gather, future)
            except (KilledWorker, CancelledError):
                _count_workers(client, address)
                if not alone:
                    suspects.append(job)
                    continue
                outcome = job.failure("its worker died each time: it crashes the reader, or needs more memory or time")
            except ClusterLost:
                raise
            except Exception as error:  # raised by Dask, as when a worker lacks bayeskdp
                outcome = job.failure(f"{type(error).__name__}: {error}")
            finally:
                future.release()
            yield outcome


def _on_worker(work: Callable[..., Outcome], *arguments: Any) -> Outcome:
    for name, value in _SHARED_GPU.items():  # for the workers of a given cluster
        os.environ.setdefault(name, value)
    return work(*arguments)


def _count_workers(client: Client, address: str) -> int:
    with suppress(OSError):
        if client.status == "running":
            return len(_ask(client, client.nthreads))
    raise ClusterLost(f"the scheduler at {address} was lost")


def _ask(client: Client, question: Callable[..., Any], *arguments: Any) -> Any:
    """A frozen scheduler keeps its connections open, and Dask's own calls would wait for it without end."""
    try:
        return client.sync(lambda: question(*arguments, asynchronous=True), callback_timeout=ANSWER_TIMEOUT_S)
    except TimeoutError as error:
        address = client.scheduler.address
        raise ClusterLost(f"the scheduler at {address} has not answered for {ANSWER_TIMEOUT_S} s") from error
