"""A sweep's summary, for the terminal and for a notebook."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cosim.reports.labels import number_text
from cosim.results.columns import aligned
from cosim.results.table import changes
from cosim.scenario.values import printable

MOST_ROWS = 60
MOST_LIMITS = 30


def in_order(summary: Mapping[str, Any]) -> Sequence[Mapping[str, Any]]:
    """Return the points as the grid has them, and those of a search by rising value."""
    if not summary["limits"]:
        return summary["points"]
    places = {tuple(limit["at"].values()): k for k, limit in enumerate(summary["limits"])}
    return sorted(summary["points"], key=lambda p: (places[*p["values"][:-1]], p["values"][-1]))


def rows(summary: Mapping[str, Any]) -> list[tuple[str, ...]]:
    """Return the header, and a row for each of the first runs."""
    keys = (parameter["name"] for parameter in summary["parameters"])
    return [("Run", *keys, "Tightest requirement", "Margin", "Verdict")] + [
        (
            str(point["run"]),
            *(printable(label)[:60] for label in point["labels"]),
            printable(point["cause"] or point["requirement"] or "-").partition(" Fix: ")[0][:100],
            number_text(point["margin"]).replace("–", "-"),
            point["verdict"],
        )
        for point in in_order(summary)[:MOST_ROWS]
    ]


def closing(summary: Mapping[str, Any], folder: Path) -> list[str]:
    """Return the counts, the limits and the way to the results."""
    lines = (
        [f"... and {more} more in runs.csv"] if (more := summary["runs"] - MOST_ROWS) > 0 else []
    )
    lines.append(
        f"{summary['name']}: of {summary['runs']} runs {summary['passed']} pass, "
        f"{summary['undecided']} are undecided and {summary['failed']} fail"
        + (f", of which {summary['broken']} were refused or broke." if summary["broken"] else ".")
    )
    lines += changes(summary)
    if summary["warnings"]:
        lines.append(f"Warnings: {len(summary['warnings'])}, which sweep.json lists.")
    lines += [printable(limit["text"]) for limit in summary["limits"][:MOST_LIMITS]]
    if (more := len(summary["limits"]) - MOST_LIMITS) > 0:
        lines.append(f"... and {more} more limits in sweep.json")
    if len(summary["limits"]) == 1:
        lines += [f"  {command}" for command in summary["limits"][0]["commands"]]
    return [*lines, f"Results are in {folder}"]


def as_text(summary: Mapping[str, Any], folder: Path) -> str:
    """Return the table of runs and the closing lines."""
    return "\n".join([*aligned(rows(summary)), "", *closing(summary, folder)])
