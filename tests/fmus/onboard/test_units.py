"""Every GNC unit can be declared and stepped, whichever of its options are on."""

import numpy as np
import pytest

from fmus.onboard.nggm import nggm_gnc_component
from fmus.onboard.slots import slots_of
from fmus.toolchain.machine import Machine


@pytest.mark.parametrize("surviving", [False, True])
@pytest.mark.parametrize("watching", [False, True])
def test_the_pairs_unit_pushes_against_a_drag(watching, surviving):
    gnc = Machine(nggm_gnc_component(watching=watching, surviving=surviving))
    gnc.initialize()
    gnc["accelerometer_linear"], gnc["accelerometer_valid"] = (-1e-7, 0, 0), 1
    gnc.step(9)
    directions = np.reshape(gnc["thrusters.directions"], (-1, 3))
    assert gnc["thrust_command"] @ directions[:, 0] > 1e-5


def test_a_unit_states_the_same_slots_with_a_users_law_in_one():
    plain = slots_of(nggm_gnc_component(thrusters=12))
    assert plain == slots_of(
        nggm_gnc_component(thrusters=12, laws='{"pointing": {"form": "wired"}}')
    )
    sizes = {name: (slot.reads.size, slot.answer.size) for name, slot in plain.items()}
    assert sizes == {
        "formation": (3, 4),
        "pointing": (3, 3),
        "drag_free": (6, 6),
        "allocation": (6, 12),
    }
