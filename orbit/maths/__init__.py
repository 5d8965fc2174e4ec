"""Frame and quaternion maths on CasADi symbols, shared by the plant and the flight software."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
