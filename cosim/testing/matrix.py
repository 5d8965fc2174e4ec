"""The verification matrix of a whole pytest suite.

Its evidence is what `assert_passes` has checked, and the outcome of each test that is marked with
ids. Both travel in the tests' reports, so that they also arrive from xdist's workers.
"""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

import pytest

import cosim
from cosim.reports.verification import Evidence
from cosim.results.folder import claimed
from cosim.results.formats import worst_of
from cosim.studies.verify import Source, sources_in, write_matrix
from cosim.studies.verify.listing import read_list
from cosim.testing import CHECKED, ID
from cosim.verdicts.requirement import Identity, Outcome
from orbit.errors import InputError, RunError

_OUTCOMES: dict[str, Outcome] = {"passed": "pass", "failed": "fail", "skipped": "undecided"}


class SuiteMatrix:
    """A pytest plugin that holds the matrix's folder from the start, and fills it at the end."""

    def __init__(self, config: pytest.Config, out: Path, requirements: Path | None) -> None:
        held = contextlib.ExitStack()
        config.add_cleanup(held.close)
        try:
            self._listed = {} if requirements is None else read_list(requirements)
            self._folder = held.enter_context(claimed(out, "verify")).folder
        except InputError as error:
            raise pytest.UsageError(str(error)) from None
        self._checked: dict[str, set[str]] = {}
        self._ids: dict[str, dict[str, None]] = {}
        self._outcomes: dict[str, list[Outcome]] = {}
        self._text = ""

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        """Gather the evidence of one phase of a test."""
        for name, value in report.user_properties:
            if name == CHECKED:
                folder, requirements = json.loads(str(value))
                self._checked.setdefault(folder, set()).update(requirements)
            elif name == ID:
                self._ids.setdefault(report.nodeid, {})[str(value)] = None
        if report.when == "call" or not report.passed:
            self._outcomes.setdefault(report.nodeid, []).append(_OUTCOMES[report.outcome])

    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        """Write the matrix, and fail a suite that leaves anything unverified."""
        if session.config.option.collectonly:
            return
        try:
            matrix = write_matrix(self._folder, [*self._runs(), *self._tests()], self._listed)
            self._text, passed = f"{matrix}\nThe matrix is in {self._folder}", matrix.passed
        except (InputError, RunError) as error:
            self._text, passed = str(error), False
        if not passed and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        """Print the matrix."""
        terminalreporter.section("verification matrix")
        terminalreporter.line(self._text)

    def _runs(self) -> Iterator[Source]:
        for folder, names in sorted(self._checked.items()):
            cosim.report(folder)
            for source in sources_in(cosim.load(folder), Path(folder).name):
                checked = [each for each in source.findings if each.requirement in names]
                yield source._replace(findings=checked)

    def _tests(self) -> Iterator[Source]:
        for test, ids in sorted(self._ids.items()):
            given = [Identity(requirement=test, id=i, description="", parent="") for i in ids]
            outcome = worst_of(self._outcomes.get(test, ["undecided"]))
            yield Source(test, "test", None, given, [Evidence(test, outcome)])
