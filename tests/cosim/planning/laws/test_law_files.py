"""Reading and refusing laws. Nothing here compiles or flies."""

import pickle
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal, sparse

from cosim.cli import main
from cosim.planning.laws.matrices import read_matrices
from cosim.planning.planner import load_scenario, plan, with_laws
from orbit.errors import DataWarning, InputError
from tests.cosim.planning.laws.law_files import EXAMPLES, INTEGRATOR, save, save_ss_object

RANDOM = np.random.default_rng(1)
SYSTEM = {
    n: RANDOM.normal(size=s) for n, s in zip("ABCD", [(2, 2), (2, 3), (4, 2), (4, 3)], strict=True)
}
PID = EXAMPLES / "laws" / "pid.py"


def unit(laws, scenario="nggm-inline", name="gnc1"):
    members = plan(with_laws(load_scenario(scenario), laws)).system.members
    return next(member for member in members if member.name == name)


@pytest.mark.parametrize("kind", ["5", "7", "7.3", "npz"])
@pytest.mark.parametrize("habit", ["plain", "lower case", "struct", "sparse", "whole workspace"])
def test_matrices_read_the_same_however_they_were_saved(tmp_path, kind, habit):
    held = SYSTEM | {"Ts": 2}
    if habit == "lower case":
        held = {name.lower() if name != "Ts" else name: value for name, value in held.items()}
    elif habit == "whole workspace":
        held |= {"t": np.arange(9.0), "a": 3.0}
    elif kind != "npz":
        held = {"plain": held, "struct": {"K": held}}.get(
            habit, held | {"B": sparse.csc_array(held["B"])}
        )
    path = save(tmp_path / ("K.npz" if kind == "npz" else "K.MAT"), kind, **held)
    workspace = habit == "whole workspace"
    with pytest.warns(DataWarning, match="no part of the law") if workspace else nullcontext():
        system, step_s = read_matrices(path)
    assert step_s == 2
    for read, written in zip(system, SYSTEM.values(), strict=True):
        np.testing.assert_array_equal(read, written)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_static_gain_has_empty_matrices(tmp_path, version):
    empty = {"A": np.zeros((0, 0)), "B": np.zeros((0, 3)), "C": np.zeros((3, 0))}
    path = save(tmp_path / "K.mat", version, **empty, D=np.diag([1.0, 2, 3]), Ts=-1)
    assert unit({"pointing": path}).parameters["pointing_law.D"] == (1, 0, 0, 0, 2, 0, 0, 0, 3)


def response(parameters, z):
    a, b, c, d = (np.array(parameters[f"drag_free_law.{name}"]) for name in "ABCD")
    return c @ np.linalg.solve(z * np.eye(len(b)) - a.reshape(len(b), -1).T, b) + d[0]


TOP, BOTTOM = [3e-16, 2e-16], [1, 4, 0]


@pytest.mark.parametrize(
    "system",
    [
        signal.ZerosPolesGain([-2 / 3], [0, -4], 3e-16),
        signal.StateSpace([[-4, 0], [1, 0]], [[1], [0]], [TOP], 0),
        ([[-4, 0], [1, 0]], [1, 0], TOP, 0, 0),
        # The attributes of python-control's TransferFunction and StateSpace.
        SimpleNamespace(num=[[TOP]], den=[[BOTTOM]], dt=0, ninputs=1),
        SimpleNamespace(A=[[-4, 0], [1, 0]], B=[[1], [0]], C=[TOP], D=[[0]], dt=None),
    ],
    ids=["zpk", "ss", "tuple", "control tf", "control ss"],
)
def test_a_continuous_system_from_python_follows_tustins_rule(system):
    z = np.exp(0.3j)
    s = 2 / 0.1 * (z - 1) / (z + 1)
    flown = response(unit({"drag_free": system}).parameters, z)
    np.testing.assert_allclose(flown, np.polyval(TOP, s) / np.polyval(BOTTOM, s), rtol=1e-12)


