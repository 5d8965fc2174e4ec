"""Propagate the cases on standard input with satkit. `orbit_accuracy.py` runs this as its peer."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np


def fly(case: dict) -> list[list[float]]:
    """Return the GCRS position at each of the case's times."""
    import satkit

    bodies, tides = "sunmoon" in case["forces"], "tides" in case["forces"]
    settings = satkit.propsettings(
        abs_error=1e-13,
        rel_error=1e-13,
        gravity_degree=case["degree"],
        gravity_model=satkit.gravmodel.egm2008,
        use_sun_gravity=bodies,
        use_moon_gravity=bodies,
        tide_model=satkit.tidemodel.solid_step1 if tides else satkit.tidemodel.none,
        use_relativistic_correction=False,
        use_spaceweather=False,
    )
    epoch = satkit.time.from_rfc3339(case["epoch"] + "Z")
    times = [epoch + satkit.duration(seconds=second) for second in case["times"]]
    flown = satkit.propagate(np.array(case["state"]), epoch, times[-1], propsettings=settings)
    return [flown.interp(time)[:3].tolist() for time in times]


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    from satkit_orbit import prepare_offline_data

    with tempfile.TemporaryDirectory() as folder:
        prepare_offline_data(Path(folder))
        print(json.dumps([fly(case) for case in json.load(sys.stdin)]))
