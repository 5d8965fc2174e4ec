"""Whatever `--set` reaches, a sweep varies and a campaign draws. These plan, and one flies."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import cosim
from cosim.planning import catalogue
from cosim.planning.dispersion import draw, read_dispersion, scenario_of_run
from cosim.planning.planner import load_scenario, plan
from cosim.results.inputs import store_scenario
from cosim.scenario.values import write_value
from cosim.studies.sweep.axes import Axis
from tests.cosim.simulation.master.small_fmu import V, described, small_fmu

EXAMPLES = Path(__file__).parents[3] / "examples"
PARAMETERS = [
    V("Gain", "parameter", 2),
    V("loop.force", "parameter", 3, unit="mN", typed={"min": "0"}),
    V("low", "parameter", 1),
    V("heat", "parameter", 300, unit="K"),
    V("count", "parameter", 4, "Int32"),
    V("on", "parameter", 0, "Boolean"),
    V("colour", "parameter", 1, "Enumeration"),
    V("k", "parameter", 5, shape=(2,)),
    V("y"),
]
OUTAGE = {"kind": "outage", "target": "gnss", "start": 60}
SETTINGS = {
    "add.1.parameters.Gain": 2.5,
    "add.1.parameters.loop.force": "2 N",
    "add.1.parameters.low": 7,
    "add.1.parameters.count": 3,
    "add.1.parameters.on": True,
    "add.1.parameters.colour": "blue",
    "add.1.parameters.k": [1, 2],
    "add.1.period": "1 s",
    "add.1.ports.out": "y",
    "replace.1.parameters.gain": 3,
    "law.1.parameters.bandwidth": [0.01, 0.02, 0.03],
    "requirement.1.bound": "3 mN",
    "fault[1].start": "2 min",
    "fault": [OUTAGE | {"start": 90}],
    "spacecraft.inertia[2]": 820,
    "spacecraft.inertia": [[220, -2, 4], [-2, 800, 1], [4, 1, 910]],
    "thrusters.maximum": [2e-3] * 7 + [3e-3],
    "accelerometer.linear_range": "none",
    "verdict.without": ["sat?.pointing_asd"],
}

pytestmark = pytest.mark.filterwarnings("ignore::orbit.errors.DataWarning")


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def scenario(request, tmp_path):
    controller = tmp_path / "mine.py"
    controller.write_text(
        "from fmus import Controller\n"
        "class Mine(Controller):\n"
        "    gain = 2.0\n"
        "    def step(self, time, inputs): return {}\n"
    )
    tables = {
        "add": [{"name": "box", "file": described(tmp_path / "a.fmu", request.param, PARAMETERS)}],
        "replace": [{"name": "gnc2", "file": controller}],
        "law": [{"slot": "pointing", "file": EXAMPLES / "laws/pid.py", "satellite": "sat1"}],
        "requirement": [{"signal": "sat1/thrust", "kind": "peak", "bound": "2 mN"}],
        "fault": [OUTAGE],
    }
    return load_scenario("nggm-inline", tables | {"dispersion": {}})


def with_dispersion(scenario, folder, name, **table):
    """Return a campaign's distributions as it stores them, and reads them back."""
    dispersed = read_dispersion(load_scenario(scenario, {"dispersion": {name: table}}))
    written = {key: entry.written() for key, entry in dispersed.items()}
    store_scenario(load_scenario(scenario, {"dispersion": written}), folder)
    return read_dispersion(load_scenario(folder))


def what_flies(scenario, folder):
    (folder / "run.toml").write_text(scenario.to_toml())
    planned = plan(load_scenario(folder / "run.toml", {"seed": 1}))
    members = [
        (dict(m.parameters), m.period_s, m.user_fmu and (m.user_fmu.settings, m.user_fmu.bindings))
        for m in planned.system.members
    ]
    return repr((members, [(r.name, r.bound) for r in planned.requirements]))


@pytest.mark.parametrize("scenario", [3], indirect=True)
@pytest.mark.parametrize(("name", "value"), SETTINGS.items(), ids=list(SETTINGS))
def test_a_value_flies_the_same_if_set_varied_or_drawn(scenario, tmp_path, name, value):
    expected = what_flies(load_scenario(scenario, {name: value}), tmp_path)
    assert expected != what_flies(scenario, tmp_path)

    axis, settings = Axis(scenario, name, [value]), {}
    axis.put(axis.values([value])[0], settings)
    assert what_flies(load_scenario(scenario, settings), tmp_path) == expected

    dispersion = with_dispersion(scenario, tmp_path, name, distribution="choice", values=[value])
    assert what_flies(scenario_of_run(scenario, 1, draw(dispersion, 1, 1)), tmp_path) == expected


