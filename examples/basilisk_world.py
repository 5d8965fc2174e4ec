"""An ordinary Basilisk simulation of two boxes in a low orbit, with nothing that controls them.

Every force and torque is Basilisk's: degree-32 gravity and its gradient, NRLMSISE-00 in co-rotating
air, facet drag, sunlight with eclipses, and a dipole in the Earth's field. Only the gravity
coefficients come from dragfree. Basilisk's `simIncludeGravBody` and `simHelpers` use the network,
so the Earth is built from the classes below them.
"""

import math
import tempfile
from datetime import datetime
from pathlib import Path

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.simulation import (
    GravityGradientEffector,
    MtbEffector,
    eclipse,
    facetDragDynamicEffector,
    gravityEffector,
    magneticFieldCenteredDipole,
    msisAtmosphere,
    planetEphemeris,
    radiationPressure,
    spacecraft,
    zeroWindModel,
)
from Basilisk.utilities.SimulationBaseClass import SimBaseClass

from orbit.gravity.field import egm2008

TASK, STEP_NS, DEGREE = "dynamics", 100_000_000, 32
AREAS_M2, DRAG_COEFFICIENT, REFLECTIVITY = (1.1, 2.4, 4.2), 3.0, 1.3
CENTRE_OF_PRESSURE_M, DIPOLE_A_M2 = (-0.1, 0.01, 0.01), (1.0, 1.0, 1.0)
F107, AP = 130.0, 7.0  # As on 2022-09-20.


def build_world(epoch, count=2):
    """Return the simulation and its spacecraft, which still need a mass and a start."""
    start = datetime.fromisoformat(epoch)
    simulation = SimBaseClass()
    simulation.CreateNewProcess("world").addTask(simulation.CreateNewTask(TASK, STEP_NS))
    planets, earth = make_planets(start), make_earth()
    earth_state, sun_state = planets.planetOutMsgs
    earth.planetBodyInMsg.subscribeTo(earth_state)

    air, wind = make_air(start), zeroWindModel.ZeroWindModel()
    field = magneticFieldCenteredDipole.MagneticFieldCenteredDipole()
    field.g10, field.g11, field.h11 = -29404.8e-9, -1450.9e-9, 4652.5e-9  # IGRF-13 for 2020, in T
    field.planetRadius = 6371.2e3
    for model in (air, wind, field):
        model.planetPosInMsg.subscribeTo(earth_state)
    shadow = eclipse.Eclipse()
    shadow.sunInMsg.subscribeTo(sun_state)
    shadow.addPlanetToModel(earth_state)

    bodies, effectors = [spacecraft.Spacecraft() for _ in range(count)], []
    for body in bodies:
        body.gravField.gravBodies = spacecraft.GravBodyVector([earth])
        for model in (air, wind, field, shadow):
            model.addSpacecraftToModel(body.scStateOutMsg)
        gradient = GravityGradientEffector.GravityGradientEffector()
        gradient.addPlanetName(earth.planetName)
        drag = make_drag(air.envOutMsgs[-1], wind.envOutMsgs[-1])
        light = make_sunlight(sun_state, shadow.eclipseOutMsgs[-1])
        for effector in (gradient, drag, light, make_dipole(field.envOutMsgs[-1])):
            body.addDynamicEffector(effector)
            effectors.append(effector)
    for model in (planets, *bodies, air, wind, field, shadow, *effectors):
        simulation.AddModelToTask(TASK, model)
    simulation.earth = earth  # Basilisk does not keep it alive.
    return simulation, bodies


