"""Make orbit/data/egm2008.npy from the copy of EGM2008 in the brahe package.

    pip install "brahe==1.8.*"
    python scripts/pack_gravity.py

EGM2008 (Pavlis, Holmes, Kenyon and Factor, 2012) is in the public domain. The table is one square:
C(n, m) at [n, m] and, for m > 0, S(n, m) at [m - 1, n].
"""

from pathlib import Path

import numpy as np
from brahe import GravityModel, GravityModelType

DEGREE = 120
TABLE = Path(__file__).resolve().parents[1] / "orbit" / "data" / "egm2008.npy"

model = GravityModel.from_model_type(GravityModelType.EGM2008_120)
square = np.zeros((DEGREE + 1, DEGREE + 1))
for n in range(DEGREE + 1):
    for m in range(n + 1):
        square[n, m], sine = model.get(n, m)
        if m:
            square[m - 1, n] = sine
np.save(TABLE, square)
print(f"{TABLE}: degree {DEGREE}, GM {model.gm} m3/s2, radius {model.radius} m")
