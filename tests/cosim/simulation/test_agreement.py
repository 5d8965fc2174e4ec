"""Ten minutes of the pair, every tick recorded: across masters, builds and seeds."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from tests.cosim.planning.user_fmus.user_fmus import exported, largest_difference, saved

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture(scope="module")
def fly(tmp_path_factory):
    def flown(**options):
        out = tmp_path_factory.mktemp("run")
        settings = {"record.step": "0.1 s"}
        return cosim.run(
            "nggm-inline", duration="10 min", set=settings, out=out, report=False, **options
        )

    return flown


@pytest.fixture(scope="module")
def reference(fly):
    result = fly()
    assert len(result["sat2/thrust"]) == 6001
    assert np.std(result["sat2/thrust"].values) > 1e-5
    return result


def bits(result):
    return {name: result[name].values.tobytes() for name in result.signals}


def test_the_masters_agree_bit_for_bit(fly, reference):
    assert bits(fly(master="fmpy")) == bits(reference)


def test_the_builds_agree_to_a_millionth_of_each_rms(fly, reference):
    assert largest_difference(fly(build="python"), reference) < 1e-6


def test_one_seed_repeats_and_another_differs(fly, reference):
    assert bits(fly()) == bits(reference)
    other = fly(seed=2)
    for name in ("sat1/residual_acceleration", "sat2/residual_acceleration"):
        jitter, others = (np.diff(r[name].values[3000:, 1]) for r in (reference, other))
        assert abs(np.corrcoef(jitter, others)[0, 1]) < 0.1


@pytest.mark.parametrize(("build", "fmi"), [("native", 2), ("native", 3), ("python", 2)])
def test_gnc1_replaced_by_its_own_export_changes_nothing(fly, reference, tmp_path, build, fmi):
    fmu = saved(tmp_path / "gnc1.fmu", exported("gnc1", build, fmi))
    assert largest_difference(fly(replace={"gnc1": fmu}), reference) < 1e-12


def test_bare_fmpy_closes_the_loop_of_the_exported_gnc_unit(tmp_path):
    fmu = saved(tmp_path / "gnc1.fmu", exported())
    # An entry of None makes the import of that package fail.
    launch = (
        "import runpy, sys; sys.modules.update(dict.fromkeys(['orbit', 'gnc', 'fmus', 'cosim']));"
        "del sys.argv[0]; runpy.run_path(sys.argv[0])"
    )
    command = [sys.executable, "-c", launch, EXAMPLES / "bare_fmpy_loop.py", fmu]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    drag, residual = np.loadtxt(printed.splitlines()[1:], usecols=(1, 2)).T
    assert drag.size == 6
    assert np.all(residual < drag / 50)
