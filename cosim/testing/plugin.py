"""The pytest plugin. pytest imports it at every start, so the simulator is imported on use."""

from collections.abc import Generator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from cosim.testing.runs import SharedRuns

_RUNNING = pytest.StashKey[pytest.Item]()


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add `--dragfree-out` and `--dragfree-strict`."""
    group = parser.getgroup("dragfree")
    group.addoption(
        "--dragfree-strict",
        action="store_true",
        help="fail a test whose dragfree_run has a requirement that is not pass",
    )
    group.addoption(
        "--dragfree-out",
        metavar="DIR",
        help="keep the runs of dragfree_run in a new folder under DIR, not in a temporary one",
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item: pytest.Item) -> Generator[None, object, object]:
    """Note the test that is running, so that a run shared by many reports to the right one."""
    item.config.stash[_RUNNING] = item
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
        if (name, value) not in properties:
            properties.append((name, value))

    folder = _session_folder(pytestconfig, tmp_path_factory)
    return SharedRuns(folder, record, pytestconfig.getoption("dragfree_strict"))


def _session_folder(config: pytest.Config, tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Return a folder that all xdist workers of one pytest run agree on, and no other run."""
    import uuid

    worker = getattr(config, "workerinput", None)
    session = worker["testrunuid"] if worker else uuid.uuid4().hex
    if kept := config.getoption("dragfree_out"):
        parent = config.invocation_params.dir / Path(kept).expanduser()
    else:
        parent = tmp_path_factory.getbasetemp()
        if worker and parent.name.startswith("popen-"):
            parent = parent.parent
    return parent / f"dragfree-{session[:8]}"
