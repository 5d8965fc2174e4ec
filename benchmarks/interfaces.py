"""Time every command, function and method of the manual, on a small input and on a large one.

    python benchmarks/interfaces.py [--only PATTERN...] [--python PYTHON] [--keep DIR]

A large input is about ten times the usual one: ten days for a day, or 200 runs for 20. A command
is timed as a whole process, and stands for the function of its name too, which it only calls. A
statement is timed after its imports, and its memory is what it adds to the process. `--keep` holds
the inputs for a later call. A whole pass takes about five minutes and 4 GB of disk. It needs Linux.
"""

import argparse
import fnmatch
import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import timing

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SIZES = ("small", "large")
START = "--state=6790000,0,0,0,1330,7545 --epoch 2023-03-01T00:00:00"

COMMANDS = {
    # <a|b> is a in the small case and b in the large one. {name} is what that row has written.
    "help": "--help",
    "list": "list",
    "new": "new mine.toml --from nggm-2032",
    "run": "run nggm-inline --duration <10min|10d> --out {out}",
    "run_day": "run nggm-inline --set orbit.altitude=370km --out {out}",
    "run_goce": "run goce --duration <10min|10d>",
    "run_mission": "run nggm-pendulum --set fidelity=mission --duration <2d|300d>",
    "run_fmpy": "run nggm-inline --master fmpy --duration <1min|20min>",
    "run_python_build": "run nggm-inline --build python --duration <10s|5min>",
    "run_controller": "run nggm-inline --replace gnc1={examples}/pid_controller.py"
    " --duration <1min|2h>",
    "run_target": "run nggm-inline --target host --duration <1min|2h>",
    "report": "report {run}",
    "compare": "compare {copies}/0 {copies}/<1|1*> --out {out}",
    "compare_controllers": "compare goce --duration <10min|3d>",
    "judge_csv": "judge nggm-inline {table} --set verdict.settle=0",
    "judge_hdf5": "judge nggm-inline {run}/signals.h5",
    "analyse": "analyse <goce|{examples}/every-option.toml> --out {out}",
    "tune": "tune <goce-flown|{examples}/twelve-thrusters.toml>",
    "tune_optimise": "tune goce-flown --optimise",
    "science": "science nggm-inline --degree <20|150> --days <10|100> --out {out}",
    "science_solve": "science nggm-inline --solve --degree <10|30> --days <2|5>",
    "science_level_1b": "science nggm-inline --level-1b --set duration=<12h|3d>",
    "campaign": "campaign nggm-inline --runs <2|200> --duration 10min --workers 1"
    " --set verdict.settle=5min --out {out}",
    "sweep": "sweep nggm-inline --vary orbit.altitude=340..380km:<2|50> --duration 10min"
    " --workers 1 --set verdict.settle=5min --out {out}",
    "verify": "verify {copies}/<0|*> {campaign} --requirements {listing} --out {out}",
    "export": "export <goce|nggm-2032> --out {out}",
    "export_standalone": "export nggm-inline --standalone --set duration=<1h|10d> --out {out}",
    "export_hosted": "export nggm-inline --hosted --set duration=<1h|10d> --out {out}",
    "export_flight_code": "export nggm-inline --flight-code --out {out}",
    "propagate_csv": f"propagate {START} --duration <90min|10d> --step 1s --out o.csv",
    "propagate_oem": f"propagate {START} --duration <90min|10d> --step 10s --out o.oem",
    "propagate_drag": f"propagate {START} --duration <90min|100d> --out o.csv"
    " --forces gravity,sunmoon,tides,drag,srp",
}

