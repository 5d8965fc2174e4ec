"""The keys that every mission has."""

import math
from collections.abc import Iterable

from fmus.keys import Key

_CENTURY_S = 100 * 31557600.0
DEFAULT_EPOCH = "2022-09-20T00:00:00"
"""For a scenario with neither `epoch` nor `orbit.start`."""


_EPOCH = f"UTC time of the start. If not given: that of orbit.start, or else {DEFAULT_EPOCH}"
_SEED = "Seeds all noise; one seed repeats a run bit for bit"
_STEP = (
    "Time between stored rows; verdicts do not depend on it. If not given: 1 s, or longer where a "
    "run would pass 500,000 rows"
)
_SETTLE = "Time from which requirements are judged"
COMMON_KEYS = (
    Key("name", "Title of the run in tables and reports", "text"),
    Key("description", "One line on what the scenario is for", "text"),
    Key("epoch", _EPOCH, "epoch"),
    Key("duration", "Simulated time", "quantity", 86400.0, "s", 0.1, _CENTURY_S, "h"),
    Key("seed", _SEED, "whole", 1, "1", 0, 2**63 - 1),
    Key("record.step", _STEP, "quantity", None, "s", 1e-3, 30 * 86400.0),
    Key("verdict.settle", _SETTLE, "quantity", 20000.0, "s", 0.0, _CENTURY_S),
)

_SPREADS = {
    "tuning.gain_spread": ("the gain from command to reading", 0.1),
    "tuning.lag_spread": ("thrusters.lag", 0.5),
    "tuning.filter_spread": ("accelerometer.filter_corner", 0.2),
}
_PHASE = "The least phase margin that a run, analyse and tune accept of any loop"
_GAIN = "The least gain margin that they accept, both down and up, in dB"
STUDY_KEYS = (
    Key("dispersion", "The distribution from which a campaign draws each of these keys", "raw"),
    *(
        Key(name, f"Relative uncertainty of {what}, for tune", "quantity", spread, "1", 0, 0.99)
        for name, (what, spread) in _SPREADS.items()
    ),
    Key("analysis.phase_margin", _PHASE, "quantity", math.radians(30), "rad", 0, math.pi, "deg"),
    Key("analysis.gain_margin_db", _GAIN, "quantity", 6.0, "1", 0, 40),
)
"""The keys of studies and of the loops' margins. They change no plan."""


def selecting_keys(missions: Iterable[tuple[str, str]]) -> tuple[Key, Key]:
    """Return the keys that choose one of these pairs of a mission and a fidelity."""
    names, fidelities = (tuple(dict.fromkeys(column)) for column in zip(*missions, strict=True))
    fidelity = "`full` runs the 10 Hz loops; `mission` puts their residual in their place"
    return (
        Key("mission", "The spacecraft and its flight software", "choice", "nggm", choices=names),
        Key("fidelity", fidelity, "choice", "full", choices=fidelities),
    )
