"""`cosim.Verification`: the matrix of requirements against their evidence."""

from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict

from cosim.reports.page import Reported, Table
from cosim.results.formats import MATRIX
from cosim.results.stored import Summary
from cosim.verdicts.requirement import Outcome

if TYPE_CHECKING:
    import pandas

Standing: TypeAlias = Outcome | Literal["unverified"]

COLUMNS = (
    *("id", "requirement", "description", "parent", "evidence", "method"),
    *("value", "bound", "unit", "margin", "verdict"),
)
_WORST_FIRST: tuple[Standing, ...] = ("fail", "unverified", "undecided", "pass")


class Evidence(TypedDict):
    """What one result shows of one requirement. `link` leads from the matrix to its chart."""

    requirement: str
    evidence: str
    method: str
    value: float | None
    bound: float | None
    unit: str
    margin: float | None
    verdict: Standing
    link: str


class Entry(TypedDict):
    """One id, with the worst verdict and margin of its evidence and its children."""

    id: str
    description: str
    parents: list[str]
    children: list[str]
    verdict: Standing
    margin: float | None
    evidence: list[Evidence]


class VerificationSummary(Summary):
    """matrix.json."""

    entries: list[Entry]


def worst_standing(standings: Iterable[Standing]) -> Standing:
    """Return the verdict on a whole. With no parts, it is `unverified`."""
    return min(standings, key=_WORST_FIRST.index, default="unverified")


class Verification(Reported):
    """The result of `cosim.verify`."""

    summary_name, summary_type, template = MATRIX, VerificationSummary, "verification.html"
    summary: VerificationSummary

    @property
    def verdicts(self) -> dict[str, Standing]:
        """The verdict on each id."""
        return {entry["id"]: entry["verdict"] for entry in self.summary["entries"]}

    @property
    def verdict(self) -> Outcome:
        """`pass` only if every requirement has evidence, and all of that passes."""
        worst = worst_standing(self.verdicts.values())
        return "undecided" if worst == "unverified" else worst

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

    def to_pandas(self) -> "pandas.DataFrame":
        """Return those rows."""
        import pandas

        return pandas.DataFrame(self.rows, columns=list(COLUMNS))

    def _page_content(self) -> dict[str, object]:
        return {"counts": self._printed()[1][-1]}

    def _printed(self) -> tuple[list[Table], list[str]]:
        rows, counts = [("Id", "Method", "Margin", "Verdict")], Counter(self.verdicts.values())
        for entry in sorted(
            self.summary["entries"], key=lambda e: -_WORST_FIRST.index(e["verdict"])
        ):
            methods = ["children"] * bool(entry["children"])
            methods += dict.fromkeys(row["method"] for row in entry["evidence"] if row["method"])
            margin = "-" if entry["margin"] is None else f"{entry['margin']:.3g}"
            rows.append((entry["id"], ", ".join(methods), margin, entry["verdict"]))
        tally = ", ".join(f"{counts[word]} {word}" for word in _WORST_FIRST[::-1] if counts[word])
        warned = [f"Warning: {text}" for text in self.warnings]
        return [rows], [*warned, f"{tally or 'There is no requirement'}."]
