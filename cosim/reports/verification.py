"""`cosim.Verification`: the matrix of requirements against their evidence."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NotRequired, TypeAlias

from cosim.reports.page import Reported
from cosim.results.formats import MATRIX
from cosim.results.series import Frame, as_frame
from cosim.results.stored import Summary
from cosim.results.table import Block
from cosim.verdicts.requirement import Outcome

Standing: TypeAlias = Outcome | Literal["unverified"]

COLUMNS = (
    *("id", "requirement", "description", "parent", "evidence", "method"),
    *("value", "bound", "unit", "margin", "verdict"),
)
_WORST_FIRST: tuple[Standing, ...] = ("fail", "unverified", "undecided", "pass")


@dataclass
class Evidence:
    """The worst that one source shows of one requirement."""

    requirement: str
    verdict: Standing
    value: float | None = None
    bound: float | None = None
    unit: str = ""
    link: str = ""
    """From the matrix to its chart. A source gives the chart's name, if not the requirement's."""
    margin: float | None = None
    evidence: str = ""
    method: str = ""


@dataclass
class Entry:
    """What is known of one id, with the worst verdict and margin of its evidence and children."""

    description: str = ""
    parents: list[str] = field(default_factory=list)
    children: list[str] = field(default_factory=list)
    verdict: Standing = "unverified"
    margin: float | None = None
    evidence: list[Evidence] = field(default_factory=list)


class VerificationSummary(Summary):
    """matrix.json. An entry has its `id`, and the fields of an `Entry`."""

    entries: list[dict[str, Any]]
    sources: NotRequired[list[list[str]]]
    """Each folder's label, method, description and link."""


def worst_standing(standings: Iterable[Standing]) -> Standing:
    """Return the verdict on a whole. With no parts, it is `unverified`."""
    return min(standings, key=_WORST_FIRST.index, default="unverified")


class Verification(Reported):
    """The result of `cosim.verify`."""

    summary_name, summary_type, template = MATRIX, VerificationSummary, "verification.html"
    summary: VerificationSummary

    def _unpack(self) -> None:
        self.verdicts = {entry["id"]: entry["verdict"] for entry in self.summary["entries"]}
        """By id. The whole is `pass` only if every id has evidence, and all of that passes."""
        worst = worst_standing(self.verdicts.values())
        self.verdict = "undecided" if worst == "unverified" else worst

    @property
    def rows(self) -> list[dict[str, object]]:
        """The rows of matrix.csv. A parent, and an id without evidence, has one of its own."""
        rows: list[dict[str, object]] = []
        for entry in self.summary["entries"]:
            known = {**entry, "parent": ", ".join(entry["parents"])}
            children = ", ".join(entry["children"])
            own = {**known, "evidence": children, "method": "children" if children else ""}
            rows += [own] if children or not entry["evidence"] else []
            rows += [{**known, **evidence} for evidence in entry["evidence"]]
        return [{column: row.get(column) for column in COLUMNS} for row in rows]

    def to_pandas(self) -> Frame:
        """Return those rows."""
        return as_frame(self.rows, columns=list(COLUMNS))

    def _page_content(self) -> dict[str, object]:
        return {"counts": self._tally(), "standing": worst_standing(self.verdicts.values())}

    def _tally(self) -> str:
        counts = Counter(self.verdicts.values())
        text = ", ".join(f"{counts[word]} {word}" for word in _WORST_FIRST[::-1] if counts[word])
        return f"{text or 'There is no requirement'}."

    def _printed(self) -> Iterator[Block]:
        rows = [("Id", "Method", "Margin", "Verdict")]
        entries = sorted(self.summary["entries"], key=lambda e: -_WORST_FIRST.index(e["verdict"]))
        for entry in entries:
            methods = ["children"] * bool(entry["children"])
            methods += dict.fromkeys(row["method"] for row in entry["evidence"] if row["method"])
            margin = "-" if entry["margin"] is None else f"{entry['margin']:.3g}"
            rows.append((entry["id"], ", ".join(methods), margin, entry["verdict"]))
        yield rows
        yield [*(f"Warning: {text}" for text in self.warnings), self._tally()]
