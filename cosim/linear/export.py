"""Models for other tools: the plant that each slot's law sees, and the structs of linear.mat."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cosim.linear.identification import Matrices, fitted_loop, fitted_plant
from cosim.linear.linearise import ASKED, GIVEN, SENSED, THRUST, Lineariser
from cosim.linear.margins import grid_for, off_images
from cosim.linear.model import Model
from cosim.linear.periodic import Periodic, Sample
from cosim.linear.scope import acting_members
from cosim.results.analysis import Loop, Plant, Response
from fmus.onboard.slots import GncUnit

Struct: TypeAlias = dict[str, ArrayLike]
_TRUTH = ("residual_acceleration", "angular_acceleration", "attitude_error")


def slot_plants(model: Model, loops: Iterable[Loop]) -> Iterator[Plant]:
    """Yield the plant of each of these loops that a law can close, and that of the formation.

    A loop's plant has the other loops closed, as they are for its margins.
    """
    members = tuple(
        dataclasses.replace(m, model=m.model.with_openings()) if isinstance(m.model, GncUnit) else m
        for m in model.system.members
    )
    system = dataclasses.replace(model.system, members=members)
    tape = dataclasses.replace(model.lineariser, system=system).closed([])
    for loop in loops:
        ends = GIVEN + loop.name, SENSED + loop.name
        path = tape.lift(ends[0].__eq__, ends[1].__eq__, cut=ASKED + loop.name).triangular()
        if path.inputs:
            step_s = path.step_s(ends[1])
            frequency = off_images(grid_for(path, step_s), path.period_s)
            yield Plant(loop.name, step_s, frequency, -path.gain(frequency, *ends))
    if opened := model.formation(opened=True):
        path = opened.triangular()
        frequency = grid_for(path, path.period_s)
        response = path.response(frequency, [sample.signal for sample in path.outputs])
        yield Plant("formation", path.period_s, frequency, -response.transpose(0, 2, 1))


def structs(model: Model, loops: Sequence[Loop], plants: Iterable[Plant]) -> dict[str, Struct]:
    """Return the content of linear.mat. There, a plant has the step of the law that flies."""
    found = dict(_satellites(model.lineariser))
    for loop in (loop for loop in loops if loop.closed):
        names = [f"{loop.name}.flown"], [f"{loop.name}.returned"]
        found[loop.name] = _fit_struct(loop, *fitted_loop(loop), *names)
    steps = {loop.name: loop.step_s for loop in loops}
    for plant in (each.sampled(steps[each.name]) for each in plants if each.name in steps):
        names = [f"{plant.name}.command"], [f"{plant.name}.deviation"]
        found[f"{plant.name}_plant"] = _fit_struct(plant, *fitted_plant(plant), *names)
    if opened := model.formation(opened=True):
        opened = dataclasses.replace(opened, c=-opened.c)
        found["formation_plant"] = _named(opened, [f"{GIVEN}formation.", SENSED])
    return {name.replace(".", "_"): struct for name, struct in found.items()}


def _satellites(lineariser: Lineariser) -> Iterator[tuple[str, Struct]]:
    """Yield each satellite from thrust commands to sensors, and its software back again."""
    acting = acting_members(lineariser.system)
    software = lineariser.opened([member for member in acting if member.role != "plant"])
    for member in lineariser.thrusting():
        own, commands = [f"{member.name}/"], (f"{member.name}/{THRUST}",)
        tape = lineariser.opened([member], [(member.name, port) for port in _TRUTH], True)
        plant = tape.lift(lambda name: name.startswith(commands), lambda _: True)  # noqa: B023
        pairs = zip(plant.outputs, plant.c, strict=True)
        moved = {sample.signal for sample, row in pairs if row.any()}
        plant = plant.between(lambda _: True, moved.__contains__)
        driven = {sample.signal for sample in plant.inputs}
        controller = software.lift(moved.__contains__, driven.__contains__)
        yield f"{member.name}_plant", _named(plant, own)
        yield f"{member.name}_controller", _named(controller, own, timed=True)


def _named(system: Periodic, prefixes: Sequence[str], timed: bool = False) -> Struct:
    """Name the inputs without the first of the prefixes, and the outputs without the last."""

    def names(samples: Iterable[Sample], prefix: str) -> list[str]:
        return [s.signal.removeprefix(prefix) + f"@{s.time_s:.6g}" * timed for s in samples]

    sides = names(system.inputs, prefixes[0]), names(system.outputs, prefixes[-1])
    return _struct((system.a, system.b, system.c, system.d), system.period_s, *sides)


def _fit_struct(
    exact: Response, fit: Matrices, misfit: float, inputs: list[str], outputs: list[str]
) -> Struct:
    extras: Struct = {"frequency_hz": exact.frequency_hz, "response": exact.response}
    return _struct(fit, exact.step_s, inputs, outputs) | {"misfit": misfit} | extras


def _struct(matrices: Matrices, step_s: float, inputs: list[str], outputs: list[str]) -> Struct:
    names = {"InputName": np.array(inputs, object), "OutputName": np.array(outputs, object)}
    return {**dict(zip("ABCD", matrices, strict=True)), "Ts": step_s, **names}
