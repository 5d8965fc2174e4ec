"""What a linear analysis finds: the loops and their margins, the plants, and the budgets."""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from cosim.verdicts.judges import PASS_BELOW
from cosim.verdicts.stream import Array
from orbit.errors import InputError

if TYPE_CHECKING:
    import control

LOST = 100.0
"""What `Loop.demand` gives for a loop that has no margin at all, since it is open or unstable."""


@dataclass(frozen=True, eq=False)
class Response:
    """A discrete system, by its frequency response up to half its rate."""

    name: str
    step_s: float
    frequency_hz: Array = field(repr=False)
    response: NDArray[np.complex128] = field(repr=False)
    """In the sign of negative feedback. With several inputs or outputs, its shape is (outputs,
    inputs, frequencies)."""

    def to_control(self) -> "control.FrequencyResponseData":
        """Return it for python-control, whose `margin`, `bode` and `nyquist` then are right.

        As a state-space system it would be turned into polynomials, which lose the slow poles.
        """
        import control

        # One more point, mirrored at half the rate, lets `margin` see a crossing right there.
        frequency = np.append(self.frequency_hz, 1 / self.step_s - self.frequency_hz[-2])
        response = np.append(self.response, self.response[..., -2:-1].conj(), axis=-1)
        return control.frd(response, 2 * np.pi * frequency, dt=self.step_s, smooth=True)

    def written(self) -> dict[str, Any]:
        """Return its entry in analysis.json."""
        entry = {name: value for name, value in vars(self).items() if name != "response"}
        return entry | {
            "frequency_hz": self.frequency_hz.tolist(),
            "gain": np.abs(self.response).tolist(),
            "phase_deg": np.angle(self.response, deg=True).tolist(),
        }

    @classmethod
    def read(cls, entry: Mapping[str, Any]) -> Self:
        """Return what an entry in analysis.json describes."""
        plain = {name: entry[name] for name in entry.keys() - {"frequency_hz", "gain", "phase_deg"}}
        plain |= {name: tuple(pair) for name, pair in plain.items() if isinstance(pair, list)}
        return cls(
            frequency_hz=np.array(entry["frequency_hz"]),
            response=entry["gain"] * np.exp(1j * np.radians(entry["phase_deg"])),
            **plain,
        )


class Plant(Response):
    """From the command of a slot's law to minus its error, so that law times plant is the loop."""

    def sampled(self, step_s: float) -> "Plant":
        """Return the plant of a slower law, which holds its command for a whole step."""
        ticks = max(round(step_s / self.step_s), 1)
        # Nobody knows the formation's period to the second when designing for it.
        if not math.isclose(ticks * self.step_s, step_s, rel_tol=0.01):
            raise InputError(
                f"A step of {step_s:g} s is no multiple of the {self.step_s:g} s of {self.name}.\n"
                f"Fix: discretise the law at {ticks * self.step_s:g} s."
            )
        if ticks == 1:
            return self
        from scipy.interpolate import PchipInterpolator

        known, rate = self.frequency_hz, 1 / (ticks * self.step_s)
        # The grid is dense about each resonance, and must be so about its image too.
        spacing = np.gradient(np.log(known))
        dense = known[(spacing < spacing.max() / 3) & (known > rate / 2)]
        frequency = np.union1d(known, np.round(np.abs(dense - rate * np.round(dense / rate)), 9))
        frequency = np.append(
            frequency[(known[0] <= frequency) & (frequency < 0.495 * rate)], rate / 2
        )
        # Each frequency gets the sum over its aliases, of which some lie above half our rate.
        aliases = frequency + rate * np.arange(ticks)[:, None]
        below = np.minimum(aliases, 1 / self.step_s - aliases)
        hold = np.mean([np.exp(-2j * np.pi * aliases * k * self.step_s) for k in range(ticks)], 0)

        def folded(response: NDArray[np.complex128]) -> NDArray[np.complex128]:
            polar = np.log(np.abs(response) + 1e-300), np.unwrap(np.angle(response))
            gain, phase = PchipInterpolator(np.log(known), polar, axis=1)(np.log(below))
            found = np.exp(gain + 1j * phase)
            return np.sum(hold * np.where(below < aliases, found.conj(), found), axis=0)

        return Plant(self.name, 1 / rate, frequency, np.apply_along_axis(folded, -1, self.response))

    def to_control(self) -> "control.FrequencyResponseData":
        """Return it for python-control. A product with a law is taken at the step of that law.

        python-control itself would multiply the two responses whatever their steps.
        """
        import control

        plant = self

        def as_flown(law: control.LTI) -> tuple[control.LTI, control.LTI]:
            step_s = plant.step_s
            if isinstance(law, control.StateSpace | control.TransferFunction):
                law = control.ss(law).sample(step_s, "tustin") if law.dt == 0 else law
                step_s = step_s if law.dt is None or law.dt is True else law.dt
            return law, Response.to_control(plant.sampled(step_s))

        class SlotPlant(control.FrequencyResponseData):
            def __mul__(self, law: control.LTI) -> control.LTI:
                return operator.mul(*reversed(as_flown(law)))

            def __rmul__(self, law: control.LTI) -> control.LTI:
                return operator.mul(*as_flown(law))

        return SlotPlant(super().to_control(), smooth=True)


