"""All that knows an older format. Every other module reads and writes today's format alone.

Format 1 was written by two releases that both called themselves 0.1.0, the commits 72ca6ac and
3d74643. Only the keys that a file has tell them apart.

The functions here take plain data, as TOML or JSON gives it, and return it in today's format.
"""

from collections.abc import Mapping

FORMAT_VERSION = 2
"""The version of scenario files and of all stored results. Raising it needs a migration here."""

_FORMAT_1_DEFAULTS: dict[str, dict[str, object]] = {
    "every mission": {},
    "nggm": {},
    "goce": {},
    "goce-flown": {},
}
"""The defaults that have changed since format 1, as a file would write them.

Add a line whenever a default changes, or a new key's default changes the flight.
"""

_ALWAYS_STORED = {"name", "mission", "fidelity", "duration", "seed", "gravity_degree", "tides"}


def former_defaults(version: int, table: Mapping[str, object], mission: str) -> dict[str, object]:
    """Return the defaults that a scenario file without a base was written for, where they differ.

    A file without `format_version` counts as today's. A key that the mission lacks is ignored.
    """
    if version == FORMAT_VERSION:
        return {}
    former = _FORMAT_1_DEFAULTS["every mission"] | _FORMAT_1_DEFAULTS.get(mission, {})
    environment = table.get("environment")
    stated = {*table, *(environment if isinstance(environment, dict) else ())}
    # A stored scenario states every key, so one that lacks this key was stored before it existed.
    if stated >= _ALWAYS_STORED and "ap_history" not in stated:
        former["environment.ap_history"] = False
    return former
