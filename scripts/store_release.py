"""Pack what users can have made with a release, for tests/system/test_release.py.

    RELEASE_PYTHON -I scripts/store_release.py RELEASE_CHECKOUT tests/stored_runs/COMMIT.tar.xz

It runs under an install of 72ca6ac or 3d74643, and imports modules by the names they had then.
"""

import contextlib
import json
import re
import shutil
import signal
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import fmpy
import numpy as np

import cosim
from cosim.cli import main

FIRST = not hasattr(cosim, "sweep")
"""72ca6ac has no sweeps, analyses or laws, and its Python FMUs are only to be refused."""
if FIRST:
    from cosim import missions as catalogue
    from cosim.recording.recorder import Recorder
else:
    from cosim.planning import catalogue, planner
    from cosim.planning.system import Probe
    from cosim.running.master.opening import open_master
    from cosim.running.recording.recorder import Recorder

CONTROLLER = """import numpy as np
from fmus import Controller


class Remembering(Controller):
    gain = 2.0

    def start(self, parameters):
        self.steps = 0

    def step(self, time, inputs):
        self.steps, self.inputs = self.steps + 1, inputs
        return {"thrust_command": np.full(8, 1e-3 + 1e-9 * self.gain * self.steps)}
"""
PAIR = 'base = "nggm-inline"\n'
FAULTS = """fault = [
    { kind = "outage", target = "sat1.gyro", start = 0.5, duration = 20 },
    { kind = "outage", target = "sat1.star_tracker", start = 1, duration = 20 },
    { kind = "degraded", target = "sat1.thruster2", start = 2, factor = 0.9 },
]
"""
SCENARIOS = {
    "pair": 'base = "nggm-pendulum"\n'
    'fault = [{ kind = "outage", target = "sat1.star_tracker", start = 9, duration = 20 }]\n',
    "plain": PAIR + "gnc.survival = false\n",
    "faults": PAIR + FAULTS,
    "every": 'base = "programs/examples/every-option.toml"\nspacecraft.panels = "panels.csv"\n',
    "goce": 'base = "goce"\n',
    "hinf": 'base = "goce"\ngnc.controller = "hinf"\n',
    "mpc": 'base = "goce"\ngnc.controller = "mpc"\n',
    "flown": 'base = "goce-flown"\n',
    "mission": 'base = "nggm-10-years"\n',
    "controller": PAIR + 'replace = [{ name = "gnc1", file = "remembering.py" }]\n',
    "law": PAIR + 'law = [{ slot = "pointing", file = "programs/examples/laws/pid.py" },\n'
    '    { slot = "drag_free", file = "integrator.npz" }]\n',
}
RUNS = ["pair", "goce", "mission", *(["controller"] if FIRST else ["every", "law"])]
STUDIES = {
    "campaign": "campaign nggm-inline --runs 2 --duration 60 --workers 1",
    "comparison": "compare goce --controllers emc,hinf --duration 12",
}
LATER_STUDIES = {
    "sweep": "sweep nggm-inline --vary orbit.altitude=340km,360km --duration 60 --workers 1",
    "search": "sweep lean.toml --find environment.density_scale=1..20 --tolerance 10 --workers 1",
    "analysis": "analyse goce",
    "side-by-side": "compare runs/pair runs/goce",
}
LEAN = """duration = 60
verdict.without = ["*"]
requirement = [{ signal = "sat1/thrust", kind = "peak", bound = "1.9 mN", start = 30 }]
"""
PYTHON_FMUS = {
    "pair": ("ephemeris", "environment1", "orbit1", "sat1", "gnc1", "faults1"),
    "plain": ("sat1", "gnc1"),
    "faults": ("sat1", "gnc1", "faults1"),
    "every": ("environment1", "sat1", "gnc1"),
    "goce": ("environment1", "sat1", "gnc1"),
    "hinf": ("gnc1",),
    "mpc": ("gnc1",),
    "flown": ("sat1", "gnc1"),
    "mission": ("environment1", "sat1", "gnc1"),
    "controller": ("gnc1",),
    "law": ("gnc1",),
}
PERIODS = 45
"""How long each Python FMU is stepped: long enough for the slow loops and the faults."""


def store_inputs(checkout: Path) -> None:
    """Write the scenarios and their files, and copy the examples and the manual's code blocks."""
    for name, text in SCENARIOS.items():
        Path(f"{name}.toml").write_text(f"duration = {1800 if name == 'mission' else 12}\n{text}")
    Path("remembering.py").write_text(CONTROLLER)
    if FIRST:
        return
    Path("lean.toml").write_text(PAIR + LEAN)
    np.savez("integrator.npz", A=0, B=1, C=0.5, D=0, Ts=0)
    shutil.copy(checkout / "cosim/scenario/builtin/nggm-2032-panels.csv", "panels.csv")
    unwanted = shutil.ignore_patterns("__pycache__", "modelica", "*.c")
    shutil.copytree(checkout / "examples", "programs/examples", ignore=unwanted)
    blocks = {
        page.stem: re.findall(r"(?:as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", page.read_text(), re.S)
        for page in (checkout / "README.md", *sorted(checkout.glob("docs/*.md")))
    }
    Path("programs/manual.json").write_text(json.dumps(blocks))


