import argparse
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cosim
from cosim import cli
from cosim.cli.commands import COMMANDS, read_options
from cosim.cli.options import parse_settings
from cosim.planning.planner import load_scenario
from cosim.scenario.files import built_in_scenarios
from orbit.errors import DataWarning

ROOT = Path(__file__).resolve().parents[3]
# A made-up element set, whose second line ends in a wrong checksum.
DAMAGED_TLE = """\
1 99999U 22001A   22263.00000000  .00000000  00000-0  00000-0 0  9995
2 99999  89.0000  10.0000 0010000  20.0000  30.0000 15.70000000    1x
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nggm-inlne"], "did you mean nggm-inline"),
        (["nggm-inline", "--set", "orbit.altitud=400km"], "did you mean orbit.altitude"),
        (["nggm-inline", "--set", "orbit.altitude=400 kmm"], 'unit "kmm" is not known'),
        (["nggm-inline", "--set", "orbit.altitude"], "needs a name"),
        (["nggm-inline", "--duration", "-5min"], "below the limit"),
        (["nggm-inline", "--seed", "-1"], "below the limit"),
        (["nggm-inline", "--set", "record.step=0.25s"], "record.step"),
        (["nggm-inline", "--set", "orbit.start=missing.tle"], "there is no file"),
        (["nggm-inline", "--set", "orbit.start=damaged.tle"], "damaged.tle:"),
        (["nggm-inline", "--out", "taken"], "taken"),
        (["nggm-inline", "--build", "fortran"], "--build"),
        (["nggm-inline", "--durration", "1h"], "did you mean --duration"),
        (["nggm-inline", "--set", "orbit.altitude=400", "km"], "with a space in quotes"),
        (["nggm-inline", "--set", "accelerometer.noise_curve=1"], "_noise_curve"),
        (["nggm-inline", "--set", "verdict.without=sat?.linear_asdd"], '"sat?.linear_asd"'),
        (["nggm-inline", "--set", "thrusters.positions=[[1600,0,0]]"], '"1600 mm"'),
    ],
)
def test_bad_input_exits_2_before_any_fmu_is_built(arguments, cause, capsys, monkeypatch):
    monkeypatch.setenv("DRAGFREE_CACHE", str(Path("cache").absolute()))
    Path("damaged.tle").write_text(DAMAGED_TLE)
    Path("taken").mkdir()
    Path("taken/summary.json").write_text("{}")

    assert cli.main(["run", *arguments]) == 2

    printed = capsys.readouterr()
    assert cause in printed.err
    assert "Traceback" not in printed.err
    assert not printed.out
    # Three checks need the plan, which compiles the loop that places the orbits, and nothing else.
    built = [path.parts[1] for path in Path().glob("cache/**/*.so")]
    assert built in ([], ["libraries"] * (cause in ("record.step", "taken", '"sat?.linear_asd"')))
    assert not list(Path().glob("runs/*"))
    assert Path("taken/summary.json").read_text() == "{}"


def test_a_misspelt_command_gets_its_name(capsys):
    assert cli.main(["analyze", "nggm-inline"]) == 2
    assert "did you mean analyse" in capsys.readouterr().err


def test_a_repeated_set_replaces_a_value_but_adds_a_table():
    fault = '{{kind = "outage", target = "gnss", start = {}}}'.format
    given = [
        "seed=1",
        "seed = '2'",
        f"fault={fault(1)}",
        f"fault=[{fault(2)}]",
        f"fault={fault(3)}",
    ]
    scenario = load_scenario("nggm-inline", parse_settings(given))
    assert scenario["seed"] == 2
    assert [table["start"] for table in scenario["fault"]] == [1, 2, 3]


def test_a_change_of_fidelity_warns_of_the_keys_that_lose_their_effect():
    retuned = load_scenario("nggm-inline", {"gnc.drag_free_speed": 0.1})
    Path("resolved.toml").write_text(retuned.to_toml(), "utf-8")
    with pytest.warns(DataWarning, match=r'"mission": .*gnc\.drag_free_speed.*tilt_sensor\.noise'):
        load_scenario("resolved.toml", {"fidelity": "mission", "tilt_sensor.noise": 1e-6})


def test_a_crash_does_not_pass_for_a_failed_requirement(monkeypatch, capsys):
    monkeypatch.setattr("cosim.scenario.files.built_in_scenarios", lambda: 1 / 0)
    assert cli.main(["list"]) == 3
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_list_names_every_built_in_scenario(capsys):
    assert cli.main(["list"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert "nggm-inline" in names
    assert sorted(names) == sorted(built_in_scenarios())


@pytest.mark.parametrize("argument", ["--help", "list"])
def test_help_and_list_import_nothing_heavy(argument):
    command = [sys.executable, "-X", "importtime", "-m", "cosim", argument]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "casadi", "pint", "fmpy", "h5py", "dask", "plotly", "jinja2"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_has_help_and_is_a_keyword_of_its_function(name, capsys):
    assert (cli.main([name, "--help"]), cli.main(["--help"])) == (0, 0)
    printed, parser, command = capsys.readouterr().out, argparse.ArgumentParser(), COMMANDS[name]
    keywords = inspect.signature(command.function or getattr(cosim, name)).parameters
    assert f"\n    {name}" in printed
    for action in (add_to(parser) for add_to in command.options):
        assert action.help.split()[0] in printed
        assert action.dest in keywords or not action.option_strings


def test_options_and_arguments_may_come_in_any_order_and_values_may_be_negative():
    words = ["--no-strict", "s.toml", "a.csv", "--set", "x=-1", "b.csv", "--column=time=t"]
    assert vars(read_options("judge", words)) == {
        **{"arguments": ["s.toml", "a.csv", "b.csv"], "strict": False},
        **{"set": {"x": "-1"}, "columns": {"time": "t"}},
    }
    words = ["--state", "-7e6,0,0", "--duration", "1h", "--out", "o.csv"]
    assert vars(read_options("propagate", words)) == {
        "state": "-7e6,0,0",
        "duration": "1h",
        "out": "o.csv",
    }
    words = ["--seed", "3", "--", "--out"]
    assert vars(read_options("run", words)) == {"arguments": ["--out"], "seed": 3}
    assert cli.main([]) == cli.main(["run", "goce", "--out", "--"]) == 2
    assert cli.main(["runn"]) == cli.main(["run"]) == cli.main(["run", "goce", "--dur=1"]) == 2


@pytest.mark.parametrize("name", built_in_scenarios())
def test_a_new_file_equals_its_base_with_every_key_commented_out_or_in(name):
    assert cli.main(["new", "mine.toml", "--from", name]) == 0
    base = load_scenario(name)
    expected = {**base, "name": "mine", "description": None}
    assert dict(load_scenario("mine.toml")) == expected

    keys = Path("mine.toml").read_text("utf-8").partition("\n# [")[0]
    uncommented, count = re.subn(r"^# (\w+ = )", r"\1", keys, flags=re.M)
    assert count == sum(
        key.kind not in ("tables", "texts", "raw") for key in base.declared.values()
    )
    Path("mine.toml").write_text(uncommented, "utf-8")
    assert dict(load_scenario("mine.toml")) == expected


def test_new_finds_its_base_from_another_folder_and_overwrites_nothing(capsys):
    Path("ours.toml").write_text("seed = 7")
    assert cli.main(["new", "cases/low", "--from", "ours.toml"]) == 0
    assert load_scenario("cases/low.toml")["seed"] == 7

    assert cli.main(["new", "ours.toml"]) == 2
    assert "exists already" in capsys.readouterr().err
    assert Path("ours.toml").read_text() == "seed = 7"


def test_the_reference_of_keys_and_ports_is_current():
    command = [sys.executable, ROOT / "scripts" / "write_reference.py", "--check"]
    check = subprocess.run(command, capture_output=True, text=True)
    assert check.returncode == 0, check.stdout + check.stderr
