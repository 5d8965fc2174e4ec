"""Hand jobs to workers: threads of this process, or those of a Dask cluster. Each flies one."""

import contextlib
import queue
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import NamedTuple, cast

from cosim.results.formats import package_versions
from cosim.studies.batch.job import Job, Outcome
from cosim.studies.batch.processes import Processes
from orbit.errors import InputError, RunError

CONNECT_TIMEOUT_S = 5
_POLL_S = 1
_BACKLOG, _BACKLOG_BYTES = 1000, 200_000_000
"""How many runs may wait at a scheduler, and the size of their files."""
_OF_THIS_DASK_WORKER = Processes()


class Workers(NamedTuple):
    """Where jobs go. An adaptive cluster grows by the work that waits, so it has a long backlog."""

    submit: Callable[[Job], Future[Outcome]]
    threads: Callable[[], int]
    backlog: int


def connect(count: int, scheduler: str | None) -> contextlib.AbstractContextManager[Workers]:
    """Give the workers of the scheduler at an address, or else `count` local ones."""
    return _local(count) if scheduler is None else _remote(scheduler)


@contextlib.contextmanager
def _local(count: int) -> Iterator[Workers]:
    with (
        tempfile.TemporaryDirectory(prefix="dragfree-", ignore_cleanup_errors=True) as scratch,
        ThreadPoolExecutor(count) as threads,
        contextlib.closing(Processes()) as processes,
    ):
        yield Workers(lambda job: threads.submit(processes.fly, job, scratch), lambda: count, 1)


@contextlib.contextmanager
def _remote(address: str) -> Iterator[Workers]:
    import dask
    import distributed

    try:
        # Dask reads an empty address as a wish for a new cluster.
        distributed.comm.get_address_host_port(address.strip() or "tcp://", strict=False)
        if not address.rpartition(":")[2].isdigit():
            raise ValueError("it has no port")
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, ImportError, OverflowError) as error:
        silent = isinstance(error, OSError)
        cause = f"did not answer in {CONNECT_TIMEOUT_S} s" if silent else f"is unusable: {error}"
        raise InputError(
            f'The scheduler "{address}" {cause}.\n'
            "Fix: give the address that `dask scheduler` printed, as tcp://HOST:PORT."
        ) from None

    def submit(job: Job) -> Future[Outcome]:
        release = package_versions()["dragfree"]
        sent = client.submit(_on_dask_worker, job, release, pure=False, priority=-job.run)
        return cast(Future[Outcome], sent)  # It has the same methods.

    with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        yield Workers(submit, lambda: sum(client.nthreads().values()), _BACKLOG)


def _on_dask_worker(job: Job, release: str) -> Outcome:
    import distributed

    if (own := package_versions()["dragfree"]) != release:
        raise InputError(
            f"A worker has dragfree {own}, and this is {release}.\n"
            "Fix: install the same version everywhere."
        )
    return _OF_THIS_DASK_WORKER.fly(job, distributed.get_worker().local_directory)


def outcomes(
    workers: Workers, jobs: Iterable[Job], say: Callable[[str], None]
) -> Iterator[Outcome]:
    """Yield each job's outcome as it ends. The job of a worker that dies goes to another."""
    flying: dict[Future[Outcome], Job] = {}
    ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    jobs, threads, sent_bytes = iter(jobs), 1, 0
    try:
        while True:
            threads, before = workers.threads(), threads
            if before and not threads:
                say("The scheduler has no workers; waiting for one")
            while len(flying) < threads + workers.backlog * (sent_bytes < _BACKLOG_BYTES):
                if (job := next(jobs, None)) is None:
                    break
                future = workers.submit(job)
                flying[future], sent_bytes = job, sent_bytes + job.size
                future.add_done_callback(ended.put)
            if not flying:
                return
            with contextlib.suppress(queue.Empty):
                job = flying.pop(future := ended.get(timeout=_POLL_S))
                sent_bytes -= job.size
                if type(future.exception()).__name__ == "KilledWorker":  # Dask has given up.
                    yield Outcome(job.run, "fail", cause="it crashed each worker that flew it")
                else:
                    yield future.result()
    except (InputError, RunError):
        raise
    except (Exception, CancelledError) as error:
        raise RunError(
            f"The workers failed: {type(error).__name__}: {error}\nFix: if they are a cluster's, "
            "see that they are up and have dragfree installed. Then add --resume."
        ) from error
