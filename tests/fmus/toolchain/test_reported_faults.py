"""One test for each fault that users of other FMUs have reported, on every build it applies to."""

import dataclasses
import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import lief
import pytest
from fmpy import read_model_description
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from hypothesis import given, settings
from hypothesis import strategies as st

from fmus.declaration import Variable
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.build import build_blueprint, build_fmu
from fmus.toolchain.compiler import host_target
from tests.fmus.hosting import Hosted, toy_fmu
from tests.fmus.toolchain.toys import doubler, toy

every_build = pytest.mark.parametrize("kind", ["native", "python", "fmi3"])
both_builds = pytest.mark.parametrize("kind", ["native", "python"])
native_builds = pytest.mark.parametrize("kind", ["native", "fmi3"])
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads ELF files")


def flown(kind, steps=30, **values):
    return Hosted(toy_fmu(kind)).start(**{"u": (0.5, -3), **values}).step(count=steps)


@functools.cache
def library(kind):
    exported = Blueprint(toy(), "toy", "native", (host_target(),), 3 if kind == "fmi3" else 2)
    return lief.parse(next(build_blueprint(exported).glob("binaries/*/*")))


@every_build
def test_instances_in_one_process_keep_apart(kind):
    settings = [{"seed": k, "gain": k, "u": (k / 4, -k)} for k in range(1, 5)]
    alone = [flown(kind, **values).outputs() for values in settings]
    together = [Hosted(toy_fmu(kind)).start(**values) for values in settings]
    for _ in range(30):
        for instance in together:
            instance.step()
    assert [instance.outputs() for instance in together] == alone
    assert alone[0] != alone[1]


@every_build
def test_a_path_with_spaces_and_escapes(kind, tmp_path):
    # pythonfmu's loader decodes nothing but %20, before any of our code runs.
    name = "my models" if kind == "python" else "my modèls 100%20 #1"
    folder = shutil.copytree(toy_fmu(kind), tmp_path / name)
    assert Hosted(folder).start(u=(0.5, -3)).step(count=30).outputs() == flown(kind).outputs()


def test_a_python_fmu_loads_from_a_cache_with_accents(tmp_path, monkeypatch):
    monkeypatch.setenv("DRAGFREE_CACHE", str(tmp_path / "café cache"))
    assert Hosted(build_fmu(doubler())).start(u=4).step(1.0)["y"] == [8]


def test_a_uri_with_one_slash():
    folder = toy_fmu("native")
    instance = Hosted(folder, uri=f"file:{folder.as_posix()}/resources").start(u=(0.5, -3))
    assert instance.step(count=30).outputs() == flown("native").outputs()


@every_build
def test_a_run_after_reset_is_a_first_run(kind):
    instance = Hosted(toy_fmu(kind)).start(7.0, seed=9, gain=4, u=(1, 1)).step(0.13, 20)
    instance.fmu.reset()
    assert instance.start(u=(0.5, -3)).step(count=30).outputs() == flown(kind).outputs()


@every_build
def test_rounding_skips_no_update_in_a_long_run(kind):
    # The host sums its steps, far from time zero, where each sum rounds by 1e-9 s.
    instance = Hosted(toy_fmu(kind)).start(1e7, gain=1, u=(1, 0), noisy=0)
    for count in range(1, 3001):
        assert instance.step(0.1)["total"][0] == 1 + count
    assert instance["calls"] == [300]


