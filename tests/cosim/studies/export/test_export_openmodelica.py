"""The exports in OpenModelica's own programs."""

import re
import shutil
from pathlib import Path

import fmpy
import numpy as np
import pytest
import scipy.io

from fmus.toolchain.description import element_names
from tests.cosim.studies.export.exports import (
    EXAMPLES,
    TICKS,
    assert_agree,
    exported,
    run_recipe,
    standalone_flight,
    system,
)
from tests.fmus.hosting import Hosted, run_as_co_simulation
from tests.modelica import needs_openmodelica, run_offline

pytestmark = [pytest.mark.slow, needs_openmodelica]


def signals_in(folder, result):
    """Return the signals of one of the programs' result files, by name."""
    stored = scipy.io.loadmat(folder / result, chars_as_strings=False)
    (folder / result).unlink()  # up to 200 MB
    names = ("".join(letters).rstrip("\0 ") for letters in stored["name"].T)
    return {
        name: np.sign(row) * stored["data_2"][abs(row) - 1]
        for name, (block, row, *_) in zip(names, stored["dataInfo"].T, strict=True)
        if block != 1  # parameters
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shutil.copytree(EXAMPLES / "modelica", tmp_path_factory.mktemp("omc") / "modelica")


@pytest.fixture(scope="module")
def modelica_loop(folder):
    run_recipe(folder, "Export FMUs", 1)
    return signals_in(folder, "DragFreeLoop_res.mat")


def test_the_modelica_example_cancels_its_drag(modelica_loop):
    settled = modelica_loop["time"] > 200
    for axis in range(1, 7):
        left = modelica_loop[f"residual[{axis}]"] / modelica_loop[f"drag[{axis}]"]
        assert np.abs(left[settled]).max() < 0.02, axis


def test_the_imported_gnc_unit_gives_its_co_simulation_outputs(modelica_loop, folder):
    time = modelica_loop["time"]
    # An event is stored as two rows of one time: before it, and after it.
    events = np.flatnonzero(np.diff(time) == 0) + 1
    events = events[np.unique(np.round(time[events] / 0.1), return_index=True)[1]]
    np.testing.assert_allclose(time[events], 0.1 * np.arange(3001), atol=1e-6)

    def wrapped(port):
        names = [re.sub(r"\W", "_", name) for name in element_names(port)]
        return np.column_stack([modelica_loop[f"gnc.{name}"][events] for name in names])

    measured = np.column_stack([modelica_loop[f"measured[{k}]"][events] for k in range(1, 7)])
    inputs = [
        {
            "accelerometer_linear": row[:3],
            "accelerometer_angular": row[3:],
            "accelerometer_valid": 1,
        }
        for row in measured
    ]
    (gnc,) = (member.model for member in system().members if member.name == "gnc1")
    theirs = np.hstack([wrapped(port) for port in gnc.outputs])
    unpacked = Path(fmpy.extract(folder / "exported/gnc1.fmu", folder / "unpacked"))
    ours = np.array(run_as_co_simulation(Hosted(unpacked).start(), inputs, 0.1))
    assert len(np.unique(ours[:, 0])) > 100
    assert_agree(theirs, ours)


def test_the_manuals_commands_fly_the_same_pair_in_libcosim_and_omsimulator(tmp_path):
    pytest.importorskip("libcosimpy")
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    time, drag, _ = np.loadtxt(run_recipe(tmp_path, "Export FMUs", 0).splitlines()[1:]).T
    signals = signals_in(tmp_path, "dragfree_res.mat")
    assert time[-1] == 600 == pytest.approx(signals["time"][-1])
    theirs = np.interp(time, signals["time"], signals["dragfree.system.sat1.drag_acceleration[1]"])
    assert drag.max() < -1e-7
    np.testing.assert_allclose(theirs, drag, rtol=0.01)  # The example prints three digits.


def test_omsimulator_flies_the_standalone_ssp_as_our_master_does(tmp_path):
    shutil.copy(exported("--standalone") / "system.ssp", tmp_path)
    run_offline(tmp_path, ["OMSimulator", "system.ssp"])
    signals = signals_in(tmp_path, "dragfree_res.mat")
    # Each time is stored before and after the exchange of values.
    ticks = np.flatnonzero(np.diff(signals["time"]) > 0.05)
    assert len(ticks) == TICKS
    for member in system().members:
        period = system().ticks_per_period(member)
        for port in member.model.outputs:
            names = [f"dragfree.system.{member.name}.{name}" for name in element_names(port)]
            theirs = np.column_stack([signals[name][ticks] for name in names])
            assert_agree(theirs, standalone_flight()[member.name, port.name], names, period)