@pytest.mark.parametrize("mission", catalogue.MISSIONS, ids=" ".join)
def test_every_key_with_a_value_can_be_drawn_and_varied(mission, tmp_path):
    (tmp_path / "bare.toml").write_text("seed = 1")
    scenario = load_scenario(
        tmp_path / "bare.toml", dict(zip(("mission", "fidelity"), mission, strict=True))
    )
    names = scenario.written().keys() - {"name", "description", "mission", "fidelity", "dispersion"}
    values = {name: [write_value(scenario.declared[name], scenario[name])] for name in names}
    for name in names:
        assert len(Axis(scenario, name, values[name]).values(values[name])) == 1
    table = {
        name: {"distribution": "choice", "values": values[name]}
        for name in names - {"seed", "epoch"}
    }
    drawn = draw(read_dispersion(load_scenario(scenario, {"dispersion": table})), 1, 1)
    assert drawn == {name: scenario[name] for name in table}


@pytest.mark.parametrize(
    ("name", "sigma", "truth"),
    [
        ("add.1.parameters.Gain", 0.1, stats.norm(2, 0.1)),
        ("add.1.parameters.loop.force", "3e-3 N", stats.truncnorm(-1, 99, 3, 3)),
        ("add.1.parameters.heat", "5 degC", stats.norm(300, 5)),
        ("add.1.parameters.k", [0.5, 2], stats.norm(5, 2)),
        ("replace.1.parameters.gain", 0.3, stats.norm(2, 0.3)),
        ("law.1.parameters.bandwidth", 1e-3, stats.norm(0.018, 1e-3)),
        ("requirement.1.bound", "100 uN", stats.norm(2e-3, 1e-4)),
        ("spacecraft.inertia[2]", 10, stats.norm(800, 10)),
        ("spacecraft.wall_temperature", "9 degF", stats.norm(300, 5)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_numbers_are_drawn_about_the_value_that_would_fly(scenario, tmp_path, name, sigma, truth):
    dispersion = with_dispersion(scenario, tmp_path, name, distribution="normal", sigma=sigma)
    draws = [draw(dispersion, 1, run) for run in range(300)]
    assert stats.kstest([np.ravel(drawn[name])[-1] for drawn in draws], truth.cdf).pvalue > 0.001
    assert plan(scenario_of_run(scenario, 1, draws[0])).requirements


def test_an_fmus_integer_is_drawn_varied_and_searched_in_whole_numbers(scenario, tmp_path):
    name = "add.1.parameters.count"
    dispersion = with_dispersion(scenario, tmp_path, name, distribution="uniform", half_width=1)
    assert {draw(dispersion, 1, run)[name] for run in range(50)} == {3, 4, 5}
    assert [v.setting for v in Axis(scenario, name, "").values("1..9:4")] == [1, 4, 6, 9]


@pytest.mark.parametrize("scenario", [2], indirect=True)
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("add.1.parameters.gain", "did you mean Gain"),
        ("add.1.parameters.on", "is not a number"),
        ("add.1.parameters.y", "names no parameter of a.fmu"),
        ("law.1.parameters.gain", "names no parameter of pid.py"),
        ("verdict.without", "is not a number"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_its_cause(scenario, tmp_path, name, cause):
    with pytest.raises(cosim.InputError, match=cause):
        with_dispersion(scenario, tmp_path, name, distribution="normal", sigma=1)


@pytest.mark.slow
def test_each_run_of_a_campaign_flies_the_parameter_that_it_drew(tmp_path):
    variables = [V("gain", "parameter", 2), V("y")]
    settings = {
        "add": [
            {"name": "a", "file": small_fmu(tmp_path / "a.fmu", 2, variables, step="$y=$gain;")}
        ],
        "requirement": [
            {"name": "y", "signal": "a/y", "kind": "peak", "bound": 9, "start": 1, "end": 2}
        ],
        "dispersion": {"add.1.parameters.gain": {"distribution": "normal", "sigma": 0.1}},
    }
    options = {"runs": 3, "duration": 2, "workers": 1, "report": False, "out": tmp_path / "out"}
    runs = cosim.campaign("goce", set=settings, **options).runs
    drawn = [run.settings["add.1.parameters.gain"] for run in runs]
    assert [run.requirements["y"] for run in runs] == drawn
    assert len(set(drawn)) == 3
