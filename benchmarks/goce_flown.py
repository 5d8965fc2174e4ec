"""`goce-flown` for docs/validation.md: ten days on several seeds, and xenon against flight.

python benchmarks/goce_flown.py [seeds] [xenon]
"""

import argparse
import math
import tempfile
import warnings

import cosim

# Weeks of steady drag-free flight. Start, mean height in km, node in degrees from its local time;
# then from ESA's "GOCE mass properties" of 2013-11-11: the mass, and the xenon left at either end.
WEEKS = (
    ("2009-11-09", 259.6, 317, 1047.752, 39.065, 38.908),
    ("2011-03-14", 259.6, 93, 1035.360, 28.576, 28.404),
    ("2012-04-02", 259.6, 116, 1022.933, 18.273, 18.075),
    ("2013-04-08", 239.6, 126, 1010.664, 7.755, 7.512),
    ("2013-07-01", 229.0, 210, 1007.146, 4.551, 4.280),
)


def fly(**settings: object) -> cosim.Result:
    """Fly the built-in; only the verdicts and figures outlive the call."""
    with tempfile.TemporaryDirectory() as folder:
        settings["record.step"] = 60
        return cosim.run("goce-flown", set=settings, out=folder, report=False)


def seeds() -> None:
    """Print the residual and the largest roll, pitch and yaw."""
    for seed in (1, 2, 3):
        result = fly(seed=seed)
        residual, *angles = (v.value for v in list(result.verdicts.values())[:4])
        degrees = " ".join(f"{math.degrees(angle):.2f}" for angle in angles)
        print(f"seed {seed}: {residual:.3g} m/s2/sqrt(Hz); {degrees} deg; passed {result.passed}")


def xenon() -> None:
    """Print each week's use beside the record. Nothing is fitted to it."""
    print("week of     flown, g/d  dragfree  ratio  mean thrust, mN  yaw, deg  passed")
    for day, height_km, node_deg, mass, before, after in WEEKS:
        orbit = {"orbit.altitude": height_km * 1e3, "orbit.ascending_node": f"{node_deg} deg"}
        vehicle = {"spacecraft.mass": mass, "spacecraft.propellant": before}
        result = fly(epoch=f"{day}T00:00:00", duration="7 d", **orbit, **vehicle)
        flown, used = (before - after) / 7e-3, result.figures["sat1.propellant"].value / 7e-3
        yaw = math.degrees(result.verdicts["sat1.pointing_peak.yaw"].value)
        print(
            f"{day} {flown:11.1f} {used:9.1f} {used / flown:6.2f}",
            f"{result.figures['sat1.mean_thrust'].value * 1e3:16.1f}",
            f"{yaw:9.1f}  {result.passed}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cosim.DataWarning)
    parts = {part.__name__: part for part in (seeds, xenon)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
