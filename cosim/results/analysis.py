"""What a linear analysis finds: each loop's margins, and each spectral requirement's budget."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts.judges import PASS_BELOW
from cosim.verdicts.stream import Array


@dataclass(frozen=True, eq=False)
class Loop:
    """One loop, broken at its command with the others closed. None stands for no such margin."""

    name: str
    stable: bool
    crossover_hz: float | None
    """Of the crossover with the least phase margin."""
    phase_margin_deg: float | None
    gain_margin_db: tuple[float | None, float | None]
    """The changes of gain, down and up, at which the loop turns unstable."""
    delay_margin_s: float | None
    disk_margin: float
    """The balanced one: 1 over the peak of |S - 1/2|."""
    step_s: float
    frequency_hz: Array = field(repr=False)
    response: NDArray[np.complex128] = field(repr=False)
    """Of the open loop, in the sign of negative feedback."""

    @property
    def owner(self) -> str:
        """The satellite, or `formation`."""
        return self.name.split(".")[0]

    @property
    def slot(self) -> str:
        """The slot whose law closes the loop."""
        return self.name.split(".")[-2]

    @property
    def axis(self) -> str:
        """What the loop controls within its slot."""
        return self.name.split(".")[-1]

    @property
    def least_gain_margin_db(self) -> float:
        """The smaller change of gain, as a magnitude."""
        return min((abs(db) for db in self.gain_margin_db if db is not None), default=math.inf)

    def meets(self, phase_deg: float, gain_db: float) -> bool:
        """Tell whether the loop is stable with these margins or more."""
        phase = math.inf if self.phase_margin_deg is None else self.phase_margin_deg
        return self.stable and phase >= phase_deg and self.least_gain_margin_db >= gain_db

    def written(self) -> dict[str, Any]:
        """Return its entry in analysis.json."""
        entry = {name: value for name, value in vars(self).items() if name != "response"}
        return entry | {
            "frequency_hz": self.frequency_hz.tolist(),
            "gain": np.abs(self.response).tolist(),
            "phase_deg": np.angle(self.response, deg=True).tolist(),
        }

    @classmethod
    def read(cls, entry: Mapping[str, Any]) -> "Loop":
        """Return the loop of an entry in analysis.json."""
        plain = {name: entry[name] for name in entry.keys() - {"gain", "phase_deg"}}
        plain["gain_margin_db"] = tuple(entry["gain_margin_db"])
        plain["frequency_hz"] = np.array(entry["frequency_hz"])
        return cls(**plain, response=entry["gain"] * np.exp(1j * np.radians(entry["phase_deg"])))


@dataclass(frozen=True, eq=False)
class Budget:
    """Amplitude densities in the requirement's unit. The sources add in power to the total."""

    requirement: str
    unit: str
    frequency_hz: Array = field(repr=False)
    bound: Array = field(repr=False)
    total: Array = field(repr=False)
    sources: Mapping[str, Array] = field(repr=False)
    """By scenario key, the strongest at the worst frequency first."""

    @property
    def _worst(self) -> int:
        return int(np.argmax(self.total / self.bound))

    @property
    def margin(self) -> float:
        """The least ratio of bound to total: above 1 is within the bound."""
        total = self.total[self._worst]
        return float(self.bound[self._worst] / total) if total else math.inf

    @property
    def standing(self) -> str:
        """`over` the bound, so `close` to it that a run would not pass, or `within` it."""
        return "over" if self.margin < 1 else "close" if self.margin < 1 / PASS_BELOW else "within"

    @property
    def worst_frequency_hz(self) -> float:
        """Where the margin is least."""
        return float(self.frequency_hz[self._worst])

    @property
    def shares(self) -> dict[str, float]:
        """Each source's share of the power where the margin is least."""
        total = self.total[self._worst] or 1.0
        return {key: float(asd[self._worst] / total) ** 2 for key, asd in self.sources.items()}

    @property
    def leader(self) -> str | None:
        """The source that leads where the margin is least."""
        return next(iter(self.sources), None)

    def written(self) -> dict[str, Any]:
        """Return its entry in analysis.json."""
        return {
            "requirement": self.requirement,
            "unit": self.unit,
            **{name: getattr(self, name).tolist() for name in ("frequency_hz", "bound", "total")},
            "sources": {key: asd.tolist() for key, asd in self.sources.items()},
        }

    @classmethod
    def read(cls, entry: Mapping[str, Any]) -> "Budget":
        """Return the budget of an entry in analysis.json."""
        frequency, bound, total = (np.array(entry[n]) for n in ("frequency_hz", "bound", "total"))
        sources = {key: np.array(asd) for key, asd in entry["sources"].items()}
        return cls(entry["requirement"], entry["unit"], frequency, bound, total, sources)
