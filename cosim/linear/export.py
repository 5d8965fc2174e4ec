"""Models for other tools: the plant that each slot's law sees, and the structs of linear.mat."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from cosim.linear.formation import formation_model
from cosim.linear.linearise import ACCELERATIONS, ASKED, GIVEN, SENSED, THRUST, Model, Recording
from cosim.linear.margins import grid_for, off_images
from cosim.linear.periodic import Array, Complex, Matrices, Periodic, Sample
from cosim.linear.scope import acting_members
from cosim.results.analysis import Loop, Plant, Response
from fmus.onboard.slots import GncUnit

Struct: TypeAlias = dict[str, ArrayLike]

FIT_TOLERANCE = 2e-3
MOST_STATES = 60
FIT_FLOOR = 1e-5
"""A loop's sensitivity is fitted in proportion to its size, down to this."""


def slot_plants(model: Model, loops: Iterable[Loop]) -> Iterator[Plant]:
    """Yield the plant of each of these loops that a law can close, and that of the formation.

    A loop's plant has the other loops closed, as they are for its margins.
    """
    members = tuple(
        dataclasses.replace(m, model=m.model.with_openings()) if isinstance(m.model, GncUnit) else m
        for m in model.system.members
    )
    system = dataclasses.replace(model.system, members=members)
    tape = dataclasses.replace(model, system=system, requirements=()).tape
    for loop in loops:
        ends = GIVEN + loop.name, SENSED + loop.name
        path = tape.lift(ends[0].__eq__, ends[1].__eq__, cut=ASKED + loop.name).triangular()
        if path.inputs:
            step_s = path.period_s / len(path.outputs)
            frequency = off_images(grid_for(path, step_s), path.period_s)
            yield Plant(loop.name, step_s, frequency, -path.gain(frequency, *ends))
    if opened := formation_model(model, opened=True):
        path = opened.triangular()
        frequency = grid_for(path, path.period_s)
        response = path.response(frequency, [sample.signal for sample in path.outputs])
        yield Plant("formation", path.period_s, frequency, -response.transpose(0, 2, 1))


def structs(model: Model, loops: Sequence[Loop], plants: Iterable[Plant]) -> dict[str, Struct]:
    """Return the content of linear.mat. There, a plant has the step of the law that flies."""
    found, steps = dict(_satellites(model)), {loop.name: loop.step_s for loop in loops}
    for loop in (loop for loop in loops if loop.closed):
        found[loop.name] = _fit_struct(loop, *fitted_loop(loop), "flown", "returned")
    for plant in (each.sampled(steps[each.name]) for each in plants if each.name in steps):
        # A sampled double integrator has a zero at half the rate.
        floor = FIT_FLOOR * np.abs(plant.response[plant.frequency_hz * plant.step_s > 0.1]).max()
        fit, misfit = _fitted(plant, plant.response, floor, stable=False)
        struct = _fit_struct(plant, _discrete(*fit), misfit, "command", "deviation")
        found[f"{plant.name}_plant"] = struct
    if opened := formation_model(model, opened=True):
        opened = dataclasses.replace(opened, c=-opened.c)
        found["formation_plant"] = _named(opened, f"{GIVEN}formation.", SENSED)
    return {name.replace(".", "_"): struct for name, struct in found.items()}


def _satellites(model: Model) -> Iterator[tuple[str, Struct]]:
    """Yield each satellite from thrust commands to sensors, and its software back again."""
    units = [member for member in acting_members(model.system) if member.role != "plant"]
    software = Recording(model, units).run()
    for member in model.thrusting():
        own, truth = f"{member.name}/", (*ACCELERATIONS, "attitude_error")
        tape = Recording(model, [member], [(member.name, n) for n in truth], every_tick=True).run()
        plant = tape.lift(lambda name: name.startswith(own + THRUST), lambda _: True)  # noqa: B023
        pairs = zip(plant.outputs, plant.c, strict=True)
        moved = {sample.signal for sample, row in pairs if row.any()}
        plant = plant.between(lambda _: True, moved.__contains__)
        driven = {sample.signal for sample in plant.inputs}
        controller = software.lift(moved.__contains__, driven.__contains__)
        yield f"{member.name}_plant", _named(plant, own, own)
        yield f"{member.name}_controller", _named(controller, own, own, timed=True)


def _named(system: Periodic, source: str, sink: str, timed: bool = False) -> Struct:
    """Name the inputs without the prefix `source`, and the outputs without `sink`."""

    def names(samples: Iterable[Sample], prefix: str) -> list[str]:
        return [s.signal.removeprefix(prefix) + f"@{s.time_s:.6g}" * timed for s in samples]

    sides = names(system.inputs, source), names(system.outputs, sink)
    return _struct((system.a, system.b, system.c, system.d), system.period_s, *sides)


