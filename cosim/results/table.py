"""Tables for the terminal and for a notebook, and that of a run's verdicts."""

import html
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cosim.results.formats import REPORT, WORST_FIRST, current
from cosim.results.stored import JudgedSummary, Stored, StoredRun
from cosim.verdicts.observations import Event
from cosim.verdicts.requirement import Verdict

Block = Sequence[str] | Sequence[tuple[str, ...]]
"""Lines of text, or else a header and its rows."""

HEADER = ("Requirement", "Value", "Bound", "Unit", "Margin", "Verdict")
FIGURE_HEADER = ("Figure", "Value", "Unit", "Meaning")
MOST_LINES_OF_A_KIND = 12


@dataclass(frozen=True)
class Row:
    """The verdicts that differ only in their axis."""

    title: str
    axes: dict[str, Verdict]

    @property
    def worst(self) -> Verdict:
        """The verdict that speaks for the row."""

        def rank(verdict: Verdict) -> tuple[int, float]:
            margin = verdict.margin
            return WORST_FIRST.index(verdict.verdict), math.inf if margin is None else margin

        return min(self.axes.values(), key=rank)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a line for each row, with the columns aligned left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """Return a header and its rows for a notebook, with a verdict in the last column in colour."""

    def row(cells: Sequence[str], tag: str) -> str:
        colour = {"pass": "#2e7d32", "fail": "#c62828", "undecided": "#b26a00"}.get(cells[-1])
        styles = ["text-align:left"] * len(cells)
        styles[-1] += f";font-weight:bold;color:{colour}" if colour else ""
        pairs = zip(cells, styles, strict=True)
        inner = "".join(f'<{tag} style="{style}">{html.escape(c)}</{tag}>' for c, style in pairs)
        return f"<tr>{inner}</tr>"

    return f"<table>{row(rows[0], 'th')}{''.join(row(cells, 'td') for cells in rows[1:])}</table>"


def verdict_rows(result: StoredRun) -> list[Row]:
    """Group the verdicts whose three-part names share a stem, and that have one flat bound."""
    groups: dict[tuple[object, ...], list[Verdict]] = {}
    for v in result.verdicts.values():
        stem = v.name.rpartition(".")[0] if v.name.count(".") > 1 and not v.curve else v.name
        groups.setdefault((stem, v.bound, v.unit, v.kind, v.band_hz), []).append(v)
    return [
        Row(str(stem), {v.name.rpartition(".")[2]: v for v in group})
        if len(group) > 1
        else Row(group[0].name, {"": group[0]})
        for (stem, *_), group in groups.items()
    ]


def least_of_numbered(values: Mapping[str, float]) -> dict[str, str]:
    """Fold figures such as `sat1.headroom.1` to `.8` into one title, which names the least."""
    least: dict[str, str] = {}
    for name, value in values.items():
        title = re.sub(r"\.\d+$", "", name)
        if title not in least or value < values[least[title]]:
            least[title] = name
    return least


def changes(summary: JudgedSummary) -> list[str]:
    """Say which of the mission's requirements a run or a campaign was not held to."""
    lists = {"Left out": summary["left_out"], "Replaced by the scenario's own": summary["replaced"]}
    lines = [f"{title}: {', '.join(names)}" for title, names in lists.items() if names]
    if count := len(summary["unjudged"]):
        lines.append(f"{count} requirements of the 10 Hz loops are not judged at this fidelity")
    return lines


def strictness(result: Stored) -> list[str]:
    """Explain an exit status of 1 where nothing failed."""
    if result.verdict == "undecided" and result.exit_status == 1:
        return ["Here undecided counts as failed. --no-strict, or strict=False, accepts it."]
    return []


def as_text(blocks: Iterable[Block]) -> str:
    """Join the blocks that have any content, with an empty line between them."""
    shown = (aligned(block) if _is_table(block) else block for block in _filled(blocks))
    return "\n\n".join("\n".join(_printable(str(line)) for line in lines) for lines in shown)


def as_html(blocks: Iterable[Block]) -> str:
    """Return the same as HTML."""
    return "".join(
        html_table(b) if _is_table(b) else f"<p>{'<br>'.join(html.escape(str(x)) for x in b)}</p>"
        for b in _filled(blocks)
    )


def _filled(blocks: Iterable[Block]) -> Iterator[Block]:
    return (block for block in blocks if block and (len(block) > 1 or not _is_table(block)))


def _is_table(block: Block) -> bool:
    return isinstance(block[0], tuple)


def run_blocks(result: StoredRun) -> Iterator[Block]:
    """Yield the heading, the verdicts, the figures and the notes, with failures last."""
    yield [_heading(result)]
    yield [HEADER, *_verdict_rows(result)]
    yield [FIGURE_HEADER, *_figure_rows(result)]
    yield from _notes(result)


def duration_text(seconds: float) -> str:
    """Write a time in the largest unit that suits it."""
    units = (("years", 31557600.0, 2), ("d", 86400.0, 2), ("h", 3600.0, 1), ("min", 60.0, 1))
    for unit, length, least in units:
        if seconds >= least * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"


def _heading(result: StoredRun) -> str:
    summary = result.summary
    flown = duration_text(summary["simulated_s"])
    if result.status != "finished":
        flown = f"{result.status} after {flown} of {duration_text(summary['duration_s'])}"
    judged = f", judged from {summary['settled_s']:.10g} s" * result.waits_to_settle
    return f"{result.name}: {flown} from {summary['epoch'][:19]} UTC, {result.origin}{judged}"


