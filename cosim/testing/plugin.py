"""The pytest plugin. pytest imports it at every start, so the simulator is imported on use."""

from collections.abc import Generator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

from cosim.testing import CHECKED, ID

if TYPE_CHECKING:
    from cosim.testing.runs import SharedRuns

_RUNNING = pytest.StashKey[pytest.Item]()


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the options that start with `--dragfree`."""
    group = parser.getgroup("dragfree")
    strictly = "fail a test whose dragfree_run has a requirement that is not pass"
    group.addoption("--dragfree-strict", action="store_true", help=strictly)
    for name, metavar, text in (
        ("out", "DIR", "keep the runs of dragfree_run in a new folder under DIR"),
        ("matrix", "DIR", "write the suite's verification matrix, and fail unless all is verified"),
        ("requirements", "FILE.csv", "the requirement list of that matrix"),
    ):
        group.addoption(f"--dragfree-{name}", metavar=metavar, help=text)


def pytest_configure(config: pytest.Config) -> None:
    """Declare the mark `dragfree_id`, and start the matrix if one is asked for."""
    meaning = "the outcome of this test is evidence for these ids of the requirement list"
    config.addinivalue_line("markers", f"dragfree_id(*ids): {meaning}")
    out, requirements = _path(config, "dragfree_matrix"), _path(config, "dragfree_requirements")
    if requirements and not out:
        raise pytest.UsageError("--dragfree-requirements needs --dragfree-matrix DIR.")
    if out and not hasattr(config, "workerinput"):
        from cosim.testing.matrix import SuiteMatrix

        config.pluginmanager.register(SuiteMatrix(config, out, requirements))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item: pytest.Item) -> Generator[None, object, object]:
    """Note the test that is running, so that a run shared by many reports to the right one."""
    item.config.stash[_RUNNING] = item
    marks = item.iter_markers("dragfree_id")
    item.user_properties += [(ID, str(given)) for mark in marks for given in mark.args]
    return (yield)


@pytest.fixture(scope="session")
def dragfree_run(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> "SharedRuns":
    """Fly a scenario with the options of `cosim.run`, once for all the tests that ask for it.

    The result also has `assert_passes`, `assert_fails`, `assert_peak`, `assert_rms`,
    `assert_spectrum` and `assert_between`.
    """
    from cosim.testing.runs import SharedRuns

    def record(name: str, value: str) -> None:
        properties = pytestconfig.stash[_RUNNING].user_properties
        is_wanted = name != CHECKED or pytestconfig.getoption("dragfree_matrix")
        if is_wanted and (name, value) not in properties:
            properties.append((name, value))

    folder = _session_folder(pytestconfig, tmp_path_factory)
    return SharedRuns(folder, record, pytestconfig.getoption("dragfree_strict"))


def _path(config: pytest.Config, option: str) -> Path | None:
    given = config.getoption(option)
    return config.invocation_params.dir / Path(given).expanduser() if given else None


def _session_folder(config: pytest.Config, tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Return a folder that all xdist workers of one pytest run agree on, and no other run."""
    import uuid

    worker = getattr(config, "workerinput", None)
    session = worker["testrunuid"] if worker else uuid.uuid4().hex
    # A matrix links to its runs, so they must outlast pytest's temporary folder.
    if not (parent := _path(config, "dragfree_out") or _path(config, "dragfree_matrix")):
        parent = tmp_path_factory.getbasetemp()
        if worker and parent.name.startswith("popen-"):
            parent = parent.parent
    return parent / f"dragfree-{session[:8]}"
