"""The cache, temporary, install and output folders may have any name."""

import os
import sys
import tempfile

import casadi
import numpy as np
import pytest

import cosim
from fmus.toolchain import compiler
from fmus.toolchain.build import at_plain_path, build_fmu
from fmus.toolchain.cache import cache_root
from orbit import put_casadi_on_the_path
from orbit.errors import InputError
from tests.cosim import toy_mission
from tests.fmus.hosting import Hosted
from tests.fmus.toolchain.toys import doubler

NAMES = ["Müller", "Спутник 衛星 🛰", "O'Neil (R&D) #1 100%20 $x [a];b"]


@pytest.fixture
def move_in(tmp_path, monkeypatch):
    """Give a function that puts the user's folders under a name, as Windows does."""
    # The compiler's own C runtime is slow to build, so that stays where it is.
    monkeypatch.setenv("ZIG_GLOBAL_CACHE_DIR", str(cache_root() / "zig"))
    monkeypatch.setenv("PROGRAMDATA", str(tmp_path))

    def move(name):
        home = tmp_path / name
        (home / "temp").mkdir(parents=True)
        monkeypatch.setenv("DRAGFREE_CACHE", str(home / "cache"))
        monkeypatch.setenv("TMPDIR", str(home / "temp"))
        monkeypatch.setattr(tempfile, "tempdir", str(home / "temp"))
        monkeypatch.chdir(home)
        return home

    return move


@pytest.mark.parametrize("name", NAMES)
def test_both_builds_fly_and_their_results_open_and_export(name, move_in, monkeypatch):
    home = move_in(name)
    scenario = home / f"{name}.toml"
    scenario.write_text(toy_mission.install(monkeypatch), "utf-8")
    for build in ("native", "python"):
        result = cosim.run(scenario, duration="20 s", build=build, out=home / f"{build} {name}")
        position = result["sat1/position"]
        assert position.time[-1] == 20
        np.testing.assert_allclose(position.values[:, 0], position.time, atol=1e-9)
        assert (result.folder / "report.html").is_file()
    assert len(list(home.parent.glob("dragfree-*/*/modelDescription.xml"))) == 1
    assert cosim.export(scenario, out=home / name).fmus["sat1"].is_file()


@pytest.mark.parametrize("name", NAMES)
def test_the_compiler_finds_its_headers_in_any_install(name, move_in, monkeypatch):
    install, installed = move_in(name) / "site-packages", compiler.package_folder
    install.mkdir()
    for package in ("fmpy", "ziglang"):
        (install / package).symlink_to(installed(package))
    monkeypatch.setattr(compiler, "package_folder", lambda package: install / package)
    source = '#include "fmi2Functions.h"\nFMI2_Export fmi2Real two(void) { return 2; }'
    assert b"two" in compiler.compile_library({"two.c": source}).read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a name is always Unicode")
def test_a_python_fmu_loads_from_a_folder_named_in_latin_1(move_in):
    move_in(os.fsdecode(b"M\xfcller"))
    assert Hosted(build_fmu(doubler())).start(u=4).step(1.0)["y"] == [8]


@pytest.mark.skipif(sys.platform == "win32", reason="there the folder has a short name")
def test_with_no_plain_place_to_write_the_error_says_what_to_set(move_in, monkeypatch, tmp_path):
    home = move_in("Müller")
    monkeypatch.setenv("PROGRAMDATA", str(tmp_path / "missing"))
    with pytest.raises(InputError, match=r"Müller.*\nFix: set DRAGFREE_CACHE"):
        at_plain_path(home)


def test_a_link_with_accents_to_a_plain_folder_gives_that_folder(tmp_path):
    (tmp_path / "plain one").mkdir()
    (tmp_path / "é").symlink_to(tmp_path / "plain one")
    assert at_plain_path(tmp_path / "é").as_uri().endswith("/plain%20one")


@pytest.mark.parametrize(("name", "times"), [("Müller", 1), ("Miller", 0)])
def test_casadi_joins_the_end_of_the_path_once_where_windows_would_miss_it(
    name, times, monkeypatch
):
    folder = f"{os.sep}{name}{os.sep}casadi"
    monkeypatch.setattr(casadi.__spec__, "origin", f"{folder}{os.sep}__init__.py")
    monkeypatch.setenv("PATH", "first")
    put_casadi_on_the_path()
    put_casadi_on_the_path()
    assert os.environ["PATH"].split(os.pathsep) == ["first", *[folder] * times]
