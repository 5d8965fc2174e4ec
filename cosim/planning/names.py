"""Keys whose value is a list of names or patterns."""

from collections.abc import Callable, Collection

from cosim.scenario import Scenario
from cosim.scenario.values import nearest, quoted
from cosim.verdicts.requirement import is_named


def chosen_names(
    scenario: Scenario,
    key: str,
    known: Collection[str],
    kind: str,
    spelt: Callable[[str], str] = str.casefold,
) -> list[str] | None:
    """Return the known names that a key lists, or None if it is not given.

    Each entry must match one, so that a slip does not pass in silence. `spelt` gives the form in
    which names are compared.
    """
    patterns = scenario[key]
    if patterns is None:
        return None
    if isinstance(patterns, str):
        # What a shell leaves of ["a", "b"] is no TOML.
        bare = patterns[1:-1] if patterns[:1] + patterns[-1:] == "[]" else patterns
        patterns = [part.strip(" \"'") for part in bare.split(",") if part.strip()]
    if not isinstance(patterns, list | tuple) or not all(isinstance(p, str) for p in patterns):
        example = f'write it like ["{next(iter(known), "name")}"]'
        raise scenario.error(key, f"is {quoted(patterns)}, which is no list of names", example)
    chosen = set()
    for pattern in patterns:
        if not (found := {name for name in known if is_named(spelt(name), spelt(pattern.strip()))}):
            guess = nearest(pattern, known)
            fix = f'perhaps you mean "{guess}"' if guess else "correct or remove it"
            raise scenario.error(key, f"has {quoted(pattern)}, which matches no {kind}", fix)
        chosen |= found
    return [name for name in known if name in chosen]