@every_build
@settings(max_examples=15)
@given(steps=st.lists(st.sampled_from([1e-13, 0.01, 0.03, 0.07, 0.1, 0.25, 1.3]), max_size=25))
def test_any_step_samples_at_the_start_of_a_period_and_shows_at_its_end(kind, steps):
    instance = Hosted(toy_fmu(kind)).start(gain=1, offset=(0, 0))
    hundredths, samples = 0, []
    for number, step in enumerate(steps, 1):
        instance["u"] = (number, 0)
        instance.step(step)
        begun, hundredths = hundredths, hundredths + round(step * 100)
        samples += [number for time in range(begun, hundredths) if time % 10 == 0]
        assert instance["total"][0] == sum(samples[: hundredths // 10])
        assert instance["u"] == [number, 0]


@every_build
@pytest.mark.parametrize(("start", "slow"), [(100.5, 100.9), (-2.0, -1.1), (0.03, 0.93)])
def test_a_start_time_that_is_not_zero(kind, start, slow):
    instance = Hosted(toy_fmu(kind)).start(start)
    assert instance["began"] == pytest.approx([start], abs=1e-12)
    instance.step(count=10)
    assert instance["clock"] == pytest.approx([start + 0.9], abs=1e-12)
    assert instance["slow"] == pytest.approx([slow], abs=1e-12)
    assert instance["calls"] == [1]


@every_build
def test_a_state_restored_in_another_instance_goes_on_alike(kind):
    first = flown(kind, steps=13, seed=5, gain=2).step(0.04)
    first["u"] = (7, 7)  # The period in progress still holds the earlier input.
    saved, time, shown = first.save(), first.time, first.outputs()
    second = Hosted(toy_fmu(kind)).start(seed=6)
    second.restore(saved, time)
    assert second.outputs() == shown
    expected = first.step(count=20).outputs()
    assert second.step(count=20).outputs() == expected
    first.restore(saved, time)
    assert first.step(count=20).outputs() == expected


@every_build
def test_bytes_that_are_no_state_are_refused(kind):
    instance = flown(kind)
    with pytest.raises(FMICallException):
        instance.restore(bytes(len(instance.save())), instance.time)
        instance.step()
    assert "no saved state" in instance.log[0][2]


@every_build
def test_terminate_twice_or_never(kind):
    twice = flown(kind)
    twice.fmu.terminate()
    twice.fmu.terminate()
    with pytest.raises(FMICallException):
        twice.step()
    initializing = Hosted(toy_fmu(kind))
    initializing.enter_initialization()
    for instance in (twice, flown(kind), initializing, Hosted(toy_fmu(kind))):
        instance.fmu.freeInstance()
    assert flown(kind)["calls"] == [3]


@every_build
def test_initial_unknowns_are_complete_and_follow_parameters(kind):
    assert validate_fmu(str(toy_fmu(kind))) == []
    instance = Hosted(toy_fmu(kind))
    total = instance.description.initialUnknowns[0]
    assert [v.name.split("[")[0] for v in (total.variable, *total.dependencies)] == [
        "total",
        "offset",
    ]
    instance.enter_initialization()
    assert instance["total"] == [1, 2]
    instance["offset"] = (5, 6)
    assert instance["total"] == [5, 6]


@every_build
def test_no_output_depends_on_an_input(kind):
    instance = flown(kind)
    assert all(output.dependencies == [] for output in instance.description.outputs)
    before = instance.outputs()
    instance["u"] = (9, 9)
    assert instance.outputs() == before


@on_linux
@both_builds
def test_a_host_with_decimal_commas(kind, tmp_path):
    (tmp_path / "source").write_text(
        'LC_NUMERIC\ndecimal_point ","\nthousands_sep "."\ngrouping 3\nEND LC_NUMERIC\n'
    )
    if not shutil.which("localedef"):
        pytest.skip("needs localedef")
    subprocess.run(
        ["localedef", "-c", "-i", "source", "./comma"], cwd=tmp_path, capture_output=True
    )
    toy_fmu(kind)
    script = (
        "import locale; locale.setlocale(locale.LC_NUMERIC, 'comma')\n"
        "from tests.fmus.hosting import Hosted, toy_fmu\n"
        f"instance = Hosted(toy_fmu({kind!r})).start(u=(0.5, -3)).step(count=30)\n"
        "print(locale.str(0.5), instance.outputs())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        env={**os.environ, "LOCPATH": str(tmp_path)},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (0, f"0,5 {flown(kind).outputs()}\n"), done.stderr


@on_linux
@native_builds
def test_an_old_glibc_is_enough(kind):
    binary = library(kind)
    versions = [
        tuple(map(int, needed.name.removeprefix("GLIBC_").split(".")))
        for requirement in binary.symbols_version_requirement
        for needed in requirement.get_auxiliary_symbols()
    ]
    assert max(versions) <= (2, 17)
    assert set(binary.libraries) <= {"libc.so.6", "libm.so.6"}


@on_linux
@native_builds
def test_only_fmi_functions_are_exported(kind):
    names = [symbol.name for symbol in library(kind).exported_symbols]
    prefix, count = ("fmi3", 75) if kind == "fmi3" else ("fmi2", 44)
    assert [name[:4] for name in set(names)] == [prefix] * count


def test_different_fmus_have_different_guids():
    base = Blueprint(toy(), "toy", "python", (host_target(),))
    changes = [{}, {"name": "other"}, {"starts": {"gain": 2.0}}, {"component": toy(period_s=0.2)}]
    folders = [build_blueprint(dataclasses.replace(base, **change)) for change in changes]
    folders += [toy_fmu("native"), toy_fmu("fmi3")]
    assert len({read_model_description(folder).guid for folder in folders}) == len(folders)
    assert build_blueprint(dataclasses.replace(base)) == folders[0]


@every_build
def test_a_failure_reaches_the_logger_with_a_category_and_escaped(kind):
    instance = Hosted(toy_fmu(kind)).start(limit=3.5, gain=1, u=(1, 0)).step(count=2)
    with pytest.raises(FMICallException) as refusal:
        instance.step(1.0)
    assert refusal.value.status == (2 if kind == "python" else 3)  # pythonfmu can only discard.
    percent = "%" if kind == "fmi3" else "%%"  # Only FMI 2 takes the message as a format.
    assert instance.log == [(3, "logStatusError", f"The sum is 100{percent} over its limit")]
    assert instance["total"][0] == 4
    with pytest.raises(FMICallException):
        instance.step()


def test_an_exception_in_a_behaviour_reaches_the_logger():
    instance = Hosted(build_fmu(doubler())).start(u=-1)
    with pytest.raises(FMICallException):
        instance.step(1.0)
    assert instance.log == [(3, "logStatusError", "ValueError: u is 100%% negative")]
    instance.fmu.freeInstance()


@both_builds
def test_no_variable_is_named_time(kind):
    assert "time" not in Hosted(toy_fmu(kind)).references
    clash = dataclasses.replace(toy(), states=(Variable("time", "s", "Clashes"),))
    with pytest.raises(ValueError, match="time"):
        build_fmu(clash, kind)


@every_build
@pytest.mark.parametrize(
    ("name", "value", "running", "cause"),
    [
        ("gain", 11, False, "gain is 11, but must be from 0 to 10"),
        ("gain", float("nan"), False, "gain is nan"),
        ("began", 1, False, "began is calculated"),
        ("gain", 2, True, "gain can be set only until initialisation ends"),
    ],
)
def test_a_refused_value_names_the_variable(kind, name, value, running, cause):
    instance = flown(kind) if running else Hosted(toy_fmu(kind))
    with pytest.raises(FMICallException):
        instance[name] = value
        (instance if running else instance.start()).step()
    assert cause in instance.log[0][2]


@every_build
@pytest.mark.parametrize(("time", "step"), [(0.0, 0.1), (3.0, -0.1), (3.0, float("inf"))])
def test_a_step_into_the_past_or_without_end_is_refused(kind, time, step):
    instance = flown(kind)
    with pytest.raises(FMICallException):
        instance.fmu.doStep(time, step)
    assert "cannot step" in instance.log[0][2]