def store_results() -> None:
    """Fly runs and studies, and note what the release reads back from each run."""
    for name in RUNS:
        result = cosim.run(f"{name}.toml", out=f"runs/{name}", report=False)
        read = {
            "verdicts": {key: verdict.verdict for key, verdict in result.verdicts.items()},
            "last_rows": {key: result[key].values[-1].tolist() for key in result.signals},
        }
        Path(f"runs/{name}.json").write_text(json.dumps(read))
    for name, command in (STUDIES if FIRST else STUDIES | LATER_STUDIES).items():
        assert main([*command.split(), "--out", name]) in (0, 1)
    for page in Path().rglob("report.html"):
        page.unlink()


def store_densities() -> None:
    """Note the mean density that the release flies for each scenario that it has stored."""
    densities = {}
    for path in sorted([*Path().glob("*/**/scenario.toml"), *Path().glob("*/scenarios/*.toml")]):
        with tempfile.TemporaryDirectory() as out:
            result = cosim.run(path, out=out, duration=60, report=False)
            densities[path.as_posix()] = float(result["environment1/density"].values.mean())
    Path("densities.json").write_text(json.dumps(densities))


def store_checkpoint() -> None:
    """Interrupt a run as Ctrl-C does, after its first chunk."""
    push = Recorder.push

    def push_and_interrupt(recorder, chunk):
        push(recorder, chunk)
        signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with mock.patch.object(Recorder, "push", push_and_interrupt):
        assert main(["run", "pair.toml", "--duration", "60", "--out", "interrupted"]) == 130


def store_defaults() -> None:
    """Note the default of each key of each mission."""
    noted = {
        f"{mission} {fidelity}": {
            n: key.default for n, key in catalogue.keys(mission, fidelity).items()
        }
        for mission, fidelity in catalogue.MISSIONS
    }
    Path("defaults.json").write_text(json.dumps(noted))


def store_python_fmus(name: str, members: tuple[str, ...]) -> None:
    """Keep exported Python FMUs without their binary, and their answers to a flight's inputs."""
    with tempfile.TemporaryDirectory() as out:
        assert main(["export", f"{name}.toml", "--build", "python", "--out", out]) == 0
        inputs = None if FIRST else inputs_in_flight(name)
        for member in members:
            fmu, folder = f"{out}/{member}.fmu", Path(f"fmus/{name}-{member}")
            with zipfile.ZipFile(fmu) as archive:
                kept = [n for n in archive.namelist() if n.startswith(("resources", "modelDes"))]
                archive.extractall(folder, kept)
            if inputs:
                period_s, carried = inputs[member]
                names = [v.name for v in fmpy.read_model_description(fmu).modelVariables]
                starts = {n if n in names else n.removesuffix("[1]"): v for n, v in carried.items()}
                starts = fit_to_hold(starts)
                rows = fmpy.simulate_fmu(
                    fmu, stop_time=PERIODS * period_s, output_interval=period_s, start_values=starts
                )
                outputs = dict(zip(rows.dtype.names, rows[-1].tolist(), strict=True))
                flight = {"period_s": period_s, "inputs": starts, "outputs": outputs}
                (folder / "flight.json").write_text(json.dumps(flight))


def fit_to_hold(inputs: dict[str, float]) -> dict[str, float]:
    """Return inputs that, held from time zero, do not meet what has since been mended.

    3d74643 detumbled if its gyro read over the orbital rate in the first tick. Its GOCE units
    ignored the time of a fix, as today's do only if that is zero.
    """
    slower = {name: 0.99 * value for name, value in inputs.items() if name.startswith("gyro_rate")}
    alone = "star_tracker_valid" in inputs and "link_time" not in inputs
    return inputs | slower | ({"gnss_time": 0.0} if alone else {})


def inputs_in_flight(name: str) -> dict[str, tuple[float, dict[str, float]]]:
    """Return each member's period, and the values on its inputs 30 ticks into the scenario."""
    system = planner.plan(planner.load_scenario(Path(f"{name}.toml"))).system
    found = {member.name: (member.period_s, {}) for member in system.members}
    with open_master(system, list({Probe(w.source, w.output) for w in system.wires})) as master:
        master.advance(30)
        for wire in system.wires:
            values = master.read(wire.source, wire.output).tolist()
            for k, value in enumerate(values, 1):
                found[wire.target][1][f"{wire.input}[{k}]"] = value
    return found


def pack(archive: Path) -> None:
    """Write the archive, with /ARCHIVE in place of the folder in which it was made."""
    here = str(Path.cwd()).encode()
    with tarfile.open(archive, "w:xz", preset=9) as packed:
        files = (p for p in Path().rglob("*") if p.is_file() and "__pycache__" not in p.parts)
        for path in sorted(files, key=lambda path: (path.name, path)):
            if path.suffix in (".toml", ".json", ".jsonl", ".csv"):
                path.write_bytes(path.read_bytes().replace(here, b"/ARCHIVE"))
            assert here not in path.read_bytes(), path
            entry = tarfile.TarInfo(path.as_posix())
            entry.size = path.stat().st_size
            with path.open("rb") as file:
                packed.addfile(entry, file)


if __name__ == "__main__":
    checkout, archive = (Path(argument).resolve() for argument in sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        store_inputs(checkout)
        store_results()
        store_densities()
        store_checkpoint()
        store_defaults()
        for name, members in ({"pair": ("orbit1", "gnc1")} if FIRST else PYTHON_FMUS).items():
            store_python_fmus(name, members)
        pack(archive)
