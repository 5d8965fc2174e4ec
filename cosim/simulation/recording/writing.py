"""Write the result files of a run that has finished, been interrupted or broken."""

import dataclasses
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cosim.planning.plan import Plan
from cosim.planning.system import System
from cosim.results.formats import DIGEST, FORMAT_VERSION, SIGNALS, SUMMARY
from cosim.scenario.units import density_unit
from cosim.simulation.recording.files import discard_report, replacing, write_summary
from cosim.simulation.recording.recorder import Recorder
from cosim.simulation.recording.signal_file import SignalFile
from cosim.verdicts import Verdict
from cosim.verdicts.judges import Progress, SpectrumJudge
from cosim.verdicts.observations import Event
from orbit.time.timescales import Epoch


def write_results(
    folder: Path,
    recorder: Recorder,
    signal_file: SignalFile,
    progress: Progress,
    plan: Plan,
    facts: Mapping[str, Any],
) -> None:
    """Write signals, digest and summary. The summary comes last and vouches for the others."""
    found, epoch = recorder.conclude(progress, plan.events), plan.epoch
    # A report of the run as it stood when it was interrupted would now mislead.
    discard_report(folder)
    signal_file.publish(folder / SIGNALS)
    # Made in memory, as HDF5 does not recover from a full disk.
    digest = io.BytesIO()
    with h5py.File(digest, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        _write_digest(file, recorder)
    with replacing(folder / DIGEST, result=True) as path:
        path.write_bytes(digest.getbuffer())

    summary = {
        "format_version": FORMAT_VERSION,
        **facts,
        "verdict": found.verdict,
        "epoch": epoch.isoformat(),
        "simulated_s": progress.time_s,
        "settled_s": recorder.settled_s,
        "requirements": [_entry(verdict) for verdict in found.verdicts],
        "left_out": plan.left_out,
        "replaced": plan.replaced,
        "figures": [dataclasses.asdict(figure) for figure in found.figures],
        "events": [_dated(event, epoch) for event in found.events],
        "system": _wiring(plan.system),
    }
    write_summary(folder / SUMMARY, summary)


def _entry(verdict: Verdict) -> dict[str, Any]:
    entry = dataclasses.asdict(verdict)
    return {k: v for k, v in entry.items() if v is not None or k not in ("tone", "curve")}


def _write_digest(file: h5py.File, recorder: Recorder) -> None:
    def store(name: str, unit: str, **arrays: Any) -> None:
        group = file.create_group(name)
        group.attrs["unit"] = unit
        for key, array in arrays.items():
            group[key] = array

    for (member, port), envelope in recorder.envelopes.items():
        variable, name = recorder.variables[member][port], f"envelopes/{member}/{port}"
        extremes = {"minimum": envelope.minimum.T, "maximum": envelope.maximum.T}
        store(name, variable.unit, time=envelope.time, **extremes)
        file[name].attrs["description"] = variable.description
    with np.errstate(over="ignore", invalid="ignore"):
        for (member, port), welch in recorder.spectra().items():
            frequency, asd = welch.for_plotting()
            unit = density_unit(recorder.variables[member][port].unit)
            store(f"spectra/{member}/{port}", unit, frequency=frequency, asd=asd)
        for number, judge in enumerate(recorder.judges):
            if isinstance(judge, SpectrumJudge) and (bins := judge.bins()) is not None:
                store(f"judged/{number}", judge.requirement.unit, frequency=bins[0], asd=bins[1])


def _wiring(system: System) -> dict[str, Any]:
    members = [
        {
            "name": member.name,
            "period_s": member.period_s,
            "model": member.user_fmu.path.name if member.user_fmu else member.model.name,
        }
        for member in system.members
    ]
    ends = ("source", "output", "target", "input")
    wires = [{end: getattr(wire, end) for end in ends} for wire in system.wires]
    return {"members": members, "wires": wires}


def _dated(event: Event, epoch: Epoch) -> dict[str, Any]:
    end_date = None if event.end_s is None else epoch.plus(event.end_s).isoformat()
    dates = {"date": epoch.plus(event.time_s).isoformat(), "end_date": end_date}
    return {**dataclasses.asdict(event), **dates}
