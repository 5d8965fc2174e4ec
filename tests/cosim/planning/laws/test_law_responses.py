"""A linear law flies the frequency response that it was given with, or is refused."""

import collections
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, sparse

from cosim.planning.laws import forms
from cosim.planning.laws.matrices import law_tables, read_matrices
from fmus.onboard.nggm import nggm_gnc_component
from fmus.onboard.slots import slots_of
from orbit.errors import InputError
from tests.cosim.planning.laws.law_files import INTEGRATOR, save

control = pytest.importorskip("control")

PERIOD_S = 0.1
CIRCLE = np.exp(1j * np.geomspace(1e-2, 3, 12))
"""Lower down, rounding a discrete law's coefficients already moves its response."""
TUSTIN = 2 / PERIOD_S * (CIRCLE - 1) / (CIRCLE + 1)
FILES = ("5", "7", "7.3", "npz")


def flown(law):
    """Return the matrices that the unit is given for the slot `drag_free`."""
    unit = nggm_gnc_component()
    (table,) = law_tables({"drag_free": law})
    matrices = forms.flown(*read_matrices(table["file"]), slots_of(unit)["drag_free"], PERIOD_S)
    return [matrices[name] for name in ("A", "B", "C", "D", "unwinding")]


def assert_flies(law, expected):
    """`expected` has the response at each point of `CIRCLE`. Return the count of states."""
    a, b, c, d, unwinding = flown(law)
    for z, wanted in zip(CIRCLE, expected, strict=True):
        response = c @ np.linalg.solve(z * np.eye(len(a)) - a, b) + d
        np.testing.assert_allclose(response, wanted, rtol=0, atol=1e-4 * np.abs(wanted).max())
    # No mode may wind up while the command is limited.
    assert np.abs(np.linalg.eigvals(a - unwinding @ c)).max() < 1
    return len(a)


def file(folder, kind, **variables):
    return save(folder / ("K.npz" if kind == "npz" else "K.mat"), kind, **variables)


