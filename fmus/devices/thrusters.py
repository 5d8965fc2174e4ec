"""The micro-thrusters and the ion thruster, and the refusal of a layout that cannot fly."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from fmus.declaration import NOISE, Group, Task, Variable, bind, zeros
from fmus.devices import truth
from fmus.devices.device import (
    Device,
    FaultInput,
    NoiseCurve,
    Part,
    Settings,
    Stage,
    Values,
    periodic,
)
from fmus.keys import Key, variable_keys
from fmus.ports import TICK_S
from gnc.allocation.authority import AXES, Authority, Floats, authority, wrench_matrix
from orbit.spacecraft import thrusters as model

_usual = Group("thrusters", model.Thrusters()).variables
LAG = _usual.lag
LAYOUT_KEYS = tuple(
    replace(key, each=each)
    for variables, each in (
        ((_usual.positions, _usual.directions), 3),
        ((_usual.minimum, _usual.maximum), 1),
    )
    for key in variable_keys(variables)
)
"""The keys whose length follows the count of thrusters."""
_POSITIONS, _DIRECTIONS, _MINIMUM, _MAXIMUM = (key.name for key in LAYOUT_KEYS)
_SHARED = (LAG, _usual.scale_error, _usual.noise_corner, _usual.drift_corner)
"""With the specific impulse, what an ion thruster takes from the micro-thrusters' keys."""
_ION = Group("ion_thruster", model.IonThruster())
AT_LIMIT = Variable(
    "at_limit",
    "1",
    "1 while a thruster is asked for its maximum, or the ion thruster for its minimum",
    record="mean",
    kind="saturation",
)


def command_port(count: int) -> Variable:
    """Return the port from `gnc` to `sat`."""
    return Variable("thrust_command", "N", "Commanded thrust of each thruster", zeros(count))


def usage_ports(count: int) -> model.Usage:
    """Return the outputs that state what the thrusters really do."""
    return model.Usage(
        Variable("thrust", "N", "True thrust of each thruster", zeros(count), record="mean"),
        truth.sampled("net_thrust", "N", "True resultant force of the thrusters, body axes"),
        truth.PROPELLANT,
    )


@dataclass(frozen=True)
class Thrusters(Device):
    """`count` micro-thrusters, and with `ion` an ion thruster as the last."""

    count: int = 8
    own_limits: bool = False
    """Whether each micro-thruster has its own minimum and maximum."""
    ion: bool = False

    def scenario_keys(self) -> Iterable[Key]:
        """Return its keys. An ion thruster that flies alone has no layout."""
        if self.count:
            return *LAYOUT_KEYS, *super().scenario_keys()
        errors = Group(_ION.name, model.BuildErrors())
        return variable_keys((*_SHARED, _usual.specific_impulse, *_ION, *errors))

    def configure(self, settings: Settings) -> tuple[Device, Values]:
        """Check the limits and the layout, and take its size."""
        if self.ion:
            _check_limits(settings, _ION.variables.minimum.name, _ION.variables.maximum.name, 1)
        if not self.count:
            return self, {}
        count = _count(settings)
        _check_limits(settings, _MINIMUM, _MAXIMUM, count)
        _check_authority(settings)
        own_limits = any(isinstance(settings[key], tuple) for key in (_MINIMUM, _MAXIMUM))
        return replace(self, count=count, own_limits=own_limits), {}

    def maxima(self, settings: Settings) -> list[float]:
        """Return the nominal greatest thrust of each thruster, in N."""
        micro = np.resize(settings[_MAXIMUM], self.count).tolist() if self.count else []
        return [*micro, settings[_ION.variables.maximum.name]] if self.ion else micro

    def declare(self) -> Part:
        """Fire in every tick, before the body accelerates."""
        size = self.count + self.ion
        micro = Group("thrusters", model.sized_thrusters(max(self.count, 1), self.own_limits))
        kinds = {micro: micro.variables.positions.size} | ({_ION: 3} if self.ion else {})
        errors, flaws, misplace = zip(
            *(_build_errors(k.name, n) for k, n in kinds.items()), strict=True
        )
        ion = (_ION.variables, flaws[1]) if self.ion else ()
        fitted = model.Assembly(size, truth.SPACECRAFT.variables, micro.variables, flaws[0], *ion)
        healthy = "Delivered over healthy thrust"
        faults = model.Faults(
            Variable("fault_thrust_factor", "1", healthy, (1.0,) * size),
            Variable("fault_thrust_stuck", "1", "1 holds a thruster's last command", zeros(size)),
        )
        text = "Of each micro-thruster, from its curve"
        shaped = Variable("thrust_noise", "N", text, zeros(self.count))
        curve = NoiseCurve("thrusters.noise", "ASD of a thruster's noise", shaped, each="thruster")
        propulsion = Group("propulsion", model.idle_propulsion(size))
        state, command, usage = propulsion.variables, command_port(size), usage_ports(size)
        build = bind(model.build_propulsion, state, fitted, NOISE, TICK_S).into(state)
        extra = shaped if self.curves else None
        fire = bind(
            model.fire, state, fitted, command, faults, usage.propellant, extra, NOISE, TICK_S
        ).into((state, truth.FIRING, usage))
        noise = (curve.formula, self.count), ("ion_thruster.noise", self.ion)
        watch = Task("watch_limits", bind(model.at_limit, fitted, command).into(AT_LIMIT))
        return Part(
            parameters=(*kinds, *errors),
            inputs=(command,),
            outputs=(*usage, AT_LIMIT),
            states=(propulsion, *(each.shifts for each in flaws)),
            start=(*misplace, Task(truth.ASSEMBLE, build, noise=4 * size)),
            tasks={Stage.LOAD: (periodic(truth.MOVE, fire, *noise),), Stage.SATURATE: (watch,)},
            faults=(
                FaultInput("thruster", "thrust", faults.factor),
                FaultInput("thruster", "stuck", faults.stuck),
            ),
            curves=(curve,),
        )


