"""`cosim.BasiliskHost`: a `Host` whose bodies are the spacecraft of a Basilisk simulation.

Basilisk is an optional extra, so it is imported only when a simulation is attached.
"""

import ctypes
import functools
import struct
from collections.abc import Sequence
from types import TracebackType
from typing import TYPE_CHECKING

import numpy as np

from cosim.studies.host import Host, Loads
from orbit.errors import InputError

if TYPE_CHECKING:
    from Basilisk.architecture.messagingBase import MessageBase
    from Basilisk.simulation.spacecraft import Spacecraft
    from Basilisk.utilities.SimulationBaseClass import SimBaseClass

_TICK_NS, _TICKS_PER_S = round(Host.period * 1e9), 1 / Host.period
_MASS_TOLERANCE = 0.01
_STATE = struct.Struct("48x12d24x3d80x")
"""Of an `SCStatesMsgPayload`: r_CN_N, v_CN_N, sigma_BN, omega_BN_B and TotalAccumDVBdy."""
_DELTA_V_AND_RATE = 12, 13, 14, 9, 10, 11
_CENTRE = struct.Struct("8x3d")
"""Of an `SCMassPropsMsgPayload`: c_B."""
_VECTOR, _TRUTH = struct.Struct("3d"), struct.Struct("19d")


class BasiliskHost(Host):
    """A `Host` that Basilisk steps. Call `attach`, and run the simulation in the `with` block."""

    _failure: BaseException | None = None
    _model: object = None

    def place(self, spacecraft: Sequence["Spacecraft"]) -> None:
        """Give each spacecraft's hub the scenario's `mass`, `inertia` and `start`."""
        for craft, start in zip(self._counted(spacecraft), self.start, strict=True):
            hub, turn = craft.hub, np.copysign(1, start.attitude[0]) * start.attitude
            hub.mHub, hub.IHubPntBc_B = self.mass, self.inertia.tolist()
            hub.r_CN_NInit, hub.v_CN_NInit = start.position.tolist(), start.velocity.tolist()
            hub.sigma_BNInit = (turn[1:] / (1 + turn[0])).tolist()
            hub.omega_BN_BInit = start.rate.tolist()

    def attach(self, simulation: "SimBaseClass", spacecraft: Sequence["Spacecraft"]) -> None:
        """Fly these spacecraft, the leader first. Call it before `InitializeSimulation`.

        It adds an effector to each, and a process of its own that runs after those made so far.
        """
        from Basilisk.architecture import sysModel

        if self._model is not None:
            raise InputError("The host is attached already.\nFix: make a host for each simulation.")
        links = [_Link(*each) for each in zip(self._counted(spacecraft), self.truth, strict=True)]

        def update(_model: object, now_ns: int) -> None:
            try:
                if self._steps < 2 or now_ns != self._steps * _TICK_NS:
                    self._check(spacecraft, now_ns)
                for link in links:
                    link.read()
                self.advance()
                for link, loads in zip(links, self.loads, strict=True):
                    link.apply(loads)
            except BaseException as error:
                self._failure = error
                # Unlike an `Exception`, this passes Basilisk's wrapper without a traceback.
                raise GeneratorExit from error

        members = {"UpdateState": update, "ModelTag": "dragfree"}
        self._model = type("DragFree", (sysModel.SysModel,), members)()
        # The default priority is the lowest: Basilisk waits for ever on a process below it.
        process = simulation.CreateNewProcess("dragfree")
        process.addTask(simulation.CreateNewTask("dragfree", _TICK_NS))
        for model in (self._model, *(link.effector for link in links)):
            simulation.AddModelToTask("dragfree", model)

    def _check(self, spacecraft: Sequence["Spacecraft"], now_ns: int) -> None:
        written = {craft.scStateOutMsg.addSubscriber().timeWritten() for craft in spacecraft}
        if written | {now_ns} != {self._steps * _TICK_NS}:
            raise self._refusal(
                "Basilisk's spacecraft have another time.\nFix: put them in a task whose period "
                f"divides {self.period} s, then attach, and initialise once."
            )
        if not now_ns:
            _check_layout(spacecraft[0])
            self._compare_masses(spacecraft)
            # Python would otherwise make and free a state for Basilisk's thread in every tick.
            ctypes.pythonapi.PyGILState_Ensure()

    def _counted(self, spacecraft: Sequence["Spacecraft"]) -> Sequence["Spacecraft"]:
        given = spacecraft if isinstance(spacecraft, Sequence) else ()
        if len({id(each) for each in given if hasattr(each, "hub")}) != len(self.start):
            raise InputError(
                f"spacecraft is no list of {len(self.start)} different Basilisk spacecraft.\n"
                "Fix: give one for each of the scenario's satellites, the leader first."
            )
        return spacecraft

    def _compare_masses(self, spacecraft: Sequence["Spacecraft"]) -> None:
        for number, craft in enumerate(spacecraft):
            found = craft.scMassOutMsg.read()
            arm, mass = np.array(found.c_B), found.massSC
            inertia = found.ISC_PntB_B - mass * (arm @ arm * np.eye(3) - np.outer(arm, arm))
            misfit = np.abs(np.linalg.solve(self.inertia, inertia) - np.eye(3)).max()
            if max(abs(mass / self.mass - 1), misfit) > _MASS_TOLERANCE:
                self._warn(
                    f"Basilisk's spacecraft[{number}] has the mass {mass:.5g} kg and the inertia "
                    f"{inertia.round(2).tolist()} kg m2, but the margins are judged with the "
                    "scenario's. Give it the same spacecraft.mass and spacecraft.inertia."
                )

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        # Basilisk stops at an exception of ours, but hands on one of its own without the cause.
        error = self._failure or error
        super().__exit__(type(error) if error else None, error, None)
        if self._failure is not None:
            raise self._failure from None


