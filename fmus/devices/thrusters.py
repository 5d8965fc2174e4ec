"""The micro-thrusters and the ion thruster, and the refusal of a layout that cannot fly."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fmus.declaration import NOISE, Group, Variable, bind, zeros
from fmus.devices import device, truth
from fmus.devices.device import Device, FaultInput, NoiseCurve, Part, Settings, Stage, periodic
from fmus.keys import variable_keys
from gnc.allocation.authority import AXES, Authority, Floats, authority, wrench_matrix
from orbit.spacecraft import thrusters as model

_usual = Group("thrusters", model.Thrusters()).variables
LAG = _usual.lag
_LAYOUT = {_usual.positions: 3, _usual.directions: 3, _usual.minimum: 1, _usual.maximum: 1}
LAYOUT_KEYS = tuple(replace(*variable_keys([v]), each=each) for v, each in _LAYOUT.items())
"""The keys whose length follows the count of thrusters."""
_POSITIONS, _DIRECTIONS, _MINIMUM, _MAXIMUM = (key.name for key in LAYOUT_KEYS)
_SHARED = LAG, _usual.scale_error, _usual.noise_corner, _usual.drift_corner, _usual.specific_impulse
"""What an ion thruster takes from the micro-thrusters' keys."""
_ION = Group("ion_thruster", model.IonThruster())
_ERRORS, _ION_ERRORS = (Group(kind, model.BuildErrors()) for kind in ("thrusters", _ION.name))
_LIMITED = "1 while a thruster is asked for its maximum, or the ion thruster for its minimum"
AT_LIMIT = Variable("at_limit", "1", _LIMITED, record="mean", kind="saturation")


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

    def configure(self, settings: Settings) -> tuple[Device, device.Values]:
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

    def declare(self) -> Iterator[Part]:
        """Fire in every tick, before the body accelerates."""
        size, each = self.count + self.ion, zeros(self.count + self.ion)
        micro = Group("thrusters", model.sized_thrusters(max(self.count, 1), self.own_limits))
        shaped = Variable("thrust_noise", "N", "Of each one, from its curve", zeros(self.count))
        curve = NoiseCurve("thrusters.noise", "ASD of a thruster's noise", shaped, each="thruster")
        if self.count:
            yield Part((micro, _ERRORS), curves=(curve,), keys=LAYOUT_KEYS)
        else:  # An ion thruster that flies alone has no layout.
            yield Part((*micro, *_ERRORS), keys=variable_keys(_SHARED))
        craft, length = truth.SPACECRAFT.variables, micro.variables.positions.size
        shifts, misplaced = device.drawn("misplace_thrusters", "thrusters_shifts", length)
        fitted = model.Assembly(craft, self.count, micro.variables, _ERRORS.variables, shifts)
        yield misplaced
        if self.ion:
            shifts, misplaced = device.drawn("misplace_ion_thruster", "ion_thruster_shifts", 3)
            fitted = model.Assembly(*fitted[:5], _ION.variables, _ION_ERRORS.variables, shifts)
            yield misplaced + Part((_ION, _ION_ERRORS))

        healthy = (1.0,) * size
        factor = Variable("fault_thrust_factor", "1", "Delivered over healthy thrust", healthy)
        stuck = Variable("fault_thrust_stuck", "1", "1 holds a thruster's last command", each)
        faults = FaultInput("thruster", "thrust", factor), FaultInput("thruster", "stuck", stuck)
        propulsion = Group("propulsion", model.Propulsion(each * 6, each, each, each, each))
        state, command, usage = propulsion.variables, command_port(size), usage_ports(size)
        yield Part(inputs=(command,), outputs=(*usage, AT_LIMIT), faults=faults)
        build = bind(model.build, fitted, NOISE).into((state.matrix, state.scale))
        yield Part(states=(propulsion,)) + device.at_start(device.ASSEMBLE, build, noise=4 * size)
        asked, extra = model.Command(command, factor, stuck), shaped if self.curves else 0
        fire = bind(model.fire, state, fitted, asked, usage.propellant, extra, NOISE)
        noise = (curve.formula, self.count), ("ion_thruster.noise", self.ion)
        yield periodic(Stage.LOAD, device.MOVE, fire.into((state, truth.FIRING, usage)), *noise)
        watch = bind(model.at_limit, fitted, command).into(AT_LIMIT)
        yield periodic(Stage.SATURATE, "watch_limits", watch)


def _count(settings: Settings) -> int:
    blamed, other = (
        (_DIRECTIONS, _POSITIONS) if settings.given(_DIRECTIONS) else (_POSITIONS, _DIRECTIONS)
    )
    count, others = len(settings[blamed]) // 3, len(settings[other]) // 3
    if count != others:
        cause = f"has {count} thrusters, but {other} has {others}"
        raise settings.error(blamed, cause, "give each thruster a row in both")
    if count not in model.COUNTS:
        why = ": six axes need seven that push one way" * (count < model.COUNTS[0])
        fix = f"give {model.COUNTS[0]} to {model.COUNTS[-1]}{why}"
        raise settings.error(_POSITIONS, f"has {count} thrusters", fix)
    lengths = np.linalg.norm(np.reshape(settings[_DIRECTIONS], (-1, 3)), axis=1)
    if lengths.min() < 1e-6:
        cause = f"has a direction of zero length, for thruster {lengths.argmin() + 1}"
        fix = "give the direction of its force, such as [1, 0, 0]"
        raise settings.error(_DIRECTIONS, cause, fix)
    return count


def _check_limits(settings: Settings, minimum: str, maximum: str, count: int) -> None:
    for key in (minimum, maximum):
        if isinstance(settings[key], tuple) and len(settings[key]) != count:
            cause = f"is a list of {len(settings[key])}, but there are {count} thrusters"
            fix = "give one value for each, or one without brackets for all"
            raise settings.error(key, cause, fix)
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