def _build_errors(kind: str, size: int) -> tuple[Group, model.Flaws, Task]:
    """Return the error keys of a kind of thruster, and the task that draws its `size` places."""
    errors = Group(kind, model.BuildErrors())
    shifts = Variable(f"{kind}_shifts", "m", "True less nominal places", zeros(size))
    step = bind(model.misplace, errors.variables, NOISE).into(shifts)
    return errors, model.Flaws(errors.variables, shifts), Task(f"misplace_{kind}", step, noise=size)


def _count(settings: Settings) -> int:
    count, pointed = (len(settings[key]) // 3 for key in (_POSITIONS, _DIRECTIONS))
    if count != pointed:
        blamed, other = (_POSITIONS, _DIRECTIONS)
        if settings.given(_DIRECTIONS):
            blamed, other, count, pointed = other, blamed, pointed, count
        raise settings.error(
            blamed,
            f"has {count} thrusters, but {other} has {pointed}",
            "give each thruster a row in both",
        )
    if count not in model.COUNTS:
        why = ": six axes need seven that push one way" * (count < model.COUNTS[0])
        raise settings.error(
            _POSITIONS,
            f"has {count} thrusters",
            f"give {model.COUNTS[0]} to {model.COUNTS[-1]}{why}",
        )
    lengths = np.linalg.norm(np.reshape(settings[_DIRECTIONS], (-1, 3)), axis=1)
    if lengths.min() < 1e-6:
        raise settings.error(
            _DIRECTIONS,
            f"has a direction of zero length, for thruster {lengths.argmin() + 1}",
            "give the direction of its force, such as [1, 0, 0]",
        )
    return count


def _check_limits(settings: Settings, minimum: str, maximum: str, count: int) -> None:
    for key in (minimum, maximum):
        if isinstance(settings[key], tuple) and len(settings[key]) != count:
            raise settings.error(
                key,
                f"is a list of {len(settings[key])}, but there are {count} thrusters",
                "give one value for each, or one without brackets for all",
            )
    least, most = np.broadcast_arrays(*np.atleast_1d(settings[minimum], settings[maximum]))
    for k in np.flatnonzero(most <= least):
        whose = f" for thruster {k + 1}" * (most.size > 1)
        cause = f"is {most[k]:g} N{whose}, which is not above {minimum} ({least[k]:g} N)"
        raise settings.error(maximum, cause, "raise it, or lower the minimum")


def has_spare(settings: Settings) -> bool:
    """Return whether a layout that has been checked still spans all axes after some one loss."""
    return bool(_authority(*(settings[key.name] for key in LAYOUT_KEYS)).spares)


def _check_authority(settings: Settings) -> None:
    positions, directions, least, most = (settings[key.name] for key in LAYOUT_KEYS)
    if (limited := _authority(positions, directions, least, most).lacking) is None:
        return
    if (lacking := _authority(positions, directions, 0.0, 1.0).lacking) is not None:
        raise settings.error(
            _DIRECTIONS if settings.given(_DIRECTIONS) else _POSITIONS,
            f"leaves a direction without authority: no thruster pushes towards {_named(lacking)}",
            "add a thruster that does, or tilt or move one; a direction is that of the force",
        )
    raise settings.error(
        _MAXIMUM if settings.given(_MAXIMUM) else _MINIMUM,
        f"leaves no authority towards {_named(limited)}: the thrusters that push that way cannot "
        "outweigh the least thrust of the others",
        f"lower {_MINIMUM}, raise {_MAXIMUM}, or add a thruster that pushes that way",
    )


@functools.lru_cache(maxsize=8)
def _authority(*layout: tuple[float, ...] | float) -> Authority:
    return authority(wrench_matrix(*layout[:2]), *layout[2:])


def _named(direction: Floats) -> str:
    """Return `-x force`, or a mixture such as `+0.80 y force, -0.60 roll torque`."""
    parts = [
        (value, f"{axis} {'force' if k < 3 else 'torque'}")
        for k, (axis, value) in enumerate(zip(AXES, direction, strict=True))
        if abs(value) >= 0.005
    ]
    if len(parts) == 1:
        return f"{'+' if parts[0][0] > 0 else '-'}{parts[0][1]}"
    return "the mixture " + ", ".join(f"{value:+.2f} {name}" for value, name in parts)