class _Link:
    """Carries one spacecraft's truth out of its messages, and its loads into an effector.

    It works on the messages' memory: reading one through Basilisk takes longer than our whole tick.
    """

    def __init__(self, craft: "Spacecraft", row: np.ndarray) -> None:
        from Basilisk.architecture import messaging
        from Basilisk.simulation.extForceTorque import ExtForceTorque

        force = messaging.CmdForceBodyMsg().write(messaging.CmdForceBodyMsgPayload())
        torque = messaging.CmdTorqueBodyMsg().write(messaging.CmdTorqueBodyMsgPayload())
        effector = self.effector = ExtForceTorque()
        effector.cmdForceBodyInMsg.subscribeTo(force)
        effector.cmdTorqueInMsg.subscribeTo(torque)
        craft.addDynamicEffector(effector)
        self._kept = craft, force, torque
        self._state, self._masses = _memory(craft.scStateOutMsg), _memory(craft.scMassOutMsg)
        self._force, self._torque = _memory(force), _memory(torque)
        self._write = functools.partial(_TRUTH.pack_into, row.data, 0)
        self._last: Sequence[float] = ()

    def read(self) -> None:
        """Fill the row of the truth. Differences give the means over any number of steps."""
        state = _STATE.unpack(self._state)
        last, self._last = self._last or state, state
        accelerations = [(state[k] - last[k]) * _TICKS_PER_S for k in _DELTA_V_AND_RATE]
        # Modified Rodrigues parameters to a quaternion.
        x, y, z = state[6:9]
        scale = 2 / (1 + x * x + y * y + z * z)
        attitude = scale - 1, scale * x, scale * y, scale * z
        self._write(*state[:6], *attitude, *state[9:12], *accelerations)

    def apply(self, loads: Loads) -> None:
        """Hold these loads. Basilisk takes the torque about its body frame's origin."""
        (fx, fy, fz), (tx, ty, tz) = loads.force.tolist(), loads.torque.tolist()
        x, y, z = _CENTRE.unpack_from(self._masses)
        _VECTOR.pack_into(self._force, 0, fx, fy, fz)
        _VECTOR.pack_into(
            self._torque, 0, tx + y * fz - z * fy, ty + z * fx - x * fz, tz + x * fy - y * fx
        )


def _check_layout(craft: "Spacecraft") -> None:
    state = craft.scStateOutMsg.read()
    fields = state.r_CN_N, state.v_CN_N, state.sigma_BN, state.omega_BN_B, state.TotalAccumDVBdy
    memory = _memory(craft.scStateOutMsg)
    if len(memory) != _STATE.size or not np.array_equal(
        _STATE.unpack(memory), np.ravel(fields), equal_nan=True
    ):
        raise InputError(
            "This Basilisk has another SCStatesMsgPayload than dragfree reads.\n"
            'Fix: use the version that `pip install "dragfree[basilisk]"` brings.'
        )


def _memory(message: "MessageBase") -> memoryview:
    payload = ctypes.c_char * message.getPayloadSize()
    return memoryview(payload.from_address(message.getPayloadAddress()))