def test_a_discrete_system_keeps_its_step():
    parameters = unit({"drag_free": signal.dlti([0.2], [1, -1], dt=0.3)}).parameters
    assert parameters["drag_free_law.periods"] == 3
    assert response(parameters, 3) == pytest.approx(0.1)


def test_a_change_of_gains_compiles_nothing(tmp_path):
    one, other = (unit({"drag_free": signal.lti([gain], [1, 0])}) for gain in (1, 2))
    assert one.model is other.model
    assert one.parameters != other.parameters
    changed = tmp_path / "pid.py"
    changed.write_text(PID.read_text().replace("0.004", "0.003"))
    assert unit({"pointing": PID}).model is unit({"pointing": changed}).model


def test_a_law_from_python_takes_the_place_of_the_scenarios():
    laws = [
        {"slot": slot, "file": EXAMPLES / "laws" / file}
        for slot, file in (("pointing", "pid.py"), ("allocation", "allocation.py"))
    ]
    scenario = with_laws(
        load_scenario("nggm-inline", {"law": laws}), {"pointing": signal.lti([1], [1, 1])}
    )
    assert {row["slot"]: row["file"].suffix for row in scenario["law"]} == {
        "pointing": ".npz",
        "allocation": ".py",
    }


def test_an_improper_system_is_refused():
    with pytest.raises(InputError, match="more zeros than poles"):
        unit({"pointing": signal.lti([1, 1, 1], [1, 0])})


@pytest.fixture
def refused(tmp_path, monkeypatch, capsys):
    """Return what `dragfree run` says of a scenario with this text, which must fly nothing."""
    monkeypatch.chdir(tmp_path)

    def refusal(text, base="nggm-inline"):
        Path("mine.toml").write_text(f'base = "{base}"\n{text}')
        assert main(["run", "mine.toml", "--out", "out"]) == 2
        said = capsys.readouterr().err
        assert "Fix: " in said
        assert not Path("out").exists()
        return said

    return refusal


def law(file, slot="pointing", more=""):
    return f'[[law]]\nslot = "{slot}"\nfile = "{Path(file).as_posix()}"\n{more}\n'


@pytest.mark.parametrize("name", ["K.mat", "K.npz"])
@pytest.mark.parametrize(
    ("change", "slot", "cause"),
    [
        ({"C": None}, "pointing", "it lacks C"),
        ({"Ts": None}, "pointing", "it lacks Ts"),
        ({"B": [[1, 1]], "D": [[0, 0]]}, "pointing", "number 2 and 1, which does not fit"),
        ({}, "formation", "give 3 inputs"),
        ({}, "allocation", "8 outputs"),
        ({"A": np.eye(2)}, "pointing", "A is 2 x 2, B is 1 x 1"),
        ({"Ts": 0.25}, "drag_free", "Ts is 0.25 s, which is no multiple of the 0.1 s"),
        ({"Ts": 0.1}, "pointing", "no multiple of the 1 s"),
        ({"Ts": -2}, "pointing", "Ts is -2 s"),
        ({"Ts": [1, 1]}, "pointing", "Ts has 2 values"),
        ({"C": [[np.nan]]}, "pointing", "C(1, 1) is NaN"),
        ({"Ts": np.inf}, "pointing", "is inf"),
        ({"A": [[1j]]}, "pointing", "A(1, 1) is 1j"),
        ({"A": "text"}, "pointing", "A is no matrix of real numbers"),
        ({"A": [[1e300]], "B": [[1e300]], "Ts": 1}, "pointing", "would wind up"),
        ({"A": [[2.0]]}, "pointing", "pole at 2 rad/s"),
    ],
)
def test_bad_matrices_are_refused(refused, name, change, slot, cause):
    held = {key: value for key, value in (INTEGRATOR | change).items() if value is not None}
    said = refused(law(save(Path(name), **held), slot))
    assert "mine.toml:2" in said
    assert name in said
    assert cause in said


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_matlab_object_is_named_with_the_line_that_saves_its_matrices(refused, version):
    said = refused(law(save_ss_object(Path("K.mat"), version)))
    assert "K.mat: it holds a MATLAB `ss` object" in said
    assert "ssdata(K)" in said


