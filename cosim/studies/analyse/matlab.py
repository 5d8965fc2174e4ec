"""linear.mat: each satellite's plant and controller, and each open loop, as named structs."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from cosim.linear.linearise import Lineariser, acting_members, is_plant
from cosim.linear.periodic import Array, Periodic, Sample
from cosim.results.analysis import Loop
from cosim.results.files import replacing
from cosim.studies.analyse.fitting import fitted

_TRUTH = ("residual_acceleration", "angular_acceleration", "attitude_error")


def write_mat(path: Path, lineariser: Lineariser | None, loops: Iterable[Loop]) -> None:
    """Write the file. Mission mode has no `lineariser`, and so only its loops."""
    systems = dict(_sides(lineariser)) if lineariser else {}
    for loop in loops:
        matrices, misfit = fitted(loop)
        systems[loop.name.replace(".", "_")] = {
            **_struct(matrices, loop.step_s, [f"{loop.name}.flown"], [f"{loop.name}.returned"]),
            "misfit": misfit,
            "frequency_hz": loop.frequency_hz,
            "response": loop.response,
        }
    with replacing(path) as partial, partial.open("wb") as file:
        savemat(file, systems, long_field_names=True, do_compression=True, oned_as="column")


def _sides(lineariser: Lineariser) -> Iterator[tuple[str, dict[str, Any]]]:
    acting = acting_members(lineariser.system)
    software = lineariser.opened([member for member in acting if not is_plant(member.name)])
    for member in (member for member in acting if is_plant(member.name)):
        own, commands = f"{member.name}/", (f"{member.name}/thrust_command",)
        tape = lineariser.opened([member], [(member.name, port) for port in _TRUTH], True)
        plant = tape.lift(lambda name: name.startswith(commands), lambda _: True)  # noqa: B023
        pairs = zip(plant.outputs, plant.c, strict=True)
        moved = {sample.signal for sample, row in pairs if row.any()}
        plant = plant.between(lambda _: True, moved.__contains__)
        driven = {sample.signal for sample in plant.inputs}
        controller = software.lift(moved.__contains__, driven.__contains__)
        yield f"{member.name}_plant", _named(plant, own, False)
        yield f"{member.name}_controller", _named(controller, own, True)


def _named(system: Periodic, prefix: str, timed: bool) -> dict[str, Any]:
    def name(sample: Sample) -> str:
        return sample.signal.removeprefix(prefix) + (f"@{sample.time_s:.6g}" if timed else "")

    matrices = system.a, system.b, system.c, system.d
    return _struct(
        matrices, system.period_s, [*map(name, system.inputs)], [*map(name, system.outputs)]
    )


def _struct(
    matrices: Iterable[Array], step_s: float, inputs: Sequence[str], outputs: Sequence[str]
) -> dict[str, Any]:
    names = {"InputName": np.array(inputs, object), "OutputName": np.array(outputs, object)}
    return {**dict(zip("ABCD", matrices, strict=True)), "Ts": step_s, **names}
