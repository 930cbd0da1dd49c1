"""Running jobs on a Dask cluster, a few at a time, through the loss of workers."""

import logging
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, wait
from distributed.system import MEMORY_LIMIT

from bayeskdp.batch.jobs import Job, Outcome
from bayeskdp.core.errors import InputError

CONNECT_TIMEOUT_S = 5  # chosen: a scheduler that is up answers well within a second
NO_WORKER_TIMEOUT_S = 120  # chosen: lets workers restart, and a new cluster get its first
_POLL_S = 1  # between looks at the cluster while no job ends
_JOBS_A_WORKER = 2  # one running and one at hand
_WORKER_BYTES = 2 * 2**30  # allowed for the largest routine volume, NEXRAD's
_LOOPBACK = "127.0.0.1"
_RESUME = "finished scans are kept, so run the same command to resume"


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
                client = Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
            except (OSError, ValueError, TypeError, OverflowError) as error:
                raise InputError(f"no Dask scheduler answers at {scheduler!r}: {error}") from error
        stack.callback(client.close)
        yield client


def _local_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=None,
        # Without a dashboard the scheduler still serves its health page, by default on every interface.
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        memory_limit=0,  # Dask holds no data here to spill, so a worker paused for memory would never resume
        silence_logs=logging.CRITICAL,
    )


def run_all(
    client: Client, work: Callable[..., Outcome], jobs: Iterable[Job], *shared: Any
) -> Generator[Outcome, None, None]:
    """The outcome of ``work(job, *shared)`` for each job, as it ends.

    Dask blames every job that a dead worker held. Those are run again at the end, alone, to find the one at fault.
    """
    address = client.scheduler.address
    waiting, suspects = deque(jobs), deque[Job]()
    running: dict[Future, Job] = {}
    alone, last_worker_seen = False, time.monotonic()
    while waiting or running or suspects:
        if not waiting and not running:
            alone = True
            waiting.append(suspects.popleft())
        if workers := _count_workers(client, address):
            last_worker_seen = time.monotonic()
        elif time.monotonic() - last_worker_seen > NO_WORKER_TIMEOUT_S:
            raise InputError(f"the cluster at {address} has had no worker for {NO_WORKER_TIMEOUT_S} s; {_RESUME}")
        while waiting and len(running) < _JOBS_A_WORKER * max(workers, 1):
            job = waiting.popleft()
            running[client.submit(work, job, *shared, pure=False)] = job

        with client.as_current(), suppress(TimeoutError, CancelledError):
            wait(list(running), timeout=_POLL_S, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            job = running.pop(future)
            try:
                outcome = future.result()
            except (KilledWorker, CancelledError):
                _count_workers(client, address)
                if not alone:
                    suspects.append(job)
                    continue
                outcome = job.failure("its worker died each time: it crashes the reader, or needs more memory")
            except Exception as error:  # raised by Dask, as when a worker lacks bayeskdp
                outcome = job.failure(f"{type(error).__name__}: {error}")
            finally:
                future.release()
            yield outcome


def _count_workers(client: Client, address: str) -> int:
    with suppress(OSError):
        if client.status == "running":
            return len(client.nthreads())
    raise InputError(f"the scheduler at {address} was lost; {_RESUME}")