def _figure_rows(result: StoredRun) -> list[tuple[str, ...]]:
    """Give the same figure of each satellite one row, and that of each thruster too."""
    values = {name: each.value for name, each in result.figures.items() if each.value is not None}
    groups: dict[tuple[str, str, str], dict[str, str]] = {}
    for folded, name in least_of_numbered(values).items():
        figure, number = result.figures[name], name.removeprefix(folded)[1:]
        owner, dot, title = folded.partition(".")
        meaning = figure.description.removesuffix(number) + "(N), the least of all" * bool(number)
        text = _number(values[name]) + f" ({number})" * bool(number)
        groups.setdefault((dot + title, figure.unit, meaning), {})[owner] = text
    return [
        (",".join(texts) + title, " ".join(texts.values()), _unit(unit), meaning)
        for (title, unit, meaning), texts in groups.items()
    ]


def _unit(unit: str) -> str:
    return "" if unit == "1" else unit


def _verdict_rows(result: StoredRun) -> list[tuple[str, ...]]:
    """Give the axes of one requirement a row together, with the worst margin and verdict."""
    rows: list[tuple[str, ...]] = []
    for row in verdict_rows(result):
        verdicts, worst = row.axes.values(), row.worst
        name = f"{row.title}.{','.join(row.axes)}" if len(verdicts) > 1 else row.title
        values = " ".join("-" if v.value is None else _number(v.value) for v in verdicts)
        margins = [v.margin for v in verdicts if v.margin is not None]
        margin = _number(min(margins)) if margins else "-"
        bound = re.sub(r"\.0+(?=e|$)", "", _number(worst.bound))
        bound += " (curve)" if worst.curve else ""
        rows.append((name, values, bound, _unit(worst.unit), margin, worst.verdict))
    return rows


def _notes(result: StoredRun) -> Iterator[list[str]]:
    verdicts = list(result.verdicts.values())
    if result.status == "finished":
        yield _some([str(v) for v in verdicts if v.verdict == "undecided" and v.needed_s is None])
    yield [*_mode_lines(result.events), *_event_lines(result.events)]
    yield changes(result.summary)
    yield _some([f"Warning: {text}" for text in result.warnings])
    counts = Counter[str](verdict.verdict for verdict in verdicts)
    tally = ", ".join(f"{counts[word]} {word}" for word in WORST_FIRST[::-1] if counts[word])
    closing = [f"{tally or 'The run has no requirement, so nothing is decided'}."]
    closing += strictness(result)
    if result.status == "finished" and (needed := [v.needed_s for v in verdicts if v.needed_s]):
        closing.append(
            f"The run is too short to judge {len(needed)} of them: it needs a duration of "
            f"{math.ceil(max(needed))} s ({duration_text(max(needed))})."
        )
    if cause := result.summary["cause"]:
        closing.append(cause.splitlines()[0])
    folder = result.folder
    if Path.cwd() in folder.parents:
        folder = folder.relative_to(Path.cwd())
    closing.append(f"Results: {folder}")
    if (folder / REPORT).is_file():
        closing.append(f"Report: {current(folder / REPORT)}")
    yield closing
    failed = sorted((v for v in verdicts if v.verdict == "fail"), key=lambda v: v.tone is None)
    lengths = " or ".join(f"{s:g}" for s in sorted({v.segment_s or 0 for v in failed if v.tone}))
    yield _some([str(verdict) for verdict in failed]) + (
        [f"A tone is judged in its own line, with segments of {lengths} s."] if lengths else []
    )


def _mode_lines(events: list[Event]) -> Iterator[str]:
    changes: dict[str, list[str]] = {}
    for event in (each for each in events if each.kind == "mode"):
        # The usual way to science mode needs no explaining.
        usual = event.text in ("calibration", "science") or not event.reason
        why = "" if usual else f" ({event.reason})"
        changes.setdefault(event.member, []).append(f"{event.text} at {event.time_s:.10g} s{why}")
    for member, modes in changes.items():
        shown = modes if len(modes) <= 6 else [*modes[:3], f"{len(modes) - 5} more", *modes[-2:]]
        yield f"{member} modes: {', '.join(shown)}"


def _event_lines(events: list[Event]) -> Iterator[str]:
    def line(event: Event) -> str:
        end = "the end" if event.end_s is None else f"{event.end_s:.10g} s"
        return f"{event.member} {event.kind}: {event.text}, from {event.time_s:.10g} s to {end}"

    for kind in ("fault", "finding"):
        yield from _some([line(event) for event in events if event.kind == kind])


def _some(lines: list[str]) -> list[str]:
    if len(lines) <= MOST_LINES_OF_A_KIND:
        return lines
    kept = MOST_LINES_OF_A_KIND - 1
    return [*lines[:kept], f"... and {len(lines) - kept} more in summary.json"]


def _number(value: float) -> str:
    """Write three digits."""
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    if 0.01 <= abs(value) < 999.5:
        return f"{value:#.3g}".removesuffix(".")
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def _printable(line: str) -> str:
    """Keep control characters in a user's names away from the terminal."""
    return "".join(character if character.isprintable() else " " for character in line)