def _fit_struct(exact: Response, fit: Matrices, misfit: float, source: str, sink: str) -> Struct:
    struct = _struct(fit, exact.step_s, [f"{exact.name}.{source}"], [f"{exact.name}.{sink}"])
    return dict(struct, misfit=misfit, frequency_hz=exact.frequency_hz, response=exact.response)


def _struct(matrices: Matrices, step_s: float, inputs: list[str], outputs: list[str]) -> Struct:
    names = {"InputName": np.array(inputs, object), "OutputName": np.array(outputs, object)}
    return {**dict(zip("ABCD", matrices, strict=True)), "Ts": step_s, **names}


def fitted_loop(loop: Loop) -> tuple[Matrices, float]:
    """Return A, B, C and D of the open loop at its own step, and the greatest relative misfit.

    It is the sensitivity that is fitted, so that a stable loop closes to a stable system.
    """
    wanted = np.reciprocal(1 + loop.response)
    (a, b, c, d), misfit = _fitted(loop, wanted, FIT_FLOOR, loop.stable)
    return _discrete(a - np.outer(b, c) / d, b / d, -c / d, 1 / d - 1), misfit


def _fitted(
    system: Response, wanted: Complex, floor: float, stable: bool
) -> tuple[tuple[Array, Array, Array, float], float]:
    """Fit a few states to a response, in the continuous time of the bilinear map.

    The system itself has two rates and some hundred states, which other tools do not take. This is
    the vector fitting of Gustavsen and Semlyen (1999), doi:10.1109/61.772353.
    """
    s = 1j * np.tan(np.pi * system.step_s * system.frequency_hz * (1 - 1e-7))
    weights = 1 / np.maximum(np.abs(wanted), floor)
    poles, misfit = np.empty(0, complex), weights * np.abs(wanted - wanted[-1]) / (1 + weights)
    fits: list[tuple[float, Complex, Array]] = []
    while len(poles) < MOST_STATES and all(fit[0] > FIT_TOLERANCE for fit in fits):
        place = min(abs(s[misfit.argmax()]), 1e2)
        poles = np.append(poles, place * np.array([-0.3 + 1j, -0.3 - 1j]))
        for _ in range(3):
            basis = _basis(poles, s)
            pull = _solve(np.hstack([basis, -wanted[:, None] * basis[:, :-1]]), wanted, weights)
            a, b = _realised(poles)
            poles = np.linalg.eigvals(a - np.outer(b, pull[len(poles) + 1 :])).astype(complex)
            poles = -np.abs(poles.real) + 1j * poles.imag if stable else poles
        basis = _basis(poles, s)
        residues = _solve(basis, wanted, weights)
        misfit = weights * np.abs(basis @ residues - wanted)
        fits.append((float(misfit.max()), poles, residues))
    least, poles, residues = min(fits, key=lambda fit: fit[0])
    return (*_realised(poles), residues[:-1], residues[-1]), least


def _realised(poles: Complex) -> tuple[Array, Array]:
    """Return real a and b with these poles, and unit gain from the input to the states."""
    single = [(np.array([[p.real]]), [abs(p)]) for p in poles[poles.imag == 0]]
    upper = poles[poles.imag > 0]
    paired = [(np.array([[p.real, p.imag], [-p.imag, p.real]]), [abs(p), 0]) for p in upper]
    blocks, columns = zip(*single, *paired, strict=True)
    return linalg.block_diag(*blocks), np.concatenate(columns)


def _basis(poles: Complex, s: Complex) -> Complex:
    """Return the response of each state of `_realised`, and a column of ones."""
    columns = [abs(p) / (s - p) for p in poles[poles.imag == 0]]
    for p in poles[poles.imag > 0]:
        common = abs(p) / ((s - p) * (s - p.conjugate()))
        columns += [common * (s - p.real), -common * p.imag]
    return np.column_stack([*columns, np.ones_like(s)])


def _solve(columns: Complex, wanted: Complex, weights: Array) -> Array:
    rows = np.column_stack([columns, wanted]) * weights[:, None]
    rows = np.vstack([rows.real, rows.imag])
    sizes = np.linalg.norm(rows[:, :-1], axis=0)
    return linalg.lstsq(rows[:, :-1] / sizes, rows[:, -1], lapack_driver="gelsy")[0] / sizes


def _discrete(a: Array, b: Array, c: Array, d: float) -> Matrices:
    each = np.eye(len(a))
    inverse = np.linalg.inv(each - a)
    driven, seen = np.sqrt(2) * (inverse @ b)[:, None], np.sqrt(2) * (c @ inverse)[None]
    return inverse @ (each + a), driven, seen, np.array([[d + c @ inverse @ b]])
