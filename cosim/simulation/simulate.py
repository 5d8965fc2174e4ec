"""Fly a plan and judge it. Every run goes through `simulate`, whether or not it is stored."""

import contextlib
import dataclasses
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import FrameType

import numpy as np

from cosim.planning.plan import Plan
from cosim.planning.user_fmus.signals import played_samples
from cosim.results.table import duration_text
from cosim.scenario import Scenario
from cosim.simulation.checkpoint import Checkpoint, OutdatedError
from cosim.simulation.master.base import Breakdown
from cosim.simulation.master.opening import OpenMaster, open_master
from cosim.simulation.master.supervisor import Abandoned
from cosim.simulation.pacing import Pacer
from cosim.simulation.recorder import Findings, Recorder
from cosim.simulation.stability import StabilityJudge
from cosim.simulation.store import Ending, RunOptions, Store
from cosim.simulation.targets.link import prepare_target
from cosim.verdicts import Verdict
from cosim.verdicts.judges import Progress
from cosim.verdicts.observations import Measured
from cosim.verdicts.stream import Clock, exact
from orbit.errors import DataWarning, InputError

ADVANCE_WALL_S = 0.3
"""The chunks are sized to take this long, so that Ctrl-C and the progress bar answer promptly."""
FIRST_CHECKPOINT_WALL_S = 1.5
CHECKPOINT_WALL_S = 15.0
"""The wait between checkpoints grows from the first of these to the second."""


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
    options, clock = options or RunOptions(), Clock(exact(plan.system.tick_s))
    duration_s = clock.time(math.ceil(exact(scenario["duration"]) / clock.step))
    times = plan.settled_s, store.record_step_s if store else clock.step_s, duration_s
    recorder = Recorder(
        plan.system,
        plan.requirements,
        plan.observations,
        *times,
        plan.recorded,
        stored=bool(store),
        data=played_samples(plan.system, plan.requirements),
    )
    margins = StabilityJudge(plan, scenario, duration_s)
    recorder.also_saved.append(margins)
    pacer = Pacer(clock.step_s) if options.real_time else None
    try:
        with contextlib.ExitStack() as until_stored:
            ending = store.open(plan, recorder, options) if store else None
            ending = ending or _fly(
                plan, scenario, recorder, margins, pacer, store, options, until_stored
            )
            if store:
                until_stored.enter_context(store.ending_with(ending))
            findings = conclude(plan, recorder, ending, partial(margins.conclude, say=options.say))
            findings.figures.extend(pacer.conclude() if pacer else ())
            if store:
                store.write(plan, findings)
            return findings
    except OutdatedError as cause:
        # The scenario determines the run, so flying it again is a migration that always works.
        message = f"The checkpoint cannot be resumed, because {cause}. So the run starts again."
        warnings.warn(message, DataWarning, stacklevel=2)
        assert store is not None
        store.resume = False
        return simulate(plan, scenario, store, options)


def conclude(
    plan: Plan,
    recorder: Recorder,
    ending: Ending,
    margins: Callable[[Progress], tuple[list[Verdict], list[Measured]]],
) -> Findings:
    """Give every verdict of a run that has ended. `margins` gives those on stability."""
    progress = Progress(ending.time_s, ending.status == "finished")
    findings = recorder.conclude(progress, (*plan.events, *ending.logged))
    verdicts, figures = margins(progress)
    by_name = {verdict.name: verdict for verdict in (*findings.verdicts, *verdicts)}
    return dataclasses.replace(
        findings,
        verdicts=[by_name[requirement.name] for requirement in plan.requirements],
        figures=[*findings.figures, *figures],
        status=ending.status,
        cause=ending.cause,
    )


def _fly(
    plan: Plan,
    scenario: Scenario,
    recorder: Recorder,
    margins: StabilityJudge,
    pacer: Pacer | None,
    store: Store | None,
    options: RunOptions,
    until_stored: contextlib.ExitStack,
) -> Ending:
    """Start the FMUs and fly until the end, a breakdown or a request to stop."""
    clock, probes = Clock(recorder.tick), list(recorder.streams)
    ticks, timeout_s = round(recorder.duration_s / clock.step_s), scenario["supervision.timeout"]
    system, say = plan.system, options.say
    target = prepare_target(options.target, system, scenario, say) if options.target else None
    try:
        with open_master(
            system, probes, options.build, options.master, say, timeout_s=timeout_s, target=target
        ) as master:
            if store:
                store.restore(master)
                until_stored.enter_context(store.writing())
                until_stored.enter_context(_stop_requests(master.stop))
                store.prepare()
            with _progress_bar(options.progress, master.tick, ticks, clock.step_s) as show:
                checkpoint = store.checkpoint if store else None
                _advance(master, recorder, margins, pacer, checkpoint, ticks, show)
            time_s, logged = clock.time(master.tick), master.events()
            return Ending("finished" if master.tick == ticks else "interrupted", time_s, logged)
    except Abandoned as hang:
        cause = f"{hang.member} had not returned from a call."
        return Ending("interrupted", round(hang.time_s, 6), hang.events, cause)
    except Breakdown as breakdown:
        if store and store.is_restoring:
            raise  # The results that the folder has are better than those of no flight.
        return Ending("broken", round(breakdown.time_s, 6), breakdown.events, str(breakdown))


def _advance(
    master: OpenMaster,
    recorder: Recorder,
    margins: StabilityJudge,
    pacer: Pacer | None,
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
        look = margins.next_look(master.tick)
        if pacer:
            chunk = 1
            pacer.begin_tick()
        try:
            recorder.push(master.advance(min(chunk, to_batch_end, min(ticks, look) - master.tick)))
        except Breakdown as breakdown:
            recorder.push(breakdown.rows)
            raise
        if pacer:
            pacer.end_tick()
        if master.tick == look:
            margins.look(master)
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
def _stop_requests(stop: threading.Event) -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into an event, so that a run stops between chunks.

    A second signal acts as usual. Signals that the caller handles or ignores are left alone.
    """
    usual: dict[int, Callable[[int, FrameType | None], None] | int] = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
    }
    if threading.current_thread() is not threading.main_thread():
        usual = {}
    taken = {number: usual[number] for number in usual if signal.getsignal(number) == usual[number]}

    def request(number: int, _frame: FrameType | None) -> None:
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
def _progress_bar(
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
