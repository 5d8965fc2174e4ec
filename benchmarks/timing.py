"""How the benchmarks take and print times. It needs Linux.

A cost is CPU time, with all threads and child processes. Cases that are compared take turns, so
that a busy moment on the machine strikes them all.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")
DAY_S = 86400.0
ROUNDS = 5

# Linux hands a process's peak memory down to its children, so a small one stands in between.
_LAUNCHER = """
import json, resource, subprocess, sys, time
started = time.perf_counter()
done = subprocess.run(sys.argv[1:], capture_output=True, text=True)
wall_s, used = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
cost = used.ru_utime + used.ru_stime, wall_s, used.ru_maxrss / 1024, done.stdout
print(json.dumps([done.returncode, done.stderr, cost]))
"""


class Cost(NamedTuple):
    """What a process took, what it printed, and what it left in its folder."""

    cpu_s: float
    wall_s: float
    peak_mb: float
    printed: str
    stored_mb: float


def process(*command: object, cold: bool = False) -> Cost:
    """Run a command in a passing folder, with an empty build cache if `cold`."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
        environment = os.environ | ({"DRAGFREE_CACHE": cache} if cold else {})
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has byte code.
        words = [str(word) for word in command]
        launch = [sys.executable, "-S", "-c", _LAUNCHER, *words]
        report = subprocess.check_output(launch, cwd=folder, env=environment)
        stored = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    status, errors, cost = json.loads(report)
    if status not in (0, 1) or "Traceback" in errors:  # 1 is a requirement that did not pass.
        raise SystemExit(f"{' '.join(words)} ended with status {status}:\n{errors}")
    return Cost(*cost, stored / 1e6)


def dragfree(*arguments: object, python: str = sys.executable, cold: bool = False) -> Cost:
    """Run a dragfree command as `process` does."""
    return process(python, "-m", "cosim", *arguments, cold=cold)


def further_day_s(*arguments: object, days: tuple[float, float] = (1, 5)) -> float:
    """Return a command's CPU seconds for each further day: a long run less a short one."""
    short, long = (dragfree(*arguments, "--duration", f"{count} d").cpu_s for count in days)
    return (long - short) / (days[1] - days[0])


def timed(call: Callable[..., T], *arguments: object, **options: object) -> tuple[T, float]:
    """Call a function in this process, and return its result and CPU seconds."""
    before = time.process_time()
    result = call(*arguments, **options)
    return result, time.process_time() - before


def in_turn(cases: Mapping[str, Callable[[], T]], rounds: int = ROUNDS) -> dict[str, list[T]]:
    """Measure every case once in each round, and return the values by case."""
    values: dict[str, list[T]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, measure in cases.items():
            values[name].append(measure())
    return values


def ratios(ours: Sequence[float], theirs: Sequence[float]) -> list[float]:
    """Divide round by round."""
    return [a / b for a, b in zip(ours, theirs, strict=True)]


def spread(values: Sequence[float]) -> str:
    """Write the median, with the range in brackets."""
    middle = statistics.median(values)
    digits = 0 if middle > 100 else 1 if middle > 10 else 2 if middle > 0.1 else 4
    return f"{middle:.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"
