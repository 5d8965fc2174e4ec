"""Fly a plan and judge it. Every run goes through `simulate`, whether or not it is stored."""

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from cosim.planning.plan import Plan
from cosim.results.formats import Status
from cosim.results.table import duration_text
from cosim.scenario import Scenario
from cosim.simulation.checkpoint import Checkpoint, OutdatedError
from cosim.simulation.master.instance import Breakdown
from cosim.simulation.master.opening import OpenMaster, open_master
from cosim.simulation.master.supervisor import Abandoned
from cosim.simulation.pacing import Pacer
from cosim.simulation.recorder import Findings, Recorder
from cosim.simulation.stability import StabilityJudge
from cosim.simulation.store import RunOptions, Store
from cosim.simulation.targets.link import prepare_target
from cosim.verdicts.stream import Clock, exact
from orbit.errors import InputError, warn

ADVANCE_WALL_S = 0.3
"""The chunks are sized to take this long, so that Ctrl-C and the progress bar answer promptly."""
FIRST_CHECKPOINT_WALL_S = 5.0
CHECKPOINT_WALL_S = 15.0
"""The wait between checkpoints grows from the first of these to the second."""
_USUAL_HANDLERS: dict[int, Callable[..., object] | int] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Interrupted(KeyboardInterrupt):
    """Work was stopped by Ctrl-C or SIGTERM. The message says how to resume it."""


def simulate(
    plan: Plan, scenario: Scenario, store: Store | None = None, options: RunOptions | None = None
) -> Findings:
    """Fly the plan of a scenario, and return its verdicts, figures and events.

    With a `store`, signals and results are written to its folder, and the run can be interrupted
    and resumed. Without one, nothing is written. A run that breaks or is interrupted does not
    raise: the findings have its status and the cause.
    """
    try:
        return _Flight(plan, scenario, store, options or RunOptions()).judged()
    except OutdatedError as cause:
        # The scenario determines the run, so flying it again is a migration that always works.
        message = f"The checkpoint cannot be resumed, because {cause}. So the run starts again."
        warn(message)
        assert store is not None
        store.resume = False
        return simulate(plan, scenario, store, options)


