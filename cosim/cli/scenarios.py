"""`dragfree list` and `dragfree new`, which `cosim` has no function for."""

import shlex
import tomllib
from pathlib import Path

from orbit.errors import InputError


def list_built_in() -> str:
    """Return a line for each built-in scenario."""
    from cosim.scenario.files import built_in_scenarios

    scenarios = built_in_scenarios()
    width = max(map(len, scenarios))
    return "\n".join(
        f"{name:{width}}  {tomllib.loads(path.read_text('utf-8'))['description']}"
        for name, path in scenarios.items()
    )


def new(name: str, base: str = "nggm-inline") -> str:
    """Write a scenario file with every key explained, and say what to do next."""
    from cosim.planning.planner import load_scenario
    from cosim.scenario.files import BUILT_IN_FOLDER, find_scenario, path_from
    from cosim.scenario.template import template

    scenario, file = load_scenario(base), Path(name)
    if file.is_dir():
        raise InputError(f"{file} is a folder.\nFix: name a file, such as {file / 'mine.toml'}")
    file = file.with_suffix(file.suffix or ".toml")
    source = find_scenario(base, Path.cwd())
    is_built_in = source.parent == BUILT_IN_FOLDER
    base = source.stem if is_built_in else path_from(file.resolve().parent, source)
    text = template(scenario, base)
    if file.exists():
        raise InputError(f"{file} exists already.\nFix: choose another name, or delete it first.")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except OSError as error:
        raise InputError(
            f"{file} cannot be written ({error.strerror}).\nFix: choose another folder."
        ) from None
    return f"Wrote {file}. Edit it, then: dragfree run {shlex.quote(str(file))}"