@dataclass(frozen=True, eq=False)
class Loop(Response):
    """One loop, broken at its command with the others closed. None stands for no such margin."""

    closed: bool
    """False if the gain nowhere reaches 1, or if a steady disturbance holds it at a limit."""
    stable: bool
    crossover_hz: float | None
    """Of the crossover with the least phase margin."""
    phase_margin_deg: float | None
    gain_margin_db: tuple[float | None, float | None]
    """The changes of gain, down and up, at which the loop turns unstable."""
    delay_margin_s: float | None
    disk_margin: float
    """The balanced one: 1 over the peak of |S - 1/2|."""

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
    def least_phase_margin_deg(self) -> float:
        """The phase margin, or infinity if there is none."""
        return math.inf if self.phase_margin_deg is None else self.phase_margin_deg

    @property
    def least_gain_margin_db(self) -> float:
        """The smaller change of gain, as a magnitude."""
        return min((abs(db) for db in self.gain_margin_db if db is not None), default=math.inf)

    def demand(self, phase_deg: float, gain_db: float) -> float:
        """Return the greater ratio of a limit to its margin. Up to 1, the loop meets both."""
        if not (self.closed and self.stable):
            return LOST
        pairs = (phase_deg, self.least_phase_margin_deg), (gain_db, self.least_gain_margin_db)
        return min(max(limit / max(margin, 1e-300) for limit, margin in pairs), LOST)

    def meets(self, phase_deg: float, gain_db: float) -> bool:
        """Tell whether the loop is closed and stable, with these margins or more."""
        return self.demand(phase_deg, gain_db) <= 1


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
    def worst_bin(self) -> int:
        """The index of the frequency at which the margin is least."""
        return int(np.argmax(self.total / self.bound))

    @property
    def margin(self) -> float:
        """The least ratio of bound to total: above 1 is within the bound."""
        total = self.total[self.worst_bin]
        return float(self.bound[self.worst_bin] / total) if total else math.inf

    @property
    def standing(self) -> str:
        """`over` the bound, so `close` to it that a run would not pass, or `within` it."""
        return "over" if self.margin < 1 else "close" if self.margin < 1 / PASS_BELOW else "within"

    @property
    def worst_frequency_hz(self) -> float:
        """Where the margin is least."""
        return float(self.frequency_hz[self.worst_bin])

    @property
    def shares(self) -> dict[str, float]:
        """Each source's share of the power where the margin is least."""
        total = self.total[self.worst_bin] or 1.0
        return {key: float(asd[self.worst_bin] / total) ** 2 for key, asd in self.sources.items()}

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
