"""The parameters and outputs that NGGM's unit gains to survive a tumble and long outages."""

from functools import partial

from fmus import ports
from fmus.declaration import Group, Variable, zeros
from gnc.nggm.survival import Reason
from gnc.nggm.tuning import Capture, CoastBounds

BOUNDS, CAPTURE = Group("monitors", CoastBounds()), Group("monitors", Capture())
_FALLBACKS = (3, "coasting"), (4, "detumbling"), (5, "slewing"), (6, "safe")
MODE = ports.labelled("mode", "mode", (*ports.MODE.labels, *_FALLBACKS))
_output = partial(Variable, record="sample", every=ports.TICKS_PER_FIX)
_STALLED = "1 after an orbit at full thrust has not slowed a tumble"
_UNSURE = "Uncertainty from coasting, up to the safe mode's limit"
BEYOND_AUTHORITY = _output("beyond_authority", "1", _STALLED)
OUTPUTS = (
    ports.labelled("mode_reason", "reason", tuple((each.value, each.text) for each in Reason)),
    _output("attitude_uncertainty", "rad", _UNSURE, zeros(3)),
    BEYOND_AUTHORITY,
)
