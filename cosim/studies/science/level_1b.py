"""Write a flight as GRACE-FO's Level-1B text files: GNI1B, SCA1B, ACT1B and LRI1B for each day.

Times are GPS seconds since 2000-01-01 12:00 GPS. The leader is C, and the trailer D. The science
frame's x points at the partner and its z to the nadir.
"""

import datetime
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.geoid.sampling import Seconds
from cosim.verdicts.stream import Array
from orbit.time.timescales import DAY_S, Epoch

PORTS = (
    "accelerometer_angular",
    "accelerometer_valid",
    "star_tracker_attitude",
    "star_tracker_valid",
)
"""What the files need beside the ports of the science itself."""

_ORIGIN = datetime.datetime(2000, 1, 1, 12)
_TO_SCIENCE_AXES = np.array([[-1, 1, -1], [1, -1, -1]])[..., None]
"""The leader's body axes are turned by 180 deg about y, and the trailer's about x."""
_TURNED_QUATERNION = ([2, 3, 0, 1], [-1, -1, 1, 1]), ([1, 0, 3, 2], [-1, 1, 1, -1])
"""The order and the signs of a quaternion's elements after each of those turns."""
_XYZ, _ZEROS = " %.17g %.17g %.17g", " 0 0 0"
_PRODUCTS = {
    "GNI1B": (
        f" {{id}} I{_XYZ}{_ZEROS}{_XYZ}{_ZEROS}",
        "GRACEFO_id coord_ref xpos ypos zpos xpos_err ypos_err zpos_err "
        "xvel yvel zvel xvel_err yvel_err zvel_err",
        "The true orbit in GCRS, in m and m/s",
    ),
    "SCA1B": (
        f" {{id}} 1 %.17g{_XYZ} 0",
        "GRACEFO_id sca_id quatangle quaticoeff quatjcoeff quatkcoeff qual_rss",
        "The star tracker's quaternion, which turns the science frame into GCRS",
    ),
    "ACT1B": (
        f" {{id}}{_XYZ}{_XYZ}{_ZEROS}",
        "GRACEFO_id lin_accl_x lin_accl_y lin_accl_z ang_accl_x ang_accl_y ang_accl_z "
        "acl_x_res acl_y_res acl_z_res",
        "Uncalibrated readings in the science frame, in m/s2 and rad/s2",
    ),
    "LRI1B": (
        f"{_XYZ} 0{_ZEROS}{_ZEROS} 0 0 0 0",
        "biased_range range_rate range_accl iono_corr lighttime_corr lighttime_rate lighttime_accl "
        "ant_centr_corr ant_centr_rate ant_centr_accl K_A_SNR Ka_A_SNR K_B_SNR Ka_B_SNR",
        "The leader's instantaneous range, in m, m/s and m/s2",
    ),
}
"""Of each: the format and the names of the columns between the time and the flag, and a title."""


class Writer:
    """Takes the series at 1 s as they come, and writes each GPS day's files once it is over."""

    def __init__(self, folder: Path, epoch: Epoch, scenario: str) -> None:
        folder.mkdir()
        self._folder, self._scenario = folder, scenario
        self._offset_s = round(epoch.seconds_since(Epoch.parse(_ORIGIN, "GPS")))
        self._day = 0
        self._rows: dict[tuple[str, str], list[Array]] = {}

    def push(self, now: Seconds) -> None:
        """Add rows. Those of a sensor that did not deliver are left out, as in the real files."""
        time = now["time"] + self._offset_s
        days = (time + DAY_S / 2) // DAY_S
        for day in range(int(days[0]), int(days[-1]) + 1):
            if day != self._day:
                self.close()
                self._day = day
            for product, satellite, valid, columns in _products(now):
                rows = np.vstack([time, columns]).T[valid & (days == day)]
                self._rows.setdefault((product, satellite), []).append(rows)

    def close(self) -> None:
        """Write the day that is open."""
        date = _ORIGIN.date() + datetime.timedelta(self._day)
        for (product, satellite), parts in self._rows.items():
            rows, (form, names, title) = np.concatenate(parts), _PRODUCTS[product]
            header = [
                "header:",
                "  dimensions:",
                f"    num_records: {len(rows)}",
                "  global_attributes:",
                f"    title: {json.dumps(title)}",
                f"    source: {json.dumps(f'Simulated by dragfree: {self._scenario}')}",
                '    time_epoch: "2000-01-01T12:00:00 GPS"',
                "  variables:",
                *(
                    f"    - {name}: {{comment: column {number}}}"
                    for number, name in enumerate(["gps_time", *names.split(), "qualflg"], 1)
                ),
                "# End of YAML header\n",
            ]
            line = f"%d{form.format(id=satellite)} 00000000\n"
            text = "\n".join(header) + line * len(rows) % tuple(rows.ravel().tolist())
            (self._folder / f"{product}_{date}_{satellite}_04.txt").write_bytes(text.encode())
        self._rows = {}


def _products(now: Seconds) -> Iterator[tuple[str, str, NDArray[np.bool_], Array]]:
    """Yield each product's name and satellite, which of its rows are valid, and its columns."""
    always = np.ones(len(now["time"]), bool)
    for k, satellite in enumerate("CD"):
        yield "GNI1B", satellite, always, np.vstack([now["position"][k], now["velocity"][k]])
        order, signs = _TURNED_QUATERNION[k]
        attitude = now["star_tracker_attitude"][k, order] * np.array(signs)[:, None]
        yield "SCA1B", satellite, now["star_tracker_valid"][k, 0] > 0, attitude
        readings = (now[f"accelerometer_{kind}"][k] for kind in ("linear", "angular"))
        # The flag has passed the readings' filter, so it shows each row that a gap spoils.
        whole = np.abs(now["accelerometer_valid"][k, 0] - 1) < 1e-9
        yield "ACT1B", satellite, whole, np.vstack([x * _TO_SCIENCE_AXES[k] for x in readings])
    ranges = (now[name][0] for name in ("laser_range", "range_rate", "range_acceleration"))
    yield "LRI1B", "Y", always, np.vstack(list(ranges))
