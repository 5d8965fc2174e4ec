"""Write the large inputs that `speed.py` and `costs.py` time."""

from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w


def scenario(path: Path, **tables: object) -> Path:
    """Write nggm-inline with some tables added."""
    path.write_text(tomli_w.dumps({"base": "nggm-inline", **tables}))
    return path


def dense_law(folder: Path, states: int) -> Path:
    """Return a scenario whose drag-free law is six integrators mixed with weak, stable modes."""
    random, extra = np.random.default_rng(0), states - 6
    poles = np.concatenate([np.ones(6), random.uniform(0.1, 0.9, extra)])
    b = np.vstack([np.eye(6), random.normal(size=(extra, 6))])
    c = np.hstack([0.2 * np.eye(6), 1e-4 * random.normal(size=(6, extra))])
    turn = np.linalg.qr(random.normal(size=(states, states)))[0]
    file = folder / f"dense{states}.npz"
    np.savez(file, A=turn * poles @ turn.T, B=turn @ b, C=c @ turn.T, D=0.2 * np.eye(6), Ts=0.1)
    return scenario(file.with_suffix(".toml"), law=[{"slot": "drag_free", "file": file.name}])


def played(folder: Path, days: int, rate_hz: int = 1) -> Path:
    """Return a scenario of so many days that plays three axes into an accelerometer."""
    times = np.arange(days * 86_400 * rate_hz + 1) / rate_hz
    rows = np.random.default_rng(0).normal(0, 1e-10, (len(times), 3))
    table = pd.DataFrame(rows, times.astype(str), [f"offset[{k}]" for k in (1, 2, 3)])
    file = folder / f"played{days}d{rate_hz}hz.csv"
    table.to_csv(file, index_label="time_s", float_format="%.6e")
    return scenario(
        file.with_suffix(".toml"),
        duration=f"{days} d",
        add=[{"name": "bench", "file": file.name}],
        wire=[{"from": "bench.offset", "to": "sat1.fault_linear_offset"}],
    )


def numbers(folder: Path, rows: int, digits: int) -> Path:
    """Return a table of a time and three signals."""
    signals = np.random.default_rng(0).normal(0, 1e-7, (rows, 3))
    path, table = folder / f"numbers{digits}.csv", np.column_stack([np.arange(rows) / 10, signals])
    np.savetxt(path, table, f"%.{digits}g", ",", header="time_s,x,y,z", comments="")
    return path


def densities(folder: Path, rows: int) -> Path:
    """Return a table of dates and air densities."""
    stamps = (np.datetime64("2022-09-20T00:00:00") + 10 * np.arange(rows)).astype(str)
    values = np.random.default_rng(0).uniform(1e-12, 3e-12, rows)
    path, table = folder / "densities.csv", pd.DataFrame({"utc": stamps, "density_kg_m3": values})
    table.to_csv(path, index=False, float_format="%.5e")
    return path


def faults(folder: Path, count: int) -> Path:
    """Return a scenario with mild faults of every kind and target, spread over its first day."""
    sensors = "star_tracker", "gnss", "tilt", "link", "gyro", "sun_sensor", "accelerometer"
    rows = []
    for k in range(count):
        sat, turn = f"sat{1 + k % 2}", k // 2
        thruster = {"target": f"{sat}.thruster{1 + turn % 8}"}
        offset = {"target": f"{sat}.accelerometer", "linear": [1e-9, 0, -1e-9]}
        row = (
            {"kind": "outage", "target": f"{sat}.{sensors[turn // 7 % 7]}", "duration": 1},
            {"kind": "degraded", **thruster, "factor": 0.99, "duration": 300},
            {"kind": "spike", **offset},
            {"kind": "stuck", **thruster, "duration": 0.5},
            {"kind": "bias_jump", **offset, "angular": [0, 1e-10, 0], "duration": 200},
            {"kind": "storm", "factor": 1.1, "wind_factor": 1.1, "duration": 400},
            {"kind": "off", **thruster, "duration": 0.1},
        )[turn % 7]
        rows.append(row | {"start": 30 + 86_000 * k // count})
    return scenario(folder / f"faults{count}.toml", fault=rows)