class _Flight:
    """One attempt at a run."""

    def __init__(
        self, plan: Plan, scenario: Scenario, store: Store | None, options: RunOptions
    ) -> None:
        self.scenario, self.store, self.options = scenario, store, options
        self.clock = clock = Clock(exact(plan.system.tick_s))
        self.ticks = math.ceil(exact(scenario["duration"]) / clock.step)
        self.recorder = Recorder(
            plan, clock.time(self.ticks), store.record_step_s if store else None
        )
        self.margins = StabilityJudge(plan, scenario, clock.time(self.ticks))
        self.pacer = Pacer(clock.step_s)

    def judged(self) -> Findings:
        """Fly what is left to fly, give every verdict, and store the results."""
        store = self.store
        with contextlib.ExitStack() as until_stored:
            ending = store.open(self.recorder, self.options, self.margins) if store else None
            ending = ending or self._fly(until_stored)
            if store:
                until_stored.enter_context(store.ending_with(ending))
            verdicts, figures = self.margins.conclude(ending.progress, self.options.say)
            figures += self.pacer.conclude()
            found = self.recorder.conclude(replace(ending, verdicts=verdicts, figures=figures))
            if store:
                store.write(found)
            return found

    def _fly(self, until_stored: contextlib.ExitStack) -> Findings:
        """Start the FMUs and fly until the end, a breakdown or a request to stop."""
        system, store, options = self.recorder.plan.system, self.store, self.options
        how, timeout_s = (options.build, options.master), self.scenario["supervision.timeout"]
        target = None
        if options.target:
            target = prepare_target(options.target, system, self.scenario, options.say)
        try:
            with open_master(
                system, self.recorder.probes, *how, options.say, timeout_s=timeout_s, target=target
            ) as master:
                if store:
                    store.restore(master)
                    until_stored.enter_context(store.writing())
                    _take_stop_requests(master.stop, until_stored)
                    store.prepare()
                with self._progress_bar(master.tick) as show:
                    self._advance(master, show)
                status: Status = "finished" if master.tick == self.ticks else "interrupted"
                return Findings(status, self.clock.time(master.tick), master.events())
        except Abandoned as hang:
            cause = f"{hang.member} had not returned from a call."
            return Findings("interrupted", round(hang.time_s, 6), hang.events, cause)
        except Breakdown as breakdown:
            if store and store.is_restoring:
                raise  # The results that the folder has are better than those of no flight.
            return Findings("broken", round(breakdown.time_s, 6), breakdown.events, str(breakdown))

    def _advance(self, master: OpenMaster, show: Callable[[int], None]) -> None:
        """Run to the last tick, or save a checkpoint and return once `master.stop` is set."""
        checkpoint, paced = self.store.checkpoint if self.store else None, self.options.real_time
        chunk, batch, wait_s = 50, self.clock.batch_rows, FIRST_CHECKPOINT_WALL_S
        now = saved = time.monotonic()
        while master.tick < self.ticks:
            stopping = master.stop.is_set()
            if checkpoint and (stopping or now - saved >= wait_s):
                checkpoint = checkpoint if _save(master, checkpoint) else None
                now = saved = time.monotonic()
                wait_s = min(4 * wait_s, CHECKPOINT_WALL_S)
            if stopping:
                return
            look = self.margins.next_look(master.tick)
            # A chunk that is one whole batch is consumed with no copy.
            end = min(self.ticks, look, (master.tick // batch + 1) * batch)
            count = 1 if paced else min(chunk, end - master.tick)
            with self.pacer.tick() if paced else contextlib.nullcontext():
                try:
                    self.recorder.push(master.advance(count))
                except Breakdown as breakdown:
                    self.recorder.push(breakdown.rows)
                    raise
            if master.tick == look:
                self.margins.look(master)
            before, now = now, time.monotonic()
            growth = min(ADVANCE_WALL_S / max(now - before, 1e-6), 4.0)
            chunk = min(max(round(chunk * growth), 1), batch)
            show(master.tick)
        self.recorder.push_last(master.tick, master.read)

    @contextlib.contextmanager
    def _progress_bar(self, first: int) -> Iterator[Callable[[int], None]]:
        """Give a function that shows the tick on standard error, if that is a terminal."""
        if not (self.options.progress and sys.stderr.isatty()):
            yield lambda _tick: None
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), auto_refresh=False, transient=True) as bar:
            task = bar.add_task("Flying", total=self.ticks, completed=first)

            def show(tick: int) -> None:
                flown, whole = (duration_text(self.clock.time(n)) for n in (tick, self.ticks))
                text = f"Flying {flown:>9} of {whole}"
                bar.update(task, completed=tick, description=text, refresh=True)

            yield show


def _save(master: OpenMaster, checkpoint: Checkpoint) -> bool:
    """Save a checkpoint. A user's FMU that cannot give its state must not end the run."""
    try:
        state = master.save_state()
    except InputError as error:
        cause = str(error).splitlines()[0]
        warn(f"This run saves no more checkpoints. {cause}")
        return False
    # While another program holds the files, the checkpoint before this one stays good.
    with contextlib.suppress(PermissionError):
        checkpoint.save(state)
    return True


def _take_stop_requests(stop: threading.Event, until: contextlib.ExitStack) -> None:
    """Turn Ctrl-C and SIGTERM into an event, so that a run stops between chunks.

    A second signal acts as usual. Signals that the caller handles or ignores are left alone.
    """

    def request(number: int, _frame: object) -> None:
        if stop.is_set():
            signal.signal(number, _USUAL_HANDLERS[number])
            signal.raise_signal(number)
        stop.set()

    in_main_thread = threading.current_thread() is threading.main_thread()
    for number, handler in _USUAL_HANDLERS.items():
        if in_main_thread and signal.getsignal(number) == handler:
            until.callback(signal.signal, number, signal.signal(number, request))
