"""Hand jobs to workers: threads of this process, or those of a Dask cluster.

FMPy changes the working folder and Python FMUs share modules, so each thread flies in a child
process. `multiprocessing` would run the caller's script again, and lets no Dask worker have one.
"""

import _thread
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar, cast

from cosim.results.formats import package_versions
from cosim.studies.batch.job import Job, Outcome, fly
from orbit.errors import InputError, RunError

Answer = TypeVar("Answer")

CONNECT_TIMEOUT_S = 5
_POLL_S = 1
_BACKLOG, _BACKLOG_BYTES = 1000, 200_000_000
"""How many runs may wait at a scheduler, and the size of their files."""
_TRIES = 3
_ENVIRONMENT = {
    # Else glibc hands freed memory back at once, and each batch of rows faults it in anew.
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "OPENBLAS_NUM_THREADS": "1",
}
_PROGRAM = f"""
import gc, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal's Ctrl-C is for the batch to act on.
gc.set_threshold(200_000)
from {__name__} import serve
serve()
"""


class Workers(NamedTuple):
    """Where jobs go. An adaptive cluster grows by the work that waits, so it has a long backlog."""

    submit: Callable[[Job], Future[Outcome]]
    threads: Callable[[], int]
    backlog: int


@contextlib.contextmanager
def connect(count: int, scheduler: str | None) -> Iterator[Workers]:
    """Give the workers of the scheduler at an address, or else `count` local ones."""
    if scheduler is not None:
        yield from _remote(scheduler)
        return
    with (
        tempfile.TemporaryDirectory(prefix="dragfree-", ignore_cleanup_errors=True) as scratch,
        ThreadPoolExecutor(count) as threads,
        contextlib.closing(Processes()) as processes,
    ):
        yield Workers(lambda job: threads.submit(processes.fly, job, scratch), lambda: count, 1)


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


class Processes:
    """They are kept for later runs, as starting one takes a second. Each ends with its parent."""

    def __init__(self) -> None:
        self._idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        self._busy: set[subprocess.Popen[bytes]] = set()
        self._is_closed = False

    def fly(self, job: Job, scratch: str) -> Outcome:
        """Fly a job in an idle process, or else in a new one. If that crashes, try another."""
        for _ in range(_TRIES):
            try:
                process = self._idle.get_nowait()
            except queue.Empty:
                process = self._start()
            if (answer := self._ask(process, fly, job, scratch)) is not None:
                self._idle.put(process)
                if isinstance(answer, Exception):
                    raise answer
                return answer
        return Outcome(job.run, "fail", cause="it crashed each process that flew it")

    def close(self) -> None:
        """Kill those that are flying, and let the others end."""
        self._is_closed = True
        for process in list(self._busy):
            process.kill()
        with contextlib.suppress(queue.Empty):  # A thread may take the last one at any moment.
            while True:
                self._idle.get_nowait().communicate()

    def _start(self) -> "subprocess.Popen[bytes]":
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command, pipe = [sys.executable, "-P", "-c", _PROGRAM], subprocess.PIPE
        environment = os.environ | _ENVIRONMENT | path
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
        if self._ask(process, os.getpid) is None:
            raise RunError(
                "A worker cannot start a process to fly in.\n"
                "Fix: mend the cause that the worker has printed, then add --resume."
            )
        return process

    def _ask(
        self, process: "subprocess.Popen[bytes]", function: Callable[..., Answer], *given: object
    ) -> Answer | Exception | None:
        """Call a function in a process. Return None if that ends before it has answered."""
        assert process.stdin and process.stdout
        self._busy.add(process)
        try:
            if self._is_closed:
                raise EOFError
            pickle.dump((function, given), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with contextlib.suppress(OSError), process:
                process.kill()
            return None
        finally:
            self._busy.remove(process)


_OF_THIS_DASK_WORKER = Processes()


def serve() -> None:
    """Answer the calls that arrive on standard input, until it is closed."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # An FMU may read or print, which must not disturb the messages.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if os.name == "posix":  # Windows goes on naming a parent that has died.
        # It holds no lock, so `threading` need not know of it, and users' FMUs are still forked.
        _thread.start_new_thread(_end_with, (os.getppid(),))
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            function, given = pickle.load(requests)
            try:
                answer = function(*given)
            except Exception as error:
                answer = error
            pickle.dump(answer, replies)
            replies.flush()


def _end_with(parent: int) -> None:
    """End this process if its parent is killed: a run reads no pipe, and may take hours."""
    while os.getppid() == parent:
        time.sleep(_POLL_S)
    os._exit(1)
