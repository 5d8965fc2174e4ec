"""The loop of a run: advance the master, feed the recorder, save checkpoints, show progress."""

import contextlib
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cosim.results.table import duration_text
from cosim.simulation.master.base import Breakdown
from cosim.simulation.master.opening import OpenMaster
from cosim.simulation.recording.checkpoint import Checkpoint
from cosim.simulation.recording.recorder import Recorder
from cosim.verdicts.stream import Clock
from orbit.errors import DataWarning, InputError

ADVANCE_WALL_S = 0.3
"""The chunks are sized to take this long, so that Ctrl-C and the progress bar answer promptly."""
FIRST_CHECKPOINT_WALL_S = 1.5
CHECKPOINT_WALL_S = 15.0
"""The wait between checkpoints grows from the first of these to the second."""


def fly(
    master: OpenMaster,
    recorder: Recorder,
    checkpoint: Checkpoint | None,
    ticks: int,
    show: Callable[[int], None],
) -> None:
    """Run to tick `ticks`, or save a checkpoint and return earlier once `master.stop` is set."""
    chunk, wait_s = 50, FIRST_CHECKPOINT_WALL_S
    batch = Clock(recorder.tick).batch_rows
    now = saved = time.monotonic()
    while master.tick < ticks:
        stopping = master.stop.is_set()
        if checkpoint and (stopping or now - saved >= wait_s):
            checkpoint = checkpoint if _save(master, checkpoint) else None
            now = saved = time.monotonic()
            wait_s = min(4 * wait_s, CHECKPOINT_WALL_S)
        if stopping:
            return
        # A chunk that is one whole batch is consumed with no copy.
        to_batch_end = batch - master.tick % batch
        try:
            recorder.push(master.advance(min(chunk, to_batch_end, ticks - master.tick)))
        except Breakdown as breakdown:
            recorder.push(breakdown.rows)
            raise
        before, now = now, time.monotonic()
        growth = min(ADVANCE_WALL_S / max(now - before, 1e-6), 4.0)
        chunk = min(max(round(chunk * growth), 1), batch)
        show(master.tick)
    due = [probe for probe in recorder.streams if ticks % probe.every == 0]
    recorder.push({p: master.read(p.member, p.port)[np.newaxis] for p in due})


def _save(master: OpenMaster, checkpoint: Checkpoint) -> bool:
    """Save a checkpoint. A user's FMU that cannot give its state must not end the run."""
    try:
        state = master.save_state()
    except InputError as error:
        cause = str(error).splitlines()[0]
        warnings.warn(f"This run saves no more checkpoints. {cause}", DataWarning, stacklevel=2)
        return False
    checkpoint.save(state)
    return True


@contextlib.contextmanager
def stop_requests(stop: threading.Event) -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into an event, so that a run stops between chunks.

    A second signal acts as usual. Signals that the caller handles or ignores are left alone.
    """
    usual: dict[int, Any] = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
    }
    if threading.current_thread() is not threading.main_thread():
        usual = {}
    taken = {number: usual[number] for number in usual if signal.getsignal(number) == usual[number]}

    def request(number: int, _frame: object) -> None:
        if stop.is_set():
            signal.signal(number, taken[number])
            signal.raise_signal(number)
        stop.set()

    for number in taken:
        signal.signal(number, request)
    try:
        yield
    finally:
        for number, handler in taken.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def progress_bar(
    wanted: bool, first: int, ticks: int, tick_s: float
) -> Iterator[Callable[[int], None]]:
    """Give a function that shows the tick on standard error, if that is a terminal."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda _tick: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, auto_refresh=False, transient=True) as bar:
        task = bar.add_task("Flying", total=ticks, completed=first)

        def show(tick: int) -> None:
            text = f"Flying {duration_text(tick * tick_s):>9} of {duration_text(ticks * tick_s)}"
            bar.update(task, completed=tick, description=text, refresh=True)

        yield show
