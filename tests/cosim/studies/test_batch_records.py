"""What a batch makes of its runs' outcomes: the table, the journal and the statistics."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cosim.results.formats import JOURNAL
from cosim.studies.batch.job import Outcome
from cosim.studies.batch.rows import Journal, write_csv
from cosim.studies.campaign import Spread, pass_rate_interval
from cosim.verdicts import Requirement
from orbit.errors import InputError

COLUMN = {"name": "r", "unit": "m"}


@given(st.text("=+-@\t\r\n ,;\"'a1", max_size=8), st.sampled_from(",;"))
def test_no_text_in_the_rows_is_a_formula(tmp_path_factory, text, delimiter):
    path = tmp_path_factory.getbasetemp() / "rows.csv"
    write_csv(path, ["run", text, "cause"], [[1, 2.0, text]])
    written = path.read_bytes().decode()
    lines = list(csv.reader(io.StringIO(written), delimiter=delimiter))
    assert written.count("\n") == 2
    assert not any(cell.strip().startswith(tuple("=+-@")) for line in lines for cell in line)


def test_the_journal_drops_a_torn_line_and_refuses_changed_inputs(tmp_path):
    journal = Journal(tmp_path, {"pid.py": "a"})
    journal.add(Outcome(1, "pass"))
    journal.add(Outcome(2, "pass"))
    (tmp_path / JOURNAL).write_bytes((tmp_path / JOURNAL).read_bytes()[:-9])
    Journal(tmp_path, {"pid.py": "a"}).add(Outcome(3, "fail"))
    assert list(Journal(tmp_path, {"pid.py": "a"}).outcomes) == [1, 3]
    with pytest.raises(InputError, match=r"pid\.py changed"):
        Journal(tmp_path, {"pid.py": "b"})


@pytest.mark.parametrize(("passed", "runs"), [(0, 5), (1, 1), (95, 100), (100, 100)])
def test_the_interval_is_that_of_clopper_and_pearson(passed, runs):
    exact = stats.binomtest(passed, runs).proportion_ci(0.95)
    assert pass_rate_interval(passed, runs) == pytest.approx(tuple(exact), abs=1e-9)


def test_the_summary_finds_the_worst_run_and_the_true_drivers():
    draws = np.random.default_rng(1).normal(size=(200, 12))
    values = 5 - draws[:, 0] + draws[:, 1] ** 2
    pairs = zip(values, np.where(values > 9, "fail", "pass").tolist(), strict=True)
    outcomes = [Outcome(run, word, {"r": (x, 9.0, word)}) for run, (x, word) in enumerate(pairs, 1)]
    spread = Spread(outcomes, {f"p{k}": list(column) for k, column in enumerate(draws.T)})
    assert spread.worst_run({"r": "r"}, str)["run"] == np.argmax(values) + 1
    entry = spread.of_requirement(COLUMN, Requirement("r", "sat1", "x", 0, "peak", 9.0, "m"))
    assert entry["passed"] == np.sum(values <= 9) < 200
    assert entry["percentiles"]["50"] == np.median(values)
    found = {d["parameter"]: (d["through"], np.sign(d["correlation"])) for d in entry["drivers"]}
    assert found == {"p0": ("value", -1), "p1": ("deviation", 1)}


@pytest.mark.parametrize("seed", range(5))
def test_a_driver_has_spearmans_coefficient_also_with_ties_and_runs_that_broke(seed):
    drawn, noise = np.random.default_rng(seed).integers(0, 6, (2, 60)).astype(float)
    values = 2 * drawn + noise
    outcomes = [
        Outcome(k, "pass", cause="x" * (k < 5), figures={"r": x}) for k, x in enumerate(values)
    ]
    (found,) = Spread(outcomes, {"p": list(drawn)}).of_figure(COLUMN)["drivers"]
    assert found["correlation"] == pytest.approx(stats.spearmanr(drawn[5:], values[5:]).statistic)


def test_each_run_is_held_to_its_own_bound():
    judged = [(6.0, 10.0, "pass"), (5.4, 5.0, "fail")]
    spread = Spread([Outcome(run, r[2], {"r": r}) for run, r in enumerate(judged, 1)], {})
    entry = spread.of_requirement(COLUMN, Requirement("r", "sat1", "x", 0, "peak", 10.0, "m"))
    assert (entry["worst"]["run"], entry["bound"], entry["bounds"]) == (2, 5.0, [10.0, 5.0])