STATEMENTS = (
    # A name of a row above is the result that it has written.
    "cosim.load(run.folder)",
    "repr(run), run._repr_html_()",
    "run.plot()",
    "run.plot('thrust')",
    "run['sat1/thrust']",
    "run.signal('sat1/thrust', 60, 600)",
    "run.signal('sat1/thrust', every=10)",
    "run['sat1/thrust'].spectrum()",
    "run.spectrum('sat1/residual_acceleration'), run.judged('sat1.linear_asd.x')",
    "run.envelope('sat1/thrust')",
    "run.to_csv('out.csv', ['sat1/thrust', 'sat1/attitude_error'])",
    "run.to_mat('out.mat', ['sat1/thrust', 'sat1/attitude_error'])",
    "run['sat1/thrust'].to_pandas(), run['sat1/thrust'].to_xarray()",
    "run.to_pandas()",
    "run.to_xarray()",
    "run.verdicts.to_pandas(), run.figures.to_xarray()",
    "campaign.runs, repr(campaign), campaign.to_pandas(), campaign.to_xarray()",
    "campaign.plot()",
    "sweep.runs, repr(sweep), sweep.to_pandas(), sweep.to_xarray()",
    "sweep.plot()",
    "repr(compare), compare.to_pandas()",
    "compare.plot('thrust')",
    "cosim.load(analyse.folder), repr(analyse), analyse.to_pandas()",
    "analyse.plot()",
    "analyse.plants['sat1.drag_free.x'].sampled(1.0).to_control()",
    "repr(science), science.to_pandas(), science.plot()",
    "verify.rows, verify.verdicts, verify.to_pandas()",
    "cosim.judge('nggm-inline', run['sat1/residual_acceleration'].to_pandas(), report=False)",
    "cosim.run('nggm-inline', duration=<60|600>, seed=5, report=False)",
    "host(<60|7200>, 'advance')",
    "host(<60|7200>, 'step')",
    "checked(<'8h'|'3d'>).assert_peak('sat1/thrust', 1)",
    "checked(<'8h'|'3d'>).assert_rms('sat1/thrust', 1)",  # It flies again, also for the next.
    "checked(<'8h'|'3d'>).assert_spectrum('sat1/thrust', 1, (0.05, 0.1))",
)

# Each statement runs in a fork of this program, so that none finds what another has cached.
_PROGRAM = """
import os, sys, time, warnings
import control, numpy, pandas, plotly.graph_objects, scipy.io, xarray
from pathlib import Path
from scipy.spatial.transform import Rotation
import cosim, cosim.testing

def memory(entry):
    return int(Path("/proc/self/status").read_text().split(entry)[1].split()[0]) / 1024

def checked(duration):
    runs = cosim.testing.SharedRuns(Path("checked"), lambda *_: None)
    return runs("nggm-inline", duration=duration)

def host(seconds, method):
    # The pair turns as one body about its orbit's normal.
    with cosim.Host("nggm-inline", duration=seconds, report=False) as flight:
        times, rows = numpy.arange(0, seconds, 0.1), []
        for r, v, q, *rest in flight.start:
            turn = Rotation.from_rotvec(numpy.outer(times, numpy.cross(r, v) / numpy.dot(r, r)))
            q = (turn * Rotation.from_quat(q, scalar_first=True)).as_quat(scalar_first=True)
            same = numpy.tile(numpy.concatenate(rest), (len(times), 1))
            rows.append(numpy.hstack([turn.apply(list(r)), turn.apply(list(v)), q, same]))
        for row in numpy.stack(rows, axis=1):
            if method == "advance":
                flight.truth[:] = row
                flight.advance()
            else:
                flight.step([(x[:3], x[3:6], x[6:10], x[10:13], x[13:16], x[16:]) for x in row])

warnings.simplefilter("ignore")
cosim.run, cosim.load, cosim.judge, cosim.Host, plotly.graph_objects.Figure()
for prepare, statement in zip(sys.argv[1::2], sys.argv[2::2]):
    if not os.fork():
        exec(prepare)
        held, started = memory("VmRSS:"), time.process_time()
        exec(statement)
        print(time.process_time() - started, memory("VmHWM:") - held, flush=True)
        os._exit(0)
    if os.wait()[1]:
        sys.exit(2)
"""