class Touches:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled(refused):
    np.savez("K.npz", **INTEGRATOR | {"A": np.array([Touches()])})
    assert "pickled" in refused(law("K.npz"))
    Path("K.npz").write_bytes(pickle.dumps(Touches()))
    assert "no readable .npz" in refused(law("K.npz"))
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("name", ["K.mat", "K.npz", "K73.mat"])
def test_a_file_that_is_cut_short_is_refused(refused, name):
    whole = save(Path(name), "7.3" if "73" in name else "7", **INTEGRATOR).read_bytes()
    for length in (0, 100, len(whole) // 2, len(whole) - 9):
        Path(name).write_bytes(whole[:length])
        assert name in refused(law(name))


@pytest.mark.parametrize(
    ("base", "text", "cause"),
    [
        ("nggm-inline", law(PID, "attitude"), "use drag_free, pointing, formation or allocation"),
        ("nggm-inline", law(PID) + law(PID, more='satellite = "sat2"'), "two laws for the slot"),
        ("nggm-inline", law(PID, more='satellite = "sat3"'), "use sat1 or sat2"),
        ("nggm-inline", law(PID, more="parameters = { gain = 1 }"), "use bandwidth"),
        ("nggm-inline", law(PID, more="parameters = { bandwidth = 1 }"), "list of 3"),
        ("nggm-inline", law(PID, more="parameters = 1"), "not a table"),
        ("nggm-inline", law(PID, more='period = "2 s"'), "`period` means nothing"),
        ("nggm-inline", law("mine.toml"), "no kind of law"),
        ("nggm-inline", 'gnc.controller = "mpc"\n' + law("K.mat", "drag_free"), "two laws"),
        ("nggm-inline", 'gnc.formation = "off"\n' + law(PID, "formation"), '"off"'),
        (
            "nggm-inline",
            law(PID) + f'[[replace]]\nname = "gnc1"\nfile = "{PID.as_posix()}"',
            "whole",
        ),
        ("nggm-10-years", 'duration = "1 d"\n' + law(PID), "use formation"),
        ("goce", law(PID, "formation"), "use drag_free, pointing or allocation"),
    ],
    ids=lambda value: value if len(value) < 50 and "\n" not in value else "",
)
def test_a_law_that_has_no_place_is_refused(refused, base, text, cause):
    save(Path("K.mat"), **INTEGRATOR)
    said = refused(text, base)
    assert "mine.toml:" in said
    assert cause in said


SOURCE = """import math
import numpy as np
from fmus import Law

class Mine(Law):
    order = 2
    def start(self, unit):
        self.x = np.zeros(3)
    def step(self, error, unit):
        {}
        return error
"""


@pytest.mark.parametrize(
    ("line", "place", "fix"),
    [
        ("if error[0] > 0: error = -error", ":10", "np.where"),
        ("error = max(error[0], 0) * error", ":10", "np.maximum"),
        ("error = math.sin(error[0]) * error", ":10", "np.sin"),
        ("error = np.array([error[0], 0, 0])", ":10", "np.stack"),
        ("out = np.zeros(3); out[0] = error[0]", ":10", "np.stack"),
        ("for _ in range(self.order): pass", ":10", "underscore"),
        ("error = unit.attitude_error", ":10", "star_tracker_attitude"),
        ("error = error * unit.spacecraft.mass_error", ":10", "only mass, inertia"),
        ("error = error[:2]", "", "returns 2 values, but pointing takes 3"),
        ("error = (1 + 1j) * error", ":10", "Fix"),
        ("error = error + np.array([1j, 0, 0])", ":10", "Fix"),
        ("error = None", "", "what step returns is None"),
        ("self.x = error[0]", "", "start gives self.x 3 values"),
        ("self.y = error", "", "start gives no first value"),
        ("error = (", ":10", "SyntaxError"),
    ],
)
def test_python_that_cannot_be_traced_is_refused_with_its_line(refused, line, place, fix):
    Path("mine.py").write_text(SOURCE.format(line))
    said = refused(law("mine.py"))
    assert f"mine.py{place}: " in said
    assert fix in said
