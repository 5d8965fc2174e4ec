"""How far a start from positions alone ends, after a day, from the start with velocities.

    python benchmarks/arc_fit.py ORBIT.sp3 [--every 3600] [--thin 1]

The file must have velocities. A copy without them is rounded to the millimetre, as SP3 files
usually are, and `--thin N` keeps every Nth epoch of it.
"""

import argparse
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

from orbit.errors import InputError
from orbit.gravity.field import egm2008
from orbit.motion.fit import fitted_starts
from orbit.motion.integrator import Coast
from orbit.readers import start_states

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path)
parser.add_argument("--every", type=float, default=3600.0, help="seconds between the starts")
parser.add_argument("--thin", type=int, default=1)
options = parser.parse_args()
warnings.simplefilter("ignore")


def _rounded(row: re.Match[str]) -> str:
    return row[1] + "".join(f"{float(row[2][k : k + 14]):14.6f}" for k in (0, 14, 28))


text = re.sub(r"(?m)^V.*\n", "", options.file.read_text())
head, *epochs = re.sub(r"(?m)^(P...)(.{42})", _rounded, text).partition("\nEOF")[0].split("\n*")
with tempfile.TemporaryDirectory() as folder:
    bare = Path(folder, "positions.sp3")
    bare.write_text("\n*".join([head, *epochs[:: options.thin]]) + "\nEOF\n")
    epoch, misses = start_states(options.file)[0].epoch, []
    print("start                 polynomial, m   fitted, m")
    while True:
        try:
            starts = [
                *start_states(options.file, epoch=epoch),
                *start_states(bare, epoch=epoch),
                *fitted_starts(bare, None, epoch),
            ]
        except InputError:
            break
        coast = Coast(egm2008(4), epoch)  # The difference hardly depends on the field.
        true, *others = (coast.after([*s.position, *s.velocity], 86400)[:3] for s in starts)
        misses.append([np.linalg.norm(end - true) for end in others])
        print(f"{epoch.isoformat(0)} {misses[-1][0]:15.1f} {misses[-1][1]:11.1f}")
        epoch = epoch.plus(options.every)
print("largest             {:15.1f} {:11.1f}".format(*np.max(misses, axis=0)))