class Bench:
    """The cases of one size. Inputs are made when a row first needs them."""

    def __init__(self, size: str, python: str, folder: Path) -> None:
        self.large, self.python, self.folder = size == "large", python, folder / size
        self.folder.mkdir(parents=True, exist_ok=True)

    def sized(self, text: str) -> str:
        """Choose from each <small|large>."""
        return re.sub(r"<(.*?)\|(.*?)>", r"\2" if self.large else r"\1", text)

    def command(self, name: str) -> tuple[float, float]:
        """Return a command's CPU seconds and peak megabytes."""

        def place(match: re.Match[str]) -> str:
            return shlex.quote(
                str(self.folder / name if match[1] == "out" else self.made(match[1]))
            )

        words = []
        for word in shlex.split(re.sub(r"\{(\w+)\}", place, self.sized(COMMANDS[name]))):
            words += sorted(Path(word).parent.glob(Path(word).name)) if "*" in word else [word]
        shutil.rmtree(self.folder / name, ignore_errors=True)
        cost = timing.dragfree(*words, python=self.python)
        return cost.cpu_s, cost.peak_mb

    def statements(self, statements: list[str]) -> list[tuple[float, ...]]:
        """Return each one's CPU seconds and added megabytes."""
        arguments = []
        for statement in statements:
            names = COMMANDS.keys() & set(re.findall(r"(?<![.\w])(\w+)[.\[)]", statement))
            loads = (f"{name} = cosim.load({str(self.made(name))!r})" for name in names)
            flown = re.findall(r"checked\(.*?\)", statement := self.sized(statement))
            arguments += ["\n".join([*loads, *flown]), statement]
        printed = timing.process(self.python, "-c", _PROGRAM, *arguments).printed
        return [tuple(map(float, line.split())) for line in printed.splitlines()]

    def made(self, name: str) -> Path:
        """Return an input: what a row has written, or a table, a list or many runs."""
        path = EXAMPLES if name == "examples" else self.folder / name
        if path.exists():
            return path
        if name == "table":
            load = f"import cosim; run = cosim.load({str(self.made('run'))!r})"
            write = f"run.to_csv({str(path)!r}, [s for s in run if '/resid' in s or '/attit' in s])"
            timing.process(self.python, "-c", f"{load}; {write}")
        elif name == "listing":
            rows = (f"R-{k},Requirement {k},R-{k // 10}" for k in range(1, 50 + 2950 * self.large))
            path.write_text("\n".join(["id,description,parent", *rows]))
        elif name == "copies":  # Of which the pattern 1* takes 11.
            day = Bench("small", self.python, self.folder.parent).made("run_day")
            for number in range(100 if self.large else 2):
                shutil.copytree(day, path / str(number), copy_function=os.link)
        else:
            self.command(name)
        return path


def print_row(name: str, costs: list[tuple[float, ...]]) -> None:
    """Print a line of the table."""
    cells = [f"{cpu_s:.3g} | {peak_mb:.0f}" for cpu_s, peak_mb in costs] + ["|"]
    print(f"| `{name.replace('|', ' or ')}` | {' | '.join(cells[:2])} |", flush=True)


def main() -> None:
    """Print the table in Markdown."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=["*"], metavar="PATTERN", help="such as run*")
    parser.add_argument("--python", default=sys.executable, help="the one whose dragfree is timed")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="for the inputs and results")
    parser.add_argument("--warm", action="store_true", help="first build what a command needs")
    options = parser.parse_args()
    commands, statements = (
        [row for row in rows if any(fnmatch.fnmatch(row, pattern) for pattern in options.only)]
        for rows in (COMMANDS, STATEMENTS)
    )
    print("| Row | Small, CPU s | MB | Large, CPU s | MB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        benches = [
            Bench(s, options.python, (options.keep or Path(scratch)).resolve()) for s in SIZES
        ]
        for name in commands:
            cases = benches if re.search("<|{run}|{table}", COMMANDS[name]) else benches[:1]
            for bench in cases if options.warm else ():
                bench.command(name)
            print_row(name, [bench.command(name) for bench in cases])
        measured = (bench.statements(statements) for bench in benches if statements)
        for statement, *costs in zip(statements, *measured, strict=True):
            print_row(statement, costs)


if __name__ == "__main__":
    main()
