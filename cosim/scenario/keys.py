"""The keys that every mission has."""

import math
from collections.abc import Iterable

from fmus.keys import Key

_YEAR_S = 31557600.0

COMMON_KEYS = (
    Key("name", "Title of the run in tables and reports", "text"),
    Key("description", "One line on what the scenario is for", "text"),
    Key(
        "epoch",
        "UTC time of the start. If not given: that of orbit.start, or else 2022-09-20T00:00:00",
        "epoch",
    ),
    Key("duration", "Simulated time", "quantity", 86400.0, "s", 0.1, 100 * _YEAR_S, usual_unit="h"),
    Key(
        "seed", "Seeds all noise; one seed repeats a run bit for bit", "whole", 1, "1", 0, 2**63 - 1
    ),
    Key(
        "record.step",
        "Time between stored rows; verdicts do not depend on it. If not given: 1 s, or longer "
        "where a run would pass 500,000 rows",
        "quantity",
        None,
        "s",
        1e-3,
        30 * 86400.0,
    ),
    Key(
        "verdict.settle",
        "Time from which requirements are judged",
        "quantity",
        20000.0,
        "s",
        0.0,
        100 * _YEAR_S,
    ),
)

_SPREADS = tuple(
    Key(
        f"tuning.{name}",
        f"Relative uncertainty of {what}, for tune",
        "quantity",
        spread,
        "1",
        0,
        0.99,
    )
    for name, what, spread in (
        ("gain_spread", "the gain from command to reading", 0.1),
        ("lag_spread", "thrusters.lag", 0.5),
        ("filter_spread", "accelerometer.filter_corner", 0.2),
    )
)

STUDY_KEYS = (
    Key("dispersion", "The distribution from which a campaign draws each of these keys", "raw"),
    *_SPREADS,
    Key(
        "analysis.phase_margin",
        "The least phase margin that a run, analyse and tune accept of any loop",
        "quantity",
        math.radians(30),
        "rad",
        0,
        math.pi,
        usual_unit="deg",
    ),
    Key(
        "analysis.gain_margin_db",
        "The least gain margin that they accept, both down and up, in dB",
        "quantity",
        6.0,
        "1",
        0,
        40,
    ),
)
"""The keys of studies and of the loops' margins. They change no plan."""

DEFAULT_EPOCH = "2022-09-20T00:00:00"
"""For a scenario with neither `epoch` nor `orbit.start`."""


def selecting_keys(missions: Iterable[tuple[str, str]]) -> tuple[Key, Key]:
    """Return the keys that choose one of these pairs of a mission and a fidelity."""
    names, fidelities = (tuple(dict.fromkeys(column)) for column in zip(*missions, strict=True))
    fidelity = "`full` runs the 10 Hz loops; `mission` puts their residual in their place"
    return (
        Key("mission", "The spacecraft and its flight software", "choice", "nggm", choices=names),
        Key("fidelity", fidelity, "choice", "full", choices=fidelities),
    )