def make_planets(start):
    """Return the Earth and the Sun from mean elements, with the Earth at the origin."""
    days = (start.replace(tzinfo=None) - datetime(2000, 1, 1, 12)).total_seconds() / 86400
    planets = planetEphemeris.PlanetEphemeris()
    planets.setPlanetNames(planetEphemeris.StringVector(["earth", "sun"]))
    planets.zeroBase = "earth"
    earth, sun = planetEphemeris.ClassicElements(), planetEphemeris.ClassicElements()
    mean_anomaly = math.radians(357.529 + 0.98560028 * days)
    earth.a, earth.e, earth.i = 1.495979e11, 0.0167, math.radians(23.439)
    earth.omega, earth.f = math.radians(102.937), mean_anomaly + 0.0334 * math.sin(mean_anomaly)
    sun.a = 1e3  # The module has only orbits about the Sun's centre.
    planets.planetElements = planetEphemeris.classicElementVector([earth, sun])
    # The pole of date, and the angle that the Earth has turned through.
    rotation = math.radians(280.46061837 + 360.98561229 * days)
    pole = math.radians(90 - 0.557 * days / 36525)
    planets.rightAscension = planetEphemeris.DoubleVector([0, 0])
    planets.declination = planetEphemeris.DoubleVector([pole, 0])
    planets.lst0 = planetEphemeris.DoubleVector([rotation % math.tau, 0])
    planets.rotRate = planetEphemeris.DoubleVector([7.292115e-5, 0])
    return planets


def make_earth():
    """Return EGM2008, by way of the table that Basilisk reads."""
    field, earth = egm2008(DEGREE), gravityEffector.GravBodyData()
    earth.planetName, earth.isCentralBody = "earth", True
    earth.mu, earth.radEquator = field.gm, field.radius
    rows = [f"{field.radius},{field.gm},0,{DEGREE},{DEGREE},1,0,0"]
    for n, m in zip(*np.tril_indices(DEGREE + 1), strict=True):
        rows.append(f"{n},{m},{field.cosine[n, m]},{field.sine[n, m]}")
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "egm2008.csv")
        table.write_text("\n".join(rows) + "\n")
        earth.useSphericalHarmonicsGravityModel(str(table), DEGREE)
    return earth


def make_air(start):
    air = msisAtmosphere.MsisAtmosphere()
    date = {"year": start.year, "month": start.month, "day": start.day}
    clock = {"hours": start.hour, "minutes": start.minute, "seconds": start.second}
    air.epochInMsg.subscribeTo(
        messaging.EpochMsg().write(messaging.EpochMsgPayload(**date, **clock))
    )
    # 21 values of ap, then F10.7's mean and its value of the day before.
    for number, value in enumerate([AP] * 21 + [F107] * 2):
        weather = messaging.SwDataMsg().write(messaging.SwDataMsgPayload(dataValue=value))
        air.swDataInMsgs[number].subscribeTo(weather)
    return air


def make_drag(air_state, wind_state):
    drag = facetDragDynamicEffector.FacetDragDynamicEffector()
    for area, normal in zip(AREAS_M2 * 2, np.vstack([np.eye(3), -np.eye(3)]), strict=True):
        drag.addFacet(area, DRAG_COEFFICIENT, normal, CENTRE_OF_PRESSURE_M)
    drag.atmoDensInMsg.subscribeTo(air_state)
    drag.windVelInMsg.subscribeTo(wind_state)
    return drag


def make_sunlight(sun_state, shadow_state):
    """Return the pressure on a sphere with the box's mean area."""
    light = radiationPressure.RadiationPressure()
    light.area, light.coefficientReflection = sum(AREAS_M2) / 2, REFLECTIVITY
    light.sunEphmInMsg.subscribeTo(sun_state)
    light.sunEclipseInMsg.subscribeTo(shadow_state)
    return light


def make_dipole(field_state):
    """Return the residual dipole, as one torque rod that is always on."""
    size, rod = math.hypot(*DIPOLE_A_M2), MtbEffector.MtbEffector()
    way = [part / size for part in DIPOLE_A_M2]
    layout = messaging.MTBArrayConfigMsgPayload(numMTB=1, GtMatrix_B=way, maxMtbDipoles=[size])
    command = messaging.MTBCmdMsgPayload(mtbDipoleCmds=[size])
    rod.mtbParamsInMsg.subscribeTo(messaging.MTBArrayConfigMsg().write(layout))
    rod.mtbCmdInMsg.subscribeTo(messaging.MTBCmdMsg().write(command))
    rod.magInMsg.subscribeTo(field_state)
    return rod