def random_law(random, discrete):
    """Return zeros, poles and a gain, with integrators, resonances and common factors."""

    def roots(count):
        pairs = -(10 ** random.uniform(-1, 1, count // 2)) * np.exp(1j * random.uniform(0, 1.5))
        return [*pairs, *pairs.conj(), *-(10 ** random.uniform(-1, 1, count % 2))]

    poles = roots(random.integers(3)) + [0.0] * random.integers(3)
    zeros = roots(random.integers(len(poles) + 1))
    common = [[], [0.0], [-2.0], [0.7]][random.integers(4)]
    zeros, poles = (np.array(each + common, complex) for each in (zeros, poles))
    if discrete:
        zeros, poles = np.exp(PERIOD_S * zeros), np.exp(PERIOD_S * poles)
    return zeros, poles, random.choice([-1, 1]) * 10 ** random.uniform(-12, 3)


def every_form(random, folder, zeros, poles, gain, step_s):
    top, bottom = gain * np.atleast_1d(np.poly(zeros)), np.atleast_1d(np.poly(poles))
    yield control.tf(top, bottom, step_s)
    yield control.zpk(zeros, poles, gain, step_s)
    timing = {"dt": step_s} if step_s else {}
    yield signal.ZerosPolesGain(zeros, poles, gain, **timing)
    # SciPy drops the small coefficients of a numerator, so it is given them afterwards.
    ratio = signal.TransferFunction([1], bottom, **timing)
    ratio.num = top
    yield ratio
    if not len(poles):
        yield control.ss([], [], [], gain)
        return
    a, b, c, d = signal.tf2ss(top / gain, bottom)
    basis = np.linalg.qr(random.normal(size=a.shape))[0] * 10 ** random.uniform(-3, 3, len(a))
    a, b = np.linalg.solve(basis, a @ basis), np.linalg.solve(basis, b)
    c, d = gain * c @ basis, gain * d
    yield control.ss(a, b, c, d, step_s)
    yield signal.StateSpace(a, b, c, d, **timing)
    yield a, b, c, d, step_s
    held = {"A": a, "B": b, "C": c, "D": d, "Ts": step_s}
    yield held
    yield collections.namedtuple("Law", "Ts D C B A")(**held)
    e = np.diag(random.uniform(0.1, 10, len(a)))[::-1]
    descriptor = held | {"A": e @ a, "B": e @ b, "E": e}
    yield SimpleNamespace(**descriptor, dt=step_s)
    for kind in FILES:
        yield file(folder, kind, **held)
        yield file(folder, kind, **{name.lower(): value for name, value in descriptor.items()})
        yield file(folder, kind, **held | {"A": a.astype(complex), "InputDelay": 0})
    for kind in FILES[:3]:
        labels = {"Name": "mine", "TimeUnit": "seconds", "Scaled": 1}
        yield file(folder, kind, K=descriptor | labels | {"B": sparse.csc_array(e @ b)})


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.booleans())
def test_a_random_law_has_one_response_in_every_form(tmp_path_factory, seed, discrete):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("law")
    zeros, poles, gain = random_law(random, discrete)
    points = CIRCLE if discrete else TUSTIN
    expected = [gain * np.prod(x - zeros) / np.prod(x - poles) for x in points]
    for form in every_form(random, folder, zeros, poles, gain, PERIOD_S * discrete):
        assert_flies(form, expected)


@pytest.mark.parametrize(
    ("poles", "step_s", "states"),
    [
        ([0, 0], 0, 12),
        ([0, 0, 0, -2], 0, 24),
        ([0, 0, -1, -2, -8, -0.1 + 1j, -0.1 - 1j], 0, 42),
        ([1, 1], PERIOD_S, 12),
        ([0, 1e-3j, -1e-3j], 0, 18),
    ],
)
def test_a_matrix_of_transfer_functions_is_flown_in_minimal_form(poles, step_s, states):
    # Six outputs of a generic matrix need each pole of its common denominator six times.
    random = np.random.default_rng(1)
    tops = random.normal(size=(6, 6, len(poles))) * np.geomspace(1, 1e-5, 6)[:, None, None]
    law = control.tf(tops.tolist(), [[np.poly(poles)] * 6] * 6, step_s)
    assert assert_flies(law, [law(x) for x in (CIRCLE if step_s else TUSTIN)]) == states


@pytest.mark.parametrize("hidden", [{"B": [[1], [0]]}, {"C": [[1.5, 0]]}], ids=["input", "output"])
@pytest.mark.parametrize("pole", [0, 3])
def test_a_mode_that_the_input_or_the_output_misses_is_dropped(hidden, pole):
    law = INTEGRATOR | {"A": np.diag([-1, pole]), "B": [[1], [1]], "C": [[1.5, 1]]} | hidden
    assert assert_flies(law, 1.5 / (TUSTIN + 1)) == 1


def test_a_weak_integrator_is_kept_and_so_are_the_users_own_matrices():
    a, b, c = np.diag([0.5, 1]), np.ones((2, 1)), np.array([[1, 1e-8]])
    for found, given_matrix in zip(flown((a, b, c, 0, PERIOD_S)), (a, b, c), strict=False):
        np.testing.assert_array_equal(found, given_matrix)


def test_poles_that_lie_close_stay_where_they_are():
    # As one polynomial, rounding would scatter these over a circle of radius 0.01.
    law = signal.ZerosPolesGain([], [0.999] * 8, 1e-24, dt=PERIOD_S)
    assert_flies(law, 1e-24 / (CIRCLE - 0.999) ** 8)


def test_the_limit_on_states_holds_for_what_is_flown():
    def delay(states):
        return np.eye(states, k=-1), np.eye(states, 1), np.eye(1, states, states - 1), 0, PERIOD_S

    assert assert_flies(delay(200), CIRCLE**-200) == 200
    for states, cause in ((201, "needs 201 states"), (501, "has 501 states")):
        with pytest.raises(InputError, match=cause):
            flown(delay(states))


@pytest.mark.parametrize("kind", [*FILES, "struct", "dict", "object"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((f"{where}Delay", 1) for where in ("Input", "Output", "Internal", "IO")),
        ("input_delay", 0.2),
        ("TimeUnit", "minutes"),
        ("InputUnit", "deg"),
        ("OutputUnit", "mN"),
        ("OutputOffset", 1e-6),
        ("x0", 1),
        ("E", 0),
        ("E", np.eye(2)),
        ("e", 10),
        ("C", 1.5 + 1e-3j),
    ],
)
def test_what_would_change_a_law_is_refused_by_its_name(tmp_path, kind, name, value):
    law = INTEGRATOR | {name: value}
    if kind in FILES:
        law = file(tmp_path, kind, **law)
    elif kind != "dict":
        law = file(tmp_path, "7", K=law) if kind == "struct" else SimpleNamespace(**law, dt=0)
    with pytest.raises(InputError, match=rf'(has "|: ){name}\b.*\nFix: '):
        flown(law)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (signal.ZerosPolesGain([], [-1 + 1j], 1), "polynomial of its poles"),
        (signal.ZerosPolesGain([], [-1], 1 + 1j), r"gain\(1, 1\) is \(1\+1j\)"),
        (signal.TransferFunction([1], [1, 1j]), r"den\(1, 2\) is 1j"),
        (([[1j]], 1, 1, 0, 0), r"A\(1, 1\) is 1j"),
        (control.tf([1], [1, 0.5], None), "dt is None"),
        (control.frd([1, 2], [1, 2]), "cannot be flown"),
        (INTEGRATOR | {"gain": 2}, 'field "gain"'),
    ],
)
def test_a_python_object_that_would_be_changed_is_refused(law, cause):
    with pytest.raises(InputError, match=cause):
        flown(law)


def test_a_step_that_is_left_open_is_one_period_and_not_one_second(tmp_path):
    for law in ((1, 1, 2, 0, True), file(tmp_path, "npz", A=1, B=1, C=2, D=0, Ts=True)):
        (table,) = law_tables({"drag_free": law})
        assert read_matrices(table["file"])[1] == -1


def test_a_file_with_two_laws_or_with_an_unknown_factor_is_refused(tmp_path):
    lower = {name.lower(): value for name, value in INTEGRATOR.items()}
    for held in (INTEGRATOR | {"K": INTEGRATOR}, INTEGRATOR | lower):
        with pytest.raises(InputError, match="2 sets of matrices"):
            flown(file(tmp_path, "7", **held))
    with pytest.raises(InputError, match='field "gain"'):
        flown(file(tmp_path, "7", K=INTEGRATOR | {"gain": 2}))


def test_the_files_that_octave_saved(reference_data):
    folder = Path(reference_data, "failing")
    assert_flies(folder / "law_descriptor.mat", 0.15 / TUSTIN)
    for name in ("input_delay", "octave_default", "octave_hdf5"):
        cause = "InputDelay" if "delay" in name else "Octave's own format.*\n.*save -v7"
        with pytest.raises(InputError, match=cause):
            flown(folder / f"law_{name}.mat")
