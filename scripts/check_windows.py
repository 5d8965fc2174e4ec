"""Run dragfree on Windows CPython under wine, as a user called Müller.

    python scripts/check_windows.py [--keep FOLDER] [CHECK ...]

The checks are run, export, resume, campaign, python and mpc; by default all. The install, the cache
and the temporary folder lie in the user's profile, and the results in a folder with spaces and
other scripts in its name. `--keep` puts all that in a folder that stays, for the next call.

Needs dragfree installed, wine, micromamba and a package index, on x86-64 Linux. Wine cannot start
zig.exe, so the Linux zig compiles in its place: compiling on Windows is not checked.
"""

import argparse
import shutil
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from fmpy.validation import validate_fmu
from windows_under_wine import ROOT, USER, Windows

_OWN_PARTS = """base = "nggm-inline"
duration = "1 min"
law = [{ slot = "pointing", file = "закон.py", satellite = "sat2" }]
replace = [{ name = "gnc1", file = "制御.py" }]
add = [{ name = "bench", file = "écart.csv" }]
wire = [{ from = "bench.offset", to = "sat1.fault_linear_offset" }]
"""
_OFFSET = "time_s,offset[1],offset[2],offset[3]\n0,0,0,0\n60,1e-7,0,0\n"


def run(windows: Windows, work: Path) -> str:
    """Fly the main job."""
    where = "import tempfile, fmus.toolchain.cache as c; print(c.cache_root(), tempfile.mktemp())"
    folders = windows.run("python", "-c", where, cwd=work)
    _require(folders.count(USER) == 2, f"the cache or the temporary folder is elsewhere: {folders}")
    output = windows.run("dragfree", "run", "nggm-inline", cwd=work)
    _require(any(work.glob("runs/*/report.html")), "there is no report")
    return next(line for line in output.splitlines() if line[:1].isdigit() and "pass" in line)


def export(windows: Windows, work: Path) -> str:
    """Export the FMUs, and fly with one of them in place of our own."""
    windows.run("dragfree", "export", "nggm-inline", "--platform=win64", "--out=fmus", cwd=work)
    files = sorted(work.glob("fmus/*.fmu"))
    problems = [problem for file in files for problem in validate_fmu(str(file))]
    _require(not problems, f"the FMUs are not valid: {problems}")
    brief = ["run", "nggm-inline", "--duration=10min", "--no-strict"]
    windows.run("dragfree", *brief, "--out=own", cwd=work)
    windows.run("dragfree", *brief, "--out=back", "--replace=gnc1=fmus/gnc1.fmu", cwd=work)
    count = _same_signals(work / "own", work / "back", "sat1")
    return f"{len(files)} valid FMUs; with the exported gnc1, {count} signals are the same"


def resume(windows: Windows, work: Path) -> str:
    """Kill a run after its first checkpoint, and finish it."""
    command = ["run", "nggm-inline", "--duration=3d"]
    windows.run("dragfree", *command, "--out=whole", cwd=work)
    flying = windows.start("dragfree", *command, "--out=killed", cwd=work)
    while flying.poll() is None and not (work / "killed/checkpoint/state.bin").exists():
        time.sleep(0.01)
    windows.switch_off()
    output, _ = flying.communicate()
    _require(not (work / "killed/summary.json").exists(), "the run ended before the kill")
    _require((work / "killed/checkpoint/state.bin").exists(), f"there is no checkpoint\n{output}")
    output = windows.run("dragfree", *command, "--out=killed", "--resume", cwd=work)
    _require("Resuming" in output, f"the run started again\n{output}")
    return f"{_same_signals(work / 'whole', work / 'killed')} signals are the same, bit for bit"


def campaign(windows: Windows, work: Path) -> str:
    """Fly a campaign on two worker processes."""
    options = ["--runs=4", "--workers=2", "--duration=10min", "--out=campaign", "--no-strict"]
    windows.run("dragfree", "campaign", "nggm-inline", *options, cwd=work)
    rows = (work / "campaign/runs.csv").read_text("utf-8").splitlines()[1:]
    _require(len(rows) == 4, f"runs.csv has {len(rows)} rows")
    _require((work / "campaign/report.html").exists(), "there is no report")
    return "4 runs on 2 workers"


def python(windows: Windows, work: Path) -> str:
    """Fly all that pythonfmu loads: a law, a controller, a CSV player and the Python build."""
    shutil.copy(ROOT / "examples/laws/pid.py", work / "закон.py")
    shutil.copy(ROOT / "examples/pid_controller.py", work / "制御.py")
    (work / "écart.csv").write_text(_OFFSET, "utf-8")
    (work / "à moi.toml").write_text(_OWN_PARTS, "utf-8")
    for build in ("native", "python"):
        options = [f"--build={build}", f"--out={build}", "--no-strict"]
        windows.run("dragfree", "run", "à moi.toml", *options, cwd=work)
        _require((work / build / "report.html").exists(), "there is no report")
    return "a Python law, a Python controller and a CSV player fly in both builds"


def mpc(windows: Windows, work: Path) -> str:
    """Fly the law that makes CasADi load its solvers from the install folder."""
    options = ["--duration=1min", "--set=gnc.controller=mpc", "--out=mpc", "--no-strict"]
    windows.run("dragfree", "run", "goce", *options, cwd=work)
    _require((work / "mpc/report.html").exists(), "there is no report")
    return "GOCE flies under MPC"


CHECKS = {check.__name__: check for check in (run, export, resume, campaign, python, mpc)}


def _same_signals(first: Path, second: Path, group: str = "/") -> int:
    with h5py.File(first / "signals.h5") as one, h5py.File(second / "signals.h5") as other:
        names: list[str] = []
        one[group].visit(names.append)
        names = [name for name in names if isinstance(one[group][name], h5py.Dataset)]
        _require(bool(names), "there are no signals")
        for name in names:
            np.testing.assert_array_equal(one[group][name][()], other[group][name][()], name)
    return len(names)


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        sys.exit(f"Failed: {otherwise}")


def main() -> None:
    """Make the checks, and exit with the cause of the first that fails."""
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("checks", nargs="*")
    options = parser.parse_args()
    if not set(options.checks) <= CHECKS.keys():
        sys.exit(__doc__)
    for program in ("wine", "wineserver", "micromamba"):
        _require(bool(shutil.which(program)), f"{program} is not on the PATH")
    with tempfile.TemporaryDirectory() as scratch:
        (folder := (options.keep or Path(scratch)).absolute()).mkdir(parents=True, exist_ok=True)
        windows = Windows(folder)
        with windows.switched_on():
            for name in options.checks or CHECKS:
                work = Path(tempfile.mkdtemp(prefix="études Спутник 衛星 ", dir=windows.home))
                start = time.monotonic()
                found = CHECKS[name](windows, work)
                print(f"{name}: {found} ({time.monotonic() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
