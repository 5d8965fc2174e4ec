"""Hand jobs to the workers of a dask.distributed cluster, so that each thread flies one."""

import contextlib
import functools
import logging
import queue
import sys
import tempfile
import types
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from importlib.metadata import version

import dask
import distributed

from cosim.studies.batch import processes
from cosim.studies.batch.job import Job, Outcome, fly
from orbit.errors import InputError, RunError

CONNECT_TIMEOUT_S = 5
_LOOPBACK = "127.0.0.1"
_POLL_S = 1
_TRIES = 3
_BACKLOG, _BACKLOG_BYTES = 1000, 200_000_000
"""How many runs may wait at a scheduler, and the size of their files."""
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
"""A terminal's Ctrl-C reaches the workers too. The batch stops them itself."""
_SETTINGS = {
    # Workers' memory is flat, and the profiler would take the GIL from the runs.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.large-graph-warning-threshold": "1TB",
    **{f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in processes.ENVIRONMENT.items()},
}


@contextlib.contextmanager
def connect(workers: int, scheduler: str | None) -> Iterator[distributed.Client]:
    """Yield a client of the scheduler at an address, or else of workers started on loopback."""
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(dask.config.set(_SETTINGS))
        if scheduler is not None:
            yield cleanup.enter_context(_client_of(scheduler))
            return
        cleanup.enter_context(_without_main_script())
        scratch = tempfile.TemporaryDirectory(prefix="dragfree-", ignore_cleanup_errors=True)
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            preload=[_IGNORE_CTRL_C],
            silence_logs=logging.CRITICAL,
            local_directory=cleanup.enter_context(scratch),
        )
        cleanup.enter_context(cluster)
        yield cleanup.enter_context(distributed.Client(cluster, set_as_default=False))


@contextlib.contextmanager
def _without_main_script() -> Iterator[None]:
    """Keep a new worker from running the caller's script again, as multiprocessing has it do."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _client_of(address: str) -> distributed.Client:
    try:
        # Dask reads an empty address as a wish for a new cluster.
        distributed.comm.get_address_host_port(address.strip() or "tcp://", strict=False)
        if not address.rpartition(":")[2].isdigit():
            raise ValueError("it has no port")
        return distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, ImportError, OverflowError) as error:
        silent = isinstance(error, OSError)
        cause = f"did not answer in {CONNECT_TIMEOUT_S} s" if silent else f"is unusable: {error}"
        raise InputError(
            f'The scheduler "{address}" {cause}.\n'
            "Fix: give the address that `dask scheduler` printed, as tcp://HOST:PORT."
        ) from None


def outcomes(
    client: distributed.Client, jobs: Iterable[Job], say: Callable[[str], None]
) -> Iterator[Outcome]:
    """Yield each job's outcome as it ends. The job of a worker that dies goes to another."""
    jobs, is_ours = iter(jobs), client.cluster is not None
    flying: dict[distributed.Future, Job] = {}
    ended: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
    waiting, sent_bytes, release = False, 0, version("dragfree")
    try:
        while True:
            threads = sum(client.nthreads().values())
            if not threads and not waiting:
                say("The scheduler has no workers; waiting for one")
            waiting = not threads
            # An adaptive cluster grows by the work that waits, so another's scheduler gets more.
            while len(flying) < max(threads, 1) or (
                not is_ours and len(flying) < threads + _BACKLOG and sent_bytes < _BACKLOG_BYTES
            ):
                if (job := next(jobs, None)) is None:
                    break
                key = f"dragfree-run-{job.run}-{uuid.uuid4().hex}"
                future = client.submit(
                    _on_worker, job, release, is_ours, key=key, priority=-job.run
                )
                flying[future], sent_bytes = job, sent_bytes + job.size
                future.add_done_callback(ended.put)
            if not flying:
                return
            with contextlib.suppress(queue.Empty):
                future = ended.get(timeout=_POLL_S)
                job = flying.pop(future)
                sent_bytes -= job.size
                yield _outcome(future, job.run)
    except (InputError, RunError):
        raise
    except (Exception, CancelledError) as error:
        raise RunError(
            f"The cluster failed: {type(error).__name__}: {error}\n"
            "Fix: see that the scheduler and its workers are up and have dragfree installed, "
            "then add --resume."
        ) from error


def _outcome(future: distributed.Future, run: int) -> Outcome:
    try:
        outcome: Outcome = future.result()
    except distributed.KilledWorker:
        return Outcome(run, "fail", cause="it crashed each worker that flew it")
    return outcome


def _on_worker(job: Job, expected_version: str, has_own_process: bool) -> Outcome:
    if version("dragfree") != expected_version:
        raise InputError(
            f"A worker has dragfree {version('dragfree')}, and this is {expected_version}.\n"
            "Fix: install the same version everywhere."
        )
    flight = functools.partial(fly, job, distributed.get_worker().local_directory)
    if has_own_process:
        return flight()
    # A crash of the worker itself would also count against the other runs that it holds.
    for _ in range(_TRIES):
        with contextlib.suppress(processes.CrashError):
            return processes.call(flight)
    return Outcome(job.run, "fail", cause="it crashed each process that flew it")
