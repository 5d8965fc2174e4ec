import codecs
import math
import re
from pathlib import Path

import pytest

from cosim.planning import catalogue
from cosim.planning.planner import load_scenario
from cosim.scenario import Key
from cosim.scenario.files import MAX_BYTES, built_in_scenarios
from orbit.errors import InputError

CLEAN = """\
base = "nggm-inline"
name = "Étude"
epoch = 2021-07-17T06:00:00Z
duration = "2 h"

[orbit]
altitude = "400 km"
inclination = "88 deg"

[gnc]
drag_free = false
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def refusal(source, overrides=None):
    with pytest.raises(InputError) as caught:
        load_scenario(source, overrides)
    return str(caught.value)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("[orbit]\naltitude", "[Orbit]\nALTITUDE").replace("nggm-in", "NGGM_In"),
        CLEAN.replace("drag_free = false", "Drag-Free = FALSE"),
        CLEAN.replace("false", '"no"').replace("400 km", "400KM").replace(" deg", "°"),
        CLEAN.replace("2021-07-17T06:00:00Z", '"17 Jul 2021 06:00"'),
        CLEAN.replace(" = ", "\u00a0= "),
    ],
    ids=range(10),
)
def test_a_file_reads_the_same_however_it_is_saved(saved):
    scenario = load_scenario(write("mine.toml", saved))
    assert scenario.name == "Étude"
    assert (scenario["epoch"].day, scenario["epoch"].second) == (59412, 21600)
    assert (scenario["duration"], scenario["orbit.altitude"]) == (7200, 400e3)
    assert scenario["orbit.inclination"] == pytest.approx(math.radians(88), rel=1e-15)
    assert scenario["gnc.drag_free"] is False


def test_overrides_beat_the_file_and_the_file_its_bases():
    write("common/base.toml", 'base = "nggm-inline"\nname = "Base"\nseed = 5\nduration = "1 h"')
    write("cases/low.toml", 'base = "../common/base.toml"\nseed = 6\nspacecraft.mass = 900')
    scenario = load_scenario("cases/low.toml", {"spacecraft.mass": "0.8 t"})
    assert (scenario["duration"], scenario["seed"], scenario["spacecraft.mass"]) == (3600, 6, 800)
    assert scenario.name == "low"


def test_a_path_is_relative_to_the_file_that_states_it():
    start = write("common/start.tle", "any")
    write("cases/start.tle", "a decoy")
    write("common/base.toml", 'orbit.start = "start.tle"')
    write("cases/case.toml", "base = '..\\common\\base.toml'")
    assert load_scenario("cases/case.toml")["orbit.start"] == start.resolve()
    assert load_scenario("cases/case.toml", {"orbit.start": "none"})["orbit.start"] is None


def test_all_errors_come_at_once_with_line_and_fix():
    lines = [
        "duration = 24 h",
        "seed = 1.5",
        "[orbit]",
        "altitude = 345",
        'inclinaton = "89 deg"',
        'start = "missing.tle"',
        "[formation]",
        'kind = "cartwheel"',
        'distance = "200 kg"',
        'epoch = "2022-01-01"',
    ]
    message = refusal(write("bad.toml", "\n".join(lines)))
    fixes = dict(re.findall(r"bad\.toml:(\d+): .*\nFix: (.*)", message))
    expected = {
        "1": 'duration = "24 h"',
        "2": "such as 3",
        "4": '"345 km"',
        "5": "orbit.inclination",
        "6": "check the path",
        "8": "inline or pendulum",
        "9": "a number in m",
        "10": "above the first [table]",
    }
    assert fixes.keys() == expected.keys()
    for line, fix in expected.items():
        assert fix in fixes[line]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("orbit.inclination = 89", '"89 deg"'),
        ("formation.distance = 200", '"200 km"'),
        ('duration = "-1 h"', "below the limit"),
        ("duration = nan", "not a number"),
        ("seed = 1\nSeed = 2", "given twice"),
        ("seed = 1\nseed = 2", "each key and each [table] once"),
        ("orbit = 5", "it is a table"),
        ("name = “x”", "straight quotes"),
        ('orbit.start = "C:\\data\\x.tle"', "single quotes"),
        ("spacecraft.inertia = 5", "a list of"),
        ("format_version = 3\nnew_key = 1", "newer than"),
        ('base = "nggm-inlin"', "did you mean nggm-inline"),
        ("base = 3", "not a name"),
        ('base = "mine.toml"', "cycle: mine.toml -> mine.toml"),
        ("x = " + "[" * 5000, "not valid TOML"),
        pytest.param("#" * (MAX_BYTES + 1), "larger than the limit of 32 MB", id="too large"),
        ("", "empty"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_file_is_refused_with_its_cause(text, cause):
    message = refusal(write("mine.toml", text))
    assert message.startswith("mine.toml")
    assert cause in message


def test_a_cycle_through_several_files_is_named():
    write("a.toml", 'base = "sub/b.toml"')
    write("sub/b.toml", 'base = "../a.toml"')
    assert "a.toml -> b.toml -> a.toml" in refusal("a.toml")


@pytest.mark.parametrize("name", built_in_scenarios())
def test_a_resolved_scenario_reads_back_unchanged(name):
    overrides = {"orbit.inclination": 1.5531234567891234, "epoch": "2021-03-04T05:06:07.25"}
    scenario = load_scenario(name, overrides)
    assert scenario["description"]
    assert "base" not in scenario.to_toml().split()
    assert dict(load_scenario(write("resolved.toml", scenario.to_toml()))) == dict(scenario)
    assert dict(load_scenario(scenario, {"seed": 9})) == {**scenario, "seed": 9}


@pytest.fixture
def with_tables(monkeypatch):
    fields = (Key("name", "", "text"), Key("start", "When", unit="s", required=True))
    extra = {"step": Key("step", "", "tables", fields=fields), "free": Key("free", "", "raw")}
    keys = catalogue.keys("nggm", "full") | extra
    monkeypatch.setattr(catalogue, "keys", lambda *_: keys)


def test_tables_add_to_those_of_the_base(with_tables):
    write("a.toml", 'step = [{name = "a", start = 1}, {name = "b", start = 2}]\nfree.x = 1')
    write("b.toml", 'base = "a.toml"\nfree.y = 2\n[[step]]\nname = "a"\nstart = "1 min"')
    scenario = load_scenario("b.toml")
    assert scenario["step"] == ({"name": "b", "start": 2}, {"name": "a", "start": 60})
    assert scenario["free"] == {"x": 1, "y": 2}
    assert str(scenario.error("step.2", "is late")).startswith("b.toml:3: ")
    assert load_scenario(write("c.toml", scenario.to_toml()))["step"] == scenario["step"]
    assert load_scenario("b.toml", {"step": "[]"})["step"] == ()


def test_a_table_is_checked_field_by_field(with_tables):
    message = refusal(write("a.toml", "[[step]]\nstart = 1\n[[step]]\nstrat = 2"))
    assert 'a.toml:4: [[step]] has no key "strat".\nFix: did you mean start?' in message
    assert "a.toml:3: [[step]] lacks start" in message
