"""A campaign's summary, for the terminal."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cosim.results.columns import aligned
from cosim.results.table import changes


def as_text(summary: Mapping[str, Any], folder: Path) -> str:
    """Return the table of requirements, the pass rate and the worst run."""
    rows = [("requirement", "bound", "median", "95 %", "worst", "run", "failed", "driven by")]
    rows += map(_row, summary["requirements"])
    lines = aligned(rows, right=range(1, 7))
    if figures := [entry for entry in summary.get("figures", ()) if entry["percentiles"]]:
        header = ("figure", "lowest", "median", "highest", "unit", "driven by")
        lines += ["", *aligned([header, *map(_figure_row, figures)], right=range(1, 4))]
    low, high = summary["pass_rate_interval"]
    lines += [
        "",
        f"{summary['name']}: {summary['passed']} of {summary['runs']} runs pass "
        f"({summary['pass_rate']:.1%}; {low:.1%} to {high:.1%} at "
        f"{summary['confidence']:.0%} confidence).",
    ]
    if summary["failed"]:
        lines.append(f"{summary['failed']} fail, of which {summary['broken']} broke.")
    if summary["undecided"]:
        lines.append(f"{summary['undecided']} are undecided: too short, or too near a bound.")
    if summary.get("with_findings"):
        lines.append(f"{summary['with_findings']} have findings, which runs.csv lists.")
    lines += changes(summary)
    if summary.get("warnings"):
        lines.append(f"Warnings: {len(summary['warnings'])}, which campaign.json lists.")
    if worst := summary["worst"]:
        why = worst.get("cause") or (
            f"{worst['requirement']} at {worst['share_of_bound']:.3g} times its bound"
        )
        lines += [f"Worst is run {worst['run']}: {why}", f"  {worst['command']}"]
    return "\n".join([*lines, f"Results are in {folder}"])


def _row(entry: Mapping[str, Any]) -> tuple[str, str, str, str, str, str, str, str]:
    median = high = worst = run = "-"
    if entry["worst"]:
        median, high = (f"{entry['percentiles'][p]:.2e}" for p in ("50", "95"))
        worst, run = f"{entry['worst']['value']:.2e}", str(entry["worst"]["run"])
    drivers = ", ".join(map(_driver, entry["drivers"][:2]))
    failed = str(entry["failed"])
    return entry["name"], f"{entry['bound']:.3g}", median, high, worst, run, failed, drivers


def _figure_row(entry: Mapping[str, Any]) -> tuple[str, ...]:
    values = entry["lowest"]["value"], entry["percentiles"]["50"], entry["highest"]["value"]
    drivers = ", ".join(map(_driver, entry["drivers"][:2]))
    unit = "" if entry["unit"] == "1" else entry["unit"]
    return entry["name"], *(f"{value:.3g}" for value in values), unit, drivers


def _driver(driver: Mapping[str, Any]) -> str:
    through = "" if driver["through"] == "value" else f" {driver['through']}"
    return f"{driver['parameter']}{through} ({driver['correlation']:+.2f})"
