"""`dragfree propagate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cosim.cli.options import say


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def command(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="TLE, OMM, OPM, OEM, SP3 or STK.", show_default=False
        ),
    ] = None,
    *,
    state: Annotated[
        str | None, _option("X,Y,Z,VX,VY,VZ", "The start in GCRS m and m/s, in place of a file.")
    ] = None,
    epoch: Annotated[
        str | None, _option("UTC", "Time of --state, or the time at which to leave the file.")
    ] = None,
    satellite: Annotated[
        str | None, _option("NAME", "Name or number of the satellite, if the file has several.")
    ] = None,
    duration: Annotated[str, _option("D", "Time to fly, such as 90min, 24h or 30d.")],
    step: Annotated[str, _option("D", "Time between rows. It does not affect accuracy.")] = "60s",
    degree: Annotated[
        int | None, _option("N", "Degree of gravity: 32 unless given, up to 120 without --gravity.")
    ] = None,
    gravity: Annotated[
        Path | None, _option("FILE.gfc", "ICGEM gravity field in place of EGM2008.")
    ] = None,
    forces: Annotated[
        str, _option("LIST", "From gravity,sunmoon,tides,drag,srp.")
    ] = "gravity,sunmoon",
    mass: Annotated[str | None, _option("KG", "For drag and srp; 1000 kg unless given.")] = None,
    area: Annotated[str | None, _option("M2", "For drag and srp; 1.1 m2 unless given.")] = None,
    drag_coefficient: Annotated[str | None, _option("CD", "3 unless given.")] = None,
    reflectivity: Annotated[str | None, _option("CR", "For srp; 1.3 unless given.")] = None,
    space_weather: Annotated[
        Path | None, _option("FILE", "CelesTrak file for drag, in place of the packaged one.")
    ] = None,
    out: Annotated[Path, _option("FILE", "Where to write: .csv, or .oem for CCSDS.")],
) -> None:
    """Fly one satellite without thrust, and write its orbit in GCRS."""
    from cosim.studies.propagate.api import propagate

    end = propagate(
        file,
        state=state,
        epoch=epoch,
        satellite=satellite,
        duration=duration,
        step=step,
        degree=degree,
        gravity=gravity,
        forces=forces,
        mass=mass,
        area=area,
        drag_coefficient=drag_coefficient,
        reflectivity=reflectivity,
        space_weather=space_weather,
        out=out,
        keep_rows=False,
        say=say,
    )
    print(f"{out}: {end.time[-1]:.10g} s from {end.epoch} UTC")
