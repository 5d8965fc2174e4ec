"""campaign.json: what the rows say about the design."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cosim.studies.batch.rows import Row
from cosim.verdicts import Figure, Requirement

CONFIDENCE = 0.95
PERCENTILES = (5, 50, 95)
MOST_DRIVERS = 3


def summarise(
    rows: Sequence[Row],
    requirements: Mapping[str, Requirement],
    figures: Sequence[Figure],
    command_for: Callable[[int], str],
) -> dict[str, Any]:
    """Return the statistics of the rows. `requirements` are by column."""
    passed = sum(row.outcome.verdict == "pass" for row in rows)
    candidates = list(_candidates(rows))
    return {
        "pass_rate": passed / len(rows),
        "pass_rate_interval": pass_rate_interval(passed, len(rows)),
        "confidence": CONFIDENCE,
        "worst": _worst(rows, {r.name: column for column, r in requirements.items()}, command_for),
        "requirements": [
            _statistics(column, requirement, rows, candidates)
            for column, requirement in requirements.items()
        ],
        "figures": [_figure_statistics(figure, rows, candidates) for figure in figures],
    }


def pass_rate_interval(passed: int, runs: int) -> tuple[float, float]:
    """Return the exact two-sided binomial interval of Clopper and Pearson."""
    tail, failed = (1 - CONFIDENCE) / 2, runs - passed
    low = float(special.betaincinv(passed, failed + 1, tail)) if passed else 0.0
    high = float(special.betaincinv(passed + 1, failed, 1 - tail)) if failed else 1.0
    return low, high


def _worst(
    rows: Sequence[Row], columns: Mapping[str, str], command_for: Callable[[int], str]
) -> dict[str, Any] | None:
    """Return the first run that broke, or else the one that used most of a bound."""
    for outcome in (row.outcome for row in rows if row.outcome.cause):
        command = command_for(outcome.run)
        return {"run": outcome.run, "requirement": None, "cause": outcome.cause, "command": command}
    shares = [
        (verdict == "fail", value / bound if bound else float(value > 0), -row.outcome.run, name)
        for row in rows
        for name, (value, bound, verdict) in row.outcome.requirements.items()
        if value is not None
    ]
    if not shares:
        return None
    _, share, before, name = max(shares)
    return {
        "run": -before,
        "requirement": columns.get(name, name),
        "share_of_bound": share,
        "command": command_for(-before),
    }


Candidate = tuple[str, str, NDArray[np.float64]]


def _candidates(rows: Sequence[Row]) -> Iterator[Candidate]:
    """Yield each way in which a drawn parameter might act."""
    for name in rows[0].drawn:
        column = [row.drawn.get(name, "") for row in rows]
        if not any(isinstance(cell, str) for cell in column):
            values = np.array(column, float)
            yield name, "value", values
            # An error of either sign can do the same harm, which the values' ranks would hide.
            yield name, "deviation", np.abs(values - np.median(values))
        elif 2 * len(levels := sorted(set(column), key=str)) <= len(column):
            for level in levels:
                yield name, f"being {level}", np.array([x == level for x in column], float)


def _statistics(
    column: str, requirement: Requirement, rows: Sequence[Row], candidates: Sequence[Candidate]
) -> dict[str, Any]:
    found = [row.outcome.requirements.get(requirement.name, (None, 0, "")) for row in rows]
    values = np.array([np.nan if value is None else value for value, _, _ in found])
    # A run that broke was measured over a part of its length only.
    known = np.isfinite(values) & [not row.outcome.cause for row in rows]
    verdicts = [verdict for _, _, verdict in found]
    # A bound that is a share of a drawn value differs from run to run.
    bounds = np.array([bound or requirement.bound for _, bound, _ in found])
    shares = values / bounds if bounds.all() else values
    entry: dict[str, Any] = {
        "name": column,
        "bound": requirement.bound,
        "bounds": bounds.tolist() if np.ptp(bounds) else None,
        "unit": requirement.unit,
        "passed": verdicts.count("pass"),
        "failed": verdicts.count("fail"),
        "percentiles": None,
        "worst": None,
        "drivers": drivers(shares[known], [(n, way, x[known]) for n, way, x in candidates]),
    }
    if known.any():
        worst = int(np.argmax(np.where(known, shares, -np.inf)))
        entry["bound"] = float(bounds[worst])
        # Against a curve each run is worst at its own frequency, so only the shares compare.
        comparable = shares * bounds[worst] if requirement.curve else values
        entry["percentiles"] = _percentiles(comparable[known])
        entry["worst"] = {"run": rows[worst].outcome.run, "value": float(values[worst])}
    return entry


def _figure_statistics(
    figure: Figure, rows: Sequence[Row], candidates: Sequence[Candidate]
) -> dict[str, Any]:
    """Give both extremes, since a figure has no bound to say which is the worse."""
    values = np.array([row.outcome.figures.get(figure.name) for row in rows], float)
    known = np.isfinite(values) & [not row.outcome.cause for row in rows]
    entry: dict[str, Any] = {
        "name": figure.name,
        "unit": figure.unit,
        "description": figure.description,
        "percentiles": _percentiles(values[known]) if known.any() else None,
        "drivers": drivers(values[known], [(n, way, x[known]) for n, way, x in candidates]),
    }
    for end, sign in (("lowest", -1), ("highest", 1)):
        k = int(np.argmax(np.where(known, sign * values, -np.inf)))
        entry[end] = {"run": rows[k].outcome.run, "value": float(values[k])} if known[k] else None
    return entry


def _percentiles(values: NDArray[np.float64]) -> dict[str, float]:
    return {str(p): float(np.percentile(values, p)) for p in PERCENTILES}


def drivers(values: NDArray[np.float64], candidates: Sequence[Candidate]) -> list[dict[str, Any]]:
    """Return the parameters whose rank correlation with the values is beyond chance.

    The test is Student's on Spearman's coefficient, with Bonferroni's allowance for the number of
    candidates. So about one list in twenty names a parameter that has no effect.
    """
    if values.size < 8 or not candidates or np.ptp(values) == 0:
        return []
    freedom = values.size - 2
    limit = special.stdtrit(freedom, 1 - (1 - CONFIDENCE) / (2 * len(candidates)))
    least = limit / math.sqrt(freedom + limit**2)
    ranks = _ranks(values)
    correlations = [
        (float(np.corrcoef(_ranks(drawn), ranks)[0, 1]), name, way)
        for name, way, drawn in candidates
        if np.ptp(drawn) > 0
    ]
    found: dict[str, dict[str, Any]] = {}
    for correlation, name, way in sorted(correlations, key=lambda entry: -abs(entry[0])):
        if abs(correlation) > least:
            found.setdefault(name, {"parameter": name, "correlation": correlation, "through": way})
    return list(found.values())[:MOST_DRIVERS]


def _ranks(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Rank from 1, with the mean for ties, without the second that scipy.stats takes to import."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[places]
